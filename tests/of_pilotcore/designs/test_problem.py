"""What a design is given, and the clusters, powers and pilot length that it may choose."""

from functools import cache

import numpy as np
import plain
import pytest

import pilotcore
from pilotcore import Design, Network, Problem, design_pilots
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring

KINDS = {
    "distributed optimal": {},
    "distributed equal": {"weights": "equal"},
    "distributed downlink": {"link": "downlink"},
    "centralised equal": {"operation": "centralised"},
    "centralised instantaneous": {"operation": "centralised", "capacity_bound": "textbook"},
    "centralised downlink": {"operation": "centralised", "link": "downlink"},
}
INDICES = np.array([0, 1, 2, 0, 1, 2])
SMALL = {"antennas": 4, "data_power_mw": 2.0, "pilot_power_mw": 1.0}


def network_of(spread_deg=None):
    """Return five BSs with six users, and so with unequal loads."""
    rng = np.random.default_rng(0)
    angles = None if spread_deg is None else rng.uniform(-np.pi, np.pi, (5, 6))
    gain = 3.0 ** rng.uniform(-2, 1, (5, 6))
    return Network.from_links(gain, 1.0, angle_rad=angles, spread_deg=spread_deg)


def odd_choices(network, seed=0):
    """Return two-symbol pilots, and clusters that leave out user 0, BS 4, and user 1's own BS."""
    rng = np.random.default_rng(seed)
    pilots, serves = plain.normal(rng, 2, 6), rng.random((5, 6)) < 0.6
    serves[(network.cell_of + 1) % 4, range(6)] = True
    serves[:, 0] = serves[4] = serves[network.cell_of[1], 1] = False
    return pilots * rng.uniform(0.7, 1.4, 6) / np.linalg.norm(pilots, axis=0), serves


def random_powers(kind, serves):
    rng = np.random.default_rng(1)
    if kind == "distributed downlink":
        return rng.uniform(0.1, 0.4, serves.shape) * serves
    return rng.uniform(0.1, 0.4, 6) if "downlink" in kind else rng.uniform(0.3, 2, 6)


@pytest.mark.parametrize("rule", Link.rules()["power_control"].choices)
@pytest.mark.parametrize(
    "clusters", [{}, {"serving": 2}, *({"clusters": it} for it in ("all", "per_pilot"))], ids=str
)
@pytest.mark.parametrize("operation", ["distributed", "centralised"])
@pytest.mark.parametrize("link", ["uplink", "downlink"])
def test_returning_a_rules_choice_gives_that_rules_scores(link, operation, clusters, rule):
    network, keys = network_of(), SMALL | {"link": link, "operation": operation}
    ruled = Problem(network, 3, power_control=rule, **keys, **clusters)
    pilots = network.side_by_side(
        design_pilots(lambda problem: INDICES, network, 3, **SMALL).pilots
    )
    settings = Link(4, 2.0, direction=link, operation=operation, power_control=rule, **clusters)
    scoring = Scoring([network], pilots[None], settings)
    expected = scoring.se_and_powers([0])[0][0]
    assert ruled.se(INDICES) == pytest.approx(expected, rel=1e-12)
    other = Problem(network, 3, **keys, serving=3)
    named = clusters or {"serving": 1}
    assert other.se(INDICES, power_control=rule, **named) == pytest.approx(expected, rel=1e-12)
    other = other if clusters else Problem(network, 3, **keys)  # whose budgets are those of cells
    arrays = {"clusters": scoring.serves[0], "power_control": scoring.chosen_powers([0])[0]}
    assert other.se(Design(INDICES, **arrays)) == pytest.approx(expected, rel=1e-9, abs=1e-12)
    assert other.nmse(INDICES, **arrays) == pytest.approx(scoring.nmse()[0], rel=1e-12)


