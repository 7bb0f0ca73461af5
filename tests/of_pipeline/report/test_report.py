"""The report and its figures."""

import csv
import re
import shutil
import subprocess
from functools import partial
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import DATA, SMALL, summary_of

import pipeline
from pipeline import plots
from pipeline.report.answers import best_designs
from pipeline.store import parts

ODD_NAME = r"=<b>$x_1$ & 5% \end{é} #~^"
OWN_DESIGN = (
    "def f(network, tau, limit, rng, k): return rng.random((network.cells, tau, network.users))"
)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.unfolded = [], [], [], []
        self.is_folded = False
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.is_folded |= tag == "details"
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_endtag(self, tag):
        self.is_folded &= tag != "details"

    def handle_data(self, data):
        self.text.append(data)
        if not self.is_folded:
            self.unfolded.append(data)


def curves(panel):
    return [line for line in panel.lines if line.get_linestyle() != "None"]


def test_a_report_is_whole_and_keeps_users_text_as_text(command, compute):
    Path("own.py").write_text(OWN_DESIGN)
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/x.yaml").write_text(
        f"# @package _global_\ndesigns: [orthogonal, successive, '{ODD_NAME}']\n"
        f"custom: {{'{ODD_NAME}': {{_target_: own.f, k: '@SUM(1)'}}}}\n"
    )
    compute("run", *SMALL, "tau=2,4", "-m", "--config-dir", "mine", "experiment=x")
    command("report")
    report = Path("results/report")
    page = Page(report / "index.html")
    text = "".join(page.text)
    assert text.index("2 square cells") < text.index("Best designs\n") < text.index("unserved")
    for words in ("uncorrelated Rayleigh", "maximum-ratio", "full power", "use-and-then-forget"):
        assert "".join(page.unfolded).count(words) == 1
        assert text.count(words) >= 10, "the opening, and every full caption but the map's"
    assert ODD_NAME in page.text
    assert not {"b", "script"} & set(page.tags)
    files = {report / link for link in page.links if not link.startswith(("data:", "#"))}
    assert files == set(report.glob("*/*"))
    assert (page.tags.count("img"), len(files)) == (10, 2 * 10 + 2 * 8)
    for path in report.glob("figures/*.pdf"):
        content = path.read_bytes()
        assert b"/FontFile2" in content
        assert b"/Type3" not in content
        assert re.search(rb"/MediaBox \[ 0 0 252 ", content), "3.5 inches are 252 points"
    cells = [
        cell
        for path in report.glob("tables/*.csv")
        for row in csv.reader(path.read_text("utf-8-sig").splitlines())
        for cell in row
    ]
    assert {f"'{ODD_NAME}", "'@SUM(1)"} <= set(cells)
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert str(pipeline.summarize()["se"][0]) in cells
    latex = "".join(path.read_text("utf-8") for path in report.glob("tables/*.tex"))
    assert r"\$x\_1\$ \& 5\% \textbackslash{}end\{é\} \#" in latex
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
        Path("all.tex").write_text(document, "utf-8")
        done = subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], capture_output=True)
        assert done.returncode == 0, done.stdout


def test_figures_show_what_pandas_computes(compute, monkeypatch):
    monkeypatch.setattr(parts, "_ROW_GROUP_BYTES", 1500)  # which cuts through cells and traces
    stops_early = ("successive.delta=8", "successive.max_iterations=9")
    compute("run", *SMALL, "drops=40", *stops_early, "tau=2,4", "-m")
    where = {"tau": 2, "design": "successive"}
    users = pipeline.load("results", "users", **where)
    pilots = pipeline.load("results", "pilots", **where)
    powers = np.concatenate(pilots["real"]) ** 2 + np.concatenate(pilots["imag"]) ** 2
    assert len(powers) == 40 * 2 * 2 * 3
    for plot, values in [
        (plots.nmse_cdf, users.groupby(["drop", "cell"])["nmse"].mean().to_numpy()),
        (plots.se_cdf, users["se"].to_numpy()),
        (plots.symbol_power_cdf, powers),
    ]:
        levels, shares = curves(plot().axes[0])[1].get_data()
        for level, share in zip(levels[1:], shares[1:], strict=True):
            assert (
                (values <= 0.99 * level - 1e-12).mean() <= share <= (values <= 1.01 * level).mean()
            )
    assert plots.nmse_cdf().axes[0].get_xscale() == "log"
    traces = pipeline.load("results", "iterations", **where).pivot(
        index="iteration", columns="drop"
    )
    assert traces["nmse"].isna().any(axis=None)
    drawn = curves(plots.convergence(**where).axes[0])[0].get_ydata()
    assert np.allclose(drawn, traces["nmse"].ffill().mean(axis=1))
    assert np.allclose(curves(plots.mean_power().axes[0])[1].get_ydata(), [400 / 3, 200])
    summary = pipeline.summarize(design="successive")
    (bars,) = plots.against("tau", design="successive").axes[1].collections
    ends = summary[["se"]].to_numpy() + summary[["se_ci"]].to_numpy() * [-1, 1]
    assert np.allclose(np.array(bars.get_segments())[:, :, 1], ends)
    dots = plots.drop_map(drop=3).axes[0].collections[0].get_offsets()
    assert np.allclose(dots, users.query("drop == 3")[["x_km", "y_km"]])


