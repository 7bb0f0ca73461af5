"""A table as CSV and as LaTeX. Users' text stays text in both."""

import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pipeline.analysis.comparison import Best
from pipeline.analysis.names import SYMBOL
from pipeline.messages import printable

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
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
}
_FORMULAS = {
    "±": r"\pm",
    "∓": r"\mp",
    "°": r"^\circ",
    "·": r"\cdot",
    "÷": r"\div",
    "√": r"\surd",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "≡": r"\equiv",
    "∝": r"\propto",
    "≪": r"\ll",
    "≫": r"\gg",
    "∈": r"\in",
    "∞": r"\infty",
    "∑": r"\sum",
    "∏": r"\prod",
    "→": r"\to",
    "←": r"\gets",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "‖": r"\|",
    "∂": r"\partial",
    "∇": r"\nabla",
    "½": r"\frac12",
    "¼": r"\frac14",
    "¾": r"\frac34",
    "Γ": r"\Gamma",
    "Δ": r"\Delta",
    "Θ": r"\Theta",
    "Λ": r"\Lambda",
    "Ξ": r"\Xi",
    "Π": r"\Pi",
    "Σ": r"\Sigma",
    "Φ": r"\Phi",
    "Ψ": r"\Psi",
    "Ω": r"\Omega",
    "ϕ": r"\phi",
    "ϵ": r"\epsilon",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{MICRO SIGN}": r"\mu",
    "\N{SCRIPT SMALL L}": r"\ell",
    "\N{TILDE OPERATOR}": r"\sim",
    "\N{PRIME}": "'",
    **{sign: f"^{digit}" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"_{digit}" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}
_LATEX |= {sign: f"${formula}$" for sign, formula in _FORMULAS.items()}
# What pdfLaTeX reads with no package, once a letter is split from its accent.
_READABLE = re.compile(
    r"[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]"
    r"|[ -~ßæÆœŒøØłŁ§†‡…“”—\u2013\u2018\u2019]"
)
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(ord("α") + n): f"$\\{name}$" for n, name in enumerate(_GREEK.split()) if name != "-"}
# What fits an IEEE page in the 8 points of its tables. A gap between columns takes 3 characters.
_COLUMN_CHARACTERS, _PAGE_CHARACTERS, _GAP, _PAGE_LINES = 60, 125, 3, 60
_MOST_COLUMNS = 7  # beside the first
_UNBROKEN = 20  # a column of no more characters is never wrapped


@dataclass(frozen=True)
class Table:
    """A table of the report, before it is written as HTML, CSV or LaTeX."""

    caption: str  # in full
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]  # shown as text. A row of one cell is a heading across the table
    numbers: pd.DataFrame | None = None  # unrounded, for the CSV, if the cells are rounded
    brief: str = ""  # the caption's start, if the rest states the model


def as_csv(table: Table) -> bytes:
    """Return a table as CSV, with unrounded numbers where it has them."""
    frame = table.numbers
    if frame is None:
        frame = pd.DataFrame(table.rows, columns=list(table.header)).map(str)
    text = (
        frame.astype(object)
        .map(_as_spreadsheet_text)
        .rename(columns=_as_spreadsheet_text)
        .to_csv(index=False)
    )
    return text.encode("utf-8-sig", "backslashreplace")  # the mark tells Excel the encoding


