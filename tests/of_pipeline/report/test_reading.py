"""Figures and tables that cannot be misread: what differs is named, and nothing collides."""

import re
import shutil
import subprocess
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from support import SMALL, summary_of

import pipeline
from pipeline import plots
from pipeline.analysis.comparison import Best, column
from pipeline.analysis.metrics import SE
from pipeline.report import answers, table_formats
from pipeline.report.figures import figures

CELL_FREE = ("network=cellfree", "C=4", "K=6", "tau=3", "drops=3")


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_a_sweep_of_models_names_the_direction_and_draws_no_confounded_trend(compute):
    sizes = ("C=4", "M=16", "serving=1", "realizations=2", "tau=2,4", "drops=2")
    designs = ("designs=[successive,orthogonal]", "successive.max_iterations=2")
    compute("run", "model=mr,zf,downlink,cellfree", *designs, *sizes, "-m")
    shown = summary_of()
    drawn = {name: plot for name, _, plot in figures(shown, db=False)}
    assert {name for name in drawn if name.startswith("against")} == {
        "against-tau",
        "against-receiver",
    }
    for name in ("se-cdf", "against-tau", "gains", "likely-se-against-tau"):
        names = legend(drawn[name](shown))
        assert {"successive, MMSE, downlink", "orthogonal, MR, uplink †"} <= set(names), name
    panels = drawn["against-receiver"](shown).axes
    assert [tick.get_text() for tick in panels[1].get_xticklabels()] == ["MR", "ZF"]
    assert "uplink" in panels[0].get_title()
    assert "per cell" in drawn["cell-sum-se-against-tau"](shown).axes[0].get_ylabel()

    cellular, cell_free = (plots.se_cdf(network=name).caption for name in ("square", "cellfree"))
    assert "looser" in cellular
    assert "random assignment" not in cellular
    assert "looser" not in cell_free
    assert "looser" not in pipeline.latex_table(network="cellfree")
    assert "random assignment" in cell_free

    summary = pipeline.summarize()
    assert (summary["se"] < summary["se_ci"]).any()
    for panel in plots.against("tau", y=["se", "se_p5"], lines="receiver").axes:
        assert panel.get_ylim()[0] >= 0
        assert min(np.min(bars.get_segments()) for bars in panel.collections) >= 0


def test_a_number_that_goes_with_the_lines_stands_in_the_legend(compute):
    compute("run", *SMALL, "designs=[reuse]", "tau=2,3", "N=${tau}", "-m")
    assert legend(plots.se_cdf(lines="tau")) == [rf"$\tau$ = {n}, $N$ = {n}" for n in (2, 3)]


def test_a_dagger_never_marks_every_line(compute):
    np.savez("p.npz", shared=np.zeros(6, int), weak=np.ones((2, 6)))
    compute(
        "run", *SMALL, "designs=[reuse,file]", "file.path=p.npz", "file.variable=shared,weak", "-m"
    )
    figure = plots.against("file.variable")
    assert legend(figure) == ["reuse", "file"]
    assert "reuse at τ = 2; file shared at τ = 2." in figure.caption
    assert figure.axes[-1].get_xlabel() == "File variable"


def test_one_design_has_its_receivers_as_lines_and_is_not_called_best(compute):
    compute("run", *SMALL, "designs=[reuse]", "M=8", "receiver=mr,zf", "-m")
    figure = plots.se_cdf()
    assert (len(figure.axes), legend(figure)) == (1, ["MR", "ZF"])
    assert answers.best_designs(summary_of()).rows == []


@pytest.mark.parametrize("sizes", [("M=8",), ("C=1", "tau=3", "M=500"), ("tau=3", "M=100")])
def test_the_inset_and_its_ticks_cover_no_curve(compute, sizes):
    compute("run", *SMALL, "designs=[greedy,random]", "drops=10", *sizes)
    figure = plots.se_cdf(tail=True)
    figure.encoded("png", dpi=figure.dpi)
    (panel,) = figure.axes
    box = panel.child_axes[0].get_tightbbox()
    assert panel.bbox.contains(*box.min)
    for line in panel.lines:
        if line.get_linestyle() != "None":
            path = line.get_path().transformed(panel.transData)
            assert not path.intersects_bbox(box, filled=False)


def test_the_overviews_headers_stand_apart(compute):
    designs = ["orthogonal", "greedy", "reuse", "random", "smart", "matching"]
    compute("run", *SMALL, f"designs=[{','.join(designs)}]", "drops=1")
    names = {design: f"{design[:3]} with a limit per user" for design in designs}
    figure = plots.overview(labels=names | {"mr": "maximum-ratio combining at every BS"})
    figure.encoded("png", dpi=figure.dpi)
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) == 6
    assert all(right.x0 - left.x1 > 4 for left, right in pairwise(boxes))


