"""Several serving BSs, distributed or centralised, in both directions, for any pilots."""

from dataclasses import replace
from functools import lru_cache

import cvxpy as cp
import numpy as np
import plain
import pytest
from scipy import optimize

import pilotcore
from pilotcore import Network
from pilotcore.links import centralised, fractional
from pilotcore.links.clusters import clusters_of, per_pilot
from pilotcore.links.link import Link
from pilotcore.links.receivers import RECEIVERS, Receiver, multi_cell_mmse
from pilotcore.links.scoring import Scoring

COMBINERS = ["mr", "mmse", "partial_mmse", "rzf"]
KINDS = {
    "distributed optimal": {},
    "distributed equal": {"weights": "equal"},
    "distributed downlink": {"direction": "downlink"},
    "centralised equal": {"operation": "centralised"},
    "centralised instantaneous": {"operation": "centralised", "capacity_bound": "textbook"},
    "centralised downlink": {"operation": "centralized", "direction": "downlink"},
}


def ring(seed, spread_deg=None, length=2):
    """Return six BSs and users on a ring, so that far users share no BS, and random pilots."""
    rng, places = np.random.default_rng(seed), np.arange(6)
    apart = np.abs((places[:, None] - places + 3) % 6 - 3)
    gain = rng.uniform(0.5, 2, (6, 6)) * 3.0 ** (1 - apart)
    angles = None if spread_deg is None else rng.uniform(-np.pi, np.pi, (6, 6))
    network = Network.from_links(gain, 1.0, angle_rad=angles, spread_deg=spread_deg)
    return network, plain.normal(rng, length, 6)


def scored(network, pilots, link):
    """Return each user's SE without the pre-log factor, and its power."""
    (se,), (powers,) = Scoring([network], pilots[None], link).se_and_powers([0])
    return se / (1 - len(pilots) / link.coherence), powers


@lru_cache(maxsize=1)  # consecutive tests share it
def simulated_ring(antennas, spread_deg):
    network, pilots = ring(antennas, spread_deg)
    return plain.simulate(network, network.by_cell(pilots), antennas, range(6), trials=6000, seed=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("receiver", COMBINERS)
@pytest.mark.parametrize(
    ("antennas", "spread_deg", "keys"),
    [
        (3, None, {"serving": 2}),
        (2, 20, {"clusters": "per_pilot", "power_control": "fractional", "power_exponent": -0.7}),
    ],
)
def test_against_a_simulation_of_all_antennas(kind, receiver, antennas, spread_deg, keys):
    network, pilots = ring(antennas, spread_deg)
    link = Link(antennas, 2.0, receiver=receiver, realizations=3000, **KINDS[kind], **keys)
    serves = clusters_of(network, link, pilots)
    assert not (serves.T @ serves).all(), "or else a partial receiver would count every user"
    simulation, exponent = simulated_ring(antennas, spread_deg), link.power_exponent or 0
    theirs = plain.cooperative_se(network, simulation, receiver, kind, serves, 2, exponent)
    ours, _ = scored(network, pilots, link)
    assert ours == pytest.approx(theirs, rel=0.06, abs=0.01)  # sampling error
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)


@pytest.mark.parametrize("receiver", COMBINERS[1:])
@pytest.mark.parametrize(
    ("antennas", "spread_deg", "serving"), [(1, None, 2), (9, 10, 2), (2, 10, 6)]
)
def test_the_kernel_gives_the_combiners_of_the_stacked_antennas(
    monkeypatch, receiver, antennas, spread_deg, serving
):
    network, pilots = ring(0, spread_deg)
    pilots[:, 4] = 0
    link = Link(antennas, 5.0, receiver=receiver, realizations=5, serving=serving)
    link = replace(link, operation="centralised", direction="downlink")
    quick = scored(network, pilots, link)
    general = Receiver(lambda draws: multi_cell_mmse(draws), *RECEIVERS[receiver][1:])
    monkeypatch.setitem(centralised.RECEIVERS, receiver, general)
    assert np.allclose(quick, scored(network, pilots, link), rtol=1e-9)


