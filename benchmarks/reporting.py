"""Measuring time and memory, and printing tables and targets."""

import resource
import sys
import time
import tracemalloc
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    """A measured value, and the range in which it must lie."""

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
    """Print a table, with its first column aligned left and the others right."""
    cells = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print(f"\n{title}")
    for first, *rest in cells:
        numbers = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        print("", first.ljust(widths[0]), *numbers, sep="  ", flush=True)


def in_turns(cases: Mapping[str, Callable[[int], object]], turns: int) -> dict[str, float]:
    """Return each case's mean seconds. A case is called with the number of the turn.

    The cases take turns, so that a busy spell of the machine hits all alike. Each first runs once
    untimed, with the number `turns`, to load its code.
    """
    for case in cases.values():
        case(turns)
    seconds = dict.fromkeys(cases, 0.0)
    for turn in range(turns):
        for name, case in cases.items():
            started = time.perf_counter()
            case(turn)
            seconds[name] += (time.perf_counter() - started) / turns
    return seconds


def peak_bytes(action: Callable[[], object]) -> int:
    """Return the most memory that Python and NumPy had allocated at once during `action`."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident_bytes() -> int:
    """Return this process's peak resident memory."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Here getrusage would count the parent's peak too.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def in_new_process(action: Callable[..., T], *arguments: Any) -> T:
    """Call `action` in a process of its own, which has no memory left over from other work."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(action, *arguments).result()
