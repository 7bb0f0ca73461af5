"""Timing in turns, and tables and targets on the terminal."""

import time
from collections.abc import Callable, Mapping, Sequence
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


def in_turns(cases: Mapping[str, Callable[[int], object]], turns: int) -> dict[str, float]:
    """Mean seconds of each case, given the turn's number. A busy spell then hits all alike."""
    for case in cases.values():  # loads its code
        case(turns)
    seconds = dict.fromkeys(cases, 0.0)
    for turn in range(turns):
        for name, case in cases.items():
            started = time.perf_counter()
            case(turn)
            seconds[name] += (time.perf_counter() - started) / turns
    return seconds
