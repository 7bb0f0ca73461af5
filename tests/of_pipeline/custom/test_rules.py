"""A user's assignment rule in a study: a wrong return, and networks to train on."""

from pathlib import Path

import numpy as np
import pytest

import pilotcore
import pipeline


def test_a_wrong_return_is_said_once_and_skips_that_point_alone(command, designed):
    Path("own.py").write_text("def rule(network, tau, power_limit, rng):\n    return [1, 2, 3, 1]")
    mine = ("designs=[random,mine]", "custom.mine._target_=own.rule", "custom.mine._check_=false")
    said = command("run", "C=2", "N=2", "tau=2,3,4", "M=8,9", "drops=30", *mine, "-m", status=1).err
    assert said.count("must return") == said.count("to reproduce") == 1
    assert "120 results failed" in said
    assert sum(name == "mine" for name, _ in designed) <= 30 + 4
    counts = pipeline.load().groupby(["design", "tau"]).size().to_dict()
    assert counts == {("mine", 4): 60} | {("random", tau): 60 for tau in (2, 3, 4)}


def test_training_networks_have_the_studys_settings_and_other_drops(command):
    study = {"model": "cellfree", "C": 12, "K": [4, 6], "tau": [2, 3], "network": {"side_km": 2}}
    networks = pipeline.training_networks(2, **study)
    assert list(Path().iterdir()) == []
    assert [network.link_gain.shape for network in networks] == [(12, 4)] * 2 + [(12, 6)] * 2
    again = pipeline.training_networks(1, designs=["random"], baseline={"tau": 2}, **study)
    assert np.array_equal(again[1].link_gain, networks[2].link_gain)
    pipeline.run(designs=["random"], drops=2, **study)
    scored = [pipeline.load_network(K=4, drop=drop) for drop in (0, 1)]
    assert scored[0].periods_km == networks[0].periods_km == (2, 2j)
    assert len({network.link_gain[0, 0] for network in scored + networks[:2]}) == 4
    with pytest.raises(ValueError, match="gains file"):
        pipeline.training_networks(2, "network=file")
    with pytest.raises(ValueError, match="count"):
        pipeline.training_networks(0)


def test_too_much_power_is_said_once_with_its_likely_cause(command):
    rule = "def rule(network, tau, limit, rng): return limit * np.eye(tau)[:, [0, 1, 0, 1]]"
    Path("own.py").write_text(f"import numpy as np\n{rule}")
    mine = ("designs=[mine]", "custom.mine._target_=own.rule")
    said = command("run", "C=2", "N=2", "tau=2,3", "drops=8", *mine, "-m", status=1).err
    assert said.count("times the energy") == said.count("power_limit ** 0.5") == 1


@pytest.mark.parametrize(
    "groups", [[[0, 3], [1, 4], [2, 5]], [[0], [1, 4, 5], [2, 3]], {0: [0, 1, 2], 2: [3, 4, 5]}]
)
def test_a_list_of_users_for_each_pilot_is_named(groups):
    network = pilotcore.Network.from_links(np.ones((1, 6)), noise_mw=1)
    with pytest.raises(ValueError, match="not each pilot's users"):
        pilotcore.design_pilots(lambda *_: groups, network, 3)
