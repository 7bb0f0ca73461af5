"""The cost of `joint` for a run's processing, and how near `search` gets to the optimum."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.reporting import Target, in_turns, show
from pilotcore import Network, design_pilots, draw_network, uplink_se

_MAX_MIN = {"receiver": "mmse", "power_control": "max_min", "objective": "weakest"}
_DOWNLINK = {"receiver": "mmse", "link": "downlink", "objective": "se"}
_CELL_FREE = {"cells": 100, "total_users": 40, "shape": "cellfree", "noise_dbm": -94}
_SMALL_BSS = {"antennas": 4, "pilot_power_mw": 100, "data_power_mw": 100, "objective": "se"}
# Each model's keywords for the network, and those for the design.
_Models = dict[str, tuple[dict[str, Any], dict[str, Any]]]
_IN_CELLS: _Models = {"max_min, weakest": ({}, _MAX_MIN), "downlink, se": ({}, _DOWNLINK)}
_LARGER: _Models = {
    "scattering, se": ({"spread_deg": 10}, {"antennas": 64, "objective": "se"}),
    "scattering with mmse, se": (
        {"spread_deg": 10},
        {"antennas": 64, "receiver": "mmse", "objective": "se"},
    ),
    "cellfree, se": (_CELL_FREE, _SMALL_BSS | {"serving": 10}),
}
_MEASURES: dict[str, Callable[..., Any]] = {"se": np.nanmean, "weakest": np.nanmin}
_SMALL_DROPS = 30
_DEFAULT_DROPS = 30  # in a turn, as a single one is over too soon to be timed well


def _joint(network: dict[str, Any], keys: dict[str, Any], seed: int) -> object:
    drawn = draw_network(rng=seed, **network)
    return design_pilots("joint", drawn, rng=seed, constraint="per_user", **keys)


def in_default_drops(cases: Mapping[str, Callable[[int], object]], turns: int) -> dict[str, float]:
    """Return each case's time as a multiple of a default drop of `successive`, and print that."""

    def default_drops(turn: int) -> object:
        seeds = range(_DEFAULT_DROPS)
        return [design_pilots("successive", draw_network(rng=seed), rng=seed) for seed in seeds]

    with threadpool_limits(1):
        seconds = in_turns({**cases, "": default_drops}, turns)
    unit = seconds.pop("") / _DEFAULT_DROPS
    print(f"\nA default drop of successive takes {1e3 * unit:.1f} ms.")
    return {case: taken / unit for case, taken in seconds.items()}


def cost() -> list[Target]:
    """Time `joint` under each model."""
    models = _IN_CELLS | _LARGER
    costs = in_default_drops({name: partial(_joint, *it) for name, it in models.items()}, 6)
    rows = [(model, f"{cost:.0f}") for model, cost in costs.items()]
    show("A drop at τ=10, in default drops of successive", ("", "joint"), rows)
    return [
        Target(f"joint {where} over successive", max(map(costs.__getitem__, group)), at_most=most)
        for where, group, most in (("in cells", _IN_CELLS, 80), ("elsewhere", _LARGER, 100))
    ]


def against_the_optimum() -> list[Target]:
    """Compare annealing and three baselines with the best of all assignments.

    Ten users have 9,842 ways to share three pilots, so `search` can try them all.
    """
    link: dict[str, Any] = {"antennas": 4, "data_power_mw": 100, "serving": 10}
    rows, worst = [], 1.0

    def score(name: str, network: Network, measure: str, **keys: Any) -> float:
        pilots = design_pilots(name, network, 3, rng=0, pilot_power_mw=100, **link, **keys).pilots
        return float(_MEASURES[measure](uplink_se(network, pilots, **link)))

    for measure in _MEASURES:
        best, scores = [], []
        for seed in range(_SMALL_DROPS):
            network = draw_network(25, total_users=10, shape="cellfree", noise_dbm=-94, rng=seed)
            best.append(score("search", network, measure, objective=measure))
            with patch("pilotcore.designs.search.MOST_TRIED", 0):
                local = score("search", network, measure, objective=measure)
            rivals = ("matching", "greedy", "worst_first")
            scores.append([local, *(score(name, network, measure) for name in rivals)])
        shares = np.array(scores) / np.array(best)[:, None]
        found = (shares > 1 - 1e-9).mean(axis=0)
        cells = (
            f"{100 * (1 - share):.2f}% ({100 * often:.0f}%)"
            for share, often in zip(shares.mean(axis=0), found, strict=True)
        )
        rows.append((measure, *cells))
        worst = min(worst, found[0])
    show(
        "How far under the best assignment, and how often at it: 25 APs, K=10, τ=3",
        ("objective", "annealing", "matching", "greedy", "worst_first"),
        rows,
    )
    return [Target("share of drops in which annealing finds the optimum", worst, at_least=0.9)]
