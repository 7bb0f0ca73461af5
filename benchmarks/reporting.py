"""Tables and targets on the terminal."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    name: str
    value: float
    at_least: float = float("-inf")
    at_most: float = float("inf")

    @property
    def met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        limit = f"≥ {self.at_least:,g}" if self.at_least > 0 else f"≤ {self.at_most:,g}"
        return f"  {'met' if self.met else 'MISSED':<7}{self.name}: {self.value:,.4g} ({limit})"


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for first, *rest in cells:
        numbers = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("", first.ljust(widths[0]), *numbers, sep="  ", flush=True)
