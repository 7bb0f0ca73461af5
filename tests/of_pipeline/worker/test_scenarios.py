"""The standard scenarios by name, and the link keys that came with them."""

import shlex

import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_same_results

import pilotcore
import pipeline
from pilotcore.links import fadings
from pipeline.errors import InputError

SMALL = {
    "ngo2017": ("C=6", "K=5", "tau=3"),
    "demir2021": ("C=6", "K=5", "tau=3", "realizations=4"),
    "bjornson2017": ("C=4", "N=2", "tau=4", "M=12", "realizations=4"),
}

TINY = ("run", "C=3", "N=2", "tau=2", "drops=2", "designs=[greedy]")


@pytest.mark.parametrize("model", SMALL)
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_any_design_runs_in_a_scenario_and_the_library_gives_its_rows(command, model, link):
    designs = "designs=[colouring,worst_first,successive,joint]"
    caps = ("joint.max_iterations=3", "successive.max_iterations=3")
    command("run", f"model={model}", f"link={link}", *SMALL[model], designs, *caps, "drops=1")
    se_of = getattr(pilotcore, f"{link}_se")
    for row in pipeline.load().to_dict("records"):
        where = {"design": row["design"]}
        network, pilots = pipeline.load_network(**where), pipeline.load_pilots(**where)
        assert np.nanmean(se_of(network, pilots, **pipeline.load_link(**where))) == pytest.approx(
            row["se"]
        )
    assert row["capacity_bound"] == (
        "uatf" if link == "downlink" or model == "ngo2017" else "instantaneous"
    )
    assert (row["power_control"] == "fractional") == (
        link == "downlink" and model != "bjornson2017"
    )


@pytest.mark.parametrize(
    ("base", "idle"),
    [
        ((), "operation=centralised"),
        (("link=downlink", "power_control=fractional"), "operation=centralised"),
        ((), "weights=equal"),
        ((), "bs_power_mw=5"),
        ((), "power_exponent=1"),
        ((), "elevation_spread_deg=5"),
        (("clusters=per_pilot",), "serving=2"),
        (("serving=2", "link=downlink"), "weights=equal"),
        (("serving=2", "operation=centralised"), "weights=equal"),
    ],
)
def test_a_key_that_is_not_read_makes_no_row_run_again(command, base, idle):
    run = ("run", "C=3", "N=2", "tau=2", "drops=1", "designs=[greedy]", *base)
    command(*run)
    said = command(*run, idle).err
    assert " 0 to compute" in said
    assert f"{idle.partition('=')[0]} has no effect" in said


def test_a_sweep_of_links_makes_the_estimates_once_and_gives_the_rows_of_single_runs(
    command, monkeypatch
):
    made, scattering = [], fadings.FADINGS["scattering"]

    def noting(networks, *others):
        made.extend(network for network in networks if network.cells == 6)
        return scattering.estimates(networks, *others)

    monkeypatch.setitem(fadings.FADINGS, "scattering", scattering._replace(estimates=noting))
    run = ("run", "model=demir2021", *SMALL["demir2021"], "drops=2", "designs=[greedy]")
    command(*run, "receiver=mr,mmse", "power_control=full,max_min", "-m")
    assert len(made) == 2
    for receiver in ("mr", "mmse"):
        for rule in ("full", "max_min"):
            command(*run, f"receiver={receiver}", f"power_control={rule}", "out=apart")
    assert_same_results("results", "apart")


