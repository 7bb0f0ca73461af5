"""The summary: means, intervals and improvements. Configs are pooled over seeds only."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.designs import BASELINE
from pipeline.analysis import labels
from pipeline.analysis.baselines import Baseline, BaselineChoice
from pipeline.analysis.improvements import (
    NO_IMPROVEMENTS,
    SIGNS,
    paired_improvements,
    percentile_improvement,
    score_interval,
    unpaired_improvements,
)
from pipeline.analysis.intervals import mean_interval
from pipeline.analysis.resampling import half_width
from pipeline.analysis.results import Location, Results
from pipeline.analysis.samples import BOUNDS, Samples, SeedPools
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.study import keys
from pipeline.study.settings import DROP_KEYS


class Summary(NamedTuple):
    """The summary's table, with the configs and the drops behind each row, by its `config_id`."""

    table: pd.DataFrame
    pools: SeedPools
    drops: Mapping[str, pd.DataFrame]  # a row's scores on each of its drops


def summarize(
    folder: Location = "results",
    *,
    baseline: BaselineChoice | None = None,
    pool_seeds: bool = False,
    **filters: Any,
) -> pd.DataFrame:
    """Return a row for each point and design, with its settings, mean scores and improvements.

    A column `*_gain` is the improvement over the baseline, and is positive when the row is better.
    A column `*_ci` is half the width of a 95% interval over drops.

    `baseline` is a design's name, or settings such as `{"tau": 20}` that take the place of the
    row's own. `paired` says whether the row and its baseline have the same drops. Where several
    baselines fit, a design has a row for each, and `baseline_id` names the baseline.

    `pool_seeds` counts further seeds as further drops. The filters are those of `load`, except that
    a filter on a design's own key, such as `joint.objective`, keeps all other designs.
    """
    return summary_frame(Results(folder), filters, baseline, pool_seeds)


def summary_frame(
    results: Results, filters: Mapping[str, Any], baseline: BaselineChoice | None, pool_seeds: bool
) -> pd.DataFrame:
    """Return the summary's table. Print a note if rows and baselines differ in further keys."""
    table = summarize_results(results, filters, baseline, pool_seeds).table
    if baseline and (caveat := Baseline.of(baseline).caveat(table, results.configs)):
        say(f"note: {caveat}")
    return table


