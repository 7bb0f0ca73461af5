"""Reading a large survey."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.reporting import Target, in_turns, show
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review

_STATIONS, _POSITIONS = 500, (2000, 20_000)


def _load(path: Path, turn: int) -> object:
    gains = read_gains(GainsFile(str(path)))
    return gains.digest, review(gains, "db", -96, 200)


def measure() -> list[Target]:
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
                csv.write_csv(pa.table(columns), path := Path(folder, f"{layout}{positions}.csv"))
                cases[f"{layout}, {positions:,}"] = partial(_load, path)
        seconds = in_turns(cases, 1)
    show(
        f"A CSV file of {_STATIONS} BSs",
        ("positions", "seconds"),
        [(name, f"{each:.2f}") for name, each in seconds.items()],
    )
    growth = max(
        seconds[f"{each}, 20,000"] / seconds[f"{each}, 2,000"] for each in ("wide", "long")
    )
    return [Target("ten times the rows", growth, at_most=15)]
