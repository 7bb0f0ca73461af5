"""Means, intervals and paired gains. Rows with different settings are never pooled, seeds aside."""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.designs import BASELINE
from pilotcore.options import suggest
from pipeline.analysis import labels
from pipeline.analysis.intervals import mean_interval, ratio_interval
from pipeline.analysis.results import Location, Results
from pipeline.analysis.samples import BOUNDS, NO_DROPS, Pools, Samples
from pipeline.analysis.samples import UNSERVED_SE as UNSERVED_SE
from pipeline.errors import InputError
from pipeline.study import keys

SCORES = {"nmse": -1, "se": 1, "se_weakest": 1}  # which way is better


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
    shared = [key for key in filters if key in labels.IDENTITY or labels.owner(key) == name]
    baselines = results.select({key: filters[key] for key in shared} | {"design": name})
    if newest_only:
        chosen, baselines = results.newest(chosen, filters), results.newest(baselines, filters)
    if chosen.empty:
        raise InputError(f"only older versions match {dict(filters)}: add a filter on revision")
    everything = results.configs[results.configs.index.isin([*chosen.index, *baselines.index])]
    points = labels.point_numbers(everything, pool_seeds)
    everything = everything[points.isin(points[chosen.index])]
    pools, at_point = _pools(everything, pool_seeds), defaultdict(list)
    for identity in pools.keys() & set(baselines.index):
        at_point[points[identity]].append(identity)
    shown = {first: members for first, members in pools.items() if set(members) & set(chosen.index)}
    rivals = {first: sorted(at_point[points[first]]) for first in shown}
    pairs = [(first, other) for first in shown for other in rivals[first]]
    samples = Samples(results, pools, pairs)
    drops, rows = samples.drops, []
    for first, members in shown.items():
        own = drops[first]
        missing = sum(map(results.missing, members))
        row: dict[str, Any] = {"config_id": first, "drops": len(own), "missing": missing}
        limit = "per_user" if own["per_user"].any() else "spectral"
        row["constraint"] = limit if len(own) else None
        for score in (*SCORES, "sum_se"):
            row[score], row[f"{score}_ci"] = mean_interval(own[score].to_numpy())
        row |= {bound: mean_interval(own[bound].to_numpy())[0] for bound in BOUNDS}
        row["se_p5"], row["se_p5_ci"] = samples.percentile[first].interval
        row["unserved"] = samples.unserved.get(first, np.nan)
        if pool_seeds:
            row["seeds"] = len(members)
        others: list[Any] = [first] if first in rivals[first] else rivals[first]
        for other in others or [None]:
            gains = gains_over(own, NO_DROPS if other in (None, first) else drops[other])
            gain = np.nan, np.nan
            if other not in (None, first):
                ours, theirs = samples.paired_percentiles[first, other]
                gain = ours.gain_over(theirs, paired=True)
            gains["se_p5_gain"], gains["se_p5_gain_ci"] = gain
            rows.append(row | {"baseline_id": other} | gains)
    table = everything.reset_index().merge(pd.DataFrame(rows), on="config_id")
    if pool_seeds and (table["seeds"] > 1).any():
        table["seed"] = table["seed"].where(table["seeds"] == 1)
    return Summary(labels.in_reading_order(table, pool_seeds), pools, drops)


def _pools(configs: pd.DataFrame, pool_seeds: bool) -> Pools:
    """Group the configs that differ only in their seed, or else leave each alone."""
    if not pool_seeds:
        return {identity: [identity] for identity in configs.index}
    others = [key for key in configs if key not in ("seed", *keys.FILE)]
    numbers = labels.group_numbers(configs[others])
    groups = configs["seed"].sort_values(kind="stable").groupby(numbers)
    return {str(seeds.index[0]): list(seeds.index) for _, seeds in groups}


def on_shared_drops(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return rows' scores on the drops that all of them have, in one order."""
    shared = reduce(pd.Index.intersection, (frame.index for frame in frames))
    return [frame.reindex(shared) for frame in frames]


def gains_over(own: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    """Return the gains on the drops that both have, with intervals.

    Those in NMSE and SE are fractions, and the weakest user's is a difference.
    """
    own, baseline = on_shared_drops([own, baseline])
    gains: dict[str, float] = {}
    for name in ("nmse", "se"):
        ratio, half_width = ratio_interval(own[name].to_numpy(), baseline[name].to_numpy())
        gains |= {f"{name}_gain": SCORES[name] * (ratio - 1), f"{name}_gain_ci": half_width}
    lead, half_width = mean_interval((own["se_weakest"] - baseline["se_weakest"]).to_numpy())
    return gains | {"se_weakest_gain": lead, "se_weakest_gain_ci": half_width}
