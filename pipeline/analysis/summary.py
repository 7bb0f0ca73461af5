"""Means, intervals and paired gains. Rows with different settings are never pooled, seeds aside."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.designs import BASELINE
from pipeline.analysis import labels
from pipeline.analysis.baseline_gains import (
    NO_GAINS,
    SCORES,
    gains_over,
    percentile_gain,
    score_interval,
    unpaired_gains_over,
)
from pipeline.analysis.baselines import Baseline, Choice
from pipeline.analysis.intervals import mean_interval
from pipeline.analysis.resampling import half_width
from pipeline.analysis.results import Location, Results
from pipeline.analysis.samples import BOUNDS, Samples, SeedPools
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.study import keys
from pipeline.study.settings import DROP_KEYS


class Summary(NamedTuple):
    table: pd.DataFrame
    pools: SeedPools
    drops: Mapping[str, pd.DataFrame]  # the scores behind each row, indexed by what makes a drop


def summarize(
    folder: Location = "results",
    *,
    baseline: Choice | None = None,
    pool_seeds: bool = False,
    **filters: Any,
) -> pd.DataFrame:
    """Return a row for each point and design: its settings, means, 95% intervals and paired gains.

    `*_ci` is half an interval's width, taken over drops. A gain is positive when the row beats its
    baseline. `baseline` is a design's name, or settings such as `{"tau": 20}` that take the place
    of the row's own. `paired` says whether the two have the same drops. Where several rows fit, a
    design has a row for each: see `baseline_id`. `pool_seeds` counts further seeds as further
    drops. Filters are those of `load`, but a design's key narrows it alone.
    """
    return summary_frame(Results(folder), filters, baseline, pool_seeds)


def summary_frame(
    results: Results, filters: Mapping[str, Any], baseline: Choice | None, pool_seeds: bool
) -> pd.DataFrame:
    """Return the summary's table, and say if its gains include more than the baseline names."""
    table = summarize_results(results, filters, baseline, pool_seeds).table
    if baseline and (caveat := Baseline.of(baseline).caveat(table, results.configs)):
        say(f"note: {caveat}")
    return table


def summarize_results(
    results: Results,
    filters: Mapping[str, Any] | None = None,
    baseline: Choice | None = None,
    pool_seeds: bool = False,
    newest_only: bool = False,
) -> Summary:
    """Summarize open results, and return the table with the seed pools and drops behind it."""
    filters = filters or {}
    chosen = results.select(filters, narrowing=True)
    if chosen.empty:
        raise InputError(f"no results match {dict(filters)}: check the filters")
    if newest_only:
        chosen = results.newest(chosen, filters)
    if chosen.empty:
        raise InputError(f"only older versions match {dict(filters)}: add a filter on revision")
    reference = Baseline.of(baseline or BASELINE)
    if baseline:
        reference.check(results.configs)
    candidates = _candidates(results, reference, filters, pool_seeds)
    if newest_only:
        candidates = results.newest(candidates, {**filters, **reference.settings})
    matches = reference.match(chosen, candidates, pool_seeds)
    needed = {*matches, *(other for others in matches.values() for other in others)}
    everything = results.configs[results.configs.index.isin(needed)]
    pools, rivals = _pools(everything, pool_seeds), {}
    pool_of = {member: first for first, members in pools.items() for member in members}
    for config_id, others in matches.items():
        first, found = pool_of[config_id], sorted({pool_of[other] for other in others})
        rivals[first] = [first] if first in found else found
    pairs = [(first, other) for first, others in rivals.items() for other in others]
    samples = Samples(results, pools, pairs)
    networks = labels.group_numbers(everything[DROP_KEYS]).to_dict()
    points = labels.point_numbers(everything, pool_seeds).to_dict()
    # Several baselines follow their settings, and not the order in which they were stored.
    in_order = labels.in_reading_order(
        everything.reset_index().assign(baseline_id=None), pool_seeds
    )
    places = {config_id: place for place, config_id in enumerate(in_order["config_id"])}
    rows = []
    for first, others in rivals.items():
        row = {"config_id": first, "drops": len(samples.drops[first])}
        row |= {"missing": sum(map(results.missing, pools[first]))} | _scores(samples, first)
        if pool_seeds:
            row["seeds"] = len(pools[first])
        if not others:
            rows.append(row | {"baseline_id": None, "paired": None} | NO_GAINS)
        for other in sorted(others, key=places.__getitem__):
            # At another point, another seed makes other drops.
            meet = (
                points[first] == points[other] or samples.shared_percentiles[first, other][0].drops
            )
            paired = bool(networks[first] == networks[other] and meet)
            rows.append(row | {"baseline_id": other} | _gains(samples, first, other, paired))
    table = everything.reset_index().merge(pd.DataFrame(rows), on="config_id")
    table["paired"] = table["paired"].astype("boolean")
    if pool_seeds and (table["seeds"] > 1).any():
        table["seed"] = table["seed"].where(table["seeds"] == 1)
    return Summary(_in_reading_order(table, reference, pool_seeds), pools, samples.drops)