@cache
def simulated(spread_deg):
    network = network_of(spread_deg)
    pilots = network.by_cell(odd_choices(network)[0])
    return plain.simulate(network, pilots, 2, range(5), trials=8000, seed=1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("receiver", ["mr", "partial_mmse"])
@pytest.mark.parametrize("spread_deg", [None, 20])
def test_any_choices_match_a_simulation_of_all_antennas(spread_deg, receiver, kind):
    network = network_of(spread_deg)
    pilots, serves = odd_choices(network)
    powers, keys = random_powers(kind, serves), SMALL | KINDS[kind] | {"antennas": 2}
    problem = Problem(network, 4, rng=0, receiver=receiver, realizations=4000, serving=2, **keys)
    design = Design(pilots, clusters=serves, power_control=powers, tau=2)
    theirs = plain.cooperative_se(
        network, simulated(spread_deg), receiver, kind, serves, 2, 0, powers
    )
    ours = problem.se(design) / (1 - 2 / problem.settings["coherence"])
    assert ours == pytest.approx(theirs, rel=0.07, abs=0.01)  # sampling error
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.03)
    assert (ours[0], problem.nmse(design)[0]) == (0, 1)
    errors = plain.nmse(network, network.by_cell(pilots), 2, serves)
    assert problem.nmse(design) == pytest.approx(errors, rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "choices", "said"),
    [
        ({}, {"clusters": np.ones((5, 6))}, r"booleans \[bs, user\] = \(5, 6\), not float64"),
        ({}, {"clusters": np.ones((6, 5), bool)}, r"booleans \[bs, user\]"),
        ({}, {"clusters": "best"}, "clusters.*per_pilot"),
        ({}, {"power_control": np.ones((5, 6))}, r"\[user\] = \(6,\) in mW, not"),
        ({}, {"power_control": np.ones(6) * 1j}, "not complex"),
        ({}, {"power_control": -np.ones(6)}, ">= 0"),
        ({}, {"power_control": np.full(6, np.nan)}, "finite"),
        ({}, {"power_control": np.full(6, 2.1)}, r"\[user\].*at most data_power_mw=2"),
        ({"link": "downlink"}, {"power_control": np.full(6, 2.1)}, "of bs_power_mw"),
        ({"link": "downlink"}, {"power_control": np.ones((5, 6))}, "does not serve it"),
        ({}, {"tau": 4}, "from 1 to the run's tau=3"),
        ({}, {"tau": 2.0}, "an integer"),
        ({}, {"tau": 2}, "from 0 to 1"),
        ({}, {"trace": [[1]]}, "a list of numbers"),
        ({"receiver": "zf"}, {"clusters": np.ones((5, 6), bool)}, "receiver=zf cannot be combined"),
    ],
)
def test_a_wrong_choice_is_refused_by_name(keys, choices, said):
    with pytest.raises(ValueError, match=said):
        design_pilots(lambda problem: Design(INDICES, **choices), network_of(), 3, **SMALL, **keys)


@pytest.mark.parametrize("returned", [(INDICES, np.ones(6)), np.array([INDICES, INDICES]) % 2])
def test_candidates_or_a_pair_are_not_taken_for_pilots(returned):
    with pytest.raises(ValueError, match=r"return (Design|one candidate)"):
        design_pilots(lambda problem: returned, network_of(), 2)


def test_clusters_of_one_bs_keep_the_budgets_of_a_cell_free_point():
    network = network_of()
    problem = Problem(network, 3, serving=2, link="downlink", **SMALL)
    serves, budget = np.arange(5)[:, None] == np.array([0, 0, 0, 1, 1, 2]), 2 * 6 / 5
    split = budget * serves / np.maximum(serves.sum(axis=1, keepdims=True), 1)
    expected = problem.se(INDICES, clusters=serves, power_control=split)
    assert problem.se(INDICES, clusters=serves) == pytest.approx(expected)
    pilots = 3**0.5 * np.eye(3)[:, INDICES]
    again = pilotcore.downlink_se(network, pilots, 4, 2.0, serving=2, clusters=serves)
    assert again[network.present] == pytest.approx(expected)


def test_the_closed_form_of_zero_forcing_counts_a_shared_pilot_once():
    problem = Problem(
        Network(3.0 ** np.random.default_rng(0).uniform(-1, 1, (2, 2, 2)), 1),
        3,
        receiver="zf",
        **SMALL,
    )
    assert problem.gradient([0, 0, 1, 2])[0] == pytest.approx(
        problem.se([0, 0, 1, 2]).sum(), rel=1e-5
    )


def test_a_centralised_downlink_keeps_every_budget():
    problem = Problem(network_of(), 3, serving=2, **SMALL, **KINDS["centralised downlink"])
    with pytest.raises(ValueError, match="of bs_power_mw"):
        problem.se(INDICES, power_control=np.full(6, 4.0))


