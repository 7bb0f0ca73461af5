"""Cumulative distributions, gathered a few megabytes of rows at a time."""

from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.axes import Axes

from pilotcore.arrays import Real
from pipeline.analysis import intervals, names
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.analysis.summary import NothingToShowError
from pipeline.plots.slices import Keys, Slice, in_panels, panels_of, usual_lines
from pipeline.plots.style import ColumnFigure, log_scale

_MARKERS = 5
_TAIL = 0.1
# The inset's left, bottom, width and height, and the room for its ticks, as fractions of its panel.
_INSET, _TICK_ROOM = (0.68, 0.13, 0.29, 0.36), 0.11


def nmse_cdf(
    folder: Source = "results",
    *,
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 1: the CDF of a cell's mean NMSE, in a panel for each τ or `by`."""
    shown = in_panels(opened(folder, filters, labels), by, lines)

    def of_cells(rows: pa.Table) -> Any:
        cells = rows.group_by(["drop", "cell"], use_threads=False)
        return cells.aggregate([("nmse", "mean")])["nmse_mean"]

    values = _histograms(shown, "users", ["nmse", "cell"], of_cells)
    subject = "CDF of a cell's NMSE, the mean over its users"
    if db:
        return _cdf(shown, values, subject, "NMSE of a cell (dB)", "db")
    return _cdf(shown, values, subject, "NMSE of a cell", "log")


def se_cdf(
    folder: Source = "results",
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
    summary = opened(folder, filters, labels)
    if not by and not lines and names.of_designs(summary.rows).nunique() == 1:
        lines = usual_lines(summary)
    shown = in_panels(summary, by, lines)
    values = _histograms(shown, "users", ["se"], lambda rows: rows["se"])
    return _cdf(shown, values, "CDF of the users' SE", "SE per user (bit/s/Hz)", tail=tail)


def symbol_power_cdf(
    folder: Source = "results",
    *,
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> ColumnFigure:
    """Plot the paper's Fig. 2a: the distribution of the power of single pilot symbols."""
    shown = in_panels(opened(folder, filters, labels), by, lines)

    def powers(rows: pa.Table) -> Any:
        return sum(pc.list_flatten(rows[part]).to_numpy() ** 2 for part in ("real", "imag"))

    values = _histograms(shown, "pilots", ["real", "imag"], powers)
    if not values:
        raise NothingToShowError("the pilots were not stored: run again with save_pilots=true")
    subject = "CDF of the power of single pilot symbols"
    figure = _cdf(shown, values, subject, "Power of a pilot symbol (mW)")
    budget = shown.rows["pilot_power_mw"].max()
    for panel in figure.axes:
        panel.axvline(budget, color="0.6", linewidth=0.6, zorder=1)
        panel.set_xlim(0, 4 * budget)
    figure.caption += " The grey line is the limit on the mean power of a pilot's symbols."
    return figure


def _histograms(
    shown: Slice, table: str, columns: list[str], values_of: Callable[[pa.Table], Any]
) -> dict[str, Counter[int]]:
    """Count each row's values by their `intervals.bins`."""
    counts: dict[str, Counter[int]] = defaultdict(Counter)
    for piece in shown.summary.samples.scan(table, columns, shown.rows.index):
        bins = intervals.bins(np.asarray(values_of(piece.rows)))
        counts[piece.row].update(dict(np.transpose(np.unique(bins, return_counts=True)).tolist()))
    return counts


def _curve(histogram: Counter[int]) -> tuple[Real, Real]:
    """Return the middle of each occupied bin, and the share of values up to its end."""
    bins, counts = np.transpose(sorted(histogram.items()))
    return ((2 * bins + 1) << (intervals.DROPPED_BITS - 1)).view(
        np.float64
    ), counts.cumsum() / counts.sum()


def _cdf(
    shown: Slice,
    histograms: dict[str, Counter[int]],
    subject: str,
    x_label: str,
    scale: str = "linear",
    tail: bool = False,
) -> ColumnFigure:
    """Plot a CDF for each row of a slice.

    `scale` is `linear`, `log` or `db`, and `tail` adds an inset of the lowest tenth.
    """
    # A shared axis shows the effect of τ, but many curves need the whole width of each panel.
    share_x = scale == "linear" or len(shown.legend.looks) <= 3
    with panels_of(shown, x_label, "CDF", share_x) as (figure, panels):
        for panel, configs in panels:
            stored = configs[configs.index.isin(histograms)]
            for position, (config, look) in enumerate(stored["look"].items()):
                levels, shares = _curve(histograms[str(config)])
                levels = 10 * np.log10(levels) if scale == "db" else levels
                # Staggered, so that curves which coincide still show all their markers.
                marked = (np.arange(_MARKERS) + (position + 0.5) / len(stored)) / _MARKERS
                line = look | {"marker": "none", "drawstyle": "steps-post"}
                panel.plot(np.r_[levels[0], levels], np.r_[0, shares], **line)
                panel.plot(levels[shares.searchsorted(marked)], marked, **look | {"linestyle": ""})
            panel.set(ylim=(0, 1.02), yticks=np.linspace(0, 1, 6))
        for panel, _ in panels:
            if tail:
                _add_tail(panel)
            if scale == "log":
                log_scale(panel, "x")
    about_tail = (
        "The inset shows the lowest tenth. The 95%-likely SE is where a curve reaches 0.05."
    )
    shown.describe(figure, subject, about_tail if tail else "")
    return figure


def _add_tail(panel: Axes) -> None:
    """Repeat the lowest part of a panel's curves in an inset, and lengthen the axis to fit it."""
    inset, (left, bottom, _, height) = panel.inset_axes(_INSET), _INSET
    for line in (line for line in panel.lines if line.get_linestyle() != "None"):
        levels, shares = map(np.asarray, line.get_data())
        reach, (start, stop) = levels[shares.searchsorted(bottom + height + 0.06)], panel.get_xlim()
        panel.set_xlim(start, max(stop, start + (reach - start) / (left - _TICK_ROOM)))
        end = shares.searchsorted(_TAIL) + 1
        (copy,) = inset.plot(levels[:end], shares[:end])
        copy.update_from(line)
        copy.set(transform=inset.transData, clip_box=inset.bbox, clip_path=inset.patch)
    inset.set(ylim=(0, _TAIL), yticks=[0, _TAIL / 2, _TAIL])
    inset.locator_params("x", nbins=3)
    inset.tick_params(labelsize=6, length=1.5, pad=1)
