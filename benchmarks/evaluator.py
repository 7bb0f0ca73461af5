"""The compiled evaluator of assignments: its speed for a user's design, the scorer and `search`."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

import pipeline
from benchmarks.link_designs import in_default_drops
from benchmarks.reporting import Target, in_turns, peak_bytes, show
from pilotcore import Problem, nmse, uplink_se
from pilotcore.arrays import Indices, Real

_NGO = "model=ngo2017 tau=10"
_TURNS = 6
# Each case's keys and objective, with the most that it may cost.
_SEARCHES = {
    (_NGO, "se"): 10,
    (_NGO, "weakest"): 10,
    ("model=cellfree", "se"): 15,
    ("model=cellfree", "weakest"): 15,
    ("model=demir2021", "se"): 60,
    **{
        (f"model={model} tau={tau}", objective): 15
        for model in ("mr", "mmse", "downlink")
        for tau, objective in ((6, "weakest"), (10, "se"))
    },
    ("model=max_min", "weakest"): 30,
    (f"{_NGO} power_control=max_min", "weakest"): 60,
}


@cache
def _problems(keys: str) -> list[Problem]:
    return pipeline.training_problems(_TURNS + 1, "designs=[search]", *keys.split())


def _grown(users: int) -> str:
    """Return the keys of `ngo2017` with so many users, 2.5 APs for each, and ten on a pilot."""
    return f"model=ngo2017 C={5 * users // 2} K={users} tau={users // 10}"


def _plain_se(problem: Problem, pilots: Indices) -> Real:
    """Return Ngo's uplink SE as a user would write it."""
    snr, same, power = problem.network.link_snr, pilots[:, None] == pilots, 100.0
    filters = problem.power_limit * snr / (1 + problem.power_limit * snr @ same)
    coherent = (filters.T @ snr) ** 2 * same
    noise = coherent.sum(axis=1) + (snr.sum(axis=1) + 1 / power) @ (filters * snr)
    return np.asarray(np.log2(noise / (noise - coherent.diagonal())) * (1 - problem.tau / 200))


def _each(score: Callable[[Indices], object], candidates: Indices, turn: int) -> object:
    return [score(candidate) for candidate in candidates]


def scoring() -> list[Target]:
    """Time `problem.se`, `problem.approximate_se`, and the scorer on a large drop."""
    ngo, demir = _problems(_NGO)[0], _problems("model=demir2021")[0]
    many = np.random.default_rng(0).integers(10, size=(1000, 40))
    assert np.allclose(ngo.se(many[0]), _plain_se(ngo, many[0]))
    cases = {
        "plain NumPy in ngo2017": partial(_each, partial(_plain_se, ngo), many),
        "se, one at a time": partial(_each, ngo.se, many),
        "se, 1,000 at once": lambda turn: ngo.se(many),
        "se in demir2021": lambda turn: demir.se(many[turn]),
        "approximate_se, 1,000 at once": lambda turn: demir.approximate_se(many),
    }
    with threadpool_limits(1):
        plain, one, at_once, simulated, approximate = in_turns(cases, _TURNS).values()
    times = zip(cases, (plain, one, at_once, 1000 * simulated, approximate), strict=True)
    show("An assignment", ("", "µs"), [(case, f"{1e3 * it:,.1f}") for case, it in times])
    large = _problems(_grown(200))[0]
    drop = large.network, large.design("greedy").pilots

    def score(weights: str, turn: int = 0) -> object:
        return nmse(*drop, clusters="all"), uplink_se(*drop, 1, clusters="all", weights=weights)

    costs = in_default_drops({it: partial(score, it) for it in ("equal", "optimal")}, _TURNS)
    rows = [
        (name, f"{cost:.1f}", f"{peak_bytes(partial(score, name)) / 1e6:.0f}")
        for name, cost in costs.items()
    ]
    show("Scoring 500 APs and 200 users with MR", ("weights", "default drops", "MB"), rows)
    return [
        Target("problem.se over plain NumPy, one at a time", plain / one, at_least=1),
        Target("problem.se over plain NumPy, 1,000 at once", plain / at_once, at_least=4),
        Target("approximate_se over se in demir2021", 1000 * simulated / approximate, at_least=500),
        Target("scoring 500 APs and 200 users over successive", max(costs.values()), at_most=3),
    ]


def _search(keys: str, objective: str, turn: int) -> object:
    return _problems(keys)[turn].design("search", objective=objective)


def search() -> list[Target]:
    """Time `search` under each model, and in growing networks."""
    growing = {(_grown(users), "se"): 600 if users == 200 else 0 for users in (40, 100, 200, 400)}
    targets = []
    for limits, turns in ((_SEARCHES, _TURNS), (growing, 1)):
        cases = {", ".join(case): partial(_search, *case) for case in limits}
        for keys, _ in limits:
            _problems(keys)
        costs = in_default_drops(cases, turns)
        rows = [(case, f"{cost:,.0f}") for case, cost in costs.items()]
        show("A drop of search, in default drops of successive", ("", "cost"), rows)
        targets += [
            Target(f"search with {case}", cost, at_most=most)
            for (case, cost), most in zip(costs.items(), limits.values(), strict=True)
            if most
        ]
    return targets
