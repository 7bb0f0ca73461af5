import numpy as np
import pytest

import pilotcore
from pilotcore import design_pilots, draw_network
from pilotcore.arrays import adjoint, complex_normal
from pilotcore.kernels import covariance, joint, joint_objective
from pilotcore.links.spectral_efficiency import noise_to_signal

OBJECTIVES = ["nmse", "se", "fair"]


def plain_cost(network, pilots, objective, estimator):
    if objective == "nmse":
        return pilotcore.nmse(network, pilots).sum()
    se = pilotcore.uplink_se(network, pilots, estimator=estimator)
    nats = se * np.log(2) / (1 - pilots.shape[1] / 200)
    return -(nats if objective == "se" else np.log(nats)).sum()


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("spectral", [True, False])
@pytest.mark.parametrize("estimator", ["mmse", "despread"])
@pytest.mark.parametrize("length", [2, 3, 5])
def test_cost_matches_the_scoring_and_its_gradient_finite_differences(
    objective, spectral, estimator, length
):
    rng, power = np.random.default_rng(length), 200.0 * length
    network = draw_network(3, 3, rng=rng)
    goal = joint_objective.Goal(
        power * network.snr.reshape(3, -1),
        power * noise_to_signal(network, 500, 200),
        OBJECTIVES.index(objective),
        spectral,
        estimator == "mmse",
    )

    def cost(free):
        gram = adjoint(free) @ free * (1 if spectral else np.eye(3))
        pilots = 2 * power**0.5 * free @ np.linalg.inv(np.eye(3) + gram)
        return plain_cost(network, pilots, objective, estimator)

    free = 0.4 * complex_normal(rng, 3, length, 3)
    stacked, memory = covariance.stack(free), joint_objective.make_memory(3, length, 3)
    gradient = np.empty_like(stacked)
    value, _ = joint_objective.cost_and_gradient(gradient, stacked, goal, memory)
    assert value == pytest.approx(cost(free), rel=1e-9)
    for _ in range(3):
        change = complex_normal(rng, 3, length, 3)
        slope = (cost(free + 1e-6 * change) - cost(free - 1e-6 * change)) / 2e-6
        assert np.vdot(gradient, covariance.stack(change)).real == pytest.approx(slope, rel=1e-5)


def test_the_two_loop_recursion_is_the_bfgs_update():
    rng, history, pairs = np.random.default_rng(0), joint.make_history(2, 3), 0
    root = rng.normal(size=(12, 12))
    moves = rng.normal(size=(9, 12))
    turns = moves @ (root @ root.T + np.eye(12))

    def as_matrix(vector):
        return vector.view(complex).reshape(2, 3)

    for move, turn in zip(moves, turns, strict=True):
        pairs = joint.remember(as_matrix(move), as_matrix(turn), pairs, history)
    inverse = np.eye(12) * (moves[-1] @ turns[-1]) / (turns[-1] @ turns[-1])
    for move, turn in list(zip(moves, turns, strict=True))[-len(history.moves) :]:
        left = np.eye(12) - np.outer(move, turn) / (move @ turn)
        inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ turn)
    gradient, direction = rng.normal(size=(2, 12))
    joint.search_direction(as_matrix(direction), as_matrix(gradient), pairs, history)
    assert np.allclose(direction, -inverse @ gradient)


@pytest.mark.parametrize("constraint", ["spectral", "per_user"])
@pytest.mark.parametrize(("cells", "users", "length"), [(2, 3, 6), (3, 2, 9), (4, 10, 40)])
def test_with_a_symbol_for_every_user_it_reaches_the_bound(cells, users, length, constraint):
    network = draw_network(cells, users, rng=0)
    pilots = design_pilots("joint", network, length, rng=0, constraint=constraint).pilots
    least = pilotcore.nmse_bound(network, length).mean()
    assert pilotcore.nmse(network, pilots).mean() == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("length", "nmse_ratio", "se_ratio"), [(6, 0.985, 1.05), (10, 0.925, 1.035), (16, 0.92, 1.005)]
)
def test_it_beats_the_papers_design(length, nmse_ratio, se_ratio):
    networks = [draw_network(rng=seed) for seed in range(100)]

    def scores(name, **settings):
        designed = [
            (each, design_pilots(name, each, length, rng=seed, **settings).pilots)
            for seed, each in enumerate(networks, start=1000)
        ]
        return np.array(
            [[f(*pair) for pair in designed] for f in (pilotcore.nmse, pilotcore.uplink_se)]
        )

    papers_nmse, papers_se = scores("successive")
    assert scores("joint")[0].mean() <= nmse_ratio * papers_nmse.mean()
    assert scores("joint", objective="se")[1].mean() >= se_ratio * papers_se.mean()
    assert np.quantile(scores("joint", objective="fair")[1], 0.05) > np.quantile(papers_se, 0.05)
