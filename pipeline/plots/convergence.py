"""The mean NMSE over a design's iterations."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pipeline.analysis import names
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.plots.slices import Keys, Slice, in_panels, panels_of
from pipeline.plots.style import ColumnFigure

_MARKERS = 5
_SAME_NMSE = 1e-4  # as a fraction


def convergence(
    folder: Source = "results",
    *,
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 3: NMSE against iteration, in a panel for each τ or `by`."""
    shown = in_panels(opened(folder, filters, labels), by, lines)
    traces = _mean_traces(shown)
    shown, quantity = _of_one_quantity(shown, traces)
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
        "A line ends at the design's last iteration on any drop, and a drop that has stopped keeps"
        " its last value. A design that does not iterate is a point at the start."
    )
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


def _mean_traces(shown: Slice) -> dict[str, Real]:
    """Return each row's mean NMSE by iteration. A drop that has stopped keeps its last value.

    The changes between iterations are summed, so that a drop adds nothing after its last iteration.
    """
    sums: dict[str, pd.Series[float]] = defaultdict(pd.Series)
    drops: Counter[str] = Counter()
    for piece in shown.summary.samples.scan("iterations", ["iteration", "nmse"], shown.rows.index):
        row, steps = piece.row, piece.rows.to_pandas()
        changes = steps["nmse"].diff().where(steps["iteration"] > 0, steps["nmse"])
        sums[row] = sums[row].add(changes.groupby(steps["iteration"]).sum(), fill_value=0)
        drops[row] += len(piece.starts)
    return {row: sums[row].to_numpy(float).cumsum() / drops[row] for row in sums}
