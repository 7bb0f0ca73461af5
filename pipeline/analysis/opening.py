"""Opening a results folder as a summary, for `summarize` and for every figure and table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pilotcore.designs import BASELINE
from pipeline.analysis import names, notes
from pipeline.analysis.metrics import Metric, metrics_named
from pipeline.analysis.results import Filters, Location, Results, as_list, with_usual_types
from pipeline.analysis.selection import BaselineChoice, Selection
from pipeline.analysis.summary import Summary
from pipeline.messages import say

Source = Location | Summary
Labels = Mapping[str, str] | None


def summarize(
    folder: Location = "results",
    *,
    baseline: BaselineChoice | None = None,
    pool_seeds: bool = False,
    metrics: Sequence[str] = (),
    **filters: Any,
) -> pd.DataFrame:
    """Return a row for each point and design, with its settings, mean scores and improvements.

    A column `*_gain` is the improvement over the baseline, and is positive when the row is better.
    A column `*_ci` is half the width of a 95% interval over drops. `metrics` adds the columns of
    further scores, such as `fairness`.

    `baseline` is a design's name, or settings such as `{"tau": 20}` that take the place of the
    row's own. `paired` says whether the row and its baseline have the same drops. Where several
    baselines fit, a design has a row for each, and `baseline_id` names the baseline.

    `pool_seeds` counts further seeds as further drops. A filter names a setting or `drop`, as in
    `load`. A filter on a design's own key, such as `joint.objective`, keeps all other designs.
    """
    further, results = (
        metrics_named(metrics, "metrics") if as_list(metrics) else [],
        Results(folder),
    )
    selection = Selection(filters, {"design": BASELINE}, pool_seeds)
    if baseline:
        selection = Selection.of(results, filters, baseline, pool_seeds=pool_seeds)
    return whole_table(results, selection, further)


def whole_table(
    results: Results, selection: Selection, further: Iterable[Metric] = ()
) -> pd.DataFrame:
    """Return the table of `summarize`, which has every version, and print what it cannot show."""
    summary = Summary(results, selection, every_version=True)
    summary.add(further)
    for note in (*notes.on_corrections(summary), *notes.on_dependent_keys(summary)):
        say(f"note: {note}")
    return with_usual_types(summary.table)


def opened(source: Source, arguments: Filters, labels: Labels, *metrics: Metric) -> Summary:
    """Return a folder's summary with these metrics, and print its notes. A summary stays itself.

    `arguments` holds the filters, `baseline` and `pool_seeds`.
    """
    summary = source if isinstance(source, Summary) else _summary_of(source, {**arguments}, labels)
    summary.add(metrics)
    for metric in metrics:
        if lacking := summary.rows["design"][summary.rows[metric.name].isna()].unique().tolist():
            say(f"note: some stored drops of {', '.join(lacking)} have no {metric.name}.")
    return summary


def _summary_of(folder: Location, filters: dict[str, Any], labels: Labels) -> Summary:
    results, pool_seeds = Results(folder), filters.pop("pool_seeds", None)
    renamed, baseline = names.checked_labels(labels, results.configs), filters.pop("baseline", None)
    selection = Selection.of(
        results, filters, baseline, pool_seeds=bool(pool_seeds), labels=renamed
    )
    summary = Summary(results, selection)
    unpooled = notes.on_seeds(summary) if pool_seeds is None else []
    for note in (*unpooled, *notes.on_uneven_drops(summary), *notes.on_versions(summary)):
        say(f"note: {note}")
    return summary
