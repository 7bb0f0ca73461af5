"""A table as CSV and as LaTeX. Users' text stays text in both."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pipeline.messages import printable

_LATEX = {
    **{each: "\\" + each for each in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    # After a row's \\ these two would start its optional argument.
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
    "τ": r"$\tau$",
}
_PAGE_CHARACTERS = 100


@dataclass(frozen=True)
class Table:
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # shown as text. A row of one cell is a heading across the table
    numbers: pd.DataFrame | None = None  # unrounded, for the CSV, if the cells are rounded


def as_csv(table: Table) -> bytes:
    frame = table.numbers
    if frame is None:
        frame = pd.DataFrame(table.rows, columns=list(table.header)).map(str)
    text = frame.astype(object).map(_inert).rename(columns=_inert).to_csv(index=False)
    return text.encode("utf-8-sig", "backslashreplace")  # the mark tells Excel the encoding


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe keeps it text."""
    if not isinstance(cell, str) or re.fullmatch(r"-[\d.]+", cell):
        return cell
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def as_latex(table: Table) -> str:
    """A `tabular` to put inside one's own `table`. It needs no package."""
    count = len(table.header)
    full_rows = [row for row in (table.header, *table.rows) if len(row) == count]
    widths = [max(len(str(row[column])) for row in full_rows) for column in range(count)]
    too_wide = sum(widths) > _PAGE_CHARACTERS
    share = 0.6 / max(sum(width > 30 for width in widths), 1)
    wrapped = rf"p{{{share:.2f}\linewidth}}"
    columns = "".join(wrapped if too_wide and width > 30 else "l" for width in widths)

    def line(row: Sequence[str]) -> str:
        if len(row) < count:
            return rf"\multicolumn{{{count}}}{{l}}{{\textit{{{_escaped(row[0])}}}}} \\"
        return " & ".join(map(_escaped, row)) + r" \\"

    lines = [f"% {printable(table.caption)}", rf"\begin{{tabular}}{{{columns}}}", r"\hline"]
    lines += [line(table.header), r"\hline", *map(line, table.rows), r"\hline", r"\end{tabular}"]
    return "\n".join(lines) + "\n"


def _escaped(cell: Any) -> str:
    safe = "".join(_LATEX.get(each, each) for each in printable(str(cell)))
    return re.sub(r"^-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", safe))
