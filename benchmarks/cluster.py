"""How many cores one driver feeds, with the real scheduler and store and a simulated cluster.

A task holds a simulated core for as long as its drops took on a real worker. It then yields what a
worker would: as many bytes of real Parquet as those drops make.
"""

import heapq
import io
import itertools
import os
import pickle
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing, redirect_stderr
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.reporting import Target, in_new_process, peak_resident_bytes, show
from pipeline.custom.hosting import DesignHost
from pipeline.driver.interrupts import Interrupts
from pipeline.driver.loop import Loop, Tally
from pipeline.driver.pools import Capacity, ray_pool
from pipeline.driver.progress import Progress
from pipeline.driver.scheduler import Scheduler
from pipeline.driver.stored_pilots import StoredPilots
from pipeline.store import parts
from pipeline.store.compaction import PART_BYTES, is_small
from pipeline.store.folder import Folder
from pipeline.store.merging import Merge
from pipeline.store.provenance import provenance
from pipeline.store.writer import Writer
from pipeline.study.plan import Plan, make_plan
from pipeline.study.sweep import Sweep
from pipeline.worker.serving import perform
from pipeline.worker.tasks import Batch, Context, Outcome, Work

_SAMPLE_DROPS = 200
_SECONDS = 30  # of work for each core
_CASES = ((100, True), (200, True), (200, False), (1000, True), (1000, False))  # cores, save_pilots


def _plan(*overrides: str) -> tuple[Plan, Context]:
    plan = make_plan(Sweep(overrides).points(), {})
    return plan, Context(Path.cwd(), sys.path, provenance("benchmark"), {})


def _compute(plan: Plan, context: Context, drops: int) -> Outcome:
    """Compute the plan's first drops in this process, as a worker does."""
    work = [
        Work(request.config, list(range(drops)), request.save_pilots, request.memory, {})
        for request in plan.requests
    ]
    return perform(Batch(0, work, {}, {}), context, DesignHost({}, remote=False))


class _SimulatedPool:
    """A pool whose tasks only wait, and then return outcomes that are scaled from `sample`.

    `merging_rate` is the bytes that a core merges in a second.
    """

    sees_folder = False  # so every merged byte goes through the driver too

    def __init__(self, cores: int, sample: Outcome, merging_rate: float) -> None:
        self.capacity, self._sample, self._merging_rate = Capacity(cores), sample, merging_rate
        self._free = [0.0] * cores  # when each core ends its last task
        self._running: list[tuple[float, int, Any]] = []
        self._serials = itertools.count()
        assert sample.encoded
        repeats = 2 * PART_BYTES // sample.encoded.part.size + 1
        self._bytes = {
            table: np.tile(content, repeats) for table, content in sample.encoded.files.items()
        }
        self._checksum = cache(lambda table, size: parts.checksum(self._bytes[table][:size]))
        self.spans: deque[tuple[float, float]] = deque()  # of batches, and not of merges

    @property
    def room(self) -> int:
        return ray_pool.depth(self.capacity.cpus) - len(self._running)

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def submit(self, task: Batch | Merge) -> None:
        pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        start = max(heapq.heappop(self._free), time.monotonic())
        if isinstance(task, Merge):
            end = start + sum(source.part.size for source in task.sources) / self._merging_rate
            task = replace(task, sources=[source._replace(files={}) for source in task.sources])
        else:
            end = start + sum(self._seconds(task).values())
            self.spans.append((start, end))
        heapq.heappush(self._free, end)
        heapq.heappush(self._running, (end, next(self._serials), task))

    def finished(self, timeout: float) -> Iterator[tuple[Any, Outcome]]:
        if self._running:
            time.sleep(min(max(self._running[0][0] - time.monotonic(), 0), timeout))
        now = time.monotonic()
        while self._running and self._running[0][0] <= now:
            task = heapq.heappop(self._running)[2]
            yield task, pickle.loads(pickle.dumps(self._outcome(task), pickle.HIGHEST_PROTOCOL))

    def _seconds(self, batch: Batch) -> dict[str, float]:
        """Return how long a real worker would spend in each phase of this batch."""
        share = len(batch.drops) / _SAMPLE_DROPS
        return {
            phase: share * seconds
            for phase, seconds in self._sample.seconds.items()
            if phase != "loading"
        }

    def _outcome(self, task: Batch | Merge) -> Outcome:
        """Return what a real worker would: a part for the task's drops, of the right size."""
        assert self._sample.encoded
        sample = self._sample.encoded
        if isinstance(task, Merge):
            name, seconds, sources = task.name, {}, task.sources
            held = {
                table: {
                    key: np.sort(np.concatenate([source.keep[table][key] for source in sources]))
                    for key in own
                }
                for table, own in sample.part.results.items()
            }
        else:
            name, seconds = parts.new_name(), self._seconds(task)
            held = {
                table: dict.fromkeys(own, np.array(task.drops))
                for table, own in sample.part.results.items()
            }
        share = len(next(iter(held["drops"].values()))) / _SAMPLE_DROPS
        files = {
            table: self._bytes[table][: int(share * len(content))]
            for table, content in sample.files.items()
        }
        part = replace(sample.part, name=name, results=held, size=sum(map(len, files.values())))
        if isinstance(task, Merge):  # the store checks a merged part before its sources go
            sums = {table: self._checksum(table, len(content)) for table, content in files.items()}
            part = replace(part, drops_checksum=sums.pop("drops"))
            part = replace(part, metadata=part.metadata | {"checksums": sums})
        return Outcome(parts.Encoded(part, files), seconds=seconds)