def test_a_figure_holds_other_keys_fixed_and_says_so(compute):
    sweep = ("tau=2,4", "N=2,3", "estimator=despread,mmse", "successive.start=real,complex", "-m")
    compute("run", *SMALL, *sweep)
    figure = plots.against("N")
    assert isinstance(figure, Figure)
    assert figure.axes[0].get_title() == r"$\tau$ = 2, MMSE estimates"
    assert plots.against("N", tau=4).axes[0].get_title() == "MMSE estimates"
    expected = pipeline.summarize(tau=2, estimator="mmse", design="orthogonal")["se"]
    benchmark, *variants = curves(figure.axes[1])
    assert np.allclose(benchmark.get_ydata().astype(float), expected)
    assert len({line.get_color() for line in variants}) == 1
    assert len({line.get_linestyle() for line in variants}) == 2
    alone = curves(plots.se_cdf(design="successive").axes[0])[0]
    assert alone.get_color() == variants[0].get_color() != benchmark.get_color()
    names = plots.against("successive.start").axes[1].get_xticklabels()
    assert [name.get_text() for name in names] == ["complex", "real"]
    with pytest.raises(ValueError, match="did you mean tau"):
        plots.against("tua")


def test_a_key_whose_other_values_are_still_to_come_is_named(command, designed):
    designed.fails = lambda config, _: config.design.pilot_length == 4
    command("run", *SMALL, "tau=2,4", "N=2,3", "-m", status=1)
    assert plots.against("N").axes[0].get_title() == r"$\tau$ = 2"


def test_keys_that_move_together_share_a_figure(compute):
    compute("run", *SMALL, "tau=2,3,4", "N=${tau}", "-m")
    figure = plots.against("tau")
    assert len(curves(figure.axes[0])[0].get_xdata()) == 3
    assert "also differ in the number of users per cell N" in figure.caption


@pytest.mark.parametrize(
    ("failing", "figures"), [({"successive"}, 1), ({"orthogonal", "successive"}, 0)]
)
def test_a_half_finished_run_of_one_drop_without_positions_or_pilots(
    command, designed, failing, figures
):
    designed.fails = lambda config, _: config.design.name in failing
    path = DATA / "textbook_4x3_gains.csv"
    command("run", "network=file", f"network.path={path}", "save_pilots=false", status=1)
    command("report")
    page = Page("results/report/index.html")
    assert page.tags.count("img") == figures
    assert f"Results missing: {len(failing)}" in "".join(page.text)


def test_improvements_limits_decibels_and_the_end_of_a_line(compute):
    compute(
        "run", *SMALL, "designs=[orthogonal,successive,fp]", "fp.max_iterations=9", "tau=2,4", "-m"
    )
    figure, summary = plots.gains(), pipeline.summarize(design="successive")
    ends = summary[["se_gain"]].to_numpy() + summary[["se_gain_ci"]].to_numpy() * [-1, 1]
    assert np.allclose(np.array(figure.axes[1].collections[1].get_segments())[:, :, 1], 100 * ends)
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["orthogonal †", "successive", "fp †"]
    assert "per-user" in figure.caption
    assert "†" not in plots.gains(design=["orthogonal", "fp"], tau=2).caption
    drawn = curves(plots.against("tau", db=True, design="successive").axes[0])[0].get_ydata()
    assert np.allclose(drawn.astype(float), 10 * np.log10(summary["nmse"]))
    assert plots.nmse_cdf(db=True).axes[0].get_ylabel() == "CDF"
    assert [line.get_xdata()[-1] for line in plots.convergence(tau=2).axes[0].lines] == [0, 5, 9]


@pytest.mark.parametrize(
    "sweep",
    [
        "receiver=mr,zf,mmse",
        "link=uplink,downlink",
        "power_control=full,max_min",
        "capacity_bound=uatf,instantaneous",
        "realizations=2,3 receiver=mmse",
        "fading=uncorrelated,scattering spread_deg=5,20",
        "spread_deg=5,20 fading=uncorrelated,scattering",
        "serving=1,2",
        "K=3,5 N=null",
        "network=square,cellfree N=null K=5",
    ],
)
def test_every_key_is_an_axis_and_a_panel(compute, sweep):
    compute("run", *SMALL, "M=8", "designs=[orthogonal,greedy]", *sweep.split(), "-m")
    key, values = sweep.split()[0].split("=")
    count = len(values.split(","))
    assert len(plots.against(key).axes[1].lines[0].get_xdata()) == count
    assert len(plots.se_cdf(by=key).axes) == count


