"""How the time to read a gains file grows with its size."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.reporting import Target, in_new_process, show
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review

_STATIONS, _POSITIONS = 500, (2000, 20_000)
_TURNS = 3


def _load(path: Path) -> object:
    """Do what a run does with a gains file: read it, hash it and review it."""
    gains = read_gains(GainsFile(str(path)))
    return gains.digest, review(gains, "db", -96, 200)


def _seconds_to_load(path: Path) -> tuple[float, float]:
    """Return the seconds that a load takes, and those that it computes outside the kernel."""
    tiny = path.with_name("tiny.csv")
    tiny.write_text("bs,user,gain_db\n0,0,-100\n")
    _load(tiny)  # which imports the code
    started, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_SELF)
    _load(path)
    computing = resource.getrusage(resource.RUSAGE_SELF).ru_utime - before.ru_utime
    return time.perf_counter() - started, computing


def measure() -> list[Target]:
    """Time the reading of wide and long CSV files, at two sizes."""
    cases = {}
    with tempfile.TemporaryDirectory() as folder:
        for positions in _POSITIONS:
            levels = np.random.default_rng(0).uniform(-140, -90, (_STATIONS, positions)).round(1)
            bs, user = np.indices(levels.shape).reshape(2, -1)
            tables = {
                "wide": {f"AP{number}": row for number, row in enumerate(levels)},
                "long": {"bs": bs, "user": user, "gain_db": levels.ravel()},
            }
            for layout, columns in tables.items():
                path = Path(folder, f"{layout}{positions}.csv")
                csv.write_csv(pa.table(columns), path)
                cases[f"{layout}, {positions:,}"] = path
        turns = [
            [in_new_process(_seconds_to_load, path) for path in cases.values()]
            for _ in range(_TURNS)
        ]
    waiting, computing = (
        dict(zip(cases, seconds, strict=True)) for seconds in np.median(turns, axis=0).T
    )
    show(
        f"A CSV file of {_STATIONS} BSs, as medians",
        ("positions", "seconds", "of those, outside the kernel"),
        [(name, f"{waiting[name]:.2f}", f"{computing[name]:.2f}") for name in cases],
    )
    # The kernel's time goes to fresh memory, and says more about the machine than about the code.
    # On a virtual machine, a gigabyte took from 0.1 to 2.4 s, as its host had or had not mapped it.
    growth = max(
        computing[f"{layout}, 20,000"] / computing[f"{layout}, 2,000"]
        for layout in ("wide", "long")
    )
    return [Target("computing for ten times the rows", growth, at_most=15)]
