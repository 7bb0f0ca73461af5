"""Cumulative distributions, gathered a few megabytes of rows at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc

from pilotcore.arrays import Real
from pipeline.estimates import Histogram
from pipeline.plots.style import ColumnFigure, log_scale
from pipeline.plots.view import NothingToPlotError, Slice, View, panels_by_length
from pipeline.results import Location

_MARKERS = 5


def nmse_cdf(folder: Location | View = "results", **filters: Any) -> ColumnFigure:
    """The paper's Fig. 1: the distribution of a cell's mean NMSE."""
    view = View.of(folder, filters)
    shown = view.few_lengths()
    values = view.results.group_means("nmse", shown.configs["N"].to_dict())
    subject = "Distribution of a cell's NMSE, the mean over its users"
    return _cdf(shown, values, subject, "NMSE of a cell (dimensionless)", logarithmic=True)


def se_cdf(folder: Location | View = "results", **filters: Any) -> ColumnFigure:
    """The distribution of users' SE."""
    view = View.of(folder, filters)
    shown = view.few_lengths()
    pieces = view.results.by_config("users", ["se"], shown.configs.index)
    values = ((identity, rows["se"].to_numpy()) for identity, rows in pieces)
    return _cdf(shown, values, "Distribution of users' uplink SE", "SE of a user (bit/s/Hz)")


def symbol_power_cdf(folder: Location | View = "results", **filters: Any) -> ColumnFigure:
    """The paper's Fig. 2a: the distribution of the power of single pilot symbols."""
    view = View.of(folder, filters)
    shown = view.few_lengths()

    def powers() -> Iterator[tuple[str, Real]]:
        parts = ("real", "imag")
        for identity, rows in view.results.by_config("pilots", parts, shown.configs.index):
            real, imag = (pc.list_flatten(rows[part]).to_numpy() for part in parts)
            yield identity, real**2 + imag**2

    subject = "Distribution of the power of single pilot symbols"
    figure = _cdf(shown, powers(), subject, "Power of a pilot symbol (mW)")
    budget = shown.configs["pilot_power_mw"].max()
    for panel in figure.axes:
        panel.axvline(budget, color="0.6", linewidth=0.6, zorder=1)
        panel.set_xlim(0, 4 * budget)
    figure.caption += " The grey line is the power limit of a pilot divided by its length."
    return figure


def _cdf(
    shown: Slice,
    values: Iterable[tuple[str, Real]],
    subject: str,
    x_label: str,
    logarithmic: bool = False,
) -> ColumnFigure:
    histograms: dict[str, Histogram] = defaultdict(Histogram)
    for identity, piece in values:
        histograms[identity].add(piece)
    if not histograms:
        raise NothingToPlotError("the pilots were not stored: run again with save_pilots=true")
    # One scale shows what τ does, but many curves need all the width that a panel has.
    share_x = not logarithmic or len(shown.legend) <= 3
    with panels_by_length(shown, subject, x_label, "Cumulative share", share_x) as (figure, panels):
        for panel, configs in panels:
            stored = configs[configs.index.isin(histograms)]
            for position, (config, look) in enumerate(stored["look"].items()):
                levels, shares = histograms[str(config)].cdf()
                # Staggered, so that curves which coincide still show all their markers.
                marked = (np.arange(_MARKERS) + (position + 0.5) / len(stored)) / _MARKERS
                line = look | {"marker": "none", "drawstyle": "steps-post"}
                panel.plot(np.r_[levels[0], levels], np.r_[0, shares], **line)
                panel.plot(levels[shares.searchsorted(marked)], marked, **look | {"linestyle": ""})
            panel.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
        for panel in figure.axes if logarithmic else ():
            log_scale(panel, "x")
    return figure
