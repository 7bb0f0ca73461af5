"""The mean NMSE over a design's iterations."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from pilotcore.arrays import Real
from pipeline.plots.style import ColumnFigure
from pipeline.plots.view import View, panels_by_length
from pipeline.results import Location, Results

_MARKERS = 5


def convergence(folder: Location | View = "results", **filters: Any) -> ColumnFigure:
    """The paper's Fig. 3: NMSE against iteration. A drop that has stopped keeps its last value."""
    view = View.of(folder, filters)
    shown = view.few_lengths()
    traces = mean_traces(view.results, shown.configs.index)
    length = max(2, *map(len, traces.values()))
    subject = "Mean NMSE against iteration"
    with panels_by_length(shown, subject, "Iteration", "Mean NMSE") as (figure, panels):
        for panel, configs in panels:
            for position, (identity, look) in enumerate(configs["look"].items()):
                trace = traces[str(identity)]
                spacing = max(length // _MARKERS, 1)
                marked = (spacing * position // len(configs), spacing)
                panel.plot(
                    np.pad(trace, (0, length - len(trace)), "edge"), markevery=marked, **look
                )
            panel.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    figure.caption += (
        " Iteration 0 is the start. A drop that has stopped keeps its last value, and a design "
        "that does not iterate is a level line."
    )
    return figure


def mean_traces(results: Results, configs: Iterable[str]) -> dict[str, Real]:
    """Sums each iteration's change, to which a drop that has stopped adds nothing."""
    changes: dict[str, Real] = defaultdict(lambda: np.zeros(1))
    last: dict[str, float] = defaultdict(float)  # a drop's rows may span two pieces
    drops: dict[str, int] = defaultdict(int)
    for identity, rows in results.by_config("iterations", ["iteration", "nmse"], configs):
        iteration, nmse = rows["iteration"].to_numpy(), rows["nmse"].to_numpy()
        before = np.where(iteration > 0, np.r_[last[identity], nmse[:-1]], 0)
        summed: Any = np.bincount(iteration, nmse - before, minlength=len(changes[identity]))
        summed[: len(changes[identity])] += changes[identity]
        changes[identity], last[identity] = summed, nmse[-1]
        drops[identity] += int((iteration == 0).sum())
    return {identity: each.cumsum() / drops[identity] for identity, each in changes.items()}
