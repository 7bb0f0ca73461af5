"""Means, intervals and paired gains. Rows with different settings are never pooled, seeds aside."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pilotcore.designs import BASELINE
from pilotcore.options import suggest
from pipeline.analysis import labels
from pipeline.analysis.intervals import Histogram, mean_interval, ratio_interval
from pipeline.analysis.results import Location, Results
from pipeline.errors import InputError
from pipeline.study import keys

UNSERVED_SE = 0.01  # bit/s/Hz
SCORES = {"nmse": -1, "se": 1, "se_weakest": 1}  # which way is better
_NUMBERS = ("drop", "nmse", "se", "nmse_bound", "se_bound")
_WEAKEST_SHARE = 0.05

Pools = Mapping[str, list[str]]  # the configs behind each row, by the first one's `config_id`


class Summary(NamedTuple):
    table: pd.DataFrame
    pools: Pools
    drops: Mapping[str, pd.DataFrame]  # the scores behind each row, indexed by what makes a drop


def summarize(
    folder: Location = "results",
    *,
    baseline: str | None = None,
    pool_seeds: bool = False,
    **filters: Any,
) -> pd.DataFrame:
    """A row for each point and design: its settings, means, 95% intervals and paired gains.

    `*_ci` is half an interval's width, taken over drops. A gain is a fraction, positive when the
    design beats the `baseline` design on the drops that both have. Where a point has several
    variants of that, a design has a row for each: see `baseline_id`. `pool_seeds` counts further
    seeds as further drops. Filters are those of `load`, but a design's key narrows it alone.
    """
    return summarize_results(Results(folder), filters, baseline, pool_seeds).table


def summarize_results(
    results: Results,
    filters: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    pool_seeds: bool = False,
    newest_only: bool = False,
) -> Summary:
    filters = filters or {}
    chosen = results.select(filters, narrowing=True)
    if chosen.empty:
        raise InputError(f"no results match {dict(filters)}: check the filters")
    if baseline and baseline not in set(results.configs["design"]):
        hint = suggest(baseline, results.configs["design"].unique())
        raise InputError(f"the baseline {baseline} is not among the stored designs: {hint}")
    name = baseline or BASELINE
    # Filters on the points and on the baseline's own keys choose among baselines too.
    shared = {
        key: each
        for key, each in filters.items()
        if key in labels.IDENTITY or labels.owner(key) == name
    }
    baselines = results.select(shared | {"design": name})
    if newest_only and not {keys.REVISION, "config_id"} & filters.keys():
        chosen, baselines = (
            each[~each.index.isin(results.superseded)] for each in (chosen, baselines)
        )
    everything = results.configs[results.configs.index.isin([*chosen.index, *baselines.index])]
    if chosen.empty:
        raise InputError(f"only older versions match {dict(filters)}: add a filter on revision")
    points = labels.point_numbers(everything, pool_seeds)
    everything = everything[points.isin(points[chosen.index])]
    pools, at_point = _pools(everything, pool_seeds), defaultdict(list)
    for identity in pools.keys() & set(baselines.index):
        at_point[points[identity]].append(identity)
    shown = {first: members for first, members in pools.items() if set(members) & set(chosen.index)}
    drops, per_user = _per_drop(results, pools)
    users = _of_users(results, pools, drops)
    for first, members in pools.items():
        drops[first] = _joined(results, members, drops)
    rows = []
    for first, members in shown.items():
        own = drops[first]
        row: dict[str, Any] = {
            "config_id": first,
            "drops": len(own),
            "missing": sum(_missing(results, each) for each in members),
            "constraint": "per_user"
            if per_user & set(members)
            else "spectral"
            if len(own)
            else None,
        }
        for score in SCORES:
            row[score], row[f"{score}_ci"] = mean_interval(own[score].to_numpy())
        row |= {each: mean_interval(own[each].to_numpy())[0] for each in ("nmse_bound", "se_bound")}
        row |= users[first] | ({"seeds": len(members)} if pool_seeds else {})
        rivals: list[Any] = sorted(at_point[points[first]])
        for other in [first] if first in rivals else rivals or [None]:
            gains = _gains(own, own[:0] if other in (None, first) else drops[other])
            rows.append(row | {"baseline_id": other} | gains)
    table = everything.reset_index().merge(pd.DataFrame(rows), on="config_id")
    if pool_seeds and (table["seeds"] > 1).any():
        table["seed"] = table["seed"].where(table["seeds"] == 1)
    return Summary(labels.in_reading_order(table, pool_seeds), pools, drops)


def _pools(configs: pd.DataFrame, pool_seeds: bool) -> Pools:
    if not pool_seeds:
        return {identity: [identity] for identity in configs.index}
    others = [key for key in configs if key not in ("seed", *keys.FILE)]
    numbers = labels.group_numbers(configs[others])
    groups = configs["seed"].sort_values(kind="stable").groupby(numbers)
    return {str(each.index[0]): list(each.index) for _, each in groups}


def _missing(results: Results, identity: str) -> int:
    requested = results.requested.get(identity, 0)
    return requested - int((results.held["drops"].get(identity, np.empty(0)) < requested).sum())


def _per_drop(results: Results, pools: Pools) -> tuple[dict[str, Any], set[str]]:
    """Each config's numbers in the order of its drops, and those that exceed the spectral limit."""
    pieces = {
        each: [np.empty((len(_NUMBERS), 0))] for members in pools.values() for each in members
    }
    per_user = set()
    for identity, rows in results.by_config("drops", (*_NUMBERS, "constraint"), pieces):
        pieces[identity].append(np.array([rows[name].to_numpy() for name in _NUMBERS]))
        if "per_user" in rows["constraint"].unique().to_pylist():
            per_user.add(identity)
    found = {}
    for identity, each in pieces.items():
        # Sorted, so that sums do not depend on the order in which batches happened to finish.
        numbers = (joined := np.hstack(each))[:, joined[0].argsort()]
        found[identity] = dict(zip(_NUMBERS, numbers, strict=True))
        found[identity]["se_weakest"] = np.full(numbers.shape[1], np.inf)
    return found, per_user


