"""The part of a sweep that one figure shows.

A figure shows the keys of its axis, its panels and its lines. A key that follows from those goes
along with them. Every other key is fixed at one value, which the title names.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pipeline.analysis import captions, names, points
from pipeline.analysis.points import CHOICES, PROCESSING, SCENARIO
from pipeline.analysis.results import as_list
from pipeline.analysis.summary import Summary
from pipeline.plots import style
from pipeline.study.keys import RULES

Keys = str | Sequence[str]  # one name, or several

_PAPER_LENGTHS = [6, 10, 16]
_MOST_PANELS, _MOST_VARIANTS = 4, 6
_MOST_NAMED = 3  # further settings in a legend or a caption
_MOST_LINES, _MOST_LINES_OF_ONE_DESIGN = 6, 12


@dataclass(frozen=True)
class Slice:
    """Rows of a summary that differ only in their design and in the keys that a figure shows."""

    summary: Summary
    rows: pd.DataFrame  # with their design's `name`, and their `line` and `look`
    by: str = ""  # the key of the panels
    fixed: str = ""  # the other swept settings, and their values
    clauses: tuple[str, ...] = ()  # for the caption, such as what was left out
    following: tuple[str, ...] = ()  # the keys that go along

    @property
    def legend(self) -> style.Legend:
        """The legend, in which † marks the lines that meet only the looser power limit."""
        marked = set(captions.under_looser_limit(self.rows)["line"])
        if marked == set(self.rows["line"]):  # a mark on every line tells none apart
            marked = set()
        labels = (f"{line} †" if line in marked else line for line in self.rows["line"])
        where = "cellular points" if points.is_cell_free(self.rows).any() else "points"
        title = f"† exceeds the spectral power limit at some or all {where}"
        return style.Legend(dict(zip(labels, self.rows["look"], strict=True)), title * bool(marked))

    @property
    def panels(self) -> list[tuple[str, pd.DataFrame]]:
        """Each panel's title and rows. A row that does not read the key stands in every panel."""
        if not self.by:
            return [(self.fixed, self.rows)]
        column, renamed = self.rows[self.by], self.summary.selection.labels
        return [
            (
                ", ".join(filter(None, [name, self.fixed])),
                self.rows[column.isna() | (column == value)],
            )
            for value, name in names.of_values(self.rows, self.by, renamed).items()
        ]

    def narrowed(self, kept: "pd.Series[bool]", clause: str) -> Self:
        """Return the slice with these rows only, and with a further clause for its caption."""
        return replace(self, rows=self.rows[kept], clauses=(*self.clauses, clause))

    def thinned(self, column: "pd.Series[Any]", what: str, most: int = _MOST_PANELS) -> Self:
        """Keep a few evenly spaced values of a column, and the rows that have none."""
        values = column.dropna().unique().tolist()
        if len(values) <= most:
            return self
        values = sorted(values) if pd.api.types.is_numeric_dtype(column) else values
        kept = [values[round(place)] for place in np.linspace(0, len(values) - 1, most)]
        if column.name == "tau" and set(_PAPER_LENGTHS) <= set(values):
            kept = _PAPER_LENGTHS
        clause = f"only {len(kept)} of the {len(values)} {what} are shown"
        return self.narrowed(column.isin(kept) | column.isna(), clause)

    def describe(self, figure: style.ColumnFigure, subject: str, more: str = "") -> None:
        """Give a figure its captions. `more` ends the full one."""
        subject += f" ({self.fixed})" if self.fixed else ""
        figure.brief, full = captions.caption(self.summary, self.rows, subject, self.clauses)
        figure.caption = f"{full} {more}".strip()


def slice_of(
    summary: Summary, axis: str = "", by: str = "", lines: Keys = (), needing: str = "drops"
) -> Slice:
    """Return the fullest slice whose points differ only in the keys of the axis, panels and lines.

    Among equally full slices, the one nearest to the defaults is chosen. A slice with no value in
    the column `needing` is chosen last.
    """
    lines = list(dict.fromkeys(map(str, as_list(lines or ()))))
    shown = [key for key in (axis, by, *(key for key in lines if key != "design")) if key]
    summary.check_keys(shown)
    leading = summary.leading_keys(shown)
    if axis in PROCESSING or by in PROCESSING:  # receivers are compared in one scenario
        leading += SCENARIO
    others = [key for key in summary.keys if key not in shown]
    fixed, renamed = [key for key in others if key in leading], summary.selection.labels
    rows = summary.rows.assign(name=names.of_designs(summary.rows, renamed, [axis, by]))
    rows = _fullest(rows, fixed, shown, needing)
    title = [names.of_point(summary, dict(rows.bfill().iloc[0]), renamed, fixed)]
    following = points.varying(rows, (key for key in others if key not in fixed))
    clauses = []
    if following:
        few = names.listed(map(names.quantity, following), "and")
        many = f"{len(following)} other settings"
        clauses.append(
            f"the points also differ in {few if len(following) <= _MOST_NAMED else many}"
        )
    lines = [key for key in lines if not points.owner(key)]  # a design's name has its own keys
    # The legend also names what goes along with the lines, as a model's direction may.
    along = [key for key in following if points.settles(rows, lines, key)]
    lines += along if len(along) <= _MOST_NAMED else [key for key in along if key in CHOICES]
    if set(lines) - {"design"} and rows["name"].nunique() == 1:
        title.append(rows["name"].iloc[0])
    found = Slice(summary, rows, by, ", ".join(filter(None, title)), (*clauses,), (*following,))
    if by:
        found = found.thinned(rows[by], f"values of {names.quantity(by)}")
    for design in rows["design"].unique():
        means = rows[rows["design"] == design].groupby("name")["se"].mean()
        if len(worst := means.index.difference(means.nlargest(_MOST_VARIANTS).index)):
            clause = f"only {_MOST_VARIANTS} of the {len(means)} variants of "
            clause += f"{renamed.get(design, design)} are shown, those with the highest mean SE"
            found = found.narrowed(~found.rows["name"].isin(worst), clause)
    return replace(found, rows=_with_lines(summary, found.rows, lines))


