"""Means against a swept key, with their 95% intervals."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pilotcore.arrays import Real
from pipeline.analysis import wording
from pipeline.analysis.intervals import mean_interval
from pipeline.analysis.results import Location
from pipeline.analysis.terms import SCORES
from pipeline.plots import style
from pipeline.plots.view import (
    Keys,
    Labels,
    NothingToPlotError,
    Slice,
    View,
    value_names,
    with_few_values,
)

_MOST_TICKS = 8
_INTERVALS = (
    "Bars are 95% confidence intervals over the drops, and may be smaller than the markers."
)
_IMPROVEMENT_LABELS = {
    "nmse": "Improvement in\nmean NMSE (%)",
    "se": "Improvement in\nmean SE (%)",
    "se_p5": "Improvement in\n95%-likely SE (bit/s/Hz)",
    "se_weakest": "Improvement in the\nweakest SE (bit/s/Hz)",
}


def against(
    key: str,
    folder: Location | View = "results",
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
    scores = wording.score_names(y)
    shown = View.of(folder, filters, labels).along(key, lines, by)
    if by:
        shown = with_few_values(shown, by)
    quantities = {}
    for score in scores:
        if score == "nmse" and db:
            nmse, width = shown.configs["nmse"], shown.configs["nmse_ci"]
            in_db = {"db": 10 * np.log10(nmse), "db_ci": 10 / np.log(10) * width / nmse}
            shown = replace(shown, configs=shown.configs.assign(**in_db))
            quantities["db"] = "Mean NMSE (dB)"
        else:
            quantities[score] = style.axis_label(score)
    names = wording.capital(wording.listed((wording.term(score).name for score in scores), "and"))
    return _trends(shown, quantities, f"{names} against {wording.quantity(key)}", by)


def gains(
    folder: Location | View = "results",
    *,
    y: Keys = ("nmse", "se"),
    by: str = "",
    lines: Keys = (),
    labels: Labels = None,
    **filters: Any,
) -> style.ColumnFigure:
    """Plot the improvements over the baseline against τ or `by`, in a panel for each of `y`."""
    scores = wording.score_names(y, among=_IMPROVEMENT_LABELS)
    view = View.of(folder, filters, labels)
    shown = view.along(by or view.improvement_key(lines) or "design", lines, needing="nmse_gain")
    if shown.configs[["nmse_gain", "se_gain"]].isna().all(axis=None):
        raise NothingToPlotError(f"no design shares drops with {view.baseline or 'a baseline'}")
    quantities = {f"{score}_gain": _IMPROVEMENT_LABELS[score] for score in scores}
    subject = f"Improvement over {view.baseline_name} against {wording.quantity(shown.key)}"
    figure = _trends(shown.with_drawn_improvements(), quantities, subject)
    title = ", ".join(filter(None, [f"Over {view.baseline_name}", shown.fixed]))
    figure.axes[0].title.set_text(style.plain(title))
    figure.caption += f" {view.about_improvements} Positive is better."
    return figure


def mean_power(
    folder: Location | View = "results", *, lines: Keys = (), labels: Labels = None, **filters: Any
) -> style.ColumnFigure:
    """Plot the paper's Fig. 2b: the mean power of a pilot symbol against τ."""
    view = View.of(folder, filters, labels)
    shown = view.along("tau", lines)
    configs, row_of = shown.configs, shown.row_of
    per_drop: dict[Any, list[Real]] = defaultdict(list)
    for config_id, values in view.results.group_means("pilot_power_mw", ["drop"], row_of):
        per_drop[row_of[config_id]].append(values)
    power = np.array([mean_interval(np.hstack(per_drop[row])) for row in configs.index])
    shown = replace(shown, configs=configs.assign(power=power[:, 0], power_ci=power[:, 1]))
    subject = "Mean power of a pilot symbol against the pilot length"
    figure = _trends(shown, {"power": "Mean power of a symbol (mW)"}, subject)
    figure.axes[0].set_ylim(0, 1.08 * configs["pilot_power_mw"].max())
    return figure


def _trends(
    shown: Slice, quantities: dict[str, str], subject: str, by: str = ""
) -> style.ColumnFigure:
    """Plot columns against the slice's key, in a panel for each column and each value of `by`.

    `quantities` maps each column to the label of its axis.
    """
    configs, key = shown.configs, shown.key
    names = value_names(configs, key, wording.value_name)
    values = list(names)
    is_quantity = key != "seed" and all(map(_is_number, values))
    places = {value: value if is_quantity else n for n, value in enumerate(values)}
    # Names have no order, so they get no line, and designs stand side by side.
    moved = list(configs["line"][configs[key].notna()].unique())
    shifts = {} if is_quantity else dict(zip(moved, _side_by_side(len(moved)), strict=True))
    contents = list(product(shown.panels(by), quantities))
    with style.panels(len(contents), shown.legend) as (figure, axes):
        for panel, ((title, rows), column) in zip(axes, contents, strict=True):
            for line, group in rows.groupby("line", sort=False):
                x = group[key].map(places) + shifts.get(line, 0)
                _draw(panel, group.assign(x=x), column, is_quantity)
            panel.set_ylabel(quantities[column])
            if column == next(iter(quantities)):
                panel.set_title(style.plain(title))
            if column == "nmse" and rows[column].max() > 30 * rows[column].min() > 0:
                style.log_scale(panel, "y")
            elif column in SCORES and panel.get_ylim()[0] < 0:
                panel.set_ylim(bottom=0)
                for drawn in panel.lines:  # so that a marker at zero stays whole
                    drawn.set(clip_on=False, in_layout=False)
        axes[-1].set_xlabel(style.axis_label(key))
        if is_quantity:
            _number_axis(axes[-1], np.array(sorted(values), dtype=float))
        else:
            _name_axis(axes[-1], [shown.view.renamed.get(*pair) for pair in names.items()])
    figure.brief, figure.caption = shown.brief(subject), f"{shown.caption(subject)} {_INTERVALS}"
    return figure


def _draw(panel: Axes, group: pd.DataFrame, column: str, connect: bool) -> None:
    """Draw one line's means and intervals, at the positions in the column `x`."""
    group = group.sort_values("x")
    look, means, widths = group["look"].iloc[0], group[column], group[f"{column}_ci"].fillna(0)
    below = np.minimum(widths, means) if column in SCORES else widths  # no score is negative
    if group["x"].isna().all():  # the key is another design's, and does not move this one
        low, high = (means - below).iloc[0], (means + widths).iloc[0]
        panel.axhline(means.iloc[0], 0.02, 0.98, zorder=1.5, **look)
        panel.axhspan(low, high, color=look["color"], alpha=0.12, linewidth=0)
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


def _name_axis(panel: Axes, names: list[str]) -> None:
    """Label the ticks with names, which are thinned out, shortened or slanted to fit."""
    every = math.ceil(len(names) / (2 * _MOST_TICKS))
    # The end of a long name, such as a path, is what tells it from the others.
    short = [style.plain(name if len(name) <= 24 else "…" + name[-23:]) for name in names[::every]]
    crowded = len(short) * max(map(len, short)) > 50
    slant = {"rotation": 30, "ha": "right"} if crowded else {}
    panel.set_xticks(range(0, len(names), every), short, **slant)  # type: ignore[arg-type]
    panel.set_xlim(-0.5, len(names) - 0.5)
