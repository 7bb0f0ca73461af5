"""The comparison table in 80 columns."""

import textwrap

from pipeline.analysis.comparison import HEADER, Comparison
from pipeline.messages import printable

WIDTH = 80
_LEAST_NAME = 11


def format_comparison(comparison: Comparison) -> str:
    blocks = comparison.blocks
    rows = [
        [
            tuple(cell.replace(" ±", "±") if column else cell for column, cell in enumerate(row))
            for row in each.rows + each.bounds
        ]
        for each in blocks
    ]
    every_row = [HEADER, *(row for each in rows for row in each)]
    widths = [max(len(row[column]) for row in every_row) for column in range(len(HEADER))]
    gap = "  " if sum(widths[1:]) + 2 * len(widths) + min(widths[0], _LEAST_NAME) <= WIDTH else " "
    room = WIDTH - sum(widths[1:]) - len(gap) * (len(widths) - 1)
    widths[0] = max(min(widths[0], room), 1)

    def lines_of(row: tuple[str, ...]) -> list[str]:
        label = printable(row[0])
        # A name too long for its column gets lines of its own.
        above = textwrap.wrap(label, WIDTH) if len(label) > widths[0] else []
        cells = ("" if above else label, *row[1:])
        aligned = (
            cell.rjust(width) if "%" in heading or heading == "unserved" else cell.ljust(width)
            for cell, width, heading in zip(cells, widths, HEADER, strict=True)
        )
        return [*above, gap.join(aligned).rstrip()]

    lines = lines_of(HEADER)
    for block, own in zip(blocks, rows, strict=True):
        lines += ["", *textwrap.wrap(printable(block.title), WIDTH)][block is blocks[0] :]
        lines += [line for row in own for line in lines_of(row)]
        lines += [
            line for note in block.notes for line in textwrap.wrap(f"! {printable(note)}", WIDTH)
        ]
    notes = (
        line
        for note in (comparison.legend, *comparison.notes)
        for line in textwrap.wrap(printable(note), WIDTH)
    )
    return "\n".join([*lines, "", *notes])
