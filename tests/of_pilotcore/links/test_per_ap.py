"""`max_min_per_ap` against cone programs, against `max_min`, and against its budgets."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import plain
import pytest

import pilotcore
from pilotcore.links import fractional, per_ap
from pilotcore.links.clusters import clusters_of
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring

PER_AP = {"direction": "downlink", "power_control": "max_min_per_ap"}
CLUSTERS = [{"clusters": "all"}, {"clusters": "per_pilot"}, {"serving": 2}]


def scored(network, pilots, link):
    """Return each user's SINR, each AP's power for each user [bs, user], and the scoring."""
    scoring = Scoring([network], pilots[None], link)
    (se,), (powers,) = scoring.se_and_powers([0])
    _, (shares,) = scoring.coupling(np.full((1, len(se)), link.data_power_mw), [0])
    return 2 ** (se / (1 - len(pilots) / link.coherence)) - 1, shares * powers, scoring


def least_load(mean, variance, serves, budget, sinr):
    """Return the least share of its budget with which the busiest AP gives everyone this SINR.

    The moments are [user k, bs, user j].
    """
    users = range(len(mean))
    u, load = cp.Variable(serves.T.shape, nonneg=True), cp.Variable()
    limits = [cp.multiply(u, ~serves.T) == 0, cp.norm(u, axis=0) <= load * budget**0.5]
    for k in users:
        coherent = [
            part(mean[j, :, k]) @ u[j] for j in users if j != k for part in (np.real, np.imag)
        ]
        diffuse = cp.vec(cp.multiply(variance[:, :, k] ** 0.5, u), "C")
        disturbance = cp.norm(cp.hstack([*coherent, diffuse, 1]))
        limits.append(disturbance * sinr**0.5 <= mean[k, :, k].real @ u[k])
    return cp.Problem(cp.Minimize(load), limits).solve(solver="CLARABEL") ** 2


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("clusters", CLUSTERS, ids=str)
@pytest.mark.parametrize(
    ("receiver", "spread_deg", "design"),
    [
        ("mr", None, "random_assignment"),
        ("mr", 15, "random"),
        ("partial_mmse", None, "random"),
        ("mmse", 15, "greedy"),
    ],
)
def test_a_cone_program_reaches_its_sinr_and_no_higher_one(receiver, spread_deg, design, clusters):
    network = pilotcore.draw_network(
        6, total_users=5, shape="cellfree", side_km=0.4, spread_deg=spread_deg, rng=1
    )
    pilots = network.side_by_side(pilotcore.design_pilots(design, network, 2, rng=0).pilots)
    link = Link(2, receiver=receiver, realizations=20, bs_power_mw=30, **clusters, **PER_AP)
    sinr, _, scoring = scored(network, pilots, link)
    serves = clusters_of(network, link.resolved(6), pilots)
    by_bs = []
    for (values,) in scoring._moments(np.full((1, 5), 200.0), [0])[:2]:
        by_bs.append(np.zeros((5, 6, 5), values.dtype))
        for user, own in enumerate(serves.T):
            by_bs[-1][user, own] = values[user, : own.sum()]
    assert least_load(*by_bs, serves, 30, sinr.min()) < 1 + 1e-4
    assert least_load(*by_bs, serves, 30, 1.0011 * sinr.min()) > 1


def test_its_powers_give_that_sinr_in_a_simulation_of_all_antennas():
    rng = np.random.default_rng(0)
    network = pilotcore.Network.from_links(10 ** rng.uniform(-3, -1, (4, 5)), 1.0)
    pilots = 10 * plain.normal(rng, 2, 5)
    sinr, spent, _ = scored(network, pilots, Link(3, clusters="all", bs_power_mw=50, **PER_AP))
    received = 0
    for bs, seen in plain.simulate(network, network.by_cell(pilots), 3, range(4)).items():
        energy = (abs(seen.estimates) ** 2).sum(axis=1).mean(axis=0)
        received += plain.hermitian(seen.estimates * (spent[bs] / energy) ** 0.5) @ seen.channels
    signal = abs(np.einsum("rkk->rk", received).mean(axis=0)) ** 2
    heard = (abs(received) ** 2).mean(axis=0).sum(axis=0)
    assert signal / (heard - signal + 1) == pytest.approx(sinr, rel=0.04)


@pytest.mark.parametrize("seed", range(60))
def test_it_is_certified_within_the_budgets_and_never_under_max_min(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(2, 9), rng.integers(1, 10)
    gain = 10 ** rng.uniform(-rng.choice([3, 8]), 0, shape) * (rng.random(shape) > 0.2)
    network = pilotcore.Network.from_links(gain + 1e-9 * np.eye(shape[0], 1), 1.0)
    design = str(rng.choice(["random", "random_assignment"]))
    result = pilotcore.design_pilots(design, network, int(rng.integers(1, 5)), rng=rng)
    pilots = network.side_by_side(result.pilots)
    pilots[:, 0] *= seed % 4 > 0
    keys = {"receiver": str(rng.choice(["mr", "mmse", "rzf"])), "realizations": 5}
    link = Link(int(rng.choice([1, 4, 100])), **keys, **CLUSTERS[seed % 3], **PER_AP)
    sinr, spent, scoring = scored(network, pilots, link)
    with_fixed_shares = scored(network, pilots, replace(link, power_control="max_min"))[0]
    heard = with_fixed_shares > 0
    assert not scoring.doubts
    assert sinr[heard].min(initial=1e9) >= (1 - 1e-6) * with_fixed_shares[heard].min(initial=1e9)
    serves = clusters_of(network, link.resolved(network.cells), pilots)
    assert (spent.sum(axis=1) <= fractional.bs_budgets(link, serves)).all()
    assert not spent[~serves].any()


def test_it_says_when_it_is_not_certified(monkeypatch, command):
    monkeypatch.setattr(per_ap, "_MAX_ROUNDS", 2)
    network = pilotcore.draw_network(6, total_users=5, shape="cellfree", rng=1)
    pilots = pilotcore.design_pilots("greedy", network, 2).pilots
    with pytest.warns(UserWarning, match="max_min_per_ap"):
        pilotcore.downlink_se(network, pilots, clusters="all", power_control="max_min_per_ap")
    said = command("run", "experiment=ngo2017", "link=downlink", "C=8", "K=5", "drops=1").err
    assert "drop 0 of worst_first" in said
    assert "max_min_per_ap could not" in said
