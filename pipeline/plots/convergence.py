"""The mean NMSE, or a design's own objective, over its iterations."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pipeline.analysis import names
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.analysis.summary import NothingToShowError
from pipeline.errors import InputError
from pipeline.plots.slices import Keys, Slice, in_panels, panels_of
from pipeline.plots.style import ColumnFigure
from pipeline.study.keys import OBJECTIVE_KEYS

_MARKERS = 5
_SAME_NMSE = 1e-4  # as a fraction
_OBJECTIVES = {
    "nmse": "Design's own sum NMSE",
    "se": "Design's own sum SE (bit/s/Hz)",
    "weakest": "Design's own lowest SE (bit/s/Hz)",
}


def convergence(
    folder: Source = "results",
    *,
    y: str = "nmse",
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 3: NMSE against iteration, in a panel for each τ or `by`.

    `y="objective"` plots each design's own `trace` instead.
    """
    if y not in ("nmse", "objective"):
        raise InputError(f"y={y} is not traced: choose from nmse, objective")
    shown = in_panels(opened(folder, filters, labels), by, lines)
    traces, quantity = _mean_traces(shown, y), "Design's own objective"
    is_traced = shown.rows.index.to_series().map(lambda row: not np.isnan(traces[row]).any())
    if not is_traced.any():
        raise NothingToShowError(
            f"no design traces its {y} on every drop: return Design(..., trace=[...])"
        )
    if not is_traced.all():
        others = names.listed(shown.rows["line"][~is_traced].unique(), "and")
        shown = shown.narrowed(is_traced, f"designs without such a trace are left out: {others}")
    if y == "nmse":
        shown, quantity = _of_one_quantity(shown, traces)
    elif len(found := {*shown.rows[OBJECTIVE_KEYS].bfill(axis=1).iloc[:, 0]}) == 1:
        quantity = _OBJECTIVES.get(found.pop(), quantity)
    db = db and y == "nmse"
    spacing = max(max(len(traces[row]) for row in shown.rows.index) // _MARKERS, 1)
    with panels_of(shown, "Iteration", f"{quantity} (dB)" if db else quantity) as (figure, panels):
        for panel, configs in panels:
            for position, (config_id, look) in enumerate(configs["look"].items()):
                trace = traces[str(config_id)]
                last = len(trace) - 1
                marked = [*range(spacing * position // len(configs), last, spacing), last]
                panel.plot(10 * np.log10(trace) if db else trace, markevery=marked, **look)
            panel.locator_params("x", nbins=10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    more = (
        "A line is a mean over the drops. It ends at the design's last iteration on any drop, and "
        "a drop that has stopped keeps its last value. Designs differ in the work of an iteration."
    ) + " A design that does not iterate is a point at the start." * (y == "nmse")
    shown.describe(figure, f"{quantity} against iteration", more)
    return figure


def _of_one_quantity(shown: Slice, traces: Mapping[str, Real]) -> tuple[Slice, str]:
    """Return the lines that can share an axis, and the name of the quantity that they trace.

    A design traces its own NMSE, which may ignore angles or further serving BSs. The designs whose
    traces end at the scored NMSE share the axis. If none of those iterates, the first of the other
    designs is drawn alone.
    """
    configs = shown.rows
    ends = [traces[row][-1] for row in configs.index]
    agrees = pd.Series(
        np.isclose(ends, configs["nmse"], rtol=_SAME_NMSE, atol=1e-12), configs.index
    )
    kept = agrees.groupby(configs["line"]).transform("all")
    quantity = "Mean NMSE"
    if not kept.all() and all(len(traces[row]) == 1 for row in configs.index[kept]):
        kept, quantity = configs["line"] == configs["line"][~kept].iloc[0], "Design's own NMSE"
    if not kept.all():
        others = names.listed(configs["line"][~kept].unique(), "and")
        clause = f"designs whose own NMSE is not the one on this axis are left out: {others}"
        shown = shown.narrowed(kept, clause)
    return shown, quantity


def _mean_traces(shown: Slice, column: str) -> dict[str, Real]:
    """Return each row's mean by iteration. A drop that has stopped keeps its last value.

    The changes between iterations are summed, so that a drop adds nothing after its last iteration.
    A row that lacks some values gets NaN.
    """
    sums: dict[str, Any] = defaultdict(lambda: np.zeros(0))
    for piece in shown.summary.samples.scan("iterations", ["iteration", column], shown.rows.index):
        values, iterations = (piece.rows[name].to_numpy() for name in (column, "iteration"))
        changes = np.where(iterations > 0, np.diff(values, prepend=0), values)
        known = sums[piece.row]
        sums[piece.row] = np.bincount(np.r_[iterations, : len(known)], np.r_[changes, known])
    pools, stored = shown.summary.samples.pools, shown.summary.samples.stored
    return {
        row: sums[row].cumsum() / sum(len(stored.get(key, ())) for key in pools[row])
        for row in sums
    }
