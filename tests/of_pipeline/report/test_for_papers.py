"""What a paper takes from a study: chosen scores and lines, captions, LaTeX and verdicts."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_rel
from support import SMALL, summary_of

import pipeline
from pipeline import plots
from pipeline.analysis import captions, names
from pipeline.analysis.results import Results
from pipeline.plots.slices import slice_of
from pipeline.report import answers
from pipeline.report.figures import figures
from pipeline.report.table_formats import Table, as_latex
from pipeline.store.tables import SETTINGS
from pipeline.study import keys

CELL_FREE = ("network=cellfree", "C=9", "K=6", "serving=3", "tau=3", "drops=3")


def reports_figures():
    """What draws each figure of a plain report, by its file's name."""
    shown = summary_of()
    return {name: lambda plot=plot: plot(shown) for name, _, plot in figures(shown, db=False)}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def titles(figure):
    return [panel.get_title() for panel in figure.axes]


def heights(panel):
    return np.array([bars.lines[0].get_ydata() for bars in panel.containers], dtype=float)


def test_every_score_is_drawn_with_a_line_for_each_design_and_length(compute):
    compute("run", *CELL_FREE, "designs=[greedy,random]", "K=6,8", "tau=2,3", "drops=8", "-m")
    users = pipeline.load("results", "users").set_index(["tau", "design", "K", "drop"])
    drops, points = users["se"].groupby(level=[0, 1, 2, 3]), ["tau", "design", "K"]
    expected = {
        "se": drops.mean().groupby(points).mean(),
        "sum_se": drops.sum().groupby(points).mean(),
        "cell_sum_se": drops.sum().groupby(points).mean() / 9,
        "se_weakest": drops.min().groupby(points).mean(),
        "se_p5": users["se"].groupby(points).agg(np.quantile, 0.05, method="inverted_cdf"),
    }
    label = "_Our $x$ & 5%"
    figure = plots.against("K", y=list(expected), lines=["design", "tau"], labels={"greedy": label})
    order = [(tau, design) for tau in (2, 3) for design in ("random", "greedy")]
    for panel, values in zip(figure.axes, expected.values(), strict=True):
        assert np.allclose(heights(panel), values.unstack().loc[order])
    assert legend(figure)[:2] == [r"random, $\tau$ = 2", r"_Our \$x\$ & 5%, $\tau$ = 2"]
    for lines in ("tau", ["design", "tau"], ["tau", "design"]):
        rows = slice_of(summary_of(), "K", "", lines).rows
        first, second = ("tau", "design") if lines[0] == "tau" else ("design", "tau")
        for key, part in [(first, "color"), (first, "marker"), (second, "linestyle")]:
            looks = [look[part] for look in rows["look"]]
            assert len(set(zip(rows[key], looks, strict=True))) == len(set(looks)) == 2
    p5 = expected["se_p5"].unstack().loc[2]
    (panel,) = plots.gains(y="se_p5", by="K", tau=2, baseline="random").axes
    assert np.allclose(heights(panel), p5.loc[["random", "greedy"]] - p5.loc["random"])
    assert label in figure.caption
    assert "optimal weights" in figure.caption

    (panel,) = plots.se_cdf(tau=2, K=8, design="greedy", tail=True).axes
    ((tail,),) = (inset.lines for inset in panel.child_axes)
    lowest = np.sort(users["se"].sort_index().loc[2, "greedy", 8])[:7]
    assert tail.get_xdata()[-1] == pytest.approx(lowest[-1], rel=0.01), "a tenth of 64 users"
    for arguments, message in [
        ({"y": "sum"}, "choose from nmse, se, sum_se"),
        ({"lines": "tua"}, "did you mean tau"),
        ({"lines": "K"}, "K is given twice"),
        ({"labels": {"gredy": "x"}}, "did you mean greedy"),
        ({"labels": {"greedy": "random"}}, "two lines would be named random"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.against("K", **arguments)


def test_two_designs_under_two_power_rules_share_one_cdf(compute):
    compute("run", *CELL_FREE, "designs=[orthogonal,random]", "power_control=full,max_min", "-m")
    drawn = reports_figures()
    assert not [name for name in drawn if name.startswith("fig")], "the paper's design was not run"
    figure = drawn["se-cdf"]()
    assert len(figure.axes) == 1
    assert legend(figure) == [
        f"{design}, {rule} power"
        for rule in ("full", "max-min")
        for design in ("orthogonal", "random")
    ]


def test_one_design_gets_a_cells_sum_se_against_m_for_each_receiver_and_length(compute):
    compute("run", *SMALL, "designs=[reuse]", "M=8,16", "receiver=mr,zf", "tau=3,6", "-m")
    figure = reports_figures()["sum-se-against-M"]()
    assert legend(figure) == ["MR", "ZF"]
    assert titles(figure) == [r"$\tau$ = 3, reuse", r"$\tau$ = 6, reuse"]
    rows = pipeline.load(tau=6)
    per_cell = (rows["se"] * rows["N"]).groupby([rows["receiver"], rows["M"]]).mean()
    assert np.allclose(heights(figure.axes[1]), per_cell.unstack())


def test_settings_that_follow_the_direction_do_not_split_its_cdfs(compute):
    study = (*SMALL, "designs=[reuse]", "M=8", "receiver=mr,zf", "realizations=2", "-m")
    compute("run", "capacity_bound=instantaneous", *study)
    compute("run", "link=downlink", "power_control=max_min", *study)
    figure = reports_figures()["se-cdf"]()
    assert legend(figure) == ["MR", "ZF"]
    assert titles(figure) == ["uplink, reuse", "downlink, reuse"]
    assert "also differ in the power control and the capacity bound" in figure.brief


def test_a_caption_names_every_setting_that_changes_a_number(compute):
    compute("run", *CELL_FREE, "designs=[greedy]", "drops=1")
    row = Results("results").configs.iloc[0].to_dict()
    rules = {key: keys.RULES.get(key) for key in SETTINGS.keys() - {"design", "custom", "revision"}}
    for key, rule in (rules | {"a_later_key": None}).items():
        values = rule.choices if rule and rule.choices else (17, 19)
        if SETTINGS.get(key) == "string" and not (rule and rule.choices):
            values = ("one", "two")
        values = (None, True) if key == keys.SAMPLED else values
        models = (captions.model(pd.DataFrame([row | {key: value}]), {}) for value in values)
        assert len(set(map(str, models))) == len(values), key


def test_a_receiver_is_named_by_its_operation():
    found = [
        names.setting("receiver", {"receiver": "partial_mmse", "operation": operation}, {})
        for operation in ("centralised", "distributed")
    ]
    assert found == ["P-MMSE", "LP-MMSE"]


def test_convergence_has_one_quantity_and_no_dagger_in_a_cell_free_network(compute):
    compute("run", *CELL_FREE, "designs=[greedy,matching,joint,fp]", "joint.max_iterations=5")
    nmse = pipeline.summarize().set_index("design")["nmse"]
    figure = plots.convergence()
    assert legend(figure) == ["joint", "greedy"]
    ends = [line.get_ydata()[-1] for line in figure.axes[0].lines]
    assert ends == pytest.approx(nmse[["joint", "greedy"]].tolist())
    assert "fp and matching" in figure.brief
    assert plots.convergence(design="matching").axes[0].get_ylabel() == "Design's own NMSE"
    assert legend(plots.se_cdf()) == ["joint", "fp", "matching", "greedy"]


def test_a_design_whose_limit_changes_with_tau_has_no_dagger_alone(compute):
    compute("run", *SMALL, "designs=[matching]", "tau=2,4", "-m")
    assert pipeline.summarize()["constraint"].nunique() == 2
    assert legend(plots.against("tau")) == ["matching"]


@pytest.mark.usefixtures("blank_figure_files")
def test_a_later_report_leaves_only_its_own_files_and_the_users(command, compute, refusal):
    compute("run", *SMALL, "designs=[greedy,reuse]")
    command("report", "--label", "greedy=<i>K=2</i>")
    assert "&lt;i&gt;K=2" in Path("results/report/index.html").read_text("utf-8")
    folder = Path("results/report/figures")
    assert (folder / "gains.pdf").exists()
    (folder / "gains-edited.pdf").touch()
    command("report", "design=greedy")
    assert {path.stem for path in folder.iterdir()} == {"se-cdf", "drop-map", "gains-edited"}
    assert "mine=Proposed" in refusal("report", "--label", "greedy")


def test_verdicts_and_best_lengths_agree_with_paired_t_tests(command):
    designs = ["orthogonal", "matching", "greedy"]
    pipeline.run(C=4, N=3, M=50, tau=[2, 6, 7, 30], designs=designs, drops=12)
    se = pipeline.load().pivot(index="drop", columns=["design", "tau"], values="se")

    def beats(ours, theirs):
        is_apart = not np.allclose(ours, theirs, rtol=1e-9, atol=0)
        return is_apart and ours.mean() > theirs.mean() and ttest_rel(ours, theirs).pvalue < 0.05

    seen = set()
    for design in designs:
        for row in pipeline.verdict(design, y="se").itertuples():
            ours = se[design, row.tau]
            rivals = [se[other, row.tau] for other in designs if other != design]
            assert (row.verdict == "wins") == all(beats(ours, rival) for rival in rivals)
            assert (row.verdict == "loses") == any(beats(rival, ours) for rival in rivals)
            assert row.lead == pytest.approx((ours - se[row.rival, row.tau]).mean(), abs=1e-8)
            seen.add(row.verdict)
    assert seen == {"wins", "ties", "loses"}
    p5 = pipeline.summarize(tau=6).set_index("design")["se_p5"]
    (row,) = pipeline.verdict("greedy", y="se_p5", tau=6).itertuples()
    assert row.lead == pytest.approx(p5["greedy"] - p5[row.rival])

    rows = answers.best_lengths(summary_of()).rows
    p5 = pipeline.summarize().pivot(index="tau", columns="design", values="se_p5")
    for design, of_mean, of_likely, _ in rows:
        own = se[design]
        best, *level = map(int, re.findall(r"\d+", of_mean))
        assert best == own.mean().idxmax()
        assert level == [tau for tau in own if tau != best and not beats(own[best], own[tau])]
        assert of_likely.split()[0] == str(p5[design].idxmax())
        assert "tried" not in of_mean
    assert len(rows) == 3
    assert any("tie" in row[1] for row in rows)
    for lengths, words in [([2, 6], "6 (largest tried)"), ([7, 30], "7 (smallest tried)")]:
        narrowed = summary_of(tau=lengths, design="greedy")
        assert answers.best_lengths(narrowed).rows[0][1] == words


def test_a_latex_table_marks_the_best_of_each_block_and_column(compute):
    compute("run", *CELL_FREE, "designs=[greedy,random]", "K=5,6,8", "tau=2,3", "-m")
    latex = pipeline.latex_table(y="nmse", labels={"greedy": "Ours_β"})
    assert r"design & $K$ = 5 & $K$ = 6 & $K$ = 8 \\" in latex
    assert r"\textit{$\tau$ = 2}" in latex
    assert r"Ours\_$\beta$ &" in latex
    best = pipeline.summarize().groupby(["tau", "K"])["nmse"].min()
    bold = map(float, re.findall(r"\\textbf\{([\d.]+)", latex))
    assert sorted(bold) == pytest.approx(sorted(best), abs=5e-4)


def test_long_and_wide_tables_fit_an_ieee_page(tmp_path):
    rows = [["τ = 10"], *([f"design {n}", "some words " * 12, "a/path/" * 25] for n in range(50))]
    tabulars = as_latex(Table("", ["design", "text", "path"], rows)).strip().split("\n\n")
    assert len(tabulars) > 1
    assert all(r"\textit{$\tau$ = 10}" in tabular for tabular in tabulars)
    assert sum(len(re.findall(r"design \d", tabular)) for tabular in tabulars) == 50
    if not shutil.which("kpsewhich") or subprocess.run(["kpsewhich", "IEEEtran.cls"]).returncode:
        pytest.skip("IEEEtran is not installed")
    floats = "".join(f"\\begin{{table*}}\n{tabular}\n\\end{{table*}}" for tabular in tabulars)
    document = rf"\documentclass{{IEEEtran}}\begin{{document}}Text{floats}\end{{document}}"
    (tmp_path / "all.tex").write_text(document, "utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "all"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout
    assert not re.search(b"Overfull|too large", done.stdout)


def test_a_study_for_the_weakest_user_draws_that_users_se(compute):
    compute("run", *SMALL, "designs=[orthogonal,search]", "search.objective=weakest")
    summary = summary_of()
    drawn = {name: plot for name, _, plot in figures(summary, db=False)}
    assert "weakest" in drawn["gains"](summary).axes[-1].get_ylabel()
    assert "lowest SE" in drawn["objective"](summary).axes[0].get_ylabel()
