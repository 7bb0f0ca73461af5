"""Whole commands on Ray, each in a process of its own so that its peak memory is its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.reporting import Target, show


def default_sweep() -> list[Target]:
    with tempfile.TemporaryDirectory() as cache:
        runs = {
            name: _sweep("tau=6,10,16", "-m", "ray.num_cpus=2", PILOTCORE_CACHE=cache)
            for name in ("first run", "later runs")
        }
    for run in runs.values():
        run["workers"] = run["first result"] - run["loading"] / 2
        run["ending"] = run["wall"] - run["start-up"] - run["sweeping"]
    phases = {
        "start-up of Python and Ray": ("start-up", 1),
        "start-up of workers": ("workers", 1),
        "compiling or loading": ("loading", 2),
        "solving": ("designs", 2),
        "drawing and scoring": ("scoring", 2),
        "writing, beside the workers": ("writing", 1),
        "summary, and stopping Ray": ("ending", 1),
        "the whole command": ("wall", 1),
    }
    rows = [
        (phase, *(f"{run[key] / workers:.2f}" for run in runs.values()))
        for phase, (key, workers) in phases.items()
    ]
    show(
        "The default sweep on two workers: seconds, a worker's for their phases", ("", *runs), rows
    )
    return [Target("seconds to compile", runs["first run"]["loading"] / 2, at_most=40)]


def with_drops_and_workers() -> list[Target]:
    cases = ((400, 2), (4000, 2), (4000, 1))
    runs = [_sweep(f"drops={drops}", f"ray.num_cpus={workers}") for drops, workers in cases]
    rows = []
    for (drops, workers), run in zip(cases, runs, strict=True):
        run["working"] = run["sweeping"] - run["first result"]
        run["share"] = run["designs"] / workers / run["working"]
        numbers = f"{run['working']:.1f}", f"{run['share']:.0%}", f"{run['megabytes']:.0f}"
        rows.append((f"{drops:,}", workers, *numbers))
    header = ("drops", "workers", "seconds", "in designs", "driver's MB")
    show("Growth with drops and workers: default designs at τ=10, start-up aside", header, rows)
    few, many, alone = runs
    _show_driver_rate(many, 4000)
    return [
        Target("workers' share of time in designs", many["share"], at_least=0.8),
        Target("two workers over one", alone["working"] / many["working"], at_least=1.7),
        Target("time for ten times the drops", many["working"] / few["working"], at_most=11),
        Target("memory for the same", many["megabytes"] / few["megabytes"], at_most=1.3),
    ]


def large_run() -> list[Target]:
    rows, reports = [], []
    for drops in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            run = _measured("run", "designs=[orthogonal]", f"drops={drops}", f"out={folder}")
            files = len(list(Path(folder).rglob("*.parquet")))
            summary, report = _measured("summary", folder), _measured("report", folder)
        costs = [
            f"{each['wall']:.1f} s, {each['megabytes']:.0f} MB" for each in (run, summary, report)
        ]
        rows.append((f"{drops:,}", files, *costs))
        reports.append(report["megabytes"])
    show("Large runs of orthogonal", ("drops", "files", "run", "summary", "report"), rows)
    _show_driver_rate(run, drops)
    return [
        Target("driver's MB for 100,000 drops", run["megabytes"], at_most=1000),
        Target("files for the same", files, at_most=999),
        Target("report's memory for ten times the rows", reports[1] / reports[0], at_most=1.3),
    ]


def _show_driver_rate(run: dict[str, float], drops: int) -> None:
    # Writing waits for the disk, and Ray's threads work beside it, so either may be the longer.
    busy = max(run["driver"], run["writing"])
    cores = (run["designs"] + run["scoring"]) / busy
    print(
        f"  The driver can store {drops / busy:,.0f} such drops a second, from {cores:,.0f} cores."
    )


def _sweep(*overrides: str, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return _measured("run", *overrides, f"out={folder}", **environment)


def _measured(*arguments: str, **environment: str) -> dict[str, float]:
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


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Here getrusage would count the parent's peak too.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _run_and_print_measurements(arguments: list[str]) -> int:
    started = time.perf_counter()
    from pipeline import cli, runner

    measured: dict[str, float] = {}
    run = runner.run

    def keeping_tally(*given: Any) -> runner.Tally:
        before = time.perf_counter() - started
        tally = run(*given)
        tally.seconds["start-up"] += before
        measured.update(tally.seconds)
        return tally

    runner.run = keeping_tally
    status = cli.main(arguments)
    measured["megabytes"] = _peak_bytes() / 1e6
    print(json.dumps(measured))
    return status


if __name__ == "__main__":
    sys.exit(_run_and_print_measurements(sys.argv[1:]))