def test_a_file_gives_elevations_and_the_textbooks_exact_figures(command, refusal):
    links = pd.read_csv(DATA / "textbook" / "usercentric_gains.csv")
    book = pd.read_csv(DATA / "textbook" / "usercentric_se.csv")
    links.to_csv("gains.csv", index=False)
    np.save("pilots.npy", book["pilot"].to_numpy())
    run = ("run", "model=demir2021", "network=file", "network.path=gains.csv", "M=3", "tau=4")
    run += ("noise_dbm=-93.98970004336019", "designs=[file]", "file.path=pilots.npy")
    command(*run, "operation=distributed", "receiver=mr", "link=downlink")
    users = pipeline.load("results", "users")
    ours = users.set_index(users["user_label"].astype(int))["se"].sort_index()
    assert np.abs(ours - book["dl_local_mr"]).max() < 1e-8
    assert pipeline.load_network().elevation_spread_deg == 15
    links.drop(columns="elevation_rad").to_csv("gains.csv", index=False)
    assert "elevation_spread_deg" in refusal(*run)


def test_points_that_differ_in_an_unset_key_are_told_apart(command):
    run = ("run", "C=3", "N=2", "tau=2", "drops=2", "designs=[greedy]", "link=downlink")
    assert "bs_power_mw=5 " in command(*run, "bs_power_mw=null,5", "-m").out
    command("report")


def test_load_link_asks_between_an_unset_key_and_a_set_one(command):
    command(*TINY, "link=downlink", "bs_power_mw=null,5", "-m")
    with pytest.raises(InputError, match="add a filter on bs_power_mw"):
        pipeline.load_link()
    for power in (None, 5):
        assert pipeline.load_link(bs_power_mw=power)["bs_power_mw"] == power


@pytest.mark.parametrize(
    ("key", "needs"),
    [("bs_power_mw", "link=downlink"), ("elevation_spread_deg", "fading=scattering")],
)
def test_a_baseline_has_an_unset_key_only_where_the_row_has(command, key, needs):
    command(*TINY, needs, "M=4", "realizations=2", f"{key}=null,5", "receiver=mr,zf", "-m")
    table = pipeline.summarize(baseline={"receiver": "mr"}).fillna({key: -1})
    plain = table[table["receiver"] == "mr"].set_index("config_id")[key]
    others = table[table["receiver"] == "zf"]
    assert len(others) == 2
    assert others[key].tolist() == plain[others["baseline_id"]].tolist()


@pytest.mark.parametrize(
    ("sweep", "baseline"),
    [
        (("clusters=strongest,all", "serving=2"), {"clusters": "strongest"}),
        (("serving=1,2", "operation=centralised"), {"serving": 1}),
        (("serving=1,2", "weights=equal"), {"serving": 1}),
    ],
)
def test_a_key_that_one_side_does_not_read_hides_no_baseline(command, sweep, baseline):
    command(*TINY, *sweep, "-m")
    table = pipeline.summarize(baseline=baseline).sort_values("serving")
    assert table["se_gain"].iloc[1] == pytest.approx(table["se"].iloc[1] / table["se"].iloc[0] - 1)


def test_the_command_that_repeats_a_failure_keeps_an_optional_key_at_zero(command, designed):
    run = (*TINY, "power_control=fractional", "power_exponent=0")
    designed.fails = lambda config, drop: drop == 1
    said = command(*run, status=1).err
    del designed.fails
    command(*run)
    alone = said.split("to reproduce: python -m pipeline")[1].splitlines()[0]
    (se,) = pipeline.load(drop=1)["se"]
    assert f"SE {se:.6g}" in command(*shlex.split(alone)).out


def test_clusters_of_other_sizes_in_a_batch_change_no_digit(command, monkeypatch):
    run = ("run", "network=cellfree", "C=30", "K=12", "tau=4", "clusters=per_pilot", "drops=8")
    with monkeypatch.context() as patch:
        patch.setattr("pipeline.driver.scheduler.Scheduler._size", lambda *_: 8)
        command(*run, "designs=[random]")
    monkeypatch.setattr("pipeline.worker.batch._SCORING_BYTES", 0)
    command(*run, "designs=[random]", "out=apart")
    assert_same_results("results", "apart")


def test_a_sweep_of_lists_is_announced_as_it_was_typed(command):
    sweep = "network.breakpoints_km=[],[0.01,0.05]"
    assert sweep in command(*TINY, sweep, "-m").err
