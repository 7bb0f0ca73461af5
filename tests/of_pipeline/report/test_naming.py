"""Points, baselines and settings are named as what they are."""

import pandas as pd
import pytest
from support import SMALL, summary_of

import pipeline
from pipeline import plots
from pipeline.report import write_report
from pipeline.report.figures import figures

TINY = ("C=4", "K=3", "tau=2", "drops=2", "realizations=2")
ONE = (*SMALL, "designs=[reuse]")


def test_scenarios_have_their_names_and_no_trend_of_one_key(compute):
    designs = "designs=[random_assignment,worst_first]"
    compute("run", "model=ngo2017,demir2021", "link=uplink,downlink", designs, *TINY, "-m")
    view = summary_of()
    drawn = {name: plot(view) for name, _, plot in figures(view, db=False)}
    assert not {"against-fading", "against-receiver", "against-scenario"} & drawn.keys()
    titles = [panel.get_title() for panel in drawn["se-cdf"].axes]
    assert titles == ["ngo2017, uplink", "demir2021, uplink"]
    assert "against the scenario" in drawn["gains"].brief
    assert "breakpoints 0.01 and 0.05 or none km" in drawn["se-cdf"].caption
    assert "ngo2017" in pipeline.latex_table()
    assert "All APs serve each user, but only" in plots.drop_map(clusters="all").caption
    assert "mW per user" in plots.se_cdf(link="uplink").caption
    assert "BS" not in plots.se_cdf().caption
    assert "mW per user" not in plots.se_cdf(link="downlink").caption
    for wanted, loss in (
        ([0.01, 0.05], {140.715}),
        ([], {140.6}),
        ([[], [0.01, 0.05]], {140.6, 140.715}),
    ):
        rows = pipeline.load(**{"network.breakpoints_km": wanted})
        assert set(rows["network.path_loss_db"]) == loss


def test_a_scenario_that_only_resembles_a_published_one_gets_a_number(compute):
    compute("run", "model=ngo2017,cellfree", "designs=[greedy]", "serving=1", *TINY, "-m")
    names = set(summary_of().rows["scenario"])
    assert names - {"scenario 1", "scenario 2"} == {"ngo2017"}


def test_operations_are_named_and_compared_though_their_capacity_bounds_differ(command, capsys):
    sweep = ("link=uplink,downlink", "operation=centralised,distributed", "receiver=mr,mmse", "-m")
    out = command("run", "model=demir2021", "designs=[greedy]", *TINY, *sweep).out
    assert "tau=2 receiver=mr link=uplink operation=distributed (" in out
    out = " ".join(command("summary", "--baseline", "operation=distributed").out.split())
    assert "no baseline" not in out
    assert "over capacity_bound=uatf" in out
    assert "over power_exponent=0.5" in out
    summary = pipeline.summarize(baseline={"operation": "centralized"})
    assert "capacity_bound and power_exponent" in capsys.readouterr().err
    se = summary.pivot_table("se", ["link", "receiver"], "operation")
    gains = summary.dropna(subset="se_gain").set_index(["link", "receiver"])["se_gain"]
    assert gains.to_dict() == pytest.approx((se["distributed"] / se["centralised"] - 1).to_dict())
    assert command("summary", "operation=centralized").out.count("greedy") == 4
    assert "(L-MMSE)" in plots.se_cdf(operation="distributed").caption
    both_directions = plots.se_cdf(lines=["operation", "receiver"])
    assert [text.get_text() for text in both_directions.legends[0].get_texts()] == [
        *("distributed, MR", "distributed, L-MMSE", "centralised, MR", "centralised, MMSE")
    ]
    assert "the capacity bound" in both_directions.brief.partition("also differ in")[2]


def test_run_falls_back_to_the_commands_baseline(command):
    summary = pipeline.run(*TINY, "network=cellfree", designs=["worst_first", "random_assignment"])
    rows = summary.set_index("design")
    assert set(rows["baseline_id"]) == {rows["config_id"]["random_assignment"]}
    assert pd.notna(rows["se_gain"]["worst_first"])


def test_improvements_name_the_baseline_that_they_keep(compute):
    compute("run", *ONE, "M=4", "fading=uncorrelated,scattering", "spread_deg=5,20", "-m")
    brief = plots.gains(baseline={"fading": "scattering"}).brief
    assert "over local scattering (angular spread 5°)" in brief


def test_improvements_are_drawn_where_there_are_some_and_bad_arguments_are_refused(compute):
    compute("run", *ONE, "tau=2,3", "M=100,500", "receiver=mmse", "realizations=2", "-m")
    assert "against the number of antennas" in plots.gains(baseline={"M": 500}).brief
    figure = plots.gains(baseline={"M": 500}, by="tau")
    assert "M = 100" in figure.brief
    assert "multi-cell MMSE" in figure.caption
    assert "over reuse at τ = 3" in plots.gains(baseline="reuse tau=3").brief
    for bad in ({"y": None}, {"lines": 3}, {"labels": "abc"}, {"by": 3}, {"by": ["M"]}):
        for draw in (plots.gains, lambda **keywords: plots.against("tau", **keywords)):
            with pytest.raises(pipeline.errors.InputError):
                draw(**bad)
    with pytest.raises(ValueError, match="designs are the rows"):
        pipeline.latex_table(by="design")


def test_a_lone_design_keeps_its_answer_file(compute, monkeypatch):
    monkeypatch.setattr("pipeline.report.figures", lambda *_: [])
    compute("run", *SMALL, "designs=[reuse,random]")
    for filters in ({}, {"design": "reuse"}):
        page = write_report(summary_of(**filters), db=False)
    assert "Best designs" not in page.read_text("utf-8")
    answer = pd.read_csv(page.parent / "tables" / "answer.csv")
    assert list(answer)[:4] == ["point", "lowest NMSE", "highest mean SE", "best for the weakest"]
    assert list(answer["point"]) == ["tau=2"]


def test_export_names_an_unset_key_that_tells_rows_apart(compute, refusal):
    compute("run", *ONE, "link=downlink", "bs_power_mw=null,200", "-m")
    assert "choose by bs_power_mw" in refusal("export", "results", "a.npz")


def test_a_plain_cell_free_network_is_not_taken_for_the_textbooks(compute):
    sizes = ("C=4", "K=6", "M=2", "tau=2", "drops=2", "realizations=2", "designs=[greedy]")
    compute("run", "-m", "model=mr,cellfree,demir2021", *sizes)
    assert "scenario" not in summary_of().rows