def test_the_map_shows_empty_cells_and_serving_bss(compute):
    compute("run", "network=cellfree", "C=9", "K=4", "serving=3", "drops=1", "designs=[greedy]")
    users, stations, own, others = plots.drop_map().axes[0].collections
    assert (len(users.get_offsets()), len(stations.get_offsets())) == (4, 9)
    assert (len(own.get_segments()), len(others.get_segments())) == (4, 8)


@pytest.mark.usefixtures("blank_figure_files")
def test_the_answer_names_the_leader_and_pools_seeds_but_not_in_the_csv(command, compute):
    sweep = ("designs=[orthogonal,reuse,random]", "tau=6", "seed=0,1", "drops=10", "M=8")
    compute("run", *SMALL, *sweep, "receiver=mr,zf", "link=uplink,downlink", "-m")
    command("report", "--db", "--baseline", "random")
    tables = Path("results/report/tables")
    answer, results = (pd.read_csv(tables / f"{name}.csv") for name in ("answer", "results"))
    assert (len(answer), len(results)) == (4, 24)
    assert answer["lowest NMSE"].str.match(r"reuse \+\d+\.\d ±\d+\.\d%$").all()
    assert Path("results/report/figures/overview.pdf").exists()
    se = pipeline.load(receiver="mr", link="uplink").groupby("design")["se"].mean().sort_values()
    lead = f"leads {se.index[-2]} by {se.iloc[-1] - se.iloc[-2]:.3f} ±"
    assert answer["highest mean SE: leads"][0].startswith(lead)
    assert "Drops for each design and point: 20." in plots.se_cdf(pool_seeds=True).caption
    assert "Drops for each design and point: 10." in plots.se_cdf().caption


def unchecked(*designs):
    """Keys that spare these designs their trials, each of which starts a process."""
    return {f"custom.{design}._check_": False for design in designs}


def answers():
    rows = best_designs(summary_of()).rows
    return [(point, best) for point, *best in rows]


def test_leaders_are_found_on_the_drops_that_they_share(command):
    def scaled(level):
        return lambda network, tau, limit, rng: level * np.ones((network.cells, tau, network.users))

    sizes = {"C": 1, "N": 1, "tau": 1, "seed": 4, "network": {"cell_km": 2}}
    pipeline.run(**sizes, designs={"strong": scaled(10)}, drops=60, **unchecked("strong"))
    pipeline.run(**sizes, designs={"weak": scaled(9.9)}, drops=3, **unchecked("weak"))
    means = pipeline.summarize().set_index("design")
    assert means["se"].idxmax() == "weak", "its few drops must be lucky ones"
    ((point, best),) = answers()
    assert [leader.label for leader in best] == ["strong"] * 3
    assert "shared drops: 3" in point


@pytest.mark.parametrize("drops", [1, 20])
def test_designs_that_differ_by_rounding_are_level(command, drops):
    def turned(network, tau, limit, rng, level):
        return level * np.sqrt(limit) * np.eye(tau)[None]

    designs = {"a": partial(turned, level=1 - 1e-13), "b": partial(turned, level=1.0)}
    pipeline.run(C=1, N=3, tau=3, drops=drops, designs=designs, **unchecked(*designs))
    assert pipeline.summarize()["nmse"].nunique() == 2
    ((_, best),) = answers()
    assert [(leader.label, leader.tied) for leader in best] == [("a", "b")] * 3
    assert {leader.lead for leader in best} == {""}
    assert str(best[1]).endswith("; tie with b")
    assert set(pipeline.verdict("b", y=["nmse", "se", "se_p5"])["verdict"]) == {"ties"}


def test_without_the_usual_baseline_another_is_named(command, compute):
    compute("run", *SMALL, "tau=3", "designs=[orthogonal]")
    assert "is no baseline" in command("run", *SMALL, "designs=[random]").out.replace("\n", " ")
    assert plots.overview(tau=2).get_suptitle() == "Mean SE (bit/s/Hz)"
    printed = command("run", *SMALL, "designs=[random,greedy]").out
    assert "Improvements are over greedy" in " ".join(printed.split())
    se = pipeline.load(tau=2).groupby("design")["se"].mean()
    figure = plots.overview(tau=2)
    assert "over greedy" in figure.get_suptitle()
    gain = 100 * (se["random"] / se["greedy"] - 1)
    drawn = [float(text.get_text().replace("\N{MINUS SIGN}", "-")) for text in figure.axes[0].texts]
    assert drawn == pytest.approx([gain, 0], abs=0.05)
    assert figure.axes[0].images[0].get_array().tolist() == [[gain > 0, gain < 0]]
    # Where the baseline was run at other points alone, no improvement is drawn.
    assert "Improvement" not in plots.overview().get_suptitle()