def block_keys(table: pd.DataFrame, baseline: Baseline) -> "pd.Series[Any]":
    """Return what a point's rows share if they are to stand side by side.

    That is their baseline, or where each design has its own, which of its baselines the row has.
    """
    if baseline.design:
        return table["baseline_id"].astype(object).fillna("")
    return table.groupby("config_id").cumcount()


def _in_reading_order(table: pd.DataFrame, baseline: Baseline, pool_seeds: bool) -> pd.DataFrame:
    if baseline.design and not baseline.point_keys:
        return labels.in_reading_order(table, pool_seeds)
    # The baselines lie at other points, so their own places in the table give no order.
    places = table.assign(baseline_id=None, place=range(len(table)))
    table = table.iloc[labels.in_reading_order(places, pool_seeds)["place"].to_numpy()]
    blocks = pd.factorize(block_keys(table.sort_index(), baseline)[table.index])[0]
    order = np.lexsort((blocks, labels.point_numbers(table, pool_seeds)))
    return table.iloc[order].reset_index(drop=True)


def _candidates(
    results: Results, baseline: Baseline, filters: Mapping[str, Any], pool_seeds: bool
) -> pd.DataFrame:
    """Return the configs that have the baseline's settings, and that the filters leave to it."""
    if pool_seeds and "seed" in baseline.settings:
        raise InputError(
            f"the baseline {baseline} names a seed, but seeds are pooled: add --by-seed"
        )
    narrowing = {
        key: wanted
        for key, wanted in filters.items()
        if key == "seed" or (baseline.design and labels.owner(key) == baseline.design)
        if key not in baseline.settings
    }
    return baseline.among(results.select(narrowing))


def _scores(samples: Samples, first: str) -> dict[str, Any]:
    drops, percentile = samples.drops[first], samples.percentile[first]
    limit = "per_user" if drops["per_user"].any() else "spectral"
    row: dict[str, Any] = {"constraint": limit if len(drops) else None}
    for score in (*SCORES, "sum_se"):
        row[score], row[f"{score}_ci"] = score_interval(score, drops[score].to_numpy())
    row |= {bound: mean_interval(drops[bound].to_numpy())[0] for bound in BOUNDS}
    row |= {"se_p5": percentile.value, "se_p5_ci": half_width(percentile.errors)}
    return row | {"unserved": samples.unserved.get(first, np.nan)}


def _gains(samples: Samples, first: str, other: str, paired: bool) -> dict[str, Any]:
    ours, theirs = samples.drops[first], samples.drops[other]
    if first == other or ours.empty or theirs.empty:
        return {"paired": None} | NO_GAINS
    of_means = gains_over(ours, theirs) if paired else unpaired_gains_over(ours, theirs)
    whole = [samples.percentile[first], samples.percentile[other]]
    of_users = percentile_gain(whole, samples.shared_percentiles[first, other], paired)
    return {"paired": paired} | of_means | of_users


def _pools(configs: pd.DataFrame, pool_seeds: bool) -> SeedPools:
    """Group the configs that differ only in their seed, or else leave each alone."""
    if not pool_seeds:
        return {config_id: [config_id] for config_id in configs.index}
    others = [key for key in configs if key not in ("seed", *keys.FILE)]
    numbers = labels.group_numbers(configs[others])
    groups = configs["seed"].sort_values(kind="stable").groupby(numbers)
    return {str(seeds.index[0]): list(seeds.index) for _, seeds in groups}