def summarize_results(
    results: Results,
    filters: Mapping[str, Any] | None = None,
    baseline: BaselineChoice | None = None,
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
    parsed_baseline = Baseline.of(baseline or BASELINE)
    if baseline:
        parsed_baseline.check(results.configs)
    candidates = _candidates(results, parsed_baseline, filters, pool_seeds)
    if newest_only:
        candidates = results.newest(candidates, {**filters, **parsed_baseline.settings})
    matches = parsed_baseline.match(chosen, candidates, pool_seeds)
    configs = results.configs[results.configs.index.isin(set(matches).union(*matches.values()))]
    pools = _pools(configs, pool_seeds)
    baselines_of = _baselines_by_row(matches, pools)
    pairs = [(row_id, other) for row_id, others in baselines_of.items() for other in others]
    samples = Samples(results, pools, pairs)
    networks = labels.group_numbers(configs[DROP_KEYS]).to_dict()
    points = labels.point_numbers(configs, pool_seeds).to_dict()
    # Several baselines follow their settings, and not the order in which they were stored.
    in_order = labels.in_reading_order(configs.reset_index().assign(baseline_id=None), pool_seeds)
    places = {config_id: place for place, config_id in enumerate(in_order["config_id"])}
    rows = []
    for row_id, baseline_ids in baselines_of.items():
        row = {"config_id": row_id, "drops": len(samples.drops[row_id])}
        row |= {"missing": sum(map(results.missing, pools[row_id]))} | _scores(samples, row_id)
        if pool_seeds:
            row["seeds"] = len(pools[row_id])
        if not baseline_ids:
            rows.append(row | {"baseline_id": None, "paired": None} | NO_IMPROVEMENTS)
        for baseline_id in sorted(baseline_ids, key=places.__getitem__):
            # At another point, another seed makes other drops.
            shared_drops = samples.shared_percentiles[row_id, baseline_id][0].drops
            is_comparable = points[row_id] == points[baseline_id] or shared_drops > 0
            paired = networks[row_id] == networks[baseline_id] and is_comparable
            improvements = _improvements(samples, row_id, baseline_id, paired)
            rows.append(row | {"baseline_id": baseline_id} | improvements)
    table = configs.reset_index().merge(pd.DataFrame(rows), on="config_id")
    table["paired"] = table["paired"].astype("boolean")
    if pool_seeds and (table["seeds"] > 1).any():
        table["seed"] = table["seed"].where(table["seeds"] == 1)
    return Summary(_in_reading_order(table, parsed_baseline, pool_seeds), pools, samples.drops)


def _baselines_by_row(matches: Mapping[str, list[str]], pools: SeedPools) -> dict[str, list[str]]:
    """Turn configs' baselines into rows' baselines. A row that is a baseline has only itself."""
    pool_of = {member: row_id for row_id, members in pools.items() for member in members}
    baselines_of = {}
    for config_id, matched in matches.items():
        row_id = pool_of[config_id]
        baseline_ids = sorted({pool_of[member] for member in matched})
        baselines_of[row_id] = [row_id] if row_id in baseline_ids else baseline_ids
    return baselines_of


def block_keys(table: pd.DataFrame, baseline: Baseline) -> "pd.Series[Any]":
    """Return a value for each row, which the rows of one block share within their point.

    The value is the row's baseline. If each design is compared with itself, the value instead
    counts the row's several baselines from 0.
    """
    if baseline.design:
        return table["baseline_id"].astype(object).fillna("")
    return table.groupby("config_id").cumcount()


def _in_reading_order(table: pd.DataFrame, baseline: Baseline, pool_seeds: bool) -> pd.DataFrame:
    """Sort the summary by point, then by block, and then by design."""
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
    """Return the configs that have the baseline's settings and pass the filters on baselines.

    Those are the filters on the seed and on the own keys of the baseline's design.
    """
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


def _scores(samples: Samples, row_id: str) -> dict[str, Any]:
    """Return a row's columns for its power limit, scores, intervals and bounds."""
    drops, percentile = samples.drops[row_id], samples.percentile[row_id]
    limit = "per_user" if drops["per_user"].any() else "spectral"
    row: dict[str, Any] = {"constraint": limit if len(drops) else None}
    for score in (*SIGNS, "sum_se"):
        row[score], row[f"{score}_ci"] = score_interval(score, drops[score].to_numpy())
    row |= {bound: mean_interval(drops[bound].to_numpy())[0] for bound in BOUNDS}
    row |= {"se_p5": percentile.value, "se_p5_ci": half_width(percentile.errors)}
    return row | {"unserved": samples.unserved.get(row_id, np.nan)}


def _improvements(samples: Samples, row_id: str, baseline_id: str, paired: bool) -> dict[str, Any]:
    """Return a row's columns for its improvements over one baseline."""
    ours, theirs = samples.drops[row_id], samples.drops[baseline_id]
    if row_id == baseline_id or ours.empty or theirs.empty:
        return {"paired": None} | NO_IMPROVEMENTS
    of_means = paired_improvements(ours, theirs) if paired else unpaired_improvements(ours, theirs)
    whole = [samples.percentile[row_id], samples.percentile[baseline_id]]
    of_users = percentile_improvement(
        whole, samples.shared_percentiles[row_id, baseline_id], paired
    )
    return {"paired": paired} | of_means | of_users


def _pools(configs: pd.DataFrame, pool_seeds: bool) -> SeedPools:
    """Group the configs that differ only in their seed, or else leave each alone."""
    if not pool_seeds:
        return {config_id: [config_id] for config_id in configs.index}
    others = [key for key in configs if key not in ("seed", *keys.FILE)]
    numbers = labels.group_numbers(configs[others])
    groups = configs["seed"].sort_values(kind="stable").groupby(numbers)
    return {str(seeds.index[0]): list(seeds.index) for _, seeds in groups}
