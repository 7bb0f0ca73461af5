"""How the time to read a gains file grows with its size."""

import tempfile
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.reporting import Target, show
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review

_STATIONS, _POSITIONS = 500, (2000, 20_000)


def _load(path: Path) -> object:
    """Do what a run does with a gains file: read it, hash it and review it."""
    gains = read_gains(GainsFile(str(path)))
    return gains.digest, review(gains, "db", -96, 200)


def _seconds_to_load(path: Path) -> float:
    """Time a load, after that of a tiny file has imported the code."""
    tiny = path.with_name("tiny.csv")
    tiny.write_text("bs,user,gain_db\n0,0,-100\n")
    _load(tiny)
    return timeit.timeit(partial(_load, path), number=1)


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
        # Each file gets a new process, as in a command. In one process a small file would reuse the
        # memory that a large one freed, and only the large one would pay for fresh pages.
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            seconds = dict(zip(cases, pool.map(_seconds_to_load, cases.values()), strict=True))
    show(
        f"A CSV file of {_STATIONS} BSs",
        ("positions", "seconds"),
        [(name, f"{taken:.2f}") for name, taken in seconds.items()],
    )
    growth = max(
        seconds[f"{layout}, 20,000"] / seconds[f"{layout}, 2,000"] for layout in ("wide", "long")
    )
    return [Target("ten times the rows", growth, at_most=15)]
