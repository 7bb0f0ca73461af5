"""The table that a run prints, as text cells, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import pandas as pd

from pilotcore.designs import BASELINE
from pipeline.analysis import names, notes
from pipeline.analysis.metrics import LIKELY, NMSE, SE, Metric
from pipeline.analysis.summary import Summary

HEADER = ("design", "NMSE", "gain %", "SE", "gain %", "SE 5%", "unserved", "limit")


class Best(str):
    """A cell that is the best of its kind."""

    __slots__ = ()


class Block(NamedTuple):
    """The rows of one point's designs that are compared with the same baseline."""

    title: str
    rows: list[tuple[str, ...]]  # under HEADER: the designs, and then the bounds
    notes: list[str]  # on the designs that lack some of its drops, or have others


def with_interval(value: float, half_width: float, style: str) -> str:
    """Format a value in this `style`, with `±` and its half-width if that is known."""
    if math.isnan(value):
        return ""
    of_width = ".0e" if style.endswith("e") else style.lstrip("+")
    return f"{value:{style}}" + ("" if math.isnan(half_width) else f" ±{half_width:{of_width}}")


def style_by_size(value: float) -> str:
    """Return a format that shows two digits of a value or more, however small it is."""
    size = abs(value)
    return ".1e" if 0 < size < 0.001 else ".4f" if size < 0.1 else ".3f" if size < 10 else ".1f"


def _column_style(metric: Metric, half_widths: Iterable[float]) -> str:
    """Return the format of a metric's column, or no text if each value has its own."""
    is_narrow = metric.decimals == 2 and any(0 < width < 0.005 for width in half_widths)
    return "" if metric.decimals is None else f".{metric.decimals + is_narrow}f"


def column(metric: Metric, rows: list[names.Row], with_widths: bool = True) -> list[str]:
    """Format a metric of these rows. Of several, all that print as the best one does are `Best`."""
    pairs = [(row[metric.name], row[f"{metric.name}_ci"]) for row in rows]
    style = _column_style(metric, (width for _, width in pairs))
    values = [with_interval(value, math.nan, style or style_by_size(value)) for value, _ in pairs]
    known = [
        (metric.sign * value, text) for (value, _), text in zip(pairs, values, strict=True) if text
    ]
    best = max(known)[1] if known and len(rows) > 1 else None
    cells = [with_interval(*pair, style or style_by_size(pair[0])) for pair in pairs]
    shown = zip(cells if with_widths else values, values, strict=True)
    return [Best(cell) if value == best else cell for cell, value in shown]


def gain_cell(metric: Metric, row: names.Row) -> str:
    return gain_text(metric, row[f"{metric.name}_gain"], row[f"{metric.name}_gain_ci"])


def gain_text(metric: Metric, gain: float, half_width: float) -> str:
    """Format an improvement with its interval, in per cent if it is relative."""
    if metric.is_relative:
        return with_interval(100 * gain, 100 * half_width, "+z.1f")
    return with_interval(gain, half_width, "+z.3f")


def blocks(summary: Summary, renamed: names.Renamed) -> Iterator[Block]:
    """Yield the table's blocks in reading order."""
    table = summary.lines
    ids = pd.concat([table["config_id"], table["baseline_id"]]).dropna().unique()
    of_baselines = names.of_designs(summary.results.configs.loc[ids], renamed)
    table = table.assign(name=names.of_designs(table, renamed), block=summary.blocks)
    for _, at_point in groupby(table.to_dict("records"), itemgetter("point")):
        groups: list[list[names.Row]] = [[*it] for _, it in groupby(at_point, itemgetter("block"))]
        fullest = max((row for rows in groups for row in rows), key=itemgetter("drops"))
        for rows in groups:
            drops, seeds = (max(row.get(key, 1) for row in rows) for key in ("drops", "seeds"))
            facts = [f"{drops:,} drop{'s' * (drops != 1)}", f"{seeds:,} seeds" * (seeds > 1)]
            facts += _remarks(summary, rows, of_baselines, groups)
            title = (
                f"{names.of_point(summary, rows[0], renamed)} ({', '.join(filter(None, facts))})"
            )
            lacking = [note for row in rows for note in _on_drops(summary, row, fullest, drops)]
            yield Block(title, [*_design_rows(rows), *_bound_rows(rows)], lacking)


def _remarks(
    summary: Summary, rows: list[names.Row], of_baselines: Any, groups: list[list[names.Row]]
) -> list[str]:
    """Name a block's baseline unless it is the usual one, and say if they are unpaired."""
    selection = summary.selection
    row = next((row for row in rows if pd.notna(row["baseline_id"])), None)
    if row is None:
        return ["no baseline"] if selection.baseline else []
    if not selection.elsewhere:
        is_usual = selection.baseline == {"design": BASELINE} and len(groups) == 1
        return [] if is_usual else [f"over {of_baselines[row['baseline_id']]}"]
    keys = notes.also_differing(summary, pd.DataFrame(rows)) if selection.dependent_keys else []
    ids = [
        it["baseline_id"] for each in groups for it in each if it["config_id"] == row["config_id"]
    ]
    keys += names.keys_between(summary, ids) if len(ids) > 1 else []
    over = names.typed(summary.results.configs.loc[row["baseline_id"]].to_dict(), keys)
    return [over and f"over {over}", "unpaired" * any(it["paired"] is False for it in rows)]


def _on_drops(summary: Summary, row: names.Row, fullest: names.Row, most: int) -> Iterator[str]:
    """Say if a row lacks some of its block's `most` drops, or has others than the `fullest` row."""
    name, stored, missing = row["name"], row["drops"], row["missing"]
    shared = len(summary.samples.shared([row["config_id"], fullest["config_id"]]))
    if missing:
        yield f"{name} is missing {missing:,} of its {stored + missing:,} drops."
    elif shared == stored != most:
        yield f"{name} was run on only {stored:,} of these drops."
    if shared < stored:
        yield f"{name} shares {shared:,} of its {stored:,} drops with {fullest['name']}."


def _design_rows(rows: list[names.Row]) -> Iterator[tuple[str, ...]]:
    """Format the designs' rows as cells under HEADER."""
    columns = column(NMSE, rows), column(SE, rows), column(LIKELY, rows, with_widths=False)
    for row, nmse, se, likely in zip(rows, *columns, strict=True):
        likely = type(likely)("<0.001") if 0 < row["se_p5"] < 0.001 else likely
        last = (f"{row['unserved']:.1%}", row["constraint"]) if row["drops"] else ("", "")
        yield row["name"], nmse, gain_cell(NMSE, row), se, gain_cell(SE, row), likely, *last


def _bound_rows(rows: list[names.Row]) -> Iterator[tuple[str, ...]]:
    """Format a row of bounds for each power limit in use, from its design with the most drops."""
    bounded = sorted((row for row in rows if pd.notna(row["nmse_bound"])), key=itemgetter("drops"))
    by_limit = {row["constraint"]: row for row in bounded}
    # With a pilot for each user of a cell, both limits give the same bounds.
    if any(row["tau"] >= (row["N"] or math.inf) for row in bounded):
        by_limit = {"either": bounded[-1]}
    for limit, row in sorted(by_limit.items(), reverse=True):
        nmse = with_interval(row["nmse_bound"], math.nan, style_by_size(row["nmse_bound"]))
        se = with_interval(
            row["se_bound"], math.nan, _column_style(SE, (it["se_ci"] for it in rows))
        )
        yield "bound", nmse, "", se, "", "", "", limit
