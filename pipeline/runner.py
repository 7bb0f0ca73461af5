"""The driver: feeds batches to the workers, and stores what comes back."""

import signal
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from pipeline.batch import Batch, Failure, Outcome
from pipeline.messages import say
from pipeline.plan import Plan
from pipeline.progress import Progress
from pipeline.provenance import provenance
from pipeline.ray_pool import Pool, open_pool
from pipeline.scheduler import Scheduler
from pipeline.store.layout import Folder
from pipeline.store.writer import Writer
from pipeline.tables import SCHEMAS

# Finished work is stored after this long or at this size, whichever comes first.
STORE_SECONDS = 2.0
STORE_BYTES = 16 * 2**20
_POLL_SECONDS = 0.2


@dataclass
class Tally:
    """Counts are of results: one design on one drop."""

    reused: int = 0
    computed: int = 0
    failed: int = 0
    interrupted: bool = False
    # For the benchmarks: `start-up`, then `sweeping`, of which the wait for the `first result` and
    # `writing` are parts; the `driver`'s processor time in it; and the workers' phases summed.
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))


def run(plan: Plan, command: str, on_failure: Callable[[Failure], None]) -> Tally:
    started = time.perf_counter()
    writer = Writer(Folder(plan.out), plan.configs, say)
    wanted = sum(config.drops for config in plan.configs)
    missing = sum(int(writer.missing(config).sum()) for config in plan.configs)
    tally = Tally(reused=wanted - missing)
    say(f"{wanted:,} results (designs × drops): {tally.reused:,} reused, {missing:,} to compute.")
    if not missing:
        writer.begin(provenance(command))
        return tally
    with (
        open_pool(plan.ray_address, plan.ray_num_cpus, plan.user_code) as pool,
        _noting_signals(tally),
        closing(Progress(missing)) as progress,
    ):
        writer.begin(provenance(command))
        tally.seconds["start-up"] = time.perf_counter() - started
        if not pool.cpus:
            say("The cluster has no CPUs yet. Waiting for nodes to join.")
        processor_time = time.process_time()
        _Driver(plan, writer, pool, progress, tally, on_failure).sweep()
        writer.finish()
        tally.seconds["driver"] = time.process_time() - processor_time
        tally.seconds["sweeping"] = time.perf_counter() - started - tally.seconds["start-up"]
    return tally


@dataclass
class _Driver:
    plan: Plan
    writer: Writer
    pool: Pool
    progress: Progress
    tally: Tally
    on_failure: Callable[[Failure], None]

    def __post_init__(self) -> None:
        self._scheduler = Scheduler(self.plan.points, self.writer.missing)
        self._unstored: list[Outcome] = []
        self._bytes = 0
        self._started = self._stored_at = time.monotonic()
        self._compiling: set[str] = set()

    def sweep(self) -> None:
        try:
            self._feed()
            while self.pool.busy and not self.tally.interrupted:
                self._collect(_POLL_SECONDS)
                self._feed()
                if time.monotonic() - self._stored_at > STORE_SECONDS:
                    self._store()
            self._collect(0)
        finally:
            self._store()

    def _feed(self) -> None:
        while self.pool.has_room and (batch := self._scheduler.next_batch()):
            self.pool.submit(batch)

    def _collect(self, timeout: float) -> None:
        for batch, outcome in self.pool.finished(timeout):
            if isinstance(outcome, str):
                self._after_crash(batch, outcome)
            elif outcome.must_compile:
                if outcome.host not in self._compiling:
                    self._compiling.add(outcome.host)
                    say(
                        f"Compiling on {outcome.host}. This happens once, and takes under a minute."
                    )
                self._scheduler.send_again(replace(batch, may_compile=True))
            else:
                self._accept(batch, outcome)

    def _accept(self, batch: Batch, outcome: Outcome) -> None:
        self.tally.seconds.setdefault("first result", time.monotonic() - self._started)
        self._scheduler.learn(batch, outcome)
        for phase, seconds in outcome.seconds.items():
            self.tally.seconds[phase] += seconds
        for failure in outcome.failures:
            self._fail(failure)
        self.progress.advance(len(outcome.tables["drops"]))
        self._unstored.append(outcome)
        self._bytes += sum(table.nbytes for table in outcome.tables.values())
        if self._bytes > STORE_BYTES:
            self._feed()
            self._store()

    def _after_crash(self, batch: Batch, cause: str) -> None:
        # A signal to a cluster's whole job kills workers too, through no fault of their drops.
        if not self.tally.interrupted and not self._scheduler.retry_after_crash(batch):
            for drop, configs in batch.work.items():
                self._fail(Failure(configs[0], drop, cause))

    def _fail(self, failure: Failure) -> None:
        self.tally.failed += 1
        self.on_failure(failure)
        self.progress.advance(1)

    def _store(self) -> None:
        outcomes, self._unstored, self._bytes = self._unstored, [], 0
        self._stored_at = time.monotonic()
        if outcomes:
            rows = {
                name: pa.concat_tables(each.tables[name] for each in outcomes) for name in SCHEMAS
            }
            self.writer.commit(rows)
            self.tally.computed += len(rows["drops"])
            self.tally.seconds["writing"] += time.monotonic() - self._stored_at


@contextmanager
def _noting_signals(tally: Tally) -> Iterator[None]:
    """Ctrl-C and SIGTERM only raise a flag, so that they cannot cut a write short."""

    def note(*_: Any) -> None:
        tally.interrupted = True

    usual = {each: signal.signal(each, note) for each in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for each, handler in usual.items():
            signal.signal(each, handler)
