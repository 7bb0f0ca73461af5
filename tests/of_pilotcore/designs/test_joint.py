"""The compiled `joint`: its cost and gradient, its L-BFGS, and the designs that it beats."""

from functools import cache

import numpy as np
import pytest

import pilotcore
from pilotcore import design_pilots, draw_network
from pilotcore.arrays import adjoint, complex_normal
from pilotcore.designs import joint as joint_design
from pilotcore.designs.interface import Instance
from pilotcore.kernels.algebra import covariance
from pilotcore.kernels.compilation import Entry
from pilotcore.kernels.joint import descent, goals
from pilotcore.kernels.joint.cost import cost_and_gradient
from pilotcore.links.link import Link

# A kernel that Python calls directly would be compiled again in every run of the tests.
compiled_cost = Entry(cost_and_gradient)


def plain_sinr(network, pilots, link):
    """Return each user's SINR, by the closed forms as the manual prints them."""
    powers, sinr = np.full(len(network.cell_of), link.data_power_mw), []
    x, length = network.side_by_side(pilots), pilots.shape[1]
    for user, bs in enumerate(network.cell_of):
        beta, own = network.link_snr[bs], network.cell_of == bs
        omega = np.eye(length) + x * beta @ adjoint(x)
        root = np.linalg.cholesky(omega)
        t = np.linalg.solve(root, x) * beta
        if link.receiver == "mmse":
            nu = (1 + powers @ (beta - (abs(t) ** 2).sum(axis=0))) / (link.antennas - length)
            q = nu * omega + x * powers * beta**2 @ adjoint(x)
            known = (
                powers[user] * beta[user] ** 2 * x[:, user].conj() @ np.linalg.solve(q, x[:, user])
            )
            sinr.append(1 / (1 - known.real) - 1)
            continue
        a = t[:, user] if link.estimator == "mmse" else adjoint(root) @ x[:, user]
        antennas, variance = link.antennas, beta
        if link.receiver == "zf":
            inverse = np.linalg.pinv(t[:, own])
            a, antennas = inverse[own[:user].sum()].conj(), antennas - min(length, own.sum())
            variance = beta - (abs(t[:, own] @ inverse @ t) ** 2).sum(axis=0)
        heard = powers * antennas * abs(a.conj() @ t) ** 2 / np.vdot(a, a).real
        sinr.append(heard[user] / (heard.sum() - heard[user] + powers @ variance + 1))
    return np.array(sinr)


RATE_LINKS = [{}, {"estimator": "despread"}, {"receiver": "zf"}, {"receiver": "mmse"}]
AIMS = [("nmse", {}), ("nmse", {"serving": 2})]
AIMS += [(objective, link) for objective in ("se", "fair") for link in RATE_LINKS]


@pytest.mark.parametrize(("objective", "link"), AIMS, ids=str)
@pytest.mark.parametrize("spectral", [True, False])
@pytest.mark.parametrize("length", [2, 3, 5])
def test_cost_matches_the_formulas_and_its_gradient_finite_differences(
    objective, link, spectral, length
):
    rng, power, link = np.random.default_rng(length), 200.0 * length, Link(40, **link)
    network = draw_network(4, rng=rng, total_users=9)
    assert len(set(network.loads)) > 1
    settings = joint_design.Settings(objective, "spectral" if spectral else "per_user")
    goal = joint_design.make_goal(Instance(network, length, power, link), settings)

    def cost(stacked):
        free, identity = covariance.unstack(network, stacked), np.eye(network.users)
        gram = adjoint(free) @ free * (1 if spectral else identity)
        pilots = 2 * power**0.5 * free @ np.linalg.inv(identity + gram)
        if objective == "nmse":
            return np.nansum(pilotcore.nmse(network, pilots, serving=link.serving))
        nats = np.log1p(plain_sinr(network, pilots, link))
        return -(nats if objective == "se" else np.log(nats)).sum()

    free, memory = 0.4 * complex_normal(rng, 9, length), goals.make_memory(goal, length)
    gradient = np.empty_like(free)
    value, _ = compiled_cost(gradient, free, goal, memory)
    assert value == pytest.approx(cost(free), rel=1e-7)
    for _ in range(3):
        change = complex_normal(rng, 9, length)
        slope = (cost(free + 1e-5 * change) - cost(free - 1e-5 * change)) / 2e-5
        assert np.vdot(gradient, change).real == pytest.approx(slope, rel=1e-4)


def test_the_closed_form_lies_just_under_the_simulated_mmse():
    network = draw_network(rng=0)
    pilots = design_pilots("random", network, 4, rng=0).pilots
    closed = 0.98 * np.log2(1 + plain_sinr(network, pilots, Link(100, receiver="mmse")))
    simulated = pilotcore.uplink_se(network, pilots, 100, receiver="mmse", realizations=4000)
    assert 0.99 * simulated.mean() < closed.mean() < 1.001 * simulated.mean()


