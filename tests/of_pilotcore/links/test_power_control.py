"""The power rules against general solvers, and against their limits."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from support import spread_network

from pilotcore import design_pilots, downlink_se, draw_network
from pilotcore.links.link import Link
from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.scoring import Scoring


def scored(network, pilots, **link):
    """Return each user's SINR and power, and the scoring."""
    scoring = Scoring([network], network.side_by_side(pilots)[None], Link(64, **link))
    (se,), (powers,) = scoring.se_and_powers([0])
    return np.expm1(se * np.log(2) / (1 - pilots.shape[1] / 200)), powers, scoring


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("rule", ["max_min", "max_product"])
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
@pytest.mark.parametrize(("receiver", "seed"), [("mr", 0), ("zf", 1), ("mr", 2)])
def test_against_a_geometric_program(rule, direction, receiver, seed):
    network = draw_network(3, rng=seed, total_users=8)
    pilots = design_pilots("random", network, 5, rng=seed).pilots
    link = {"receiver": receiver, "direction": direction, "power_control": rule}
    sinr, _, scoring = scored(network, pilots, **link)
    ((signal,), (cross,)), _ = scoring.coupling(np.full((1, 8), 200.0), [0])
    p = cp.Variable(8, pos=True)
    inverses = [((cross[k] + 1e-30) @ p + 1 / 200) / (signal[k] * p[k]) for k in range(8)]
    limits = [p <= 1]
    if direction == "downlink":
        cells = [np.flatnonzero(network.cell_of == cell) for cell in set(network.cell_of)]
        limits = [cp.sum(p[own]) <= len(own) for own in cells]
    cost = cp.maximum(*inverses) if rule == "max_min" else cp.prod(cp.hstack(inverses))
    theirs = cp.Problem(cp.Minimize(cost), limits).solve(gp=True, solver="CLARABEL")
    assert (sinr.min() if rule == "max_min" else sinr.prod()) == pytest.approx(1 / theirs, rel=1e-4)


LINKS = [
    {"receiver": receiver, **more}
    for receiver in ("mr", "zf", "mmse")
    for more in ({}, {"direction": "downlink"}, {"capacity_bound": "instantaneous"})
] + [{"serving": 3}, {"serving": 3, "receiver": "mmse"}]


@pytest.mark.parametrize("rule", POWER_RULES)
@pytest.mark.parametrize("seed", range(33))
def test_no_limit_is_exceeded_and_no_rule_loses_to_full_power(rule, seed):
    rng, link = np.random.default_rng(seed), LINKS[seed % len(LINKS)] | {"realizations": 10}
    network = spread_network(3, 3, rng) if seed % 2 else draw_network(4, rng=rng, total_users=9)
    name = rng.choice(["successive", "orthogonal", "random"])
    pilots = design_pilots(name, network, int(rng.integers(1, 6)), rng=rng).pilots
    pilots[network.cell_of[0], :, 0] = 0
    full, equal, _ = scored(network, pilots, **link)
    sinr, powers, _ = scored(network, pilots, power_control=rule, **link)
    assert (equal == 200).all()
    assert powers[0] == sinr[0] == 0
    assert powers.min() >= 0
    if "direction" in link:
        assert (np.bincount(network.cell_of, powers, network.cells) <= 200 * network.loads).all()
    else:
        assert powers.max() <= 200
    objective, heard = POWER_RULES[rule].objective, full > 1e-50
    assert objective(sinr[heard]) >= objective(full[heard])
    if rule == "max_min" and link.keys() <= {"receiver", "direction", "realizations"}:
        assert link["receiver"] == "mmse" or sinr[heard].max() < 1.001 * sinr[heard].min()


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_max_sum_ends_near_a_local_optimum(direction):
    network = draw_network(rng=1)
    pilots = design_pilots("orthogonal", network, 6, rng=0).pilots
    sinr, powers, scoring = scored(network, pilots, power_control="max_sum", direction=direction)
    coupling, _ = scoring.coupling(np.full((1, 40), 200.0), [0])
    cells = np.eye(4)[network.cell_of].T / 10 if direction == "downlink" else np.eye(40)
    polished = optimize.minimize(
        lambda share: -np.log1p(coupling.sinr(200 * share[None])).sum(),
        powers / 200,
        method="SLSQP",
        bounds=[(0, None)] * 40,
        constraints=optimize.LinearConstraint(cells, ub=1),
    )
    assert np.log1p(sinr).sum() > -0.99 * polished.fun


@pytest.mark.parametrize("spread_deg", [None, 15])
@pytest.mark.parametrize("receiver", ["mr", "mmse", "partial_mmse"])
@pytest.mark.parametrize("keys", [{}, {"clusters": "per_pilot", "operation": "centralised"}])
def test_max_min_equalises_the_instantaneous_bound_at_the_limit(keys, receiver, spread_deg):
    """No SINR can then rise without another falling, as each grows with all powers together."""
    network = draw_network(8, total_users=6, shape="cellfree", spread_deg=spread_deg, rng=3)
    pilots = network.side_by_side(design_pilots("greedy", network, 3).pilots)
    link = Link(2, receiver=receiver, capacity_bound="instantaneous", realizations=20, **keys)
    scoring = Scoring([network], pilots[None], replace(link, power_control="max_min"))
    (se,), (powers,) = scoring.se_and_powers([0])
    assert se == pytest.approx(se.min(), rel=1e-5)
    assert powers.max() == pytest.approx(200)


def test_the_downlinks_rule_gives_a_user_with_any_pilot_its_whole_share():
    network = draw_network(1, 2, rng=0)
    faint, silent = (np.array([[[40.0, 0], [0, size]]]) for size in (1e-19, 0))
    beside_faint, beside_silent = (downlink_se(network, x)[0, 0] for x in (faint, silent))
    assert beside_faint == pytest.approx(downlink_se(network, 40 * np.eye(2)[None])[0, 0])
    assert beside_silent > beside_faint
