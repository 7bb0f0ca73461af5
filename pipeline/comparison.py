"""The comparison table as text cells, for the terminal and the report alike."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import Any

import pandas as pd

from pipeline import labels

HEADER = ("design", "NMSE", "gain %", "SE", "gain %", "SE 5%", "limit")
LEGEND = (
    "± is a 95% interval over drops. Gains are over orthogonal on the same drops; positive is "
    "better. SE is in bit/s/Hz a user, and SE 5% is the 5th-percentile user's. No design under "
    "the named power limit can beat the bound."
)


@dataclass(frozen=True)
class Block:
    """One point's designs, beside one baseline."""

    point: str  # the settings that tell it from the others
    drops: int
    rows: list[tuple[str, ...]]  # cells under HEADER
    bounds: list[tuple[str, ...]]
    notes: list[str]

    @property
    def title(self) -> str:
        count = f"{self.drops:,} drop{'s' * (self.drops != 1)}"
        return f"{self.point} ({count})"


def blocks(summary: pd.DataFrame) -> Iterator[Block]:
    keys = list(dict.fromkeys(["tau", *labels.point_keys(summary)]))
    named = summary.assign(label=labels.design_labels(summary), point=labels.point_numbers(summary))
    # The summary is in reading order, so a block's rows follow each other.
    rows_of_summary = named.fillna({"baseline_id": ""}).to_dict("records")
    for _, group in groupby(rows_of_summary, itemgetter("point", "baseline_id")):
        records = list(group)
        drops = max(row["drops"] for row in records)
        notes = [
            f"{row['label']}: {row['drops']:,} stored, {row['missing']:,} missing"
            if row["missing"]
            else f"{row['label']}: only {row['drops']:,} of these drops"
            for row in records
            if row["missing"] or row["drops"] != drops
        ]
        rows = [_design_cells(row) for row in records]
        yield Block(labels.describe(records[0], keys), drops, rows, _bound_cells(records), notes)


def se_cell(row: dict[Any, Any]) -> str:
    return _with_interval(row["se"], row["se_ci"], ".2f")


def gain_cell(row: dict[Any, Any], score: str) -> str:
    """In per cent. `score` is `nmse` or `se`."""
    return _with_interval(100 * row[f"{score}_gain"], 100 * row[f"{score}_gain_ci"], "+z.1f")


def _with_interval(value: float, half_width: float, style: str) -> str:
    if math.isnan(value):
        return ""
    interval = "" if math.isnan(half_width) else f" ±{half_width:{style.lstrip('+')}}"
    return f"{value:{style}}{interval}"


def _nmse(value: float, half_width: float = math.nan) -> str:
    """With two digits or more, however small."""
    if not 0 < value < 0.001:
        return _with_interval(value, half_width, ".3f" if value >= 0.1 else ".4f")
    return f"{value:.1e}" + ("" if math.isnan(half_width) else f" ±{half_width:.0e}")


def _design_cells(row: dict[Any, Any]) -> tuple[str, ...]:
    return (
        row["label"],
        _nmse(row["nmse"], row["nmse_ci"]),
        gain_cell(row, "nmse"),
        se_cell(row),
        gain_cell(row, "se"),
        "<0.001" if 0 < row["se_p5"] < 0.001 else _with_interval(row["se_p5"], math.nan, ".3f"),
        row["constraint"] if row["drops"] else "",
    )


def _bound_cells(records: list[dict[Any, Any]]) -> list[tuple[str, ...]]:
    """A row for each power limit in use, from the design with the most drops under it."""
    stored = sorted((row for row in records if row["drops"]), key=lambda row: row["drops"])
    # For τ ≥ N the two limits have the same bound.
    by_limit = {row["constraint"] if row["tau"] < row["N"] else "either": row for row in stored}
    return [
        ("bound", _nmse(row["nmse_bound"]), "", f"{row['se_bound']:.2f}", "", "", limit)
        for limit, row in sorted(by_limit.items(), reverse=True)
    ]
