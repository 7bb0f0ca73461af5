"""Means, intervals and paired gains. Rows with different settings are never pooled, seeds aside."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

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
_BOUNDS = ("nmse_bound", "se_bound")
_WEAKEST_SHARE = 0.05
_NO_DROPS = pd.DataFrame(columns=[*SCORES, *_BOUNDS, "per_user"], dtype=float)

Pools = Mapping[str, list[str]]  # the configs behind each row, by the first one's `config_id`
Pieces = dict[str, list[pa.Table]]  # by `config_id`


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
    users, weakest = _of_users(results, pools)
    drops = _per_drop(results, pools, weakest)
    rows = []
    for first, members in shown.items():
        own = drops[first]
        missing = sum(map(results.missing, members))
        row: dict[str, Any] = {"config_id": first, "drops": len(own), "missing": missing}
        limit = "per_user" if own["per_user"].any() else "spectral"
        row["constraint"] = limit if len(own) else None
        for score in SCORES:
            row[score], row[f"{score}_ci"] = mean_interval(own[score].to_numpy())
        row |= {bound: mean_interval(own[bound].to_numpy())[0] for bound in _BOUNDS}
        row |= users[first] | ({"seeds": len(members)} if pool_seeds else {})
        rivals: list[Any] = sorted(at_point[points[first]])
        for other in [first] if first in rivals else rivals or [None]:
            gains = gains_over(own, _NO_DROPS if other in (None, first) else drops[other])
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


def _per_drop(results: Results, pools: Pools, weakest: Pieces) -> dict[str, pd.DataFrame]:
    """Return the scores of each pool, indexed by a number that tells its drops apart."""
    columns = ["drop", "nmse", "se", *_BOUNDS]
    scores: Pieces = defaultdict(list)
    for identity, rows in results.by_config("drops", [*columns, "constraint"], weakest):
        per_user = pc.equal(rows["constraint"], "per_user")
        scores[identity].append(rows.select(columns).append_column("per_user", per_user))
    found = {}
    for first, members in pools.items():
        settings, frames = results.settings[first], []
        # A whole gains file has the same drops under every seed.
        same_drops = settings["network"] == keys.FROM_FILE and not settings.get(keys.SAMPLED)
        for identity in filter(scores.__contains__, members):
            # Sorted, so that sums do not depend on the order in which batches happened to finish.
            own = pa.concat_tables(scores.pop(identity)).sort_by("drop")
            least = pa.concat_tables(weakest.pop(identity)).sort_by("drop")["se_min"]
            frame = own.append_column("se_weakest", least).to_pandas(use_threads=False)
            seed = 0 if same_drops else results.settings[identity]["seed"]
            frames.append(frame.set_index(seed + 1j * frame.pop("drop").to_numpy()))
        found[first] = pd.concat(frames or [_NO_DROPS])
        if same_drops and len(frames) > 1:
            found[first] = found[first].groupby(level=0, sort=False).mean()
    return found


def on_shared_drops(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return rows' scores on the drops that all of them have, in one order."""
    shared = reduce(pd.Index.intersection, (frame.index for frame in frames))
    return [frame.reindex(shared) for frame in frames]


def gains_over(own: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    """Return the relative gains in NMSE and SE on the drops that both have, with intervals."""
    own, baseline = on_shared_drops([own, baseline])
    gains: dict[str, float] = {}
    for name in ("nmse", "se"):
        ratio, half_width = ratio_interval(own[name].to_numpy(), baseline[name].to_numpy())
        gains |= {f"{name}_gain": SCORES[name] * (ratio - 1), f"{name}_gain_ci": half_width}
    return gains


def _of_users(results: Results, pools: Pools) -> tuple[dict[str, dict[str, float]], Pieces]:
    """Return each pool's 5th percentile and unserved share, and each config's least SE by drop.

    The percentile is exact, in two passes: the first finds its bin, and the second sorts that bin.
    """
    pool_of = {identity: first for first, members in pools.items() for identity in members}
    histograms: dict[str, Histogram] = defaultdict(Histogram)
    unserved: Counter[str] = Counter()
    weakest: Pieces = defaultdict(list)
    for identity, rows in results.by_config("users", ["se"], pool_of):
        histograms[pool_of[identity]].add(se := rows["se"].to_numpy())
        unserved[pool_of[identity]] += int((se < UNSERVED_SE).sum())
        by_drop = rows.group_by("drop", use_threads=False)
        weakest[identity].append(by_drop.aggregate([("se", "min")]))
    bins = {first: histogram.locate(_WEAKEST_SHARE) for first, histogram in histograms.items()}
    inside: dict[str, list[Real]] = defaultdict(list)
    above_zero = [key for key in weakest if bins[pool_of[key]][0] != Histogram.ZERO_BIN]
    for identity, rows in results.by_config("users", ["se"], above_zero):
        first, se = pool_of[identity], rows["se"].to_numpy()
        inside[first].append(se[Histogram.bins(se) == bins[first][0]])
    found = {first: {"se_p5": np.nan, "unserved": np.nan} for first in pools}
    for first, (_, rank) in bins.items():
        se_p5 = float(np.sort(np.concatenate(inside[first]))[rank]) if inside[first] else 0.0
        found[first] = {"se_p5": se_p5, "unserved": unserved[first] / histograms[first].total}
    return found, weakest