def _as_spreadsheet_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or re.fullmatch(r"-[\d.]+", cell):
        return cell
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def as_latex(table: Table) -> str:
    """Return a table as a LaTeX `tabular` that needs no package, or as one for each page."""
    count = len(table.header)
    if count > 1 + _MOST_COLUMNS:  # those that do not fit go on in a further tabular
        cuts = (range(first, first + _MOST_COLUMNS) for first in range(1, count, _MOST_COLUMNS))
        parts = (
            [[row[0], *row[cut.start : cut.stop]] for row in (table.header, *table.rows)]
            for cut in cuts
        )
        return "\n".join(as_latex(Table(table.caption, header, rows)) for header, *rows in parts)
    full_rows = [row for row in (table.header, *table.rows) if len(row) == count]
    natural = [max(len(str(row[column])) for row in full_rows) for column in range(count)]
    widths = _fitted_widths(natural)
    total = sum(widths) + _GAP * count
    # Where a column is wrapped, the table spans the page.
    columns = "".join(
        "l" if width == full else _wrapped_column(width)
        for width, full in zip(widths, natural, strict=True)
    )

    def line(row: Sequence[Any]) -> str:
        if len(row) == count:
            return " & ".join(map(_escaped, row)) + r" \\"
        across = "l" if len(row[0]) <= total else _wrapped_column(total - _GAP)
        return rf"\multicolumn{{{count}}}{{{across}}}{{\textit{{{_escaped(row[0])}}}}} \\"

    kind = "table" if total <= _COLUMN_CHARACTERS else "table*"
    lines = [f"% {printable(table.caption)}", f"% Put each tabular in its own {kind} environment."]
    for page in _pages(table.rows, widths):
        lines += [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(table.header), r"\hline"]
        lines += [*map(line, page), r"\hline", r"\end{tabular}", ""]
    _warn_of_unreadable("".join(lines[2:]))
    return "\n".join(lines)


def _wrapped_column(characters: int) -> str:
    """Return the specifier of a LaTeX column that wraps at this width."""
    return rf"p{{{characters / _PAGE_CHARACTERS:.2f}\textwidth}}"


def _warn_of_unreadable(latex: str) -> None:
    """Warn of the characters that pdfLaTeX cannot set without a package."""
    signs = dict.fromkeys(latex)
    unreadable = [
        sign for sign in signs if not _READABLE.fullmatch(unicodedata.normalize("NFD", sign))
    ]
    if unreadable:
        warnings.warn(
            f"pdfLaTeX cannot set {' '.join(unreadable)} without a package: give a label "
            "without them, or compile with XeLaTeX and a font that has them",
            UnicodeWarning,
            stacklevel=1,
        )


def _fitted_widths(natural: list[int]) -> list[int]:
    """Return the columns' widths in characters, with the widest narrowed until all fit the page."""
    most = max(natural)
    while most > _UNBROKEN and sum(min(width, most) + _GAP for width in natural) > _PAGE_CHARACTERS:
        most -= 1
    return [min(width, most) for width in natural]


def _pages(rows: Sequence[Sequence[Any]], widths: list[int]) -> list[list[Sequence[Any]]]:
    """Split rows into pages. A page that starts within a block repeats the block's heading."""
    pages: list[list[Sequence[Any]]] = [[]]
    heading: list[Sequence[Any]] = []
    used = 0
    for row in rows:
        is_heading = len(row) < len(widths)
        height = 1
        if not is_heading:
            height = max(
                math.ceil(len(str(cell)) / max(width, 1))
                for cell, width in zip(row, widths, strict=True)
            )
        if used + height + is_heading > _PAGE_LINES and pages[-1]:
            pages.append([] if is_heading else list(heading))
            used = 0
        heading = [row] if is_heading else heading
        pages[-1].append(row)
        used += height
    return pages


def _escaped(cell: Any) -> str:
    """Return a cell as LaTeX in which the user's text stays text. A `Best` cell is bold."""
    safe = "".join(_LATEX.get(sign, sign) for sign in printable(str(cell)))
    safe = re.sub(r"(?<!\S)-(?=\d)", "$-$", re.sub("-(?=-)", "-{}", SYMBOL.sub(r"$\1$", safe)))
    if any(len(word) > _UNBROKEN for word in str(cell).split()):  # such as a path
        safe = re.sub(r"[/,](?! )", r"\g<0>\\allowbreak{}", safe)
    return rf"\textbf{{{safe}}}" if isinstance(cell, Best) else safe
