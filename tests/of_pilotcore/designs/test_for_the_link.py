"""`joint` and `search` for the run's own processing, judged by the scorer."""

import itertools

import numpy as np
import pytest

import pilotcore
from pilotcore.designs import search

CENTRAL = {"operation": "centralised", "clusters": "per_pilot", "capacity_bound": "instantaneous"}
LINKS = [
    {"receiver": "mmse", "power_control": "max_min"},
    {"receiver": "zf", "link": "downlink"},
    {"link": "downlink", "power_control": "max_product"},
    {"serving": 2, "weights": "equal"},
    {"serving": 2, "link": "downlink", "power_control": "fractional"},
    {"receiver": "partial_mmse", "antennas": 2} | CENTRAL,
    {"spread_deg": 10, "receiver": "mmse"},
]
MEASURES = {"se": np.nanmean, "weakest": np.nanmin, "fair": lambda se: np.nanmean(np.log(se))}


def se_of(network, pilots, link):
    link = dict(link)
    score = pilotcore.downlink_se if link.pop("link", None) else pilotcore.uplink_se
    return score(network, pilots, rng=0, **link)


@pytest.mark.parametrize(
    ("objective", "keys"),
    [
        *itertools.product(["se", "weakest"], LINKS),
        ("se", {"serving": 2, "power_control": "max_sum"}),  # which silences the weakest user
    ],
    ids=str,
)
@pytest.mark.parametrize("design", ["joint", "search"])
def test_they_beat_the_assignment_that_they_start_from(design, objective, keys):
    link, ours, theirs = {"antennas": 24} | keys, 0, 0
    spread = link.pop("spread_deg", None)
    own = {"constraint": "per_user", "max_iterations": 45} if design == "joint" else {}
    for seed in range(2):
        network = pilotcore.draw_network(3, 4, spread_deg=spread, cell_km=0.2, rng=seed)
        start = pilotcore.design_pilots("matching", network, 3, rng=seed)
        found = pilotcore.design_pilots(
            design, network, 3, rng=seed, objective=objective, **own, **link
        )
        ours += MEASURES[objective](se_of(network, found.pilots, link))
        theirs += MEASURES[objective](se_of(network, start.pilots, link))
    assert ours > theirs


@pytest.mark.parametrize(
    "link",
    [
        {},
        {"link": "downlink"},
        {"serving": 2},
        {"receiver": "zf"},
        {"power_control": "max_product"},
        {"link": "downlink", "clusters": "per_pilot"},
    ],
    ids=str,
)
@pytest.mark.parametrize("objective", MEASURES)
def test_search_finds_what_scoring_every_assignment_finds(objective, link):
    network, link = pilotcore.draw_network(2, 3, rng=4), {"antennas": 16} | link
    pilots = np.sqrt(400) * np.eye(2)
    best = max(
        MEASURES[objective](se_of(network, network.by_cell(pilots[:, [0, *rest]]), link))
        for rest in itertools.product(range(2), repeat=5)
    )
    found = pilotcore.design_pilots("search", network, 2, rng=0, objective=objective, **link)
    assert MEASURES[objective](se_of(network, found.pilots, link)) == pytest.approx(best)


@pytest.mark.parametrize("objective", ["nmse", *MEASURES])
@pytest.mark.parametrize("link", [*LINKS, {"serving": 3}], ids=str)
def test_annealing_alone_nearly_reaches_the_best_of_all_assignments(link, objective, monkeypatch):
    link = {"antennas": 24} | link
    network = pilotcore.draw_network(3, 2, spread_deg=link.pop("spread_deg", None), rng=3)

    def reached():
        found = pilotcore.design_pilots("search", network, 3, rng=0, objective=objective, **link)
        return found.trace[-1], len(found.trace)

    monkeypatch.setattr("pilotcore.objectives.objective.Objective.best_of", lambda *_: 0)
    optimum, _ = reached()
    monkeypatch.setattr(search, "MOST_TRIED", 0)
    assert reached() == (pytest.approx(optimum, rel=2e-3), 21)


def test_search_depends_on_its_seed_and_its_effort_alone():
    problem = pilotcore.Problem(pilotcore.draw_network(rng=0), 6)
    first, again, other, lazy = (
        problem.design("search", rng=seed, objective="weakest", effort=effort)
        for seed, effort in ((0, 1), (0, 1), (1, 1), (0, 0.01))
    )
    assert np.array_equal(first.pilots, again.pilots)
    assert not np.array_equal(first.pilots, other.pilots)
    assert (np.diff(first.trace) >= 0).all()
    assert problem.se(lazy).min() < problem.se(first).min() == pytest.approx(first.trace[-1])


@pytest.mark.parametrize(("users", "pilots"), [(1, 3), (4, 2), (5, 3), (4, 9)])
def test_each_way_to_share_the_pilots_is_listed_once(users, pilots):
    def sharing(row):
        return tuple(first == second for first in row for second in row)

    listed = search.all_assignments(users, pilots)
    every = set(map(sharing, itertools.product(range(pilots), repeat=users)))
    assert set(map(sharing, listed)) == every
    assert len(listed) == len(every) == search.count_assignments(users, pilots)


def test_under_max_min_every_se_objective_is_the_weakest_user():
    network = pilotcore.draw_network(2, 3, rng=1)
    keys = {"rng": 0, "power_control": "max_min", "max_iterations": 20}
    se, fair, weakest = (
        pilotcore.design_pilots("joint", network, 2, objective=name, **keys).pilots
        for name in MEASURES
    )
    assert np.array_equal(se, fair)
    assert np.array_equal(se, weakest)


def test_matching_competes_where_the_stand_in_misleads():
    """The pooled form knows neither of zero forcing nor of the downlink."""
    network = pilotcore.draw_network(3, 4, spread_deg=10, rng=1)
    link = {"antennas": 16, "receiver": "zf", "link": "downlink"}
    own = {"objective": "weakest", "constraint": "per_user", "max_iterations": 60}
    found = pilotcore.design_pilots("joint", network, 4, rng=1, **own, **link)
    start = pilotcore.design_pilots("matching", network, 4, rng=1)
    ours, theirs = (
        se_of(network, result.pilots, link | {"realizations": 2000}).min()
        for result in (found, start)
    )
    assert ours > 0.95 * theirs


@pytest.mark.parametrize("users", [3, 5])  # it tries all assignments of the first network only
def test_with_pilots_to_spare_search_gives_each_user_its_own(users):
    network = pilotcore.draw_network(2, users, rng=0)
    found = pilotcore.design_pilots("search", network, 64, rng=0)
    pilots = network.side_by_side(found.pilots)
    assert np.allclose(pilots.conj().T @ pilots, 64 * 200 * np.eye(2 * users))


@pytest.mark.parametrize("receiver", ["zf", "rzf", "partial_mmse"])
def test_snrs_that_swamp_the_noise_in_rounding_do_no_harm(receiver):
    link = {"antennas": 16, "receiver": receiver, "link": "downlink"}
    own = {"objective": "weakest", "constraint": "per_user", "max_iterations": 15}
    for seed, gains in enumerate([[1e8], [1e8, 1e-9, 1e-9]] * 2):
        network = pilotcore.Network.from_links([gains], 1.0)
        found = pilotcore.design_pilots("joint", network, 2, rng=seed, **own, **link)
        assert se_of(network, found.pilots, link).max() > 1


def test_a_mistyped_keyword_of_the_processing_is_recognised():
    with pytest.raises(ValueError, match="did you mean receiver"):
        pilotcore.design_pilots("joint", pilotcore.draw_network(2, 2, rng=0), 2, reciever="zf")