@pytest.mark.parametrize("spread_deg", [None, 10])
def test_the_shortcut_gives_the_rates_of_the_combiners(monkeypatch, spread_deg):
    network, pilots = ring(0, spread_deg)
    pilots[:, 4] = 0
    link = Link(3, 5.0, receiver="mmse", serving=3, power_control="fractional")
    link = replace(link, **KINDS["centralised instantaneous"])
    with monkeypatch.context() as patch:
        patch.delattr("pilotcore.links.scoring.instantaneous_rates")
        quick = scored(network, pilots, link)
    monkeypatch.setattr(centralised, "_MOST_USERS", 0)
    assert np.allclose(quick, scored(network, pilots, link), rtol=1e-9)


@pytest.mark.parametrize("receiver", COMBINERS)
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_with_one_serving_bs_centralised_is_distributed(receiver, direction):
    """Each has its own draws here, since the centralised path is forced on a single BS."""
    network, pilots = ring(1, length=3)
    link = Link(4, 2.0, receiver=receiver, direction=direction, realizations=3000, bs_power_mw=2)
    local, _ = scored(network, pilots, link)
    assert np.array_equal(local, scored(network, pilots, replace(link, operation="centralised"))[0])
    forced = replace(link, operation="centralised", serving=2)
    own = clusters_of(network, link, pilots)[None]
    (central,), _ = Scoring([network], pilots[None], forced, own).se_and_powers([0])
    assert central == pytest.approx(0.985 * local, rel=0.05, abs=0.005)


@pytest.mark.parametrize("seed", range(4))
def test_with_all_bss_centralised_mmse_is_best_for_every_user(seed):
    network, pilots = ring(seed, [None, 15][seed % 2])
    best = Link(2, 9.0, receiver="mmse", clusters="all", **KINDS["centralised instantaneous"])
    best = replace(best, realizations=1000)  # distributed BSs take other draws
    most, _ = scored(network, pilots, best)
    for receiver in COMBINERS:
        for clusters in ("all", "per_pilot"):
            link = replace(best, receiver=receiver, clusters=clusters)
            assert (scored(network, pilots, link)[0] <= most + 1e-12).all()
            assert (scored(network, pilots, replace(link, operation="distributed"))[0] < most).all()


