"""Means against a swept key, with their 95% intervals."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pilotcore.arrays import Real
from pipeline.analysis import names, notes
from pipeline.analysis.metrics import METRICS, NMSE, Metric, metrics_named
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.analysis.summary import NothingToShowError, Summary
from pipeline.plots import style
from pipeline.plots.slices import Keys, Slice, main_key, slice_of

_MOST_TICKS = 8
_INTERVALS = (
    "Bars are 95% confidence intervals over the drops, and may be smaller than the markers."
)
_MEAN_POWER = Metric("power", "mean power of a symbol", ("users", "pilot_power_mw"), unit="mW")
_LABEL_CHARACTERS = 26  # that fit beside the lowest panel


def against(
    key: str,
    folder: Source = "results",
    *,
    y: Keys = ("nmse", "se"),
    by: str = "",
    db: bool = False,
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> style.ColumnFigure:
    """Plot scores against a setting, such as `tau` or `receiver`. `db` is for the NMSE.

    There is a panel for each score in `y`, and for each value of the setting `by`.
    """
    metrics = metrics_named(y)
    shown = slice_of(opened(folder, filters, labels, *metrics), key, by, lines)
    quantities = {metric.name: names.axis_label(metric) for metric in metrics}
    if db and NMSE in metrics:
        nmse, width = shown.rows["nmse"], shown.rows["nmse_ci"]
        in_db = {"db": 10 * np.log10(nmse), "db_ci": 10 / np.log(10) * width / nmse}
        shown = replace(shown, rows=shown.rows.assign(**in_db))
        quantities = dict(
            ("db", "Mean NMSE (dB)") if it[0] == "nmse" else it for it in quantities.items()
        )
    subject = names.listed((metric.label for metric in metrics), "and")
    return _trends(shown, key, quantities, subject)


def gains(
    folder: Source = "results",
    *,
    y: Keys = ("nmse", "se"),
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> style.ColumnFigure:
    """Plot the improvements over the baseline against τ or `by`, in a panel for each of `y`."""
    metrics = metrics_named(y)
    summary = opened(folder, filters, labels, *metrics)
    key, baseline = by or gains_key(summary, lines), names.of_first_baseline(summary)
    shown = slice_of(summary, key, "", lines, needing="nmse_gain")
    if shown.rows["nmse_gain"].isna().all():
        raise NothingToShowError(f"no design shares drops with {baseline or 'a baseline'}")
    quantities = {}
    for metric in metrics:
        shown, unit = with_drawn_gains(shown, metric), "%" if metric.is_relative else metric.unit
        quantities[f"{metric.name}_gain"] = f"Improvement in\n{metric.label}{unit and f' ({unit})'}"
    figure = _trends(shown, key, quantities, f"Improvement over {baseline}")
    title = ", ".join(filter(None, [f"Over {baseline}", shown.fixed]))
    figure.axes[0].title.set_text(style.plain(title))
    about = notes.on_improvements(summary, summary.selection.labels)
    figure.caption += f" {about} Positive is better."
    return figure


def gains_key(summary: Summary, lines: Keys = ()) -> str:
    """Return the key to plot improvements against: one that the baseline names, if swept."""
    named = [key for key in summary.selection.elsewhere if key in summary.swept_keys]
    return next((key for key in named if key not in lines), main_key(summary, lines) or "design")


def with_drawn_gains(shown: Slice, metric: Metric) -> Slice:
    """Return the slice with a relative improvement in per cent, and the baseline's at zero."""
    rows, columns = shown.rows.copy(), [f"{metric.name}_gain", f"{metric.name}_gain_ci"]
    rows[columns] *= 100 if metric.is_relative else 1
    rows.loc[rows.index == rows["baseline_id"], columns] = 0.0
    return replace(shown, rows=rows)


def mean_power(
    folder: Source = "results", *, lines: Keys = (), labels: Labels = None, **filters: Any
) -> style.ColumnFigure:
    """Plot the paper's Fig. 2b: the mean power of a pilot symbol against τ."""
    shown = slice_of(opened(folder, filters, labels, _MEAN_POWER), "tau", "", lines)
    label = names.axis_label(_MEAN_POWER)
    figure = _trends(shown, "tau", {_MEAN_POWER.name: label}, "Mean power of a pilot symbol")
    figure.axes[0].set_ylim(0, 1.08 * shown.rows["pilot_power_mw"].max())
    return figure


