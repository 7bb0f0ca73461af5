"""The comparison table in 80 columns."""

import textwrap

from pipeline.analysis import comparison, notes
from pipeline.analysis.comparison import HEADER, Block
from pipeline.analysis.results import Results
from pipeline.analysis.selection import Selection
from pipeline.analysis.summary import Summary
from pipeline.messages import printable

WIDTH = 80
_LEAST_NAME_WIDTH = 11
_LEGEND = (
    "{} SE is in bit/s/Hz per user, and ± gives a 95% interval. docs/start.md explains the rest."
)

Row = tuple[str, ...]


class _Columns:
    """Column widths that fit some rows. The designs' names get the room that the numbers leave."""

    def __init__(self, rows: list[Row]) -> None:
        name, *others = (max(map(len, column)) for column in zip(HEADER, *rows, strict=True))
        spare = WIDTH - sum(others) - min(name, _LEAST_NAME_WIDTH)
        self.fits = spare >= len(others)
        self._gap = "  " if spare >= 2 * len(HEADER) else " "
        room = WIDTH - sum(others) - len(self._gap) * len(others)
        self._widths = [max(min(name, room), 1), *others]

    def lines(self, row: Row) -> list[str]:
        """Return a row as aligned lines of text."""
        label = printable(row[0])
        # A name too long for its column gets lines of its own.
        above = textwrap.wrap(label, WIDTH) if len(label) > self._widths[0] else []
        cells = ("" if above else label, *row[1:])
        aligned = (
            cell.rjust(width) if "%" in heading or heading == "unserved" else cell.ljust(width)
            for cell, width, heading in zip(cells, self._widths, HEADER, strict=True)
        )
        return [*above, self._gap.join(aligned).rstrip()]


def print_summary(results: Results, selection: Selection) -> None:
    """Print a block of rows for each point, and then a short legend and the notes."""
    summary = Summary(results, selection)
    blocks = list(comparison.blocks(summary, None))
    shared = _Columns([row for block in blocks for row in _rows(block)])
    lines = shared.lines(HEADER) if shared.fits else []
    for block in blocks:
        rows = _rows(block)
        # Where all points' widest numbers do not fit side by side, each gets its own columns.
        columns, rows = (shared, rows) if shared.fits else (_Columns(rows), [HEADER, *rows])
        if block is not blocks[0]:
            lines.append("")
        lines += _wrapped(block.title)
        lines += [line for row in rows for line in columns.lines(row)]
        lines += [line for note in block.notes for line in _wrapped(f"! {note}")]
    legend = _LEGEND.format(notes.on_improvements(summary, None))
    paragraphs = (
        legend,
        *notes.on_choices(summary, summary.rows, None),
        *notes.on_versions(summary),
        *notes.on_max_min(summary),
    )
    below = (line for paragraph in paragraphs for line in _wrapped(paragraph))
    where = printable(f"The results are in {results.folder.root}")
    print(*lines, "", *below, where, sep="\n", flush=True)


def _rows(block: Block) -> list[Row]:
    """Return a block's rows and bounds, without the space before each ±."""
    return [(name, *(cell.replace(" ±", "±") for cell in cells)) for name, *cells in block.rows]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(printable(text), WIDTH)