def test_the_two_loop_recursion_is_the_bfgs_update():
    rng, history, pairs = np.random.default_rng(0), descent.make_history(2, 3), 0
    root = rng.normal(size=(12, 12))
    moves = rng.normal(size=(9, 12))
    turns = moves @ (root @ root.T + np.eye(12))

    def as_matrix(vector):
        return vector.view(complex).reshape(2, 3)

    for move, turn in zip(moves, turns, strict=True):
        pairs = descent.remember(as_matrix(move), as_matrix(turn), pairs, history)
    inverse = np.eye(12) * (moves[-1] @ turns[-1]) / (turns[-1] @ turns[-1])
    for move, turn in list(zip(moves, turns, strict=True))[-len(history.moves) :]:
        left = np.eye(12) - np.outer(move, turn) / (move @ turn)
        inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ turn)
    gradient, direction = rng.normal(size=(2, 12))
    descent.search_direction(as_matrix(direction), as_matrix(gradient), pairs, history)
    assert np.allclose(direction, -inverse @ gradient)


@pytest.mark.parametrize("constraint", ["spectral", "per_user"])
@pytest.mark.parametrize(("cells", "users", "length"), [(2, 3, 6), (3, 2, 9), (4, 10, 40)])
def test_with_a_symbol_for_every_user_it_reaches_the_bound(cells, users, length, constraint):
    network = draw_network(cells, users, rng=0)
    pilots = design_pilots("joint", network, length, rng=0, constraint=constraint).pilots
    least = pilotcore.nmse_bound(network, length).mean()
    assert pilotcore.nmse(network, pilots).mean() == pytest.approx(least, rel=1e-6)


def designed(networks, name, length, **settings):
    """Return each network with the design's pilots for it."""
    return [
        (network, design_pilots(name, network, length, rng=seed, **settings).pilots)
        for seed, network in enumerate(networks, start=1000)
    ]


@cache
def default_drops(length):
    """Return more drops for the longest pilots, where the designs lie closest."""
    return [draw_network(rng=seed) for seed in range(40 if length == 16 else 25)]


@cache
def by_successive(length):
    """Return the default drops with the paper's pilots, which depend on no receiver."""
    return designed(default_drops(length), "successive", length)


@pytest.mark.parametrize(
    ("length", "nmse_ratio", "se_ratio"), [(6, 0.985, 1.05), (10, 0.925, 1.035), (16, 0.92, 1.005)]
)
def test_it_beats_the_papers_design(length, nmse_ratio, se_ratio):
    def ours(score, objective):
        pairs = designed(default_drops(length), "joint", length, objective=objective)
        return np.array([score(*pair) for pair in pairs])

    papers_nmse, papers_se = (
        np.array([score(*pair) for pair in by_successive(length)])
        for score in (pilotcore.nmse, pilotcore.uplink_se)
    )
    assert ours(pilotcore.nmse, "nmse").mean() <= nmse_ratio * papers_nmse.mean()
    assert ours(pilotcore.uplink_se, "se").mean() >= se_ratio * papers_se.mean()
    assert np.quantile(ours(pilotcore.uplink_se, "fair"), 0.05) > np.quantile(papers_se, 0.05)


@pytest.mark.parametrize(("length", "se_ratio"), [(6, 1.12), (10, 1.065), (16, 1.015)])
def test_for_mmse_it_beats_the_papers_design_and_matching(length, se_ratio):
    def scored(pairs):
        return np.array([pilotcore.uplink_se(*pair, receiver="mmse").ravel() for pair in pairs])

    def se(name, **settings):
        return scored(designed(default_drops(length), name, length, receiver="mmse", **settings))

    papers, ours = scored(by_successive(length)), se("joint", objective="se", constraint="per_user")
    assert ours.mean() >= max(se_ratio * papers.mean(), se("matching").mean())
    if length == 10:
        fair = se("joint", objective="fair", constraint="per_user")
        assert fair.min(axis=1).mean() >= 2 * papers.min(axis=1).mean()


@pytest.mark.parametrize(("length", "nmse_ratio"), [(5, 0.62), (10, 0.52)])
def test_in_a_cell_free_network_it_beats_greedy(length, nmse_ratio):
    setting = {"shape": "cellfree", "total_users": 40, "noise_dbm": -94}
    networks = [draw_network(100, rng=seed, **setting) for seed in range(10)]

    def scores(name, **settings):
        pairs = designed(networks, name, length, pilot_power_mw=100, serving=10, **settings)
        nmse = [np.nanmean(pilotcore.nmse(*pair, serving=10)) for pair in pairs]
        se = [np.nanmean(pilotcore.uplink_se(*pair, 4, 100, serving=10)) for pair in pairs]
        return np.mean(nmse), np.mean(se)

    ours, theirs = scores("joint", constraint="per_user"), scores("greedy")
    assert ours[0] <= nmse_ratio * theirs[0]
    assert ours[1] > theirs[1]


@pytest.mark.parametrize(("length", "nmse_ratio"), [(6, 0.33), (10, 0.78), (16, 0.91)])
def test_under_scattering_it_uses_the_angles(length, nmse_ratio):
    networks = [draw_network(rng=seed, spread_deg=10) for seed in range(6)]

    def nmse(name, **settings):
        pairs = designed(networks, name, length, antennas=64, **settings)
        return np.mean([pilotcore.nmse(*pair, 64) for pair in pairs])

    assert nmse("joint", constraint="per_user") <= nmse_ratio * nmse("successive")