def _trends(shown: Slice, key: str, quantities: dict[str, str], subject: str) -> style.ColumnFigure:
    """Plot columns against a key, in a panel for each column and each of the slice's panels.

    `quantities` maps each column to the label of its axis.
    """
    configs = shown.rows
    ticks = names.of_values(configs, key, shown.summary.selection.labels, names.value_name)
    values = list(ticks)
    is_quantity = key != "seed" and all(map(_is_number, values))
    places = {value: value if is_quantity else n for n, value in enumerate(values)}
    # Names have no order, so they get no line, and designs stand side by side.
    moved = list(configs["line"][configs[key].notna()].unique())
    shifts = {} if is_quantity else dict(zip(moved, _side_by_side(len(moved)), strict=True))
    contents = list(product(shown.panels, quantities))
    with style.panels(len(contents), shown.legend) as (figure, axes):
        for panel, ((title, rows), column) in zip(axes, contents, strict=True):
            for line, group in rows.groupby("line", sort=False):
                x = group[key].map(places) + shifts.get(line, 0)
                _draw(panel, group.assign(x=x), column, is_quantity)
            label = quantities[column]
            is_long = len(contents) > 1 and len(label) > _LABEL_CHARACTERS and "\n" not in label
            panel.set_ylabel(label.replace(" (", "\n(") if is_long else label)
            if column == next(iter(quantities)):
                panel.set_title(style.plain(title))
            if column == "nmse" and rows[column].max() > 30 * rows[column].min() > 0:
                style.log_scale(panel, "y")
            elif column in METRICS and panel.get_ylim()[0] < 0:
                panel.set_ylim(bottom=0)
                for drawn in panel.lines:  # so that a marker at zero stays whole
                    drawn.set(clip_on=False, in_layout=False)
        axes[-1].set_xlabel(style.axis_label(key))
        if is_quantity:
            _number_axis(axes[-1], np.array(sorted(values), dtype=float))
        else:
            _name_axis(axes[-1], list(ticks.values()))
    shown.describe(figure, f"{subject} against {names.quantity(key)}", _INTERVALS)
    return figure


def _draw(panel: Axes, group: pd.DataFrame, column: str, connect: bool) -> None:
    """Draw one line's means and intervals, at the positions in the column `x`."""
    group = group.sort_values("x")
    look, means, widths = group["look"].iloc[0], group[column], group[f"{column}_ci"].fillna(0)
    below = np.minimum(widths, means) if column in METRICS else widths  # no score is negative
    if group["x"].isna().all():  # the key is another design's, and does not move this one
        low, high = (means - below).iloc[0], (means + widths).iloc[0]
        panel.axhline(means.iloc[0], 0.02, 0.98, zorder=1.5, **look)
        ends = panel.get_yaxis_transform()  # bars, as EPS has no translucent bands
        panel.vlines([0.02, 0.98], low, high, look["color"], linewidth=0.6, transform=ends)
    else:
        look = look if connect else look | {"linestyle": ""}
        panel.errorbar(group["x"], means, [below, widths], capsize=1.5, elinewidth=0.6, **look)


def _side_by_side(count: int) -> Real:
    """Return the offsets that set this many markers side by side at one tick."""
    return 0.6 * ((np.arange(count) + 0.5) / count - 0.5)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _number_axis(panel: Axes, values: Real) -> None:
    """Choose the ticks for swept numbers, on a logarithmic axis if their gaps differ widely."""
    gaps = np.diff(values)
    if len(values) > 2 and values[0] > 0 and gaps.max() > 8 * gaps.min():
        style.log_scale(panel, "x")
    elif len(values) == 1 or (len(values) <= _MOST_TICKS and gaps.min() > gaps.sum() / 12):
        panel.set_xticks(values, [f"{value:g}" for value in values])
    else:
        panel.xaxis.set_major_locator(MaxNLocator(integer=bool((values % 1 == 0).all())))


def _name_axis(panel: Axes, labels: list[str]) -> None:
    """Label the ticks with names, which are thinned out, shortened or slanted to fit."""
    every = math.ceil(len(labels) / (2 * _MOST_TICKS))
    # The end of a long name, such as a path, is what tells it from the others.
    short = [style.plain(name if len(name) <= 24 else "…" + name[-23:]) for name in labels[::every]]
    crowded = len(short) * max(map(len, short)) > 50
    slant = {"rotation": 30, "ha": "right"} if crowded else {}
    panel.set_xticks(range(0, len(labels), every), short, **slant)  # type: ignore[arg-type]
    panel.set_xlim(-0.5, len(labels) - 0.5)