def _fullest(rows: pd.DataFrame, fixed: list[str], shown: list[str], needing: str) -> pd.DataFrame:
    """Return the rows at one value of each `fixed` key."""
    typical = {}  # the key's default if it was run, and else its middle value
    for key in fixed:
        values = rows[key].dropna().unique().tolist() or [np.nan]
        has_default = key in RULES and RULES[key].default in values
        typical[key] = RULES[key].default if has_default else values[(len(values) - 1) // 2]
    # A point that does not read a key belongs beside those that have its typical value.
    filled = rows[fixed].fillna({key: typical[key] for key in fixed if key not in ("N", "K")})
    numbers, nearness = (
        points.group_numbers(filled),
        (rows[fixed] == pd.Series(typical)).sum(axis=1),
    )
    groups = rows.groupby(numbers)
    merits: list[Any] = [
        groups[needing].count() > 0,
        *(groups[key].nunique() for key in shown),
        groups.size(),
    ]
    ranked = list(zip(*merits, nearness.groupby(numbers).first(), strict=True))
    return rows[numbers == ranked.index(max(ranked))]


def _with_lines(summary: Summary, rows: pd.DataFrame, lines: list[str]) -> pd.DataFrame:
    """Give each row its line's name and look. A lone design's name is left to the title."""
    keys, renamed = [key for key in lines if key != "design"], summary.selection.labels
    is_lone, labels = bool(keys) and rows["name"].nunique() == 1, []
    for row in rows.to_dict("records"):
        values = [names.setting(key, row, renamed) for key in keys if pd.notna(row[key])]
        labels.append(", ".join(values if is_lone and values else [row["name"], *values]))
    rows = rows.assign(line=labels)
    firsts, order = rows.drop_duplicates("line"), lines if "design" in lines else ["design", *lines]
    looks = style.looks(summary.results.configs["design"], firsts, keys if is_lone else order)
    return rows.assign(look=rows["line"].map(dict(zip(firsts["line"], looks, strict=True))))


def main_key(summary: Summary, lines: Keys = ()) -> str:
    """Return the first swept key that is not in `lines`, or else τ, or no text."""
    keys = (key for key in [*summary.swept_keys, "tau"] if key not in as_list(lines))
    return next(keys, "")


def in_panels(summary: Summary, by: str, lines: Keys) -> Slice:
    """Return the slice with a panel for each value of `by`, or else of the main key."""
    return slice_of(summary, "", by or main_key(summary, lines), lines)


def usual_lines(summary: Summary) -> list[str]:
    """Return the swept choices of processing that fit into one panel beside the designs."""
    rows, lines = summary.rows.assign(name=names.of_designs(summary.rows)), list[str]()
    most = _MOST_LINES if rows["name"].nunique() > 1 else _MOST_LINES_OF_ONE_DESIGN
    for key in points.varying(rows, (key for key in PROCESSING if key in summary.swept_keys)):
        if points.group_numbers(rows[["name", *lines, key]]).nunique() <= most:
            lines.append(key)
    return lines


@contextmanager
def panels_of(
    shown: Slice, x_label: str, y_label: str, share_x: bool = True
) -> Iterator[tuple[style.ColumnFigure, list[tuple[Axes, pd.DataFrame]]]]:
    """Yield a figure with the slice's panels, and each panel's rows."""
    titles, groups = zip(*shown.panels, strict=True)
    with style.panels(len(groups), shown.legend, share_x=share_x) as (figure, axes):
        for panel, title in zip(axes, titles, strict=True):
            panel.set(title=style.plain(title), ylabel=y_label)
        axes[-1].set_xlabel(x_label)
        yield figure, list(zip(axes, groups, strict=True))
