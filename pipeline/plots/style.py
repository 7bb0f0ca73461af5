"""How figures look: an IEEE column's width, and one colour and marker for each design."""

import io
import itertools
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal
from matplotlib.text import Text
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from pilotcore.designs import BUILT_IN
from pipeline.analysis import names
from pipeline.analysis.metrics import Metric
from pipeline.analysis.points import group_numbers
from pipeline.messages import printable

COLUMN_INCHES, PAGE_INCHES = 3.5, 7.16
_RC: Any = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],  # both come with matplotlib
    "font.size": 8,
    "mathtext.fontset": "stix",
    "pdf.fonttype": 42,  # IEEE refuses Type 3 fonts, which are the default
    "ps.fonttype": 42,
    "savefig.dpi": 300,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.88",
    "grid.linewidth": 0.4,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "lines.markeredgewidth": 0.7,
    "legend.frameon": False,
    "legend.title_fontsize": 7,
    "legend.handlelength": 3.4,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "legend.labelspacing": 0.25,
}

# Okabe and Ito's palette and Paul Tol's. The built-in designs take these in their order.
_BUILT_IN_LOOKS = (
    *(("#000000", "s"), ("#D55E00", "o"), ("#0072B2", "^"), ("#009E73", "D"), ("#E69F00", "v")),
    *(("#CC79A7", "p"), ("#999999", "x"), ("#56B4E9", "<"), ("#117733", "d"), ("#AA4499", "X")),
    *(("#CC6677", "H"), ("#997700", ">"), ("#6699CC", "8"), ("#661100", "P"), ("#004488", "h")),
)
_STAR_SIZE = 6.5  # a star is mostly empty space, and marks the user's first design
_CUSTOM_LOOKS = (
    *(("#EE3377", "*"), ("#88CCEE", "P"), ("#999933", "<"), ("#332288", ">"), ("#44AA99", "h")),
)
# After the usual four, dashes are lengths of ink and gap.
_PATTERNS = (
    *((2, 2), (9, 1.5), (4, 1, 1, 1, 1, 1), (1, 3), (7, 1, 3, 1), (4, 3.5), (2, 1, 1, 1)),
    *((11, 1, 1, 1), (1, 1, 1, 3), (3, 1, 3, 3), (6, 1, 1, 1, 1, 1, 1, 1)),
)
_DASHES = ("-", "--", ":", "-.", *((0, pattern) for pattern in _PATTERNS))
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_LEGEND_COLUMNS = {3: 12, 2: 27, 1: math.inf}  # the longest label that each count has room for


class ColumnFigure(Figure):
    """A figure that keeps its fonts wherever it is saved. Notebooks show it without pyplot."""

    caption = ""  # with every setting behind the figure
    brief = ""  # the caption's start, for a page that states the model elsewhere

    def savefig(self, fname: Any, **keywords: Any) -> None:
        # `PdfPages` embeds fonts when it closes, as the caller's settings say. Outlines need none.
        as_outlines = isinstance(fname, PdfPages) and matplotlib.rcParams["pdf.fonttype"] != 42
        with _styled(), ExitStack() as undo:
            if as_outlines:
                self.draw_without_rendering()  # which makes the ticks
                for text in self.findobj(Text):
                    undo.callback(text.set_path_effects, text.get_path_effects())
                    text.set_path_effects([Normal()])
            super().savefig(fname, **keywords)

    def encoded(self, kind: str, **keywords: Any) -> bytes:
        """Return the figure as the bytes of a file of this kind, such as `png`."""
        stream = io.BytesIO()
        self.savefig(stream, format=kind, **keywords)
        return stream.getvalue()

    def keep_layout(self) -> None:
        """Leave everything where the last drawing put it, which makes saving again quicker."""
        with _styled():  # or the user's own defaults could choose another layout engine
            self.set_layout_engine(None)

    def _repr_png_(self) -> bytes:
        return self.encoded("png", dpi=150)


