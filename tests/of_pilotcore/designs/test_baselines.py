"""The cell-free literature's baselines, against their rules written out plainly."""

import numpy as np
import pytest

import pilotcore
from pilotcore.designs import colouring


def indices(network, design, length, **keys):
    """Return each user's pilot index under an assignment design."""
    pilots = network.side_by_side(pilotcore.design_pilots(design, network, length, **keys).pilots)
    return np.abs(np.fft.ifft(pilots, axis=0)).argmax(axis=0)


def test_a_random_assignment_draws_each_pilot_equally_often():
    network = pilotcore.draw_network(4, total_users=4000, rng=0)
    counts = np.bincount(indices(network, "random_assignment", 4, rng=0))
    assert counts == pytest.approx(1000, abs=100)
    assert len(set(counts)) > 1


@pytest.mark.parametrize("seed", range(6))
def test_worst_first_moves_the_user_that_the_scorer_finds_worst(seed):
    network = pilotcore.draw_network(15, total_users=12, shape="cellfree", rng=seed)
    chosen = indices(network, "random_assignment", 4, rng=seed)
    heard = network.link_gain.sum(axis=0)
    for _ in range(12):
        pilots = network.by_cell(800**0.5 * np.eye(4)[:, chosen])
        se = pilotcore.uplink_se(network, pilots, 2, clusters="all", weights="equal")
        worst = se[network.present].argmin()
        others = np.arange(12) != worst
        loads = [heard[others & (chosen == pilot)].sum() for pilot in range(4)]
        if loads[chosen[worst]] > min(loads):
            chosen[worst] = np.argmin(loads)
    assert np.array_equal(indices(network, "worst_first", 4, rng=seed, antennas=2), chosen)


@pytest.mark.parametrize("seed", range(6))
def test_colours_are_proper_and_never_too_full(seed):
    conflicts = np.triu(np.random.default_rng(seed).random((30, 30)) < 0.2, 1)
    conflicts = conflicts | conflicts.T
    colours = colouring.colour(conflicts, 4)
    assert not (conflicts & (colours[:, None] == colours)).any()
    assert np.bincount(colours).max() <= 4
    assert colours[conflicts.sum(axis=1).argmax()] == 0


def test_colouring_keeps_near_users_apart_and_beats_chance():
    errors = {"colouring": 0, "random_assignment": 0}
    for seed in range(5):
        network = pilotcore.draw_network(100, total_users=40, shape="cellfree", rng=seed)
        chosen = indices(network, "colouring", 10)
        assert len(set(zip(network.cell_of, chosen, strict=True))) == 40
        assert np.bincount(chosen).max() <= 5
        for design in errors:
            pilots = pilotcore.design_pilots(design, network, 10, rng=seed).pilots
            errors[design] += np.nanmean(pilotcore.nmse(network, pilots, serving=10))
    assert errors["colouring"] < 0.7 * errors["random_assignment"]


def test_colouring_ends_where_no_share_needs_few_enough_colours():
    network = pilotcore.Network.from_links([[1.0] * 7 + [0.0]], 1.0)
    assert sorted(np.bincount(indices(network, "colouring", 3)[:7])) == [2, 2, 3]
