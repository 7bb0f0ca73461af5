"""Tables are complete, names stay as the user gave them, and what is hidden is said."""

import re
from functools import partial
from pathlib import Path

import matplotlib.style
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_rgb
from support import summary_of

import pipeline
from pipeline import plots
from pipeline.analysis.comparison import Best
from pipeline.report import contents

TINY = {"C": 2, "N": 2, "tau": 2, "drops": 3}
RUN = ("run", "C=2", "N=2", "tau=2", "drops=2")
OWN = """
def f(network, tau, limit, rng, k=0):
    return rng.integers(tau, size=4 + len(str(k)))[-4:]
"""
ODD_NAMES = ["My rule", "tau=3", "a,b", "se", "max_sum", "bound 1", "x ±1", "it's"]


def with_own_designs(names):
    """Return the arguments that run the user's design under each of these names."""
    Path("own.py").write_text(OWN)
    Path("mine/experiment").mkdir(parents=True)
    custom = {name: {"_target_": "own.f", "_check_": False} for name in names}
    quoted = pd.Series({"designs": names, "custom": custom}).to_json()
    Path("mine/experiment/x.yaml").write_text(f"# @package _global_\n{quoted}")
    return "--config-dir", "mine", "experiment=x"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_lengths")
    designs = {"search": "search", "mine": lambda network, tau, *_: np.arange(4) % tau}
    keys = TINY | {"tau": [2, 3], "ray.enabled": False, "custom.mine._check_": False}
    pipeline.run(designs=designs, out=folder, **keys)
    return folder


@pytest.mark.parametrize("seed", range(4))
def test_every_row_stands_in_every_table_once_and_the_best_is_bold(compute, seed):
    rng = np.random.default_rng(seed)
    axes = {
        "tau": "1,2,3,4,5,6,7,8,9",
        "M": "8,9",
        "receiver": "mr,zf",
        "link": "uplink,downlink",
        "noise_dbm": "-96,-80",
        "custom.plain.k": "1,22,333,4444,a,bb_b,max_se,cccccc",
    }
    swept = rng.choice(list(axes), 2, replace=False) if seed else ["tau", "custom.plain.k"]
    names = ["plain", *rng.choice(ODD_NAMES, rng.integers(3), replace=False).tolist()]
    compute(*RUN, *with_own_designs(names), "M=12", *(f"{key}={axes[key]}" for key in swept), "-m")
    summary, tables = pipeline.summarize(), contents.tables(summary_of())
    for name, score in (("mean-se", "se"), ("likely-se", "se_p5")):
        table = tables[name]
        assert sorted(table.numbers[score]) == sorted(summary[score])
        blocks = [[]]
        for row in table.rows:
            blocks.append([]) if len(row) == 1 else blocks[-1].append(row[1:])
        columns = [column for block in blocks for column in zip(*block, strict=True)]
        values = [[float(cell.split()[0]) for cell in column] for column in columns]
        assert np.sort(np.concatenate(values)) == pytest.approx(np.sort(summary[score]), abs=0.0051)
        for column, numbers in zip(columns, values, strict=True):
            is_best = [len(column) > 1 and number == max(numbers) for number in numbers]
            assert [isinstance(cell, Best) for cell in column] == is_best
    assert len(re.findall(r"\d \$\\pm\$\d", pipeline.latex_table())) == len(summary)
    assert sum(len(row) > 1 and row[0] != "bound" for row in tables["results"].rows) == len(summary)