def looks(designs: "pd.Series[str]", lines: pd.DataFrame, keys: list[str]) -> list[dict[str, Any]]:
    """Return a style for each of a figure's lines, which differ in the settings `keys`.

    The colour and the marker follow the first key. The dash follows the other keys, or differs
    for every line if there are none. Lines of one colour also differ in their markers' fill.
    `designs` are all of the folder's, so that no filter changes a design's look.
    """
    custom = sorted(set(designs) - BUILT_IN.keys())
    palette = dict(zip(BUILT_IN, itertools.cycle(_BUILT_IN_LOOKS), strict=False))
    palette |= dict(zip(custom, itertools.cycle(_CUSTOM_LOOKS), strict=False))
    first, *others = keys
    dashes = list(range(len(lines)))
    if first == "design":
        colours = [palette[design] for design in lines["design"]]
    else:
        values = group_numbers(lines[[first]])
        colours = [_BUILT_IN_LOOKS[value % len(_BUILT_IN_LOOKS)] for value in values]
    if others:
        variants = lines.groupby("design")["name"].transform(lambda names: names.factorize()[0])
        dashes = group_numbers(lines[others].assign(variant=variants)).tolist()
    return [
        {
            "markersize": _STAR_SIZE if marker == "*" else _RC["lines.markersize"],
            "linewidth": 1.5 if (colour, marker) in _CUSTOM_LOOKS else _RC["lines.linewidth"],
            "color": colour,
            "marker": marker,
            "linestyle": _DASHES[dashes[position] % len(_DASHES)],
            "fillstyle": _FILLS[colours[:position].count((colour, marker)) % len(_FILLS)],
        }
        for position, (colour, marker) in enumerate(colours)
    ]


class Legend(NamedTuple):
    looks: dict[str, dict[str, Any]]  # each label's line style
    title: str = ""


@contextmanager
def panels(
    count: int, legend: Legend, height: float = 0, share_x: bool = True, wide: bool = False
) -> Iterator[tuple[ColumnFigure, list[Axes]]]:
    """Yield stacked axes under one legend. A `wide` figure spans the page."""
    labels = [plain(label) for label in legend.looks]
    longest = max(map(len, legend.looks), default=0)
    columns = next(number for number, room in _LEGEND_COLUMNS.items() if longest <= room)
    legend_lines = sum(label.count("\n") + 1 for label in labels) / columns + bool(legend.title)
    panel_height = height or (2.0 if count == 1 else 1.4)
    width = PAGE_INCHES if wide else COLUMN_INCHES
    with _styled():
        size = width, 0.45 + 0.14 * legend_lines + count * panel_height
        figure = ColumnFigure(size, layout="constrained")
        axes = list(figure.subplots(count, sharex=share_x, squeeze=False).ravel())
        if labels:
            handles = [Line2D([], [], **style) for style in legend.looks.values()]
            title = legend.title or None
            figure.legend(handles, labels, loc="outside upper center", ncols=columns, title=title)
        yield figure, axes


def plain(text: str, width: int = 56) -> str:
    """Wrap text for a figure. A setting's symbol becomes a formula, and a user's `$` stays text."""
    text = printable(text)
    if lacking := [sign for sign in dict.fromkeys(text) if ord(sign) not in _drawable()]:
        warnings.warn(
            f"the figures' fonts lack {' '.join(lacking)}, which will show as boxes: "
            "give a label without them",
            UnicodeWarning,
            stacklevel=1,
        )
    return names.SYMBOL.sub(_formula, textwrap.fill(text, width).replace("$", r"\$"))


@cache
def _drawable() -> set[int]:
    """Return the code points that one of the fonts has."""
    fonts = (get_font(findfont(family)) for family in _RC["font.family"])
    return {code for font in fonts for code in font.get_charmap()}


def log_scale(panel: Axes, side: str) -> None:
    """Make an axis logarithmic, with enough plain ticks even within one decade.

    Call it after drawing.
    """
    panel.set(**{f"{side}scale": "log"})
    axis = panel.xaxis if side == "x" else panel.yaxis
    low, high = axis.get_view_interval()
    if high < 300 * low:
        marks = (1, 2, 5) if high > 12 * low else (1, 2, 3, 4, 6, 8)
        axis.set_major_locator(LogLocator(subs=marks) if high > 3 * low else MaxNLocator(5))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def axis_label(named: str | Metric, width: int = 56) -> str:
    """Name a setting or a metric, with its symbol and unit."""
    label = plain(names.axis_label(named), width)
    symbol = isinstance(named, str) and names.term(named).symbol
    return re.sub(rf"\b{symbol}\b", _formula, label) if symbol else label


def _formula(symbol: re.Match[str]) -> str:
    return r"$\tau$" if symbol[0] == "τ" else f"${symbol[0]}$"


@contextmanager
def _styled() -> Iterator[None]:
    """Apply the figures' style meanwhile, whatever the caller's matplotlib settings are."""
    with matplotlib.style.context(["default", _RC]), warnings.catch_warnings():
        # `plain` has warned already, once for the whole text.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
