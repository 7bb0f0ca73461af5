"""Every link, network and fading through the whole pipeline."""

import re

import numpy as np
import pytest
from support import SMALL, assert_same_results

import pilotcore
import pipeline
from pilotcore.designs import BUILT_IN
from pipeline.driver import scheduler

QUICK = ("C=3", "tau=2", "drops=2", "M=8", "realizations=3")
ALL = [name for name in BUILT_IN if name != "file"]


def test_every_combination_works_or_is_refused_by_name(command):
    choices = {
        "receiver": ["mr", "zf", "mmse"],
        "link": ["uplink", "downlink"],
        "capacity_bound": ["uatf", "instantaneous"],
        "serving": [1, 2],
        "fading": ["uncorrelated", "scattering"],
    }
    swept = (f"{key}={','.join(map(str, values))}" for key, values in choices.items())
    rules = "power_control=full,max_min,max_product,max_sum"
    sweep = ("run", *QUICK, "K=5", "designs=[greedy]", *swept, rules, "skip_invalid=true", "-m")
    refusals = [line for line in command(*sweep).err.splitlines() if "note: skipping" in line]
    assert refusals
    assert all(re.search("receiver=zf|instantaneous", line.split(", as ")[1]) for line in refusals)
    drops, users = pipeline.load(), pipeline.load("results", "users")
    links = drops.drop_duplicates(list(choices))
    assert len(links) == 2 * (3 * 3 + 4)
    assert len(users) == 5 * len(drops) == 5 * 2 * 4 * len(links)
    assert (users["se"] > 0).groupby(users["config_id"]).any().all()
    assert (users.query("link == 'uplink'")["data_power_mw"] <= 200).all()
    by_one_bs = users.query("link == 'uplink' or serving == 1")
    assert (by_one_bs.query("power_control == 'full'")["data_power_mw"] == 200).all()
    assert (by_one_bs.groupby(["config_id", "drop", "cell"])["data_power_mw"].mean() <= 200).all()
    proved = (drops["fading"] == "uncorrelated") & (drops["serving"] == 1)
    assert drops["nmse_bound"].notna().equals(proved)
    default = drops.eval("receiver == 'mr' and link == 'uplink' and capacity_bound == 'uatf'")
    assert drops["se_bound"].notna().equals(proved & default & (drops["power_control"] == "full"))
    exact = drops.eval(
        "capacity_bound == 'uatf' and "
        "(receiver == 'mr' or receiver == 'zf' and fading == 'uncorrelated')"
    )
    assert drops["realizations"].isna().equals(exact)
    assert (users.groupby(["drop", "cell", "user"])["gain_db"].nunique() == 1).all()


@pytest.mark.parametrize(
    "network", ["network=hex K=4 C=7", "network=cellfree K=5 C=6 fading=scattering"]
)
def test_every_design_under_unequal_loads(command, monkeypatch, network):
    caps = (f"{design}.max_iterations=3" for design in ("successive", "joint", "fp"))
    sweep = ("run", *QUICK, *network.split(), *caps, "drops=5", "receiver=mr,mmse", "-m")
    command(*sweep, f"designs=[{','.join(ALL)}]")
    for row in pipeline.load(receiver="mr", drop=3).to_dict("records"):
        drawn, pilots = (
            pipeline.load_network(drop=3),
            pipeline.load_pilots(config_id=row["config_id"], drop=3),
        )
        assert not drawn.present.all()
        link = {"antennas": 8, "serving": row["serving"]}
        assert row["nmse"] == pytest.approx(np.nanmean(pilotcore.nmse(drawn, pilots, **link)))
        se = pilotcore.uplink_se(drawn, pilots, data_power_mw=row["data_power_mw"], **link)
        assert row["se"] == pytest.approx(np.nanmean(se))
        if row["serving"] == 1:
            least = pilotcore.nmse_bound(drawn, 2, constraint=row["constraint"])
            assert row["nmse"] >= row["nmse_bound"] == pytest.approx(least[drawn.cell_of].mean())
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)
    command(*sweep, f"designs=[{','.join(ALL[::-1])}]", "out=other")
    assert_same_results("results", "other")


def test_all_designs_get_the_same_draws(command):
    def reuse(network, tau, power_limit, rng):
        return pilotcore.design_pilots("reuse", network, tau).pilots

    summary = pipeline.run(*SMALL, receiver="mmse", realizations=[2, 3], designs=["reuse", reuse])
    assert summary.groupby("realizations")["se"].nunique().tolist() == [1, 1]
    assert summary["se"].nunique() == 2


def test_max_min_per_ap_is_stored_as_max_min_outside_the_distributed_downlink(command):
    swept = ("link=uplink,downlink", "operation=distributed,centralised", "serving=1,2", "-m")
    run = ("run", *QUICK, "N=2", "designs=[greedy]", *swept)
    command(*run, "power_control=max_min")
    assert "2 to compute" in command(*run, "power_control=max_min_per_ap").err
    own = pipeline.load(power_control="max_min_per_ap", drop=0).squeeze()
    assert (own["link"], own["operation"], own["serving"]) == ("downlink", "distributed", 2)
    assert pipeline.summarize(baseline="link=uplink")["baseline_id"].notna().all()
    row = {"config_id": own["config_id"], "drop": 0}
    drop = pipeline.load_network(**row), pipeline.load_pilots(**row)
    assert pilotcore.downlink_se(*drop, **pipeline.load_link(**row)).mean() == pytest.approx(own.se)


@pytest.mark.parametrize("rule", ["max_min", "max_product", "max_sum"])
def test_a_rule_for_the_other_capacity_bound_says_so(command, rule):
    keys = ("N=2", "designs=[greedy]", "capacity_bound=instantaneous", f"power_control={rule}")
    assert ("capacity_bound=uatf" in command("run", *QUICK, *keys).err) == (rule != "max_min")


@pytest.mark.parametrize(("error", "warns"), [(0, False), (1e-5, True), (0.1, True), (9, False)])
def test_zero_forcing_warns_of_a_users_nearly_parallel_pilots(command, capsys, error, warns):
    noise = error * np.random.default_rng(0).normal(size=(3, 6))
    pilots = 9 * np.eye(3)[:, [0, 0, 1, 0, 1, 2]] + noise * 0.5
    np.save("pilots.npy", pilots)
    keys = {"C": 2, "N": 3, "tau": 3, "drops": 1, "realizations": 2, "custom.mine._check_": False}
    designs = {"file": "file", "mine": lambda *_: pilots}
    for receiver in ("mr", "rzf", "zf"):  # the last scores stored pilots
        pipeline.run("file.path=pilots.npy", designs=designs, receiver=receiver, **keys)
        named = re.findall("warning: (file|mine) .*receiver=rzf", capsys.readouterr().err)
        assert sorted(named) == ["file", "mine"] * (warns and receiver == "zf")


@pytest.mark.parametrize("experiment", ["models", "compare", "cellfree"])
def test_the_studies_let_fp_converge(command, experiment):
    small = ("model=mr", "network=square", "C=4", "N=4", "K=null", "tau=3", "drops=2")
    command("run", f"experiment={experiment}", *small, "designs=[fp]")
    drops = pipeline.load()
    assert (drops["stop_reason"] == "converged").all()
    assert drops["iterations"].max() > 100
