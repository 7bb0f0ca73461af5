"""How typed keys meet a scenario's, and what a run says about them before any work."""

import numpy as np
import pytest

from pipeline.study.plan import make_plan
from pipeline.study.sweep import Sweep


def planned(line, folder=None):
    sweep = Sweep([*line.split(), "designs=[greedy]"], multirun=True, config_dir=folder)
    return make_plan(sweep.points(), {}, sweep.preset_keys)


def test_ngo2017_has_its_sources_power_in_the_downlink_alone():
    links = [
        request.config.link for request in planned("model=ngo2017 link=uplink,downlink").requests
    ]
    powers = [(link.power_control, link.power_exponent, link.bs_power_mw) for link in links]
    assert powers == [("full", None, None), ("fractional", 1, 200)]


@pytest.mark.parametrize("model", ["ngo2017", "demir2021"])
def test_a_typed_serving_replaces_a_scenarios_clusters(model):
    plan = planned(f"model={model} serving=3,5")
    links = [request.config.link for request in plan.requests]
    assert [(link.clusters, link.serving) for link in links] == [("strongest", 3), ("strongest", 5)]
    assert not plan.notes[1:]


@pytest.mark.parametrize("clusters", ["all", "per_pilot"])
def test_a_typed_serving_yields_to_typed_clusters_with_a_note(clusters):
    assert planned(f"model=demir2021 clusters={clusters} serving=5").notes[1:] == [
        f"note: serving has no effect with clusters={clusters}: use clusters=strongest"
    ]


def test_a_scenario_that_is_left_with_one_serving_bs_says_so():
    line, note = planned("model=demir2021 clusters=strongest").notes
    assert "serving=1 operation=distributed" in line
    assert "operation=centralised is dropped: raise serving" in note


def test_only_typed_keys_are_said_to_have_no_effect(command, tmp_path):
    np.save("gains.npy", np.random.default_rng(0).uniform(-110, -80, (3, 3, 2)))
    run = ("run", "model=ngo2017", "link=downlink", "network=file", "network.path=gains.npy")
    said = command(*run, "tau=2", "designs=[greedy]", "network.shadowing_db=8").err
    assert [line.split()[1] for line in said.splitlines() if "no effect" in line] == [
        "network.shadowing_db"
    ]


def test_a_files_weights_are_said_to_be_dropped_with_one_serving_bs(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("weights: equal")
    (note,) = planned("experiment=mine", tmp_path).notes[1:]
    assert "weights=equal" in note


@pytest.mark.parametrize(
    ("line", "warned"),
    [
        ("model=ngo2017 network.breakpoints_km=[10,50]", ["network.breakpoints_km"]),
        ("model=ngo2017 network.height_km=10 tau=5,10", ["network.height_km"]),
        ("network.decorrelation_km=9", ["network.decorrelation_km"]),
        ("network.decorrelation_km=0.9 network.height_km=10", []),
        ("model=demir2021 network.decorrelation_km=9 network.side_km=10", []),
    ],
)
def test_a_length_beyond_the_network_is_taken_for_metres(line, warned):
    assert [note.split()[1] for note in planned(line).notes if "metres" in note] == warned


def test_an_unset_value_of_a_swept_key_is_announced():
    assert "bs_power_mw=null,5" in planned("link=downlink bs_power_mw=null,5").notes[0]