@pytest.mark.parametrize("seed", range(60))
def test_no_bs_or_user_exceeds_its_power(seed):
    rng = np.random.default_rng(seed)
    drawn = pilotcore.draw_network(7, total_users=9, shape="cellfree", rng=rng)
    gain = drawn.link_gain * (rng.random((7, 9)) > 0.2)
    gain[:, 1] *= seed % 2  # a user that nobody hears
    network = Network.from_links(gain, drawn.noise_mw)
    pilots = 10 * plain.normal(rng, 3, 9) * (np.arange(9) > 0)
    link = Link(
        2,
        realizations=5,
        direction=["uplink", "downlink", "downlink"][seed % 3],
        power_control=Link.rules()["power_control"].choices[seed % 5],
        receiver=str(rng.choice(COMBINERS)),
        operation=str(rng.choice(["distributed", "centralised"])),
        clusters=str(rng.choice(["strongest", "all", "per_pilot"])),
        serving=int(rng.choice([1, 3])),
        bs_power_mw=[None, 0.01, 5000][rng.integers(3)],
    ).resolved(7)
    scoring = Scoring([network], pilots[None], link)
    (se,), (powers,) = scoring.se_and_powers([0])
    assert se[0] == 0 < se.sum() < np.inf
    assert powers.min() >= 0
    if link.is_downlink:
        _, (shares,) = scoring.coupling(np.full((1, 9), 200.0), [0])
        budgets = fractional.bs_budgets(link, clusters_of(network, link, pilots))
        assert (shares @ powers <= budgets).all()
    else:
        assert powers.max() <= 200


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("rule", ["max_min", "max_product", "max_sum"])
@pytest.mark.parametrize("operation", ["distributed", "centralised"])
@pytest.mark.parametrize(("receiver", "clusters"), [("mr", "all"), ("partial_mmse", "per_pilot")])
def test_the_downlinks_rules_match_a_solver_for_the_fixed_shares(
    rule, operation, receiver, clusters
):
    network, pilots = ring(5)
    link = Link(2, 2.0, receiver=receiver, clusters=clusters, operation=operation, bs_power_mw=7)
    link = replace(link, direction="downlink", power_control=rule)
    rates, powers = scored(network, pilots, link)
    coupling, (shares,) = Scoring([network], pilots[None], link).coupling(np.full((1, 6), 2.0), [0])
    if rule == "max_sum":  # which has only a local optimum
        polished = optimize.minimize(
            lambda p: -np.log2(1 + coupling.sinr(p[None])).sum(),
            powers,
            method="SLSQP",
            bounds=[(0, None)] * 6,
            constraints=optimize.LinearConstraint(shares, ub=7),
        )
        assert rates.sum() > -0.99 * polished.fun
        return
    (signal,), (cross,) = coupling
    p = cp.Variable(6, pos=True)
    inverses = [((cross[k] + 1e-30) @ p + 1) / (signal[k] * p[k]) for k in range(6)]
    cost = cp.maximum(*inverses) if rule == "max_min" else cp.prod(cp.hstack(inverses))
    limits = [(row + 1e-30) @ p <= 7 for row in shares]
    theirs = cp.Problem(cp.Minimize(cost), limits).solve(gp=True, solver="CLARABEL")
    sinr = 2**rates - 1
    assert (sinr.min() if rule == "max_min" else sinr.prod()) == pytest.approx(1 / theirs, rel=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_bs_takes_its_strongest_user_on_each_pilot_and_never_more_than_tau(seed):
    rng = np.random.default_rng(seed)
    network = pilotcore.draw_network(12, total_users=15, shape="cellfree", rng=rng)
    assigned, basis = rng.integers(4, size=15), np.linalg.qr(plain.normal(rng, 5, 5))[0]
    expected = np.zeros((12, 15), bool)
    for pilot in set(assigned):
        expected[range(12), (network.link_gain * (assigned == pilot)).argmax(axis=1)] = True
    assert (per_pilot(network, basis[:, assigned] * plain.normal(rng, 15)) == expected).all()
    assert per_pilot(network, plain.normal(rng, 4, 15)).sum(axis=1).max() <= 4


def test_kept_draws_give_what_fresh_ones_do_with_room_for_only_some(monkeypatch):
    monkeypatch.setattr("pilotcore.links.moments.KEPT_BYTES", 50_000)
    network, pilots = ring(2, 10)
    link = Link(3, 2.0, serving=2, realizations=150)
    first = Scoring([network], pilots[None], link, keep_draws=True)
    for receiver in COMBINERS:
        for keys in KINDS.values():
            other = replace(link, receiver=receiver, **keys)
            fresh = Scoring([network], pilots[None], other).se_and_powers([3])
            assert np.array_equal(first.with_link(other).se_and_powers([3]), fresh)


@pytest.mark.parametrize("spread_deg", [None, 15])
@pytest.mark.parametrize("se_of", [pilotcore.uplink_se, pilotcore.downlink_se])
def test_the_simulation_errors_of_many_aps_average_out(se_of, spread_deg):
    """With shared draws, 64 equal APs would be as uncertain as one."""

    def error(aps):
        angles = None if spread_deg is None else np.zeros((aps, 1))
        gain = np.full((aps, 1), 1e-3 / aps**0.5)
        network = Network.from_links(gain, 1.0, angle_rad=angles, spread_deg=spread_deg)
        pilots, keys = network.by_cell(np.ones((1, 1))), {"receiver": "partial_mmse"}
        se = [
            np.nanmax(se_of(network, pilots, 1, clusters="all", realizations=10, rng=seed, **keys))
            for seed in range(12)
        ]
        return np.std(se) / np.mean(se)

    assert error(64) < error(1) / 3
