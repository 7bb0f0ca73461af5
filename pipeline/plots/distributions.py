"""Cumulative distributions, gathered a few megabytes of rows at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.axes import Axes

from pilotcore.arrays import Real
from pipeline.analysis.intervals import Histogram
from pipeline.analysis.results import Location
from pipeline.plots.style import ColumnFigure, log_scale
from pipeline.plots.view import Keys, Labels, NothingToPlotError, Slice, View, panels_of

_MARKERS = 5
_TAIL = 0.1


def nmse_cdf(
    folder: Location | View = "results",
    *,
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """The paper's Fig. 1: the distribution of a cell's mean NMSE, in a panel for each τ or `by`."""
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)
    values = view.results.group_means("nmse", ["drop", "cell"], shown.rows_of)
    subject = "CDF of a cell's NMSE, the mean over its users"
    if db:
        return _cdf(shown, values, subject, "NMSE of a cell (dB)", "db")
    return _cdf(shown, values, subject, "NMSE of a cell", "log")


def se_cdf(
    folder: Location | View = "results",
    *,
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    tail: bool = False,
    **filters: Any,
) -> ColumnFigure:
    """The distribution of users' SE, in a panel for each τ or `by`.

    `tail` adds an inset of the lowest tenth, where the 95%-likely SE is read.
    """
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)
    pieces = view.results.by_config("users", ["se"], shown.rows_of)
    values = ((identity, rows["se"].to_numpy()) for identity, rows in pieces)
    return _cdf(shown, values, "CDF of the users' SE", "SE per user (bit/s/Hz)", tail=tail)


def symbol_power_cdf(
    folder: Location | View = "results",
    *,
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """The paper's Fig. 2a: the distribution of the power of single pilot symbols."""
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)

    def powers() -> Iterator[tuple[str, Real]]:
        parts = ["real", "imag"]
        for identity, rows in view.results.by_config("pilots", parts, shown.rows_of):
            real, imag = (pc.list_flatten(rows[part]).to_numpy() for part in parts)
            yield identity, real**2 + imag**2

    subject = "CDF of the power of single pilot symbols"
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
    scale: str = "linear",
    tail: bool = False,
) -> ColumnFigure:
    histograms: dict[str, Histogram] = defaultdict(Histogram)
    for identity, piece in values:
        histograms[shown.rows_of[identity]].add(piece)
    if not histograms:
        raise NothingToPlotError("the pilots were not stored: run again with save_pilots=true")
    # One scale shows what τ does, but many curves need all the width that a panel has.
    share_x = scale == "linear" or len(shown.legend.looks) <= 3
    with panels_of(shown, subject, x_label, "CDF", share_x) as (figure, panels):
        for panel, configs in panels:
            stored = configs[configs.index.isin(histograms)]
            for position, (config, look) in enumerate(stored["look"].items()):
                levels, shares = histograms[str(config)].cdf()
                levels = 10 * np.log10(levels) if scale == "db" else levels
                # Staggered, so that curves which coincide still show all their markers.
                marked = (np.arange(_MARKERS) + (position + 0.5) / len(stored)) / _MARKERS
                line = look | {"marker": "none", "drawstyle": "steps-post"}
                panel.plot(np.r_[levels[0], levels], np.r_[0, shares], **line)
                panel.plot(levels[shares.searchsorted(marked)], marked, **look | {"linestyle": ""})
            panel.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
            if tail:
                _add_tail(panel)
        for panel in figure.axes if scale == "log" else ():
            log_scale(panel, "x")
    if tail:
        figure.caption += (
            " The inset is the lowest tenth. The 95%-likely SE is where a curve is 0.05."
        )
    return figure


def _add_tail(panel: Axes) -> None:
    """Repeat the lowest part of a panel's curves in an inset."""
    inset = panel.inset_axes((0.64, 0.15, 0.33, 0.38))
    for line in panel.lines:
        if line.get_linestyle() != "None":
            levels, shares = map(np.asarray, line.get_data())
            end = shares.searchsorted(_TAIL) + 1
            (part,) = inset.plot(levels[:end], shares[:end])
            part.update_from(line)
            part.set(transform=inset.transData, clip_box=inset.bbox, clip_path=inset.patch)
    inset.set(ylim=(0, _TAIL), yticks=[0, _TAIL / 2, _TAIL])
    inset.locator_params("x", nbins=3)
    inset.tick_params(labelsize=6, length=1.5, pad=1)
