"""Means, intervals and paired gains. Rows with different settings are never pooled."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pipeline import labels
from pipeline.errors import InputError
from pipeline.estimates import Histogram, mean_interval, ratio_interval
from pipeline.results import Location, Results

BASELINE = "orthogonal"
_NUMBERS = ("drop", "nmse", "se", "nmse_bound", "se_bound")
_GAINS = ("nmse_gain", "nmse_gain_ci", "se_gain", "se_gain_ci")


def summarize(folder: Location = "results", **filters: Any) -> pd.DataFrame:
    """A row for each point and design: its settings, means, 95% intervals and paired gains.

    `*_ci` is half an interval's width, taken over drops. A gain is a fraction, positive when the
    design beats `orthogonal` on the drops that both have. Where a point has several variants of
    `orthogonal`, a design has a row for each: see `baseline_id`. Filters are those of `load`.
    """
    return summarize_results(Results(folder), filters)


def summarize_results(results: Results, filters: dict[str, Any] | None = None) -> pd.DataFrame:
    everything, chosen = results.configs, results.select(filters or {})
    points = labels.point_numbers(everything)
    baselines = everything[everything["design"] == BASELINE].index
    baselines = baselines[points[baselines].isin(points[chosen.index])]
    at_point = defaultdict(list)
    for baseline in baselines:
        at_point[points[baseline]].append(baseline)
    drops, per_user = _per_drop(results, {*chosen.index, *baselines})
    fifth = _fifth_percentiles(results, chosen.index)
    rows = []
    for identity in chosen.index:
        own = drops[identity]
        requested = results.requested.get(identity, 0)
        row: dict[str, Any] = {
            "config_id": identity,
            "drops": len(own["drop"]),
            "missing": requested - int((own["drop"] < requested).sum()),
            "constraint": "per_user" if identity in per_user else "spectral",
        }
        for name in ("nmse", "se"):
            row[name], row[f"{name}_ci"] = mean_interval(own[name])
            row[f"{name}_bound"] = mean_interval(own[f"{name}_bound"])[0]
        row["se_p5"] = fifth.get(identity, np.nan)
        if not row["drops"]:
            row["constraint"] = None
        is_baseline = identity in at_point[points[identity]]
        for baseline in [identity] if is_baseline else at_point[points[identity]] or [None]:
            gains: dict[str, Any] = dict.fromkeys(_GAINS, np.nan)
            if baseline not in (None, identity):
                gains = _gains(own, drops[baseline])
            rows.append(row | {"baseline_id": baseline} | gains)
    if not rows:
        raise InputError(f"no results match {filters}: check the filters")
    table = chosen.reset_index().merge(pd.DataFrame(rows), on="config_id")
    return labels.in_reading_order(table)


def _per_drop(results: Results, configs: set[str]) -> tuple[dict[str, dict[str, Any]], set[str]]:
    """Each config's numbers in the order of its drops, and those that exceed the spectral limit."""
    pieces: dict[str, list[Any]] = {each: [np.empty((len(_NUMBERS), 0))] for each in configs}
    per_user = set()
    for identity, rows in results.by_config("drops", (*_NUMBERS, "constraint"), configs):
        pieces[identity].append(np.array([rows[name].to_numpy() for name in _NUMBERS]))
        if "per_user" in rows["constraint"].unique().to_pylist():
            per_user.add(identity)
    joined = {identity: np.hstack(each) for identity, each in pieces.items()}
    # Sorted, so that sums do not depend on the order in which batches happened to finish.
    return {
        identity: dict(zip(_NUMBERS, numbers[:, numbers[0].argsort()], strict=True))
        for identity, numbers in joined.items()
    }, per_user


def _gains(own: dict[str, Any], baseline: dict[str, Any]) -> dict[str, float]:
    _, ours, theirs = np.intersect1d(own["drop"], baseline["drop"], return_indices=True)
    gains: dict[str, float] = {}
    for name, better in (("nmse", -1), ("se", 1)):
        ratio, half_width = ratio_interval(own[name][ours], baseline[name][theirs])
        gains |= {f"{name}_gain": better * (ratio - 1), f"{name}_gain_ci": half_width}
    return gains


def _fifth_percentiles(results: Results, configs: Iterable[str]) -> dict[str, float]:
    """Exact, in two passes: the first finds the percentile's bin, and the second sorts that bin."""
    histograms: dict[str, Histogram] = defaultdict(Histogram)
    for identity, rows in results.by_config("users", ["se"], configs):
        histograms[identity].add(rows["se"].to_numpy())
    places = {identity: histogram.locate(0.05) for identity, histogram in histograms.items()}
    inside: dict[str, list[Any]] = defaultdict(list)
    for identity, rows in results.by_config("users", ["se"], places):
        values = rows["se"].to_numpy()
        if places[identity][0] != Histogram.ZERO_BIN:
            inside[identity].append(values[Histogram.bins(values) == places[identity][0]])
    return {
        identity: float(np.sort(np.concatenate(inside[identity]))[rank])
        if inside[identity]
        else 0.0
        for identity, (_, rank) in places.items()
    }
