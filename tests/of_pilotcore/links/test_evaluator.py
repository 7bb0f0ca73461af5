"""The compiled scores of assignments, against the general scorer and the stand-in."""

import tracemalloc

import numpy as np
import pytest

import pilotcore
from pilotcore.designs import ASSIGNING
from pilotcore.links import scoring
from pilotcore.links.choices import processing
from pilotcore.links.evaluator import Evaluator, as_assignment
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring
from pilotcore.objectives.objective import stand_in_for
from pilotcore.objectives.routes import Case

DOWN, CENTRAL = {"direction": "downlink"}, {"operation": "centralised"}
COOPERATIVE = [
    {"serving": 2} | it for it in ({}, {"weights": "equal"}, DOWN, CENTRAL, CENTRAL | DOWN)
]


def odd_case(seed, spread_deg=None):
    """Return a drop with gains over 80 dB, pilots of unequal energy, and clusters with gaps."""
    rng = np.random.default_rng(seed)
    gain = 10 ** rng.uniform(-4, 4, (5, 9)) * (rng.random((5, 9)) < 0.9)
    angles = None if spread_deg is None else rng.uniform(-1, 1, (5, 9))
    network = pilotcore.Network.from_links(gain, 1, angle_rad=angles, spread_deg=spread_deg)
    indices, energies = rng.integers(4, size=9), rng.uniform(0, 2, 9) * (np.arange(9) != 3)
    serves = (rng.random((5, 9)) < 0.6) & (np.arange(9) != 5) & (np.arange(5) != 2)[:, None]
    return network, indices, energies, serves, rng.uniform(0, 2, 9)


@pytest.mark.parametrize("rule", ["full", "fractional", "max_min", "max_product"])
@pytest.mark.parametrize("keys", COOPERATIVE, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_the_scorer_gives_the_same_with_it_and_without(seed, keys, rule, monkeypatch):
    network, indices, energies, serves, _ = odd_case(seed)
    pilots = np.fft.fft(np.eye(4), norm="ortho")[:, indices] * energies**0.5
    chosen = processing(network, pilots, Link(3, 2.0, power_control=rule, **keys), clusters=serves)
    compiled = Scoring.of(network, pilots[None], chosen)
    ours = compiled.nmse(), *compiled.se_and_powers([0])
    assert "estimates" not in vars(compiled)
    monkeypatch.setattr(scoring, "as_assignment", lambda pilots: None)
    general = Scoring.of(network, pilots[None], chosen)
    for one, other in zip(ours, (general.nmse(), *general.se_and_powers([0])), strict=True):
        assert one == pytest.approx(other, rel=1e-9 if rule[0] == "f" else 1e-6, abs=1e-14)


@pytest.mark.parametrize(
    "keys",
    [
        *({"receiver": name} | it for name in ("mr", "mmse") for it in ({}, DOWN, {"antennas": 3})),
        *COOPERATIVE,
        {"serving": 2, "receiver": "partial_mmse"} | CENTRAL,
        {"serving": 2, "receiver": "mmse"} | DOWN,
    ],
    ids=str,
)
@pytest.mark.parametrize("spread_deg", [None, 20])
def test_it_is_the_stand_in_on_assignments(spread_deg, keys):
    network, indices, energies, serves, powers = odd_case(1, spread_deg)
    link, pilots = Link(**{"antennas": 6} | keys).resolved(5), np.eye(4)[:, indices] * energies**0.5
    serves = serves if link.is_cooperative else serves & (serves.cumsum(axis=0) == 1)
    is_pooled = Case("se", link, network.fading, 4).route.is_pooled
    stand_in = stand_in_for(network, link, serves, 4, is_pooled).refitted(pilots, powers)
    is_heard = (network.link_snr * serves).any(axis=0) & (energies > 0)
    given = powers = powers * is_heard if stand_in.is_downlink else powers
    if stand_in.is_downlink and not link.is_centralised:
        given = np.zeros(serves.shape)
        given[serves.any(axis=1)] = stand_in.shares * powers
    theirs = stand_in.evaluate(pilots, powers)
    case, is_served = (network, link, serves, 4, energies), serves.any(axis=0)
    (sinr,) = Evaluator(*case, given, is_pooled).scores(indices[None])
    assert sinr == pytest.approx(theirs.sinr * is_served, rel=1e-6, abs=1e-12)
    (nmse,) = Evaluator(*case).scores(indices[None])
    assert nmse == pytest.approx(stand_in.nmse(theirs.errors), rel=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        *({"receiver": it, "link": way} for it in ("mr", "zf") for way in ("uplink", "downlink")),
        {"clusters": "all", "weights": "equal", "power_control": "fractional"},
        {"serving": 3, "link": "downlink", "power_control": "fractional"},
    ],
    ids=str,
)
def test_a_problem_scores_indices_as_it_does_their_pilots(keys, monkeypatch):
    monkeypatch.setattr(scoring, "as_assignment", lambda pilots: None)
    problem = pilotcore.Problem(odd_case(0)[0], 4, antennas=5, pilot_power_mw=1, **keys)
    candidates, powers = np.random.default_rng(0).integers(3, size=(20, 9)), np.full(9, 0.1)
    for choices in ({}, {"tau": 3}, {"power_control": powers}, {"power_control": powers}):
        powers[2] = 0.05 - powers[2] % 0.1  # the same array, with another content
        length = choices.get("tau", 4)
        pilots = length**0.5 * np.eye(length)[:, candidates].swapaxes(0, 1)
        for score in (problem.se, problem.nmse, problem.approximate_se):
            general = np.array([score(it, **choices) for it in pilots])
            assert score(candidates, **choices) == pytest.approx(general, rel=1e-8, abs=1e-13)


def test_the_memory_of_a_large_drop_has_no_array_of_three_sizes():
    network = pilotcore.draw_network(300, total_users=150, shape="cellfree", rng=0)
    pilots = pilotcore.design_pilots("greedy", network, 10).pilots
    pilotcore.nmse(network, pilots, clusters="all")
    tracemalloc.start()
    pilotcore.uplink_se(network, pilots, clusters="all", power_control="max_min")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20 * 150 * (300 + 150)


@pytest.mark.parametrize("name", sorted(ASSIGNING))
def test_the_designs_that_count_as_assignments_are_such(name):
    network = pilotcore.draw_network(3, 4, rng=0)
    pilots = pilotcore.design_pilots(name, network, 5, rng=0).pilots
    assert as_assignment(network.side_by_side(pilots))


def test_a_choice_is_checked_though_an_earlier_call_was_compiled():
    problem, indices = pilotcore.Problem(odd_case(0)[0], 4), np.arange(9) % 4
    problem.se(indices, clusters=None)
    for choices in ({"clusters": [[0], [1, 2]]}, {"power_control": abs}):
        with pytest.raises(ValueError, match=next(iter(choices))):
            problem.se(indices, **choices)
