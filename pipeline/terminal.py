"""The comparison table in 80 columns."""

import textwrap

import pandas as pd

from pipeline import comparison
from pipeline.messages import printable

WIDTH = 80


def format_summary(summary: pd.DataFrame) -> str:
    blocks = list(comparison.blocks(summary))
    every_row = [comparison.HEADER, *(row for each in blocks for row in each.rows + each.bounds)]
    widths = [max(len(row[column]) for row in every_row) for column in range(len(every_row[0]))]
    gap = "  " if sum(widths[1:]) + 2 * len(widths) + min(widths[0], 10) <= WIDTH else " "
    room = WIDTH - sum(widths[1:]) - len(gap) * (len(widths) - 1)
    widths[0] = max(min(widths[0] + 1, room), 1)

    def lines_of(row: tuple[str, ...]) -> list[str]:
        label = " " + printable(row[0])
        # A name too long for its column gets lines of its own.
        above = textwrap.wrap(label, WIDTH) if len(label) > widths[0] else []
        cells = ("" if above else label, *row[1:])
        aligned = (
            cell.rjust(width) if "%" in heading else cell.ljust(width)
            for cell, width, heading in zip(cells, widths, comparison.HEADER, strict=True)
        )
        return [*above, gap.join(aligned).rstrip()]

    lines = lines_of(comparison.HEADER)
    for block in blocks:
        lines += textwrap.wrap(printable(block.title), WIDTH)
        lines += [line for row in block.rows + block.bounds for line in lines_of(row)]
        lines += [
            line for note in block.notes for line in textwrap.wrap(f" ! {printable(note)}", WIDTH)
        ]
    return "\n".join([*lines, "", *textwrap.wrap(comparison.LEGEND, WIDTH)])