def _joined(results: Results, members: list[str], drops: Mapping[str, Any]) -> pd.DataFrame:
    """Indexed by what makes a drop. A whole gains file has the same drops under every seed."""
    first = results.settings[members[0]]
    same_drops = first["network"] == keys.FROM_FILE and not first.get(keys.SAMPLED)
    seeds = [
        np.full(len(drops[each]["drop"]), results.settings[each]["seed"] * (not same_drops))
        for each in members
    ]
    columns = {
        name: np.concatenate([drops[each][name] for each in members]) for name in drops[members[0]]
    }
    index = np.concatenate(seeds) + 1j * columns.pop("drop")
    frame = pd.DataFrame(columns, index)
    return frame.groupby(level=0, sort=False).mean() if same_drops and len(members) > 1 else frame


def paired(own: pd.DataFrame, other: pd.DataFrame, score: str) -> tuple[Real, Real]:
    """A score on the drops that both have."""
    _, ours, theirs = np.intersect1d(own.index, other.index, return_indices=True)
    return own[score].to_numpy()[ours], other[score].to_numpy()[theirs]


def _gains(own: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    gains: dict[str, float] = {}
    for name in ("nmse", "se"):
        ratio, half_width = ratio_interval(*paired(own, baseline, name))
        gains |= {f"{name}_gain": SCORES[name] * (ratio - 1), f"{name}_gain_ci": half_width}
    return gains


def _of_users(
    results: Results, pools: Pools, drops: Mapping[str, Any]
) -> dict[str, dict[str, float]]:
    """Also fills in each drop's weakest user.

    The percentile is exact, in two passes: the first finds its bin, and the second sorts that bin.
    """
    pool_of = {each: first for first, members in pools.items() for each in members}
    histograms = {first: Histogram() for first in pools}
    unserved = dict.fromkeys(pools, 0)
    for identity, se, drop in _users_se(results, pool_of):
        histograms[pool_of[identity]].add(se)
        unserved[pool_of[identity]] += int((se < UNSERVED_SE).sum())
        starts = np.flatnonzero(np.diff(drop, prepend=-1))
        places = drops[identity]["drop"].searchsorted(drop[starts])
        np.minimum.at(drops[identity]["se_weakest"], places, np.minimum.reduceat(se, starts))
    bins = {first: each.locate(_WEAKEST_SHARE) for first, each in histograms.items() if each.total}
    inside: dict[str, list[Real]] = defaultdict(list)
    above_zero = [
        each
        for each, first in pool_of.items()
        if first in bins and bins[first][0] != Histogram.ZERO_BIN
    ]
    for identity, se, _ in _users_se(results, above_zero):
        inside[pool_of[identity]].append(se[Histogram.bins(se) == bins[pool_of[identity]][0]])
    found = {first: {"se_p5": np.nan, "unserved": np.nan} for first in pools}
    for first, (_, rank) in bins.items():
        found[first]["se_p5"] = (
            float(np.sort(np.concatenate(inside[first]))[rank]) if inside[first] else 0.0
        )
        found[first]["unserved"] = unserved[first] / histograms[first].total
    return found


def _users_se(results: Results, configs: Iterable[str]) -> Iterable[tuple[str, Real, Any]]:
    for identity, rows in results.by_config("users", ["se"], configs):
        yield identity, rows["se"].to_numpy(), rows["drop"].to_numpy()
