"""`joint` and `search` for a run's processing: their cost, and the quality of the search."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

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


def _design(name: str, network: dict[str, Any], keys: dict[str, Any], seed: int) -> object:
    limit: dict[str, Any] = {"constraint": "per_user"} if name == "joint" else {}
    return design_pilots(name, draw_network(rng=seed, **network), rng=seed, **keys, **limit)


def _default_drops(turn: int) -> object:
    return [_design("successive", {}, {}, seed) for seed in range(_DEFAULT_DROPS)]


def cost() -> list[Target]:
    """Time both designs under each model, beside a default drop of `successive`."""
    models = _IN_CELLS | _LARGER
    cases = {
        f"{name} {model}": partial(_design, name, *settings)
        for name in ("joint", "search")
        for model, settings in models.items()
    }
    seconds = in_turns(cases | {"successive": _default_drops}, 6)
    seconds["successive"] /= _DEFAULT_DROPS
    ratios = {case: taken / seconds["successive"] for case, taken in seconds.items()}
    rows = [
        (model, *(f"{ratios[f'{name} {model}']:.0f}" for name in ("joint", "search")))
        for model in models
    ]
    unit = f"{1e3 * seconds['successive']:.1f} ms"
    show(f"A drop at τ=10, in default drops of successive ({unit})", ("", "joint", "search"), rows)
    limits = [
        ("joint", "in cells", _IN_CELLS, 80),
        ("joint", "elsewhere", _LARGER, 100),
        ("search", "in cells", _IN_CELLS, 50),
        ("search", "elsewhere", _LARGER, 150),
    ]
    return [
        Target(
            f"{name} {where} over successive",
            max(ratios[f"{name} {model}"] for model in group),
            at_most=most,
        )
        for name, where, group, most in limits
    ]


def against_the_optimum() -> list[Target]:
    """Compare the local search and three baselines with the best of all assignments.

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
        worst = min(worst, shares[:, 0].mean())
    show(
        "How far under the best assignment, and how often at it: 25 APs, K=10, τ=3",
        ("objective", "local search", "matching", "greedy", "worst_first"),
        rows,
    )
    return [Target("local search over the optimum, at worst", worst, at_least=0.97)]