def test_a_model_for_each_length_under_one_name_hides_nothing(command, capsys):
    def trained(network, tau, limit, rng, order):
        return order % tau

    for tau in (2, 3):
        designs = ["random", partial(trained, order=np.arange(4) + tau)]
        pipeline.run(designs=designs, **TINY | {"tau": tau, "custom.trained._check_": False})
    assert set(pipeline.verdict("trained")["tau"]) == {2, 3}
    assert "different code" in capsys.readouterr().err
    assert len(plots.against("tau").axes[0].containers) == 2
    assert pipeline.summarize(baseline={"tau": 3}, tau=2)["se_gain"].notna().all()
    designs = [partial(trained, order=np.arange(4) // 2)]
    pipeline.run(designs=designs, **TINY | {"custom.trained._check_": False})
    assert command("summary").out.count("\ntrained ") == 2
    capsys.readouterr()
    for output in (pipeline.latex_table, plots.se_cdf, partial(pipeline.verdict, "trained")):
        output()
        assert "Older versions of trained" in capsys.readouterr().err
    assert "Older versions" in plots.se_cdf().caption


def test_one_file_of_pilots_stands_beside_each_gains_file(command):
    for name, cells in (("a", [0, 1, 0]), ("b", [1, 0, 0])):
        np.save(f"{name}.npy", np.eye(2)[:, cells] * 20 - 120)
    np.save("p.npy", np.array([0, 1, 1]))
    files = ("network=file", "network.path=a.npy,b.npy", "network.axes=[bs,user]")
    out = command("run", *files, "tau=2", "designs=[orthogonal,file]", "file.path=p.npy", "-m").out
    assert out.count("\nfile ") == 2
    assert "Older" not in out


@pytest.mark.usefixtures("blank_figure_files")
@pytest.mark.parametrize("first", ["My rule", "tau=3", "it's"])
def test_a_designs_name_is_never_taken_apart(command, compute, first):
    compute(*RUN, *with_own_designs([first, "zz rule"]))
    assert f"over {first}" in command("summary", "--baseline", first).out
    assert set(pipeline.verdict(first)["rival"]) == {"zz rule"}
    assert pipeline.summarize(baseline=first)["se_gain"].notna().sum() == 1
    command("report", "design=zz rule")


def test_a_files_name_is_not_reworded(compute):
    for name in ("max_sum.npy", "se.npy"):
        np.save(name, np.array([0, 1, len(name) % 2, 0]))
    compute(*RUN, "designs=[file]", "file.path=max_sum.npy,se.npy", "-m")
    figure = plots.se_cdf()
    assert {text.get_text().strip(" †") for text in figure.legends[0].texts} == {
        "file max_sum.npy",
        "file se.npy",
    }
    assert "max_sum.npy or se.npy" in figure.caption


def test_a_verdict_says_which_key_keeps_its_rivals_at_other_points(compute):
    compute(*RUN, "designs=[greedy]", "clusters=all")
    compute(*RUN, "designs=[random]", "clusters=per_pilot")
    with pytest.raises(ValueError, match=r"other points.*clusters"):
        pipeline.verdict("greedy")


def test_a_summary_takes_some_drops(folder, command):
    se = pipeline.load(folder, "users", drop=[0, 2], tau=2, design="mine")["se"]
    (row,) = pipeline.summarize(folder, drop=[0, 2], tau=2, design="mine").itertuples()
    assert (row.drops, row.se, row.se_p5) == (2, pytest.approx(se.mean()), se.min())
    assert "(2 drops" in command("summary", str(folder), "drop=range(0,2)").out
    with pytest.raises(ValueError, match="no setting stop_reason"):
        pipeline.summarize(folder, stop_reason="direct")


def test_fairness_and_processor_time_are_scores_like_any_other(folder):
    se = pipeline.load(folder, "users").groupby(["tau", "design", "drop"])["se"]
    fairness = se.agg(lambda it: it.sum() ** 2 / (len(it) * (it**2).sum())).groupby(level=[0, 1])
    seconds = pipeline.load(folder).groupby(["tau", "design"])["cpu_seconds"]
    summary = pipeline.summarize(folder, metrics=["fairness", "cpu_seconds"], baseline="search")
    summary = summary.set_index(["tau", "design"]).sort_index()
    for name, expected, sign in (("fairness", fairness, 1), ("cpu_seconds", seconds, -1)):
        means = expected.mean().unstack()
        assert summary[name].tolist() == pytest.approx(expected.mean().tolist())
        lead = (sign * (means["mine"] - means["search"])).tolist()
        assert summary[f"{name}_gain"].dropna().tolist() == pytest.approx(lead)
        assert pipeline.verdict("mine", folder, y=name)["lead"].tolist() == pytest.approx(lead)
        assert pipeline.latex_table(folder, y=name).count("textbf") >= 2
        assert plots.against("tau", folder, y=name).axes[0].containers
        assert plots.gains(folder, y=name).axes[0].containers


def test_no_file_has_type_3_fonts(folder, tmp_path):
    figure = plots.against("tau", folder, y="se")
    with PdfPages(tmp_path / "all.pdf") as pages:
        pages.savefig(figure)
    figure.savefig(tmp_path / "one.eps")
    assert b"/Type3" not in (tmp_path / "all.pdf").read_bytes()
    assert set(re.findall(rb"/FontType (\d+)", (tmp_path / "one.eps").read_bytes())) == {b"42"}


def test_a_figure_keeps_its_colours_and_its_labels_whole(folder):
    with matplotlib.style.context("dark_background"):
        figure = plots.against("tau", folder, y=["se_p5", "se_weakest", "cell_sum_se"])
        figure.encoded("png", dpi=figure.dpi)
    assert figure.get_facecolor() == figure.axes[0].get_facecolor() == (1, 1, 1, 1)
    for panel in figure.axes:
        assert panel.yaxis.label.get_window_extent().height < 1.05 * panel.bbox.height
    search, mine = (np.array(to_rgb(bars[0].get_color())) for bars in figure.axes[0].containers)
    assert np.linalg.norm(search - mine) > 0.5


def test_captions_are_plain_english(compute):
    compute("run", "model=ngo2017", "C=1", "K=1", "tau=1", "drops=2", "designs=[greedy]")
    caption = plots.se_cdf().caption
    assert not re.search(r"\b0 km|= 1 \w+s\b|with 1 APs|\d,\d|\(s\)", caption)
    assert "0.01 and 0.05 km" in caption


def test_the_table_has_a_short_footer_and_the_help_starts_with_the_choices(command):
    printed = command(*RUN, "successive.max_iterations=2").out
    assert len(printed.partition("\nbound")[2].splitlines()[2:]) <= 4
    first_screen = " ".join(command("run", "--help").out.splitlines()[:12])
    assert {"successive", "worst_first", "ngo2017", "max_min"} <= set(
        re.findall(r"\w+", first_screen)
    )