def test_the_best_design_has_no_improvement_over_another_point(compute):
    compute("run", *SMALL, "designs=[greedy,random]", "tau=2,3", "-m")
    for baseline in ("tau=3", "random tau=3", "random"):
        improvements = [
            best.improvement
            for row in answers.best_designs(summary_of(baseline=baseline)).rows
            for best in row[1:]
        ]
        assert any(improvements) == (baseline == "random")


def test_signs_in_labels_are_set_or_named_in_a_warning(command, compute):
    compute("run", *CELL_FREE, "designs=[greedy]")
    known = "".join(table_formats._LATEX) + " Björnson Łač ß § \N{EN DASH} “é” ‡ … ő å ç ğ ż ā ø œ"
    latex = pipeline.latex_table(labels={"greedy": known})
    assert r"$\geq$" in latex
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        Path("all.tex").write_text(document, "utf-8")
        done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], capture_output=True)
        assert done.returncode == 0, done.stdout
    for draw in (pipeline.latex_table, plots.se_cdf):
        with pytest.warns(UnicodeWarning, match="(set|lack) 提 案"):
            draw(labels={"greedy": "β≥½ 提案"})
    assert command("report", "--label", "greedy=提案").err.count("提 案") == 2


def test_a_table_takes_one_score(compute):
    compute("run", *CELL_FREE, "designs=[greedy]")
    for table in (pipeline.latex_table, plots.overview):
        with pytest.raises(ValueError, match="holds one score"):
            table(y=["se", "se_p5"])


def test_a_verdict_says_what_it_lacks_and_takes_its_rivals(command, designed):
    designed.fails = lambda config, _: config.design.name == "smart"
    command("run", *SMALL, "designs=[greedy,random,reuse,smart]", "drops=1", status=1)
    assert set(pipeline.verdict("random")["verdict"]) == {"no interval"}
    for rivals in (["random", "greedy"], ["reuse"]):
        assert set(pipeline.verdict("random", design=rivals)["rival"]) == {rivals[-1]}
    with pytest.raises(ValueError, match="smart has no stored drops"):
        pipeline.verdict("smart")
    with pytest.raises(ValueError, match="'Proposed' is not among the stored designs"):
        pipeline.verdict("Proposed")


def test_a_figure_says_when_it_leaves_seeds_out(compute, capsys):
    compute("run", "C=2", "N=2", "tau=2", "drops=2", "designs=[random,greedy]", "seed=0,1", "-m")
    assert "point: 2." in plots.against("tau").caption
    assert "2 seeds, which are not pooled" in capsys.readouterr().err
    assert list(pipeline.verdict("random", y="se")["seed"]) == [0, 1]
    assert "2 seeds, which are not pooled" in capsys.readouterr().err
    assert "point: 4." in plots.against("tau", pool_seeds=True).caption
    plots.against("tau", pool_seeds=False)
    plots.against("tau", seed=1)
    assert not capsys.readouterr().err


def test_two_studies_in_one_folder_keep_their_columns_in_order_and_name_their_baselines(
    command, compute
):
    tiny = ("run", "C=2", "N=2", "drops=2")
    compute(*tiny, "tau=3,4", "designs=[orthogonal,reuse]", "-m")
    alone = command(*tiny, "tau=2", "receiver=zf", "designs=[reuse,greedy]").out
    assert "tau=2 (2 drops, over reuse)" in alone
    assert re.search(r"tau=2 .*\(2 drops, no baseline\)", command("summary").out)
    header = next(line for line in pipeline.latex_table(by="tau").splitlines() if " & " in line)
    assert re.findall(r"\d+", header) == ["2", "3", "4"]


def test_a_narrow_interval_does_not_read_as_zero():
    rows = [{"se": 0.1849, "se_ci": 0.006}, {"se": 0.1838, "se_ci": 0.004}]
    cells = column(SE, rows)
    assert cells == ["0.185 ±0.006", "0.184 ±0.004"]
    assert [isinstance(cell, Best) for cell in cells] == [True, False]
    assert column(SE, rows[:1]) == ["0.18 ±0.01"]


def test_a_verdict_on_an_older_version_names_the_cause(command):
    def first(network, tau, power_limit, rng, shift):
        return (np.arange(4) + shift) % tau

    def second(network, tau, power_limit, rng, shift):
        return (np.arange(4) // 2 + shift) % tau

    tiny = {"C": 2, "N": 2, "tau": 2, "drops": 2, "custom.mine._check_": False}
    for design, shifts in (first, [0, 1]), (second, [0]):
        designs = {"random": "random", "mine": design}
        pipeline.run(designs=designs, **tiny, **{"custom.mine.shift": shifts})
    with pytest.raises(ValueError, match="an older version"):
        pipeline.verdict("mine shift=1")
