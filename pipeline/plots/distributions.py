"""Cumulative distributions, gathered a few megabytes of rows at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pilotcore.arrays import Real
from pipeline.analysis.intervals import Histogram
from pipeline.analysis.results import Location
from pipeline.plots.style import ColumnFigure, log_scale
from pipeline.plots.view import Keys, Labels, NothingToPlotError, Slice, View, panels_of

_Box = tuple[float, float, float, float]

_MARKERS = 5
_TAIL = 0.1
# An inset's left, bottom, width and height, and the room for its ticks, as fractions of its panel.
_LOWER_RIGHT, _UPPER_LEFT = (0.68, 0.13, 0.29, 0.36), (0.1, 0.59, 0.29, 0.36)
_TICK_ROOM = 0.11


def nmse_cdf(
    folder: Location | View = "results",
    *,
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 1: the CDF of a cell's mean NMSE, in a panel for each τ or `by`."""
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)
    values = view.results.group_means("nmse", ["drop", "cell"], shown.row_of)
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
    """Plot the distribution of users' SE, in a panel for each τ or `by`.

    `tail` adds an inset of the lowest tenth, where the 95%-likely SE is read. With one design,
    and neither `by` nor `lines`, the lines are the swept receivers and other processing.
    """
    view = View.of(folder, filters, labels)
    if not by and not lines and view.names(view.configs).nunique() == 1:
        lines = view.usual_lines
    shown = view.in_panels(by, lines)
    pieces = view.results.by_config("users", ["se"], shown.row_of)
    values = ((config_id, rows["se"].to_numpy()) for config_id, rows in pieces)
    return _cdf(shown, values, "CDF of the users' SE", "SE per user (bit/s/Hz)", tail=tail)


def symbol_power_cdf(
    folder: Location | View = "results",
    *,
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 2a: the distribution of the power of single pilot symbols."""
    view = View.of(folder, filters, labels)
    shown = view.in_panels(by, lines)

    def powers() -> Iterator[tuple[str, Real]]:
        columns = ["real", "imag"]
        for config_id, rows in view.results.by_config("pilots", columns, shown.row_of):
            real, imag = (pc.list_flatten(rows[column]).to_numpy() for column in columns)
            yield config_id, real**2 + imag**2

    subject = "CDF of the power of single pilot symbols"
    figure = _cdf(shown, powers(), subject, "Power of a pilot symbol (mW)")
    budget = shown.configs["pilot_power_mw"].max()
    for panel in figure.axes:
        panel.axvline(budget, color="0.6", linewidth=0.6, zorder=1)
        panel.set_xlim(0, 4 * budget)
    figure.caption += " The grey line is the limit on the mean power of a pilot's symbols."
    return figure


def _cdf(
    shown: Slice,
    values: Iterable[tuple[str, Real]],
    subject: str,
    x_label: str,
    scale: str = "linear",
    tail: bool = False,
) -> ColumnFigure:
    """Plot a CDF for each row of a slice, from pieces of its configs' `values`.

    `scale` is `linear`, `log` or `db`, and `tail` adds an inset of the lowest tenth.
    """
    histograms: dict[str, Histogram] = defaultdict(Histogram)
    for config_id, piece in values:
        histograms[shown.row_of[config_id]].add(piece)
    if not histograms:
        raise NothingToPlotError("the pilots were not stored: run again with save_pilots=true")
    # A shared axis shows the effect of τ, but many curves need the whole width of each panel.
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
            place = _place_for_inset(figure.axes)
            for panel, _ in panels:
                _add_tail(panel, place)
        if scale == "log":
            for panel in figure.axes:
                log_scale(panel, "x")
    if tail:
        figure.caption += (
            " The inset shows the lowest tenth. The 95%-likely SE is where a curve reaches 0.05."
        )
    return figure


def _curves(panel: Axes) -> list[Line2D]:
    """Return a panel's curves, without the separate lines that hold their markers."""
    return [line for line in panel.lines if line.get_linestyle() != "None"]


def _place_for_inset(panels: list[Axes]) -> _Box:
    """Return a corner that no curve crosses, and lengthen the panels' shared axis if need be."""
    curves = [np.asarray(line.get_data()) for panel in panels for line in _curves(panel)]

    def levels_at(share: float) -> list[float]:
        return [levels[shares.searchsorted(share)] for levels, shares in curves]

    start, end = panels[0].get_xlim()
    left, bottom, width, _ = _UPPER_LEFT
    if min(levels_at(bottom - _TICK_ROOM)) > start + (left + width + 0.03) * (end - start):
        return _UPPER_LEFT
    left, bottom, _, height = _LOWER_RIGHT
    reach = max(levels_at(bottom + height + 0.06))
    panels[0].set_xlim(start, max(end, start + (reach - start) / (left - _TICK_ROOM)))
    return _LOWER_RIGHT


def _add_tail(panel: Axes, place: _Box) -> None:
    """Repeat the lowest part of a panel's curves in an inset."""
    inset = panel.inset_axes(place)
    for line in _curves(panel):
        levels, shares = map(np.asarray, line.get_data())
        end = shares.searchsorted(_TAIL) + 1
        (copy,) = inset.plot(levels[:end], shares[:end])
        copy.update_from(line)
        copy.set(transform=inset.transData, clip_box=inset.bbox, clip_path=inset.patch)
    inset.set(ylim=(0, _TAIL), yticks=[0, _TAIL / 2, _TAIL])
    inset.locator_params("x", nbins=3)
    inset.tick_params(labelsize=6, length=1.5, pad=1)
