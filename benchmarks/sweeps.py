"""Whole commands on Ray, each in a process of its own so that its peak memory is its own."""

import gc
import io
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stderr, suppress
from functools import partial
from pathlib import Path
from statistics import mean, median
from typing import Any

from benchmarks.reporting import Target, in_turns, peak_resident_bytes, show

DEFAULT = ("tau=6,10,16", "-m", "ray.num_cpus=2")
_SCALING_TURNS = 5
# Each row's label, its key among the measurements, and how many workers' seconds that sums.
_PHASES = {
    "planning, and starting Python and Ray": ("start-up", 1),
    "starting the workers": ("workers", 1),
    "waiting for the compiler, or loading": ("loading", 2),
    "the designs": ("designs", 2),
    "drawing and scoring": ("scoring", 2),
    "encoding": ("encoding", 2),
    "stopping Ray, and the summary": ("ending", 1),
    "the whole command": ("wall", 1),
}


def default_sweep() -> list[Target]:
    """Time the default sweep by phase, with an empty kernel cache and with a full one."""
    firsts, laters = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            firsts.append(_sweep(*DEFAULT, PILOTCORE_CACHE=cache))
            laters += [_sweep(*DEFAULT, PILOTCORE_CACHE=cache) for _ in range(2)]
    first, later = _averaged(firsts, median), _averaged(laters, median)
    _show_phases("The default sweep, as medians", {"first run": first, "later runs": later})
    return [
        Target(
            "the default sweep over its designs",
            later["wall"] / (later["designs"] / 2),
            at_most=2.5,
        ),
        Target("a first run over a later one", first["wall"] / later["wall"], at_most=2.2),
    ]


def scattering_sweep() -> list[Target]:
    """Time the default sweep under scattering, by phase. There is no target."""
    _show_phases("The default sweep under scattering", {"": _sweep(*DEFAULT, "fading=scattering")})
    return []


def _averaged(
    runs: Sequence[dict[str, float]], average: Callable[[Iterable[float]], float]
) -> dict[str, float]:
    """Return the average of each measurement over repeats of one run."""
    return {key: average(run[key] for run in runs) for key in runs[0]}


def _show_phases(title: str, runs: dict[str, dict[str, float]]) -> None:
    for run in runs.values():
        run["workers"] = run["first result"] - run["loading"] / 2
        run["ending"] = run["wall"] - run["start-up"] - run["sweeping"]
    rows = [
        (phase, *(f"{run[key] / workers:.2f}" for run in runs.values()))
        for phase, (key, workers) in _PHASES.items()
    ]
    show(f"{title}, on two workers: seconds, a worker's for their phases", ("", *runs), rows)


def with_drops_and_workers() -> list[Target]:
    """Measure how time and memory grow with the drops, and what a second worker saves."""
    cases = ((400, 2), (4000, 2), (4000, 1))
    # The cases take turns, as a shared machine's speed drifts by a quarter between two runs.
    turns = [
        [_sweep(f"drops={drops}", f"ray.num_cpus={workers}") for drops, workers in cases]
        for _ in range(_SCALING_TURNS)
    ]
    runs = [_averaged(repeats, mean) for repeats in zip(*turns, strict=True)]
    rows = []
    for (drops, workers), run in zip(cases, runs, strict=True):
        run["working"] = run["sweeping"] - run["first result"]
        run["share"] = run["designs"] / workers / run["working"]
        numbers = f"{run['working']:.1f}", f"{run['share']:.0%}", f"{run['megabytes']:.0f}"
        rows.append((f"{drops:,}", workers, *numbers))
    header = ("drops", "workers", "seconds", "in designs", "driver's MB")
    show("Growth with drops and workers, as means: τ=10, start-up aside", header, rows)
    few, many, alone = runs
    return [
        Target("workers' share of time in designs", many["share"], at_least=0.8),
        Target("two workers over one", alone["working"] / many["working"], at_least=1.7),
        Target("time for ten times the drops", many["working"] / few["working"], at_most=11),
        Target("memory for ten times the drops", many["megabytes"] / few["megabytes"], at_most=1.3),
    ]