@pytest.mark.parametrize("objective", ["se", "fair", "nmse"])
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        *((kind, {}) for kind in KINDS if "instantaneous" not in kind),
        *(
            ("one BS", {"link": link, **keys})
            for link in ("uplink", "downlink")
            for keys in ({}, {"receiver": "zf"}, {"estimator": "despread"})
        ),
    ],
    ids=str,
)
def test_the_gradient_matches_finite_differences_of_the_score(kind, keys, objective):
    network, rng = network_of(), np.random.default_rng(2)
    pilots, serves = odd_choices(network)
    if kind == "one BS":
        serves = serves & (serves.cumsum(axis=0) == 1) if "receiver" not in keys else None
    else:
        keys = KINDS[kind] | {"serving": 2}
    problem, powers = (
        Problem(network, 2, **SMALL, **keys),
        random_powers(
            f"{kind} {keys.get('link')}".removesuffix(" downlink" * (kind != "one BS")), serves
        ),
    )
    heard = np.ones(6, bool) if serves is None else serves.any(axis=0)
    powers = powers * heard if keys.get("link") == "downlink" else powers

    def score(pilots, powers):
        if objective == "nmse":
            return -problem.nmse(pilots, clusters=serves).sum()
        se = problem.se(pilots, clusters=serves, power_control=powers)
        return se.sum() if objective == "se" else np.log(se[heard]).sum()

    given = {"clusters": serves, "power_control": powers}
    value, by_pilots, by_powers = problem.gradient(pilots, objective, **given)
    assert value == pytest.approx(score(pilots, powers), rel=1e-6)
    assert problem.approximate_se(pilots, **given) == pytest.approx(problem.se(pilots, **given))
    turn, stretch = 1e-6 * plain.normal(rng, 2, 6), 1e-6 * rng.normal(size=powers.shape) * powers
    change = score(pilots + turn, powers) - score(pilots - turn, powers)
    assert change / 2 == pytest.approx(np.vdot(by_pilots, turn).real, rel=1e-4)
    change = score(pilots, powers + stretch) - score(pilots, powers - stretch)
    assert change / 2 == pytest.approx(np.vdot(by_powers, stretch), rel=1e-4, abs=1e-13)


def test_a_gradient_has_the_shape_and_type_of_what_was_given():
    network = network_of()
    pilots, problem = (
        odd_choices(network)[0].real,
        Problem(network, 2, link="downlink", serving=2, **SMALL),
    )
    _, flat, by_powers = problem.gradient(pilots, power_control=np.full(6, 0.2))
    assert (flat.dtype, flat.shape, by_powers.shape) == (float, (2, 6), (6,))
    more = problem.se(pilots, power_control=0.2 + 1e-6 * np.eye(6)[3]).sum()
    less = problem.se(pilots, power_control=np.full(6, 0.2)).sum()
    assert by_powers[3] == pytest.approx((more - less) / 1e-6, rel=1e-4)
    by_cell = problem.gradient(network.by_cell(pilots), power_control=np.full(6, 0.2))[1]
    assert network.side_by_side(by_cell) == pytest.approx(flat)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("spread_deg", [None, 20])
def test_an_approximation_is_finite_for_odd_clusters_and_near_for_all(spread_deg, kind):
    network = network_of(spread_deg)
    pilots, serves = odd_choices(network)
    problem = Problem(network, 2, rng=0, receiver="mmse", serving=2, **SMALL, **KINDS[kind])
    value, *gradients = problem.gradient(pilots, clusters=serves)
    assert all(np.isfinite(it).all() for it in gradients)
    assert value == pytest.approx(problem.approximate_se(pilots, clusters=serves).sum())
    if kind == "centralised instantaneous":  # which the formula describes, over all BSs
        approximate, true = (
            it(pilots, clusters="all") for it in (problem.approximate_se, problem.se)
        )
        assert approximate.sum() == pytest.approx(true.sum(), rel=0.25)


@pytest.mark.parametrize("keys", [{}, {"clusters": "per_pilot"}, {"receiver": "mmse"}], ids=str)
def test_many_candidates_score_as_each_does_alone(keys):
    problem = Problem(network_of(), 3, rng=0, power_control="max_min", **SMALL, **keys)
    trials = problem.rng.integers(3, size=(5, 6))
    for score in (problem.se, problem.nmse, problem.approximate_se):
        assert score(trials) == pytest.approx(np.array([score(it) for it in trials]), rel=1e-9)


def test_the_librarys_scorers_take_arrays_and_read_the_length_from_the_pilots():
    network = network_of()
    pilots, serves = odd_choices(network)
    for kind, score in (("optimal", pilotcore.uplink_se), ("downlink", pilotcore.downlink_se)):
        given = {"clusters": serves, "power_control": random_powers(f"distributed {kind}", serves)}
        problem = Problem(network, 5, **SMALL, **KINDS[f"distributed {kind}"])
        se = score(network, pilots, 4, 2.0, **given)[network.present]
        assert se == pytest.approx(problem.se(pilots, tau=2, **given))


@pytest.mark.parametrize("objective", ["nmse", "se"])
@pytest.mark.parametrize("name", ["search", "joint"])
def test_a_built_in_trace_ends_at_the_designs_score(name, objective):
    problem = Problem(pilotcore.draw_network(3, 6, rng=0), 4, rng=0)
    design = problem.design(name, objective=objective)
    reached = problem.se(design).sum() if objective == "se" else problem.nmse(design).sum()
    assert design.trace[-1] == pytest.approx(reached, rel=1e-3)
    assert (design.trace[0] < design.trace[-1]) == (objective == "se")
    assert (design.assignment is None) == (name == "joint")
