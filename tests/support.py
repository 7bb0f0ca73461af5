"""What several test files share."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pilotcore import Network
from pipeline.analysis.opening import opened

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
TABLES = ("drops", "users", "iterations", "pilots")
SMALL = ("C=2", "N=3", "tau=2", "drops=4", "successive.max_iterations=5")


class Finished(NamedTuple):
    status: int
    out: str
    err: str


def spread_network(cells, users, rng):
    """Gains spread over 100 dB, with no regard to which BS is the nearest."""
    return Network(10 ** rng.uniform(-16, -6, (cells, cells, users)), 10**-9.6)


def parts(folder="results"):
    return sorted(Path(folder).glob("drops/part-*"))


def table(folder, name):
    """As plain pandas reads it, in a fixed order and without the timings."""
    frame = pd.read_parquet(Path(folder) / name)
    frame = frame.drop(columns=["seconds", "cpu_seconds"], errors="ignore")
    keys = [key for key in ("config_id", "drop", "cell", "user", "iteration") if key in frame]
    return frame.sort_values(keys, ignore_index=True)


def assert_same_results(first, second, ignoring=()):
    for name in TABLES:
        one, other = (
            table(each, name).drop(columns=list(ignoring), errors="ignore")
            for each in (first, second)
        )
        assert len(one)
        for part in {"real", "imag", "loads", "serves", "powers"} & set(one):
            one[part], other[part] = (each[part].map(bytes, "ignore") for each in (one, other))
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def start(folder, *arguments, before=(), **environment):
    """`python -m pipeline` as a process of its own."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("RAY_")}
    return subprocess.Popen(
        [*before, sys.executable, "-m", "pipeline", *arguments],
        cwd=folder,
        env=inherited | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def finish(process):
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    return Finished(process.returncode, out, err)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result


def summary_of(folder="results", baseline=None, labels=None, **filters):
    """The summary from which a report is made."""
    return opened(folder, filters | {"baseline": baseline, "pool_seeds": True}, labels)