def large_run() -> list[Target]:
    """Measure the time, memory and files of up to 100,000 drops, with their summary and report."""
    rows, reports = [], []
    for drops in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            run = _measured("run", "designs=[orthogonal]", f"drops={drops}", f"out={folder}")
            files = len(list(Path(folder).rglob("*.parquet")))
            summary, report = _measured("summary", folder), _measured("report", folder)
        costs = [
            f"{step['wall']:.1f} s, {step['megabytes']:.0f} MB" for step in (run, summary, report)
        ]
        rows.append((f"{drops:,}", files, *costs))
        reports.append(report["megabytes"])
    show("Large runs of orthogonal", ("drops", "files", "run", "summary", "report"), rows)
    return [
        Target("driver's MB for 100,000 drops", run["megabytes"], at_most=1000),
        Target("files for 100,000 drops", files, at_most=999),
        Target("report's memory for ten times the rows", reports[1] / reports[0], at_most=1.3),
    ]


def driver_and_files() -> list[Target]:
    """Measure the driver's own time, and the time to repeat a command on a large folder."""
    with tempfile.TemporaryDirectory() as root:
        sizes = {drops: (f"drops={drops}", f"out={root}/{drops}") for drops in (20, 20_000)}
        _, run = (_measured("run", *keys) for keys in sizes.values())
        files = len(list(Path(root, "20000").rglob("*.parquet")))

        def run_again(drops: int, turn: int) -> object:
            return _measured("run", *sizes[drops])

        again = in_turns({str(drops): partial(run_again, drops) for drops in sizes}, 3)
        _write_small_parts(Path(root, "small"), 5000)
        small = ("run", "drops=5000", "designs=[orthogonal]", f"out={root}/small")
        merging, merged = (_measured(*small)["wall"] for _ in range(2))
        left = len(list(Path(root, "small").rglob("*.parquet")))
    rows = [
        ("20,000 default drops: the designs", f"{run['designs']:.1f}"),
        ("the driver's processor time, with Ray's host", f"{run['driver']:.2f}"),
        (f"the same command again, on its {files} files", f"{again['20000']:.2f}"),
        ("a command of 20 drops again", f"{again['20']:.2f}"),
        ("a run on 5,000 small parts", f"{merging:.1f}"),
        (f"the next run, on {left} files", f"{merged:.2f}"),
    ]
    show("The driver, and a large folder", ("", "seconds"), rows)
    return [
        Target("the designs' time over the driver's", run["designs"] / run["driver"], at_least=50),
        Target("files for 20,000 drops", files, at_most=40),
        Target("rerun of 20,000 drops over that of 20", again["20000"] / again["20"], at_most=2),
        Target("a merged folder's rerun over that of 20 drops", merged / again["20"], at_most=2),
    ]


def _write_small_parts(folder: Path, count: int) -> None:
    """Write `count` parts of one drop each, as many short jobs would that never merge."""
    from unittest.mock import patch

    import pipeline

    with (
        patch("pipeline.driver.scheduler.BATCH_SECONDS", 0),
        patch("os.fsync"),
        patch("pipeline.store.writer.Writer.due_merges", return_value=[]),
        patch("pipeline.store.catalog.Catalog.refresh"),
        redirect_stderr(io.StringIO()),
        suppress(ValueError),
    ):
        pipeline.run("ray.enabled=false", drops=count, designs="orthogonal", out=folder)


def _sweep(*overrides: str, **environment: str) -> dict[str, float]:
    """Measure a run into an empty results folder."""
    with tempfile.TemporaryDirectory() as folder:
        return _measured("run", *overrides, f"out={folder}/results", **environment)


def _measured(*arguments: str, **environment: str) -> dict[str, float]:
    """Run a command in a new process, and return its seconds by phase and its peak memory."""
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.sweeps", *arguments],
        env=os.environ | {"RAY_ADDRESS": "local"} | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed:\n{done.stderr}")
    return {**json.loads(done.stdout.splitlines()[-1]), "wall": time.perf_counter() - started}


def _run_and_print_measurements(arguments: list[str]) -> int:
    """Run a command in this process, and print its measurements as a last line of JSON."""
    started = time.perf_counter()
    gc.set_threshold(20_000)  # as the command does
    from pipeline import cli
    from pipeline.driver import runner

    measured: dict[str, float] = {}
    run = runner.run

    def keeping_tally(*run_arguments: Any) -> Any:
        before = time.perf_counter() - started
        plan, tally = run(*run_arguments)
        tally.seconds["start-up"] += before
        measured.update(tally.seconds)
        return plan, tally

    runner.run = keeping_tally
    status = cli.main(arguments)
    measured["megabytes"] = peak_resident_bytes() / 1e6
    print(json.dumps(measured))
    gc.freeze()  # as the command does
    return status


if __name__ == "__main__":
    sys.exit(_run_and_print_measurements(sys.argv[1:]))
