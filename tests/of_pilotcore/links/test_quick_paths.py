"""The quicker ways to the estimates under scattering, against the general one."""

import numpy as np
import plain
import pytest

import pilotcore
from pilotcore.links import fadings
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring


def case(seed, length=4):
    """Return a network and an assignment in a random basis.

    The pilots have unequal powers and phases, and one user is silent.
    """
    rng = np.random.default_rng(seed)
    network = pilotcore.draw_network(3, total_users=8, spread_deg=[3, 10, 40][seed % 3], rng=rng)
    basis = np.linalg.qr(plain.normal(rng, length, length))[0]
    pilots = (
        basis[:, rng.integers(length, size=8)] * 10 * plain.normal(rng, 8) * (np.arange(8) != 5)
    )
    return network, pilots


def both_ways(monkeypatch, compute):
    """Return what `compute` gives with the quick paths, and then without them."""
    quick = compute()
    monkeypatch.setattr(fadings, "_SMALL_ARRAY", 0)
    monkeypatch.setattr(fadings, "as_assignment", lambda pilots: None)
    return quick, compute()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("antennas", "path"), [(1, "SmallArrays"), (5, "SmallArrays"), (33, "Assigned")]
)
def test_exact_scores_stay_as_they_are(monkeypatch, seed, antennas, path):
    network, pilots = case(seed, length=1 + seed)
    if path == "SmallArrays":
        pilots += plain.normal(np.random.default_rng(0), *pilots.shape)
    received = 1e-5 * plain.normal(np.random.default_rng(1), 3, len(pilots), antennas)
    link = Link(antennas, serving=1 + seed % 2, weights="equal")

    def scores():
        scoring = Scoring([network], pilots[None], link)
        estimate = pilotcore.mmse_estimate(network, network.by_cell(pilots), received)
        numbers = [scoring.nmse(), scoring.se_and_powers([0])[0], estimate]
        return type(scoring.estimates[0]).__name__, np.concatenate(numbers, axis=None)

    (quick_path, quick), (general_path, general) = both_ways(monkeypatch, scores)
    assert (quick_path, general_path) == (path, "Scattering")
    assert np.abs(quick - general).max() < 1e-8


@pytest.mark.parametrize("receiver", ["zf", "mmse", "rzf"])
@pytest.mark.parametrize("keys", [{"direction": "downlink"}, {"capacity_bound": "instantaneous"}])
def test_simulated_scores_stay_within_their_sampling_error(monkeypatch, receiver, keys):
    network, pilots = case(1)
    link = Link(14, receiver=receiver, realizations=2000, **keys)
    quick, general = both_ways(
        monkeypatch, lambda: Scoring([network], pilots[None], link).se_and_powers([0])[0]
    )
    assert quick == pytest.approx(general, rel=0.04, abs=0.02)


def test_pilots_that_are_only_nearly_an_assignment_are_none():
    _, pilots = case(0)
    assert fadings.as_assignment(pilots)
    pilots[0, 0] += 1e-9
    assert fadings.as_assignment(pilots) is None
