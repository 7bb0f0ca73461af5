"""The mean NMSE over a design's iterations."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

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
            panel.xaxis.set_major_locator(
                MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
            )
    figure.caption += (
        " A line ends at the design's last iteration on any drop, and a drop that has stopped keeps"
        " its last value. A design that does not iterate is a point at the start."
    )
    if inexact:
        figure.caption += " A line is the NMSE as its design sees it, which is not the exact one."
    return figure


def mean_traces(results: Results, rows_of: Mapping[str, str]) -> dict[str, Real]:
    """Sums each iteration's change, to which a drop that has stopped adds nothing."""
    changes: dict[str, Real] = defaultdict(lambda: np.zeros(1))
    last: dict[str, float] = defaultdict(float)  # a drop's rows may span two pieces
    drops: dict[str, int] = defaultdict(int)
    for identity, rows in results.by_config("iterations", ["iteration", "nmse"], rows_of):
        iteration, nmse, row = (
            rows["iteration"].to_numpy(),
            rows["nmse"].to_numpy(),
            rows_of[identity],
        )
        before = np.where(iteration > 0, np.r_[last[identity], nmse[:-1]], 0)
        summed: Any = np.bincount(iteration, nmse - before, minlength=len(changes[row]))
        summed[: len(changes[row])] += changes[row]
        changes[row], last[identity] = summed, nmse[-1]
        drops[row] += int((iteration == 0).sum())
    return {identity: each.cumsum() / drops[identity] for identity, each in changes.items()}
