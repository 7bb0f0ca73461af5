"""The two promises for commit 9a322ac: its programs run, and its rows are reused or corrected."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import DATA, TABLES, table

import pilotcore
import pipeline
from pipeline import plots

# The rows that a later release has corrected or improved. docs/results.md gives the reasons.
COMPUTED_AGAIN = [
    "design == 'search'",
    "power_control == 'max_min' and capacity_bound == 'instantaneous'",
    "operation == 'distributed' and receiver == 'partial_mmse'",
    "design == 'joint' and `joint.objective` == 'weakest'",
    "design == 'joint' and `joint.objective` == 'se' and receiver == 'mmse' and M <= tau",
]


@pytest.fixture
def stored(command):
    """Copy the release's folder here, and return its tables."""
    shutil.copytree(DATA / "release_3", ".", dirs_exist_ok=True)
    return {name: table("results", name) for name in TABLES}


def repeat_commands(command, *more):
    for line in Path("commands.txt").read_text().splitlines():
        command(*line.split(), *more)


def ids_computed_again(drops):
    return {key for rule in COMPUTED_AGAIN for key in drops.query(rule)["config_id"]}


def rows_of(frame, ids):
    return frame[frame["config_id"].isin(ids)].reset_index(drop=True)


def test_an_upgrade_computes_the_corrected_rows_alone_and_as_a_new_folder_would(command, stored):
    repeat_commands(command)
    repeat_commands(command, "out=anew")
    if sys.version_info[:2] == (3, 11):  # the id of a passed function rests on its bytecode
        runpy.run_path("study.py", run_name="__main__")
    released, outdated = set(stored["drops"]["config_id"]), ids_computed_again(stored["drops"])
    added = set(table("results", "drops")["config_id"]) - released
    anew = set(table("anew", "drops")["config_id"])
    assert len(added) == len(outdated)
    assert anew - released == added
    assert not anew & outdated
    for name, before in stored.items():
        kept = rows_of(table("results", name), released)
        pd.testing.assert_frame_equal(kept[before.columns], before)
    for name in ("drops", "users", "iterations"):
        upgraded, fresh = (rows_of(table(folder, name), anew) for folder in ("results", "anew"))
        columns = stored[name].columns
        # Another processor rounds otherwise, and a descent magnifies that.
        pd.testing.assert_frame_equal(upgraded[columns], fresh[columns], atol=1e-3)


def test_a_program_that_uses_all_that_it_added_to_the_library():
    drawn = pilotcore.draw_network(
        5,
        total_users=6,
        shape="cellfree",
        breakpoints_km=(0.01, 0.05),
        decorrelation_km=0.01,
        spread_deg=15,
        elevation_spread_deg=10,
        rng=1,
    )
    network = pilotcore.Network.from_links(
        drawn.link_gain,
        drawn.noise_mw,
        angle_rad=drawn.angle_rad[:, drawn.present],
        spread_deg=15,
        elevation_rad=drawn.elevation_rad[:, drawn.present],
        elevation_spread_deg=drawn.elevation_spread_deg,
    )
    assert np.allclose(network.link_snr, drawn.link_gain / drawn.noise_mw)
    assert (drawn.distance_km.shape, drawn.user_distance_km.shape) == ((5, 6), (6, 6))
    link = {"antennas": 2, "clusters": "per_pilot", "operation": "centralised", "weights": "equal"}
    link |= {"receiver": "partial_mmse", "capacity_bound": "textbook", "realizations": 3}
    link |= {"power_control": "fractional", "power_exponent": -0.5, "bs_power_mw": 100}
    for design, options in {
        "random_assignment": {},
        "worst_first": {},
        "colouring": {},
        "search": {"objective": "weakest"},
        "joint": {"objective": "weakest", "max_iterations": 3},
    }.items():
        result = pilotcore.design_pilots(
            design, network, 2, rng=0, link="downlink", **link, **options
        )
        assert np.array_equal(network.by_cell(network.side_by_side(result.pilots)), result.pilots)
    for returned in (np.arange(6) % 2, np.ones((2, 6)), pilotcore.Design(np.arange(6) % 2)):
        pilots = pilotcore.design_pilots(lambda *_, it: it, network, 2, it=returned).pilots
        assert (pilotcore.nmse(network, pilots, 2, clusters="all")[network.present] < 1).all()
    for se_of in (pilotcore.uplink_se, pilotcore.downlink_se):
        for receiver in ("partial_mmse", "rzf"):
            se = se_of(network, pilots, **link | {"receiver": receiver})
            assert np.array_equal(np.isfinite(se), network.present)


