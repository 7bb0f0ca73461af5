"""The mean NMSE over a design's iterations."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pipeline.analysis.results import Location, Results
from pipeline.plots.style import ColumnFigure
from pipeline.plots.view import View, panels_of

_MARKERS = 5


def convergence(
    folder: Location | View = "results", *, by: str = "", db: bool = False, **filters: Any
) -> ColumnFigure:
    """The paper's Fig. 3: NMSE against iteration, in a panel for each τ or `by`."""
    view = View.of(folder, filters)
    shown = view.in_panels(by)
    traces = mean_traces(view.results, shown.rows_of)
    spacing = max(max(map(len, traces.values())) // _MARKERS, 1)
    subject = "Mean NMSE against iteration"
    configs = shown.configs
    inexact = bool((configs["serving"] > 1).any() or configs["spread_deg"].notna().any())
    label = ("Design's own NMSE" if inexact else "Mean NMSE") + " (dB)" * db
    with panels_of(shown, subject, "Iteration", label) as (figure, panels):
        for panel, configs in panels:
            for position, (identity, look) in enumerate(configs["look"].items()):
                trace = traces[str(identity)]
                last = len(trace) - 1
                marked = [*range(spacing * position // len(configs), last, spacing), last]
                panel.plot(10 * np.log10(trace) if db else trace, markevery=marked, **look)
            panel.locator_params("x", nbins=10, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    figure.caption += (
        " A line ends at the design's last iteration on any drop, and a drop that has stopped keeps"
        " its last value. A design that does not iterate is a point at the start."
    )
    if inexact:
        figure.caption += " A line is the NMSE as its design sees it, which is not the exact one."
    return figure


def mean_traces(results: Results, rows_of: Mapping[str, str]) -> dict[str, Real]:
    """Return each row's mean NMSE by iteration, from sums of changes: a stopped drop adds none."""
    sums: dict[str, pd.Series[float]] = defaultdict(pd.Series)
    drops: Counter[str] = Counter()
    for identity, piece in results.by_config("iterations", ["iteration", "nmse"], rows_of):
        row, steps = rows_of[identity], piece.to_pandas()
        changes = steps["nmse"].diff().where(steps["iteration"] > 0, steps["nmse"])
        sums[row] = sums[row].add(changes.groupby(steps["iteration"]).sum(), fill_value=0)
        drops[row] += steps["drop"].nunique()
    return {row: sums[row].to_numpy(float).cumsum() / drops[row] for row in sums}
