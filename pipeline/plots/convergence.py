"""The mean NMSE over a design's iterations."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pipeline.analysis import wording
from pipeline.analysis.results import Location, Results
from pipeline.plots.style import ColumnFigure
from pipeline.plots.view import Keys, Labels, Slice, View, panels_of

_MARKERS = 5
_SAME_NMSE = 1e-4  # as a fraction


def convergence(
    folder: Location | View = "results",
    *,
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 3: NMSE against iteration, in a panel for each τ or `by`."""
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)
    traces = mean_traces(view.results, shown.row_of)
    shown, quantity = _of_one_quantity(shown, traces)
    spacing = max(max(len(traces[row]) for row in shown.configs.index) // _MARKERS, 1)
    subject, label = f"{quantity} against iteration", f"{quantity} (dB)" if db else quantity
    with panels_of(shown, subject, "Iteration", label) as (figure, panels):
        for panel, configs in panels:
            for position, (config_id, look) in enumerate(configs["look"].items()):
                trace = traces[str(config_id)]
                last = len(trace) - 1
                marked = [*range(spacing * position // len(configs), last, spacing), last]
                panel.plot(10 * np.log10(trace) if db else trace, markevery=marked, **look)
            panel.locator_params("x", nbins=10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    figure.caption += (
        " A line ends at the design's last iteration on any drop, and a drop that has stopped keeps"
        " its last value. A design that does not iterate is a point at the start."
    )
    return figure


def _of_one_quantity(shown: Slice, traces: Mapping[str, Real]) -> tuple[Slice, str]:
    """Return the lines that can share an axis, and the name of the quantity that they trace.

    A design traces its own NMSE, which may ignore angles or further serving BSs. The designs whose
    traces end at the scored NMSE share the axis. If none of those iterates, the first of the other
    designs is drawn alone.
    """
    configs = shown.configs
    ends = [traces[row][-1] for row in configs.index]
    agrees = pd.Series(
        np.isclose(ends, configs["nmse"], rtol=_SAME_NMSE, atol=1e-12), configs.index
    )
    kept = agrees.groupby(configs["line"]).transform("all")
    quantity = "Mean NMSE"
    if not kept.all() and all(len(traces[row]) == 1 for row in configs.index[kept]):
        kept, quantity = configs["line"] == configs["line"][~kept].iloc[0], "Design's own NMSE"
    if not kept.all():
        others = wording.listed(configs["line"][~kept].unique(), "and")
        clause = f"designs whose own NMSE is not the one on this axis are left out: {others}"
        shown = shown.narrowed(configs[kept], clause)
    return shown, quantity


def mean_traces(results: Results, row_of: Mapping[str, str]) -> dict[str, Real]:
    """Return each row's mean NMSE by iteration. A drop that has stopped keeps its last value.

    `row_of` maps each config to its row. The changes between iterations are summed, so that a drop
    adds nothing after its last iteration.
    """
    sums: dict[str, pd.Series[float]] = defaultdict(pd.Series)
    drops: Counter[str] = Counter()
    for config_id, piece in results.by_config("iterations", ["iteration", "nmse"], row_of):
        row, steps = row_of[config_id], piece.to_pandas()
        changes = steps["nmse"].diff().where(steps["iteration"] > 0, steps["nmse"])
        sums[row] = sums[row].add(changes.groupby(steps["iteration"]).sum(), fill_value=0)
        drops[row] += steps["drop"].nunique()
    return {row: sums[row].to_numpy(float).cumsum() / drops[row] for row in sums}