@pytest.mark.usefixtures("quick_figures")
def test_a_program_that_uses_all_that_it_added_to_the_pipeline(command, stored):
    where, names = {"C": 8, "link": "uplink"}, {"worst_first": "Greedy"}
    summary = pipeline.summarize("results", baseline={"design": "worst_first"}, **where)
    assert len(summary) == 9
    assert set(summary) >= {
        *("sum_se", "sum_se_ci", "se_p5_ci", "paired", "revision"),
        *(f"{score}_gain{end}" for score in ("se_p5", "se_weakest") for end in ("", "_ci")),
    }
    assert "Greedy" in pipeline.latex_table(
        folder="results", y="sum_se", by="power_control", labels=names, pool_seeds=True, **where
    )
    verdict = pipeline.verdict("joint weakest", folder="results", y="se", pool_seeds=True, **where)
    assert set(verdict) >= {"design", "score", "verdict", "drops"}
    row = {"C": 6, "design": "greedy", "receiver": "partial_mmse", "operation": "centralised"}
    row |= {"link": "downlink", "drop": 1}
    network = pipeline.load_network("results", gains_file=None, **row)
    link, pilots = pipeline.load_link(folder="results", **row), pipeline.load_pilots(**row)
    se = np.nanmean(pilotcore.downlink_se(network, pilots, **link))
    assert se == pytest.approx(pipeline.load(**row)["se"].item())
    assert len(pipeline.training_networks(2, "model=ngo2017", C=4, K=[3, 4])) == 4
    shared = {"lines": "power_control", "labels": names, **where}
    assert plots.se_cdf("results", tail=True, **shared).caption
    for name in ("nmse_cdf", "symbol_power_cdf", "convergence", "mean_power"):
        assert getattr(plots, name)("results", **shared).caption
    for y in ("sum_se", "cell_sum_se", "se_p5", "se_weakest"):
        assert plots.against("power_control", "results", y=y, by="link", C=8, labels=names).axes
    assert plots.gains("results", y="se", baseline="worst_first", **shared).axes
    assert plots.overview("results", y="se_p5", labels=names, C=8).axes
    assert plots.se_cdf("results", by="scenario", link="uplink", C=[6, 8], labels=names).axes
    assert plots.drop_map("results", 1, labels=names, **where).axes
    keys = {"precision": 0.5, "max_drops": 4, "skip_invalid": True, "receiver": ["mr", "zf"]}
    again = pipeline.run(
        model="ngo2017", C=8, K=6, tau=3, drops=2, designs="colouring", baseline="colouring", **keys
    )
    assert again["config_id"].item() in set(stored["drops"]["config_id"])
    command("report", "results", "C=4", "--label", "reuse=Textbook", "--by-seed")
    assert {"answer.csv", "mean-se.tex", "likely-se.csv", "results.csv", "settings.csv"} <= {
        path.name for path in Path("results/report/tables").iterdir()
    }
    command("export", "results", "drop.npz", *(f"{key}={value}" for key, value in row.items()))
    assert set(np.load("drop.npz")) >= {"user_index", "angle_rad", "elevation_rad"}


def test_corrected_rows_replace_old_ones_at_their_own_point_alone(command, stored):
    where = ("results", "C=6", "design=greedy,mine", "receiver=partial_mmse")
    said = command("summary", *where).out
    assert "correction" in said
    assert " ".join(said.split()).partition("Rows of")[2].count("tau=") == 1
    line = Path("commands.txt").read_text().splitlines()[2].split()
    command(*line, "link=uplink", "designs=[greedy]")
    table, _, notes = command("summary", *where).out.partition("Older versions")
    assert (table.count("\ngreedy "), table.count("\nmine "), table.count("revision")) == (4, 3, 0)
    assert "of mine" in notes
    assert "correction" in notes  # for the downlink
    assert "Rows of mine at" in command("summary", *where, "link=uplink").out
    command(*line)
    assert "correction" not in command("summary", *where).out
    summary = pipeline.summarize(baseline="greedy", operation="distributed", C=6)
    revisions = summary.set_index("config_id")["revision"].str.endswith("~2")
    assert revisions.tolist() == revisions[summary["baseline_id"]].tolist()
    assert (len(revisions), revisions.sum()) == (8, 4)
    both = {"operation": "distributed", "C": 6, "revision": summary["revision"].tolist()}
    assert pipeline.latex_table(**both).count(r"$\pm$") == 8


def test_a_corrected_score_keeps_a_designs_pilots_and_still_notices_its_files(
    command, stored, designed
):
    line = [*Path("commands.txt").read_text().splitlines()[2].split(), "custom.mine._check_=false"]
    assert "8 reused, 8 to compute" in command(*line).err
    assert not designed
    Path("shift.txt").write_text("2")
    assert "8 reused, 8 to compute" in command(*line).err
    assert set(designed) == {("mine", 0), ("mine", 1)}