class _Throughput(NamedTuple):
    """What one simulated run achieved."""

    busy: float  # the cores' share of time in batches
    driver: float  # the share of one core that the driver used
    megabytes_per_second: float
    merged: float  # the share of the stored bytes that is in large parts
    gigabytes: float  # the driver's peak memory


def _simulate(cores: int, save_pilots: bool) -> _Throughput:
    """Run the real driver for `_SECONDS` against so many simulated cores."""
    plan, context = _plan(f"save_pilots={save_pilots}")
    _compute(plan, context, 1)
    sample = _compute(plan, context, _SAMPLE_DROPS)
    assert sample.encoded
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        writer = Writer(Folder(Path(folder, "sample")), print)
        writer.begin(context.provenance, [])
        writer.folder.write_drafts(sample.encoded)
        writer.publish([sample.encoded])
        started = time.perf_counter()
        Merge.of(
            writer.folder, [(sample.encoded.part, sample.encoded.part.results)]
        ).with_contents().run()
        pool = _SimulatedPool(
            cores, sample, sample.encoded.part.size / (time.perf_counter() - started)
        )
        requests = [replace(request, drops=10**7) for request in plan.requests]
        writer = Writer(Folder(Path(folder, "results")), print)
        writer.begin(context.provenance, requests)
        interrupts = Interrupts()
        scheduler = Scheduler(requests, writer.missing, StoredPilots(writer.catalog, []))
        began, processor = time.monotonic(), time.process_time()

        def stop_in_time() -> None:
            interrupts.happened = time.monotonic() - began > _SECONDS

        progress = Progress(10**9, lambda: "")
        progress.show = stop_in_time  # type: ignore[method-assign]
        Loop(scheduler, writer, pool, progress, interrupts, Tally(), print).run()
        elapsed = time.monotonic() - began
        driver = (time.process_time() - processor) / elapsed
    first, last = began + 5, began + _SECONDS  # after the batches have grown to their size
    worked = sum(max(min(end, last) - max(start, first), 0) for start, end in pool.spans)
    stored = writer.catalog.parts.values()
    size = sum(part.size for part in stored)
    merged = sum(part.size for part in stored if not is_small(part))
    busy, gigabytes = worked / (last - first) / cores, peak_resident_bytes() / 1e9
    return _Throughput(busy, driver, size / elapsed / 1e6, merged / size, gigabytes)


def _task_cost(count: int, size: int) -> float:
    """Return the CPU seconds that the driver and Ray's host spend on a task of `size` bytes.

    The task computes nothing. The result is the mean over `count` tasks.
    """
    load: Any = {0: np.zeros(size, np.uint8)}
    _, context = _plan()
    with closing(ray_pool.RayPool("", 2)) as pool:
        pool.begin(context)

        def spent_after(tasks: int) -> float:
            while tasks or pool.busy or not pool.is_ready:
                while tasks and pool.room > 0:
                    pool.submit(Batch(0, [], load, {}))
                    tasks -= 1
                list(pool.finished(0.2))
            time.sleep(1.5)  # the host tells its time every second
            list(pool.finished(0))
            return time.process_time() + pool.host_seconds

        before = spent_after(10)
        return (spent_after(count) - before) / count


def _disk_rate() -> float:
    """Return the MB/s at which the temporary folder's disk takes synced writes."""
    content = os.urandom(2**26)
    with tempfile.TemporaryFile() as stream:
        started = time.perf_counter()
        for _ in range(16):
            stream.write(content)
            os.fsync(stream.fileno())
        return 16 * len(content) / 1e6 / (time.perf_counter() - started)


def measure() -> list[Target]:
    """Simulate each cluster, and show what a real Ray and this disk would add."""
    found = {case: in_new_process(_simulate, *case) for case in _CASES}
    rows = [
        (
            f"{cores:,}",
            str(pilots).lower(),
            f"{busy:.0%}",
            f"{driver:.0%}",
            f"{rate:.0f}",
            f"{merged:.0%}",
            f"{gigabytes:.1f}",
        )
        for (cores, pilots), (busy, driver, rate, merged, gigabytes) in found.items()
    ]
    show(
        "Default drops, on a simulated cluster",
        ("cores", "save_pilots", "busy", "driver's CPU", "MB/s", "merged", "driver's GB"),
        rows,
    )
    task, loaded = 1e3 * _task_cost(2000, 0), 1e3 * _task_cost(200, 8 * 10**6)
    print(
        f"  A real Ray adds {task:.1f} ms for a task, and {(loaded - task) / 8:.1f} ms for each MB."
    )
    print(f"  This disk takes {_disk_rate():.0f} MB/s.")
    return [
        Target("100 cores' share of time in batches", found[100, True].busy, at_least=0.9),
        Target("200 cores' share, without saving pilots", found[200, False].busy, at_least=0.9),
    ]
