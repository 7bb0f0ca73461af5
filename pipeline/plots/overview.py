"""Every design under every model, as a table of colours."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pipeline.analysis import names
from pipeline.analysis.metrics import NMSE, SE, metric_named
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.analysis.summary import Summary
from pipeline.plots import style
from pipeline.plots.slices import Slice
from pipeline.plots.trends import with_drawn_gains

_MOST_MODELS = 12
_ROOMY_COLUMNS = 12  # with more, the numbers must be shorter and smaller
_ROW_CHARACTERS = 110  # that fit across the page, in the rows' names and above the columns


def overview(
    folder: Source = "results", *, y: str = "se", labels: Labels = None, **filters: Any
) -> style.ColumnFigure:
    """Plot one score as a table of models against designs, in a panel for each τ.

    A colour shows a design's rank in its row. The mean NMSE and SE are given as improvements over
    the baseline, if every row has the baseline.
    """
    metric = metric_named(y)
    summary = opened(folder, filters, labels, metric)
    summary.check_keys([])
    rows, selection = summary.rows, summary.selection
    models = [_model_name(summary, row) for row in rows.to_dict("records")]
    rows = rows.assign(name=names.of_designs(rows, selection.labels), model=models)
    shown = Slice(summary, rows, "tau").thinned(rows["tau"], f"values of {names.quantity('tau')}")
    shown = with_drawn_gains(shown.thinned(shown.rows["model"], "models", _MOST_MODELS), metric)
    column, subject = metric.name, names.axis_label(metric)
    number_format = f".{metric.decimals}f" if metric.decimals else "#.3g"
    is_over_design = list(selection.baseline) == ["design"]
    if metric in (NMSE, SE) and is_over_design and shown.rows[f"{column}_gain"].notna().all():
        column, number_format = f"{column}_gain", "+z.1f"
        subject = f"Improvement in {metric.label} over {names.of_first_baseline(summary)} (%)"
    models, designs = (list(shown.rows[key].unique()) for key in ("model", "name"))
    panels = shown.panels
    headers, slant, inches = _headers(designs, models)
    height = 0.3 + 0.19 * len(models) + inches / len(panels)
    with style.panels(len(panels), style.Legend({}), height, wide=True) as (figure, axes):
        for panel, (title, rows) in zip(axes, panels, strict=True):
            table = rows.pivot_table(column, "model", "name", "first").reindex(
                models, columns=designs
            )
            _draw_table(
                panel, table, number_format, metric.lower_is_better and column == metric.name
            )
            panel.set_ylabel(style.plain(title))
        axes[0].tick_params(labeltop=True)
        axes[0].set_xticks(range(len(designs)), headers, fontsize=7, **slant)
        figure.suptitle(style.plain(subject), fontsize=9)
        scale = figure.colorbar(axes[0].images[0], ax=axes, aspect=40, fraction=0.02, pad=0.015)
        scale.set_ticks([0, 1], labels=["last", "first"])
        scale.set_label("Rank in the row", labelpad=-10)
    subject += " under each model, darker where a design ranks higher in its row"
    shown.describe(figure, subject)
    return figure


def _headers(designs: list[str], models: list[str]) -> tuple[list[str], dict[str, Any], float]:
    """Return the columns' headings, their slant, and the further inches of height that they take.

    The headings are wrapped, or slanted if a word is too long for wrapping.
    """
    room = _ROW_CHARACTERS - min(max(map(len, models)), _ROW_CHARACTERS // 2)
    width = max(room // len(designs) - 1, 1)
    if max(len(word) for name in designs for word in name.split()) > width:
        slant = {"rotation": 30, "ha": "left", "rotation_mode": "anchor"}
        headers = [style.plain(name, _ROW_CHARACTERS) for name in designs]
        return headers, slant, 0.022 * max(map(len, designs))
    headers = [style.plain(name, width) for name in designs]
    return headers, {}, 0.11 * max(header.count("\n") for header in headers)


def _draw_table(
    panel: Axes, table: pd.DataFrame, number_format: str, lower_is_better: bool
) -> None:
    """Draw a table's numbers on the colours of their ranks. Numbers that print alike rank alike."""
    printed = table.map(lambda value: float(format(value, number_format)))
    ranks = printed.rank(axis=1, ascending=lower_is_better)
    is_best = ranks.eq(ranks.min(axis=1), axis=0).to_numpy()
    merits = 1 - (ranks.to_numpy() - 1) / max(len(table.columns) - 1, 1)
    panel.imshow(merits, "Blues", vmin=0, vmax=1, aspect="auto")
    is_crowded = len(table.columns) > _ROOMY_COLUMNS
    for row, column in np.argwhere(table.notna()):
        merit, text = merits[row, column], format(table.iloc[row, column], number_format)
        if is_crowded and number_format.startswith("+"):
            percent = table.iloc[row, column]
            text = format(percent, "z.1f" if abs(percent) < 10 else ".0f")
        weight = "bold" if is_best[row, column] else "normal"
        panel.text(
            column,
            row,
            text.replace("-", "\N{MINUS SIGN}"),
            color="white" if merit > 0.6 else "black",
            weight=weight,
            fontsize=6 if is_crowded else None,
            ha="center",
            va="center",
        )
    panel.set_yticks(range(len(table)), map(style.plain, table.index))
    panel.tick_params(length=0, labelbottom=False)
    panel.grid(False)


def _model_name(summary: Summary, row: names.Row) -> str:
    """Name a row by its receiver, the choices that are not the defaults, and other swept keys."""
    keys = (key for key in summary.swept_keys if not names.is_default_choice(key, row))
    named = ["receiver", *(key for key in keys if key not in ("tau", "receiver"))]
    return names.of_point(summary, row, summary.selection.labels, named)
