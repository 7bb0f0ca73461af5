"""The objective of `joint` and `search`: its values against the scorer, and its gradients."""

import numpy as np
import plain
import pytest

import pilotcore
from pilotcore.designs import joint_link
from pilotcore.designs.interface import Instance
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring
from pilotcore.objectives.objective import Objective

DOWN = {"direction": "downlink"}
CENTRAL = {"operation": "centralised", "clusters": "all"}
# Each processing, with the relative error that its stand-in may have in the mean SE.
LINKS = [
    *(({"receiver": receiver} | more, 1e-4) for receiver in ("mr", "zf") for more in ({}, DOWN)),
    ({"estimator": "despread"}, 1e-9),
    ({"power_control": "fractional"}, 1e-9),
    *(({"serving": 2} | more, 1e-9) for more in ({}, {"weights": "equal"}, DOWN)),
    ({"clusters": "per_pilot", "power_control": "fractional"} | DOWN, 1e-9),
    *((CENTRAL | more, 1e-9) for more in ({}, DOWN)),
    *(
        ({"receiver": name} | more, 0.02 if name == "mmse" else 0.05)
        for name in ("mmse", "partial_mmse", "rzf")
        for more in ({}, DOWN)
    ),
    # Large-system limits and sectors are rough for arrays as small as these.
    ({"receiver": "mmse", "capacity_bound": "instantaneous", "antennas": 3} | CENTRAL, 0.1),
    ({"receiver": "mmse", "capacity_bound": "instantaneous", "antennas": 3}, 0.15),
    ({"spread_deg": 15}, 0.25),
    ({"spread_deg": 15, "serving": 2} | DOWN, 0.25),
    ({"spread_deg": 15, "receiver": "mmse", "capacity_bound": "instantaneous"}, 0.25),
]


def case(keys, name="se", length=3):
    """Return a small network, the resolved `Link`, random pilots and the objective."""
    keys, rng = {"antennas": 32, "realizations": 1000} | keys, np.random.default_rng(length)
    network = pilotcore.draw_network(
        3, total_users=9, spread_deg=keys.pop("spread_deg", None), cell_km=0.2, rng=2
    )
    link, pilots = Link(**keys).resolved(3), 10 * plain.normal(rng, length, 9)
    objective = Objective(network, link, name, pilots, rng)
    objective.refresh(pilots)
    return network, link, pilots, objective


@pytest.mark.parametrize(("keys", "tolerance"), LINKS, ids=str)
@pytest.mark.parametrize("length", [3, 6])
def test_its_se_is_the_scorers(keys, tolerance, length):
    network, link, pilots, objective = case(keys, length=length)
    scoring = Scoring([network], pilots[None], link)
    evaluated = objective.stand_in.evaluate(pilots, objective.powers)
    ours = (1 - length / 200) * np.log2(1 + evaluated.sinr)
    (theirs,), _ = scoring.se_and_powers([0])
    assert ours.mean() == pytest.approx(theirs.mean(), rel=tolerance)
    assert np.abs(ours - theirs).max() < 6 * tolerance * theirs.max()
    nmse = objective.stand_in.nmse(evaluated.errors)
    assert np.abs(nmse - scoring.nmse()[0]).mean() < (0.15 if "spread_deg" in keys else 1e-9)


@pytest.mark.parametrize("keys", [keys for keys, _ in LINKS], ids=str)
@pytest.mark.parametrize(
    ("name", "rule", "constraint"),
    [
        ("fair", {}, "spectral"),
        ("se", {"power_control": "max_sum"}, "per_user"),
        ("weakest", {"power_control": "max_min"}, "per_user"),
    ],
)
def test_its_gradient_matches_finite_differences(keys, name, rule, constraint):
    network, link, pilots, objective = case(keys | rule, name)
    descent = joint_link._Descent(
        Instance(network, 3, 600.0, link), objective, constraint, pilots / 40
    )
    rng = np.random.default_rng(0)
    point = descent._variables + 0.05 * rng.normal(size=len(descent._variables))
    _, gradient = descent.cost_and_gradient(point, 10)
    for direction in rng.normal(size=(3, len(point))):
        ahead, behind = (
            descent.cost_and_gradient(point + step * direction, 10)[0] for step in (1e-5, -1e-5)
        )
        assert (ahead - behind) / 2e-5 == pytest.approx(gradient @ direction, rel=1e-3, abs=1e-5)
