"""The driver's loop: batches and merges go out, and parts come back to be published."""

import time
from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, field

from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools import Lost, Pool
from pipeline.driver.progress import Progress
from pipeline.driver.scheduler import Scheduler
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.store.compaction import PART_BYTES
from pipeline.store.folder import writing
from pipeline.store.merging import Merge
from pipeline.store.parts import Encoded
from pipeline.store.writer import Writer
from pipeline.worker.tasks import Batch, Failure, Outcome

_POLL_SECONDS = 0.2
_MERGE_SECONDS = 0.5  # between looks at what is due
_MERGES_AT_ONCE = 2
_WRITERS = 8  # threads, which wait for the disk side by side
_UNWRITTEN_BYTES = 512 * 2**20  # past which no new work goes out
_MOST_NOTES = 20


@dataclass
class Tally:
    """What a run has done. Its counts are of results: one design on one drop."""

    reused: int = 0
    computed: int = 0
    failed: int = 0
    interrupted: bool = False
    # For the benchmarks: `start-up`, then `sweeping`, of which the wait for the `first result` is a
    # part; the `driver`'s processor time in it; and the workers' phases summed.
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))


@dataclass
class Loop:
    """Keeps a pool supplied with tasks, and files their outcomes."""

    scheduler: Scheduler
    writer: Writer
    pool: Pool
    progress: Progress
    interrupts: Interrupts
    tally: Tally
    on_failure: Callable[[Failure], None]
    further_work: Callable[[], Scheduler | None] = lambda: None  # asked when all else is done

    def __post_init__(self) -> None:
        self._drafts: dict[Future[None], tuple[Encoded, Merge | None]] = {}
        self._merges: deque[Merge] = deque()
        self._threads = ThreadPoolExecutor(_WRITERS)
        self._started, self._merges_checked_at = time.monotonic(), 0.0
        self._said: set[str] = set()
        self._merges_running = 0

    def run(self) -> None:
        """Work until nothing is left or the user interrupts, and file all that has finished."""
        try:
            while not self.interrupts.happened and self._feed():
                self._collect(0.02 if self._drafts else _POLL_SECONDS)
                self._file(block=not self.pool.busy)
                self.progress.show()
            self._collect(0)
        except KeyboardInterrupt:
            self.interrupts.happened = True
        except RunError:
            # A signal to a whole job kills Ray too, and may reach it first.
            time.sleep(_POLL_SECONDS)
            if not self.interrupts.happened:
                raise
        finally:
            self._threads.shutdown()
            self._file(block=True)

    def _feed(self) -> bool:
        """Submit as many tasks as the pool has room for.

        Return False when nothing is left to do.
        """
        at_rest = not (self.scheduler.has_more or self.pool.busy or self._drafts)
        further = self.further_work() if at_rest else None
        if further:
            self.scheduler, at_rest = further, False
        if at_rest or time.monotonic() - self._merges_checked_at > _MERGE_SECONDS:
            self._merges += self.writer.due_merges(at_rest)
            self._merges_checked_at = time.monotonic()
        unwritten = sum(encoded.part.size for encoded, _ in self._drafts.values())
        while self.pool.room > 0 and unwritten < _UNWRITTEN_BYTES:
            # A merge writes its rows a second time, so it waits while the disk is behind.
            if self._merges and self._merges_running < _MERGES_AT_ONCE and unwritten < PART_BYTES:
                merge = self._merges.popleft()
                with suppress(FileNotFoundError):  # another command has merged them
                    self.pool.submit(merge if self.pool.sees_folder else merge.with_contents())
                    self._merges_running += 1
            elif batch := self.scheduler.next_batch(self.pool.capacity.cpus):
                self.pool.submit(batch)
            else:
                break
        return bool(self.scheduler.has_more or self.pool.busy or self._drafts or self._merges)

    def _collect(self, timeout: float) -> None:
        """Take in the tasks that have ended, waiting up to `timeout` seconds for the first."""
        for task, outcome in self.pool.finished(timeout):
            if isinstance(task, Merge):
                self._merges_running -= 1
                if isinstance(outcome, Outcome) and outcome.encoded:
                    self._draft(outcome.encoded, task)
                else:
                    self.writer.abandon(task)
            elif isinstance(outcome, Outcome):
                self._accept(task, outcome)
            elif not self.interrupts.happened:
                self._after_loss(task, outcome)

    def _accept(self, batch: Batch, outcome: Outcome) -> None:
        """Count a batch's outcome, report its notes and failures, and start writing its part."""
        self.tally.seconds.setdefault("first result", time.monotonic() - self._started)
        self.scheduler.learn(batch, outcome)
        for phase, seconds in outcome.seconds.items():
            self.tally.seconds[phase] += seconds
        for note in outcome.notes:
            self._say_once(note)
        for failure in outcome.failures:
            self._fail(failure)
            if failure.is_wrong_return:
                self._count_failed(self.scheduler.skip_rest(batch.group, failure.config.id))
        if outcome.encoded:
            self.progress.advance(_count_results(outcome.encoded))
            self._draft(outcome.encoded, None)
        self.interrupts.happened |= outcome.interrupted

    def _after_loss(self, batch: Batch, lost: Lost) -> None:
        """Queue a lost batch again, or fail its drops if it has used up its tries."""
        if not self.scheduler.retry(batch, lost, self.pool.capacity):
            for work in batch.work:
                for drop in work.drops:
                    self._fail(Failure(work.config, drop, lost.cause))
                    if self.scheduler.count_fatal(work.config):
                        self._say_once(
                            f"failed: {work.config.design.name} is given up at each point where it "
                            "only kills its workers. Its other drops there are skipped as failed."
                        )
        self._count_failed(self.scheduler.skip_given_up(batch))

    def _fail(self, failure: Failure) -> None:
        self.on_failure(failure)
        self._count_failed(1)

    def _count_failed(self, results: int) -> None:
        self.tally.failed += results
        self.progress.advance(results)

    def _draft(self, encoded: Encoded, merge: Merge | None) -> None:
        """Start writing a part's drafts in a thread. `merge` is the merge that made it, if any."""
        written = self._threads.submit(self.writer.folder.write_drafts, encoded)
        self._drafts[written] = encoded, merge

    def _file(self, block: bool) -> None:
        """File all written drafts under one lock, and then raise for any that was not written."""
        if block:
            wait(self._drafts)
        done = [(each, *self._drafts.pop(each)) for each in list(self._drafts) if each.done()]
        new = [encoded for written, encoded, merge in done if not (merge or written.exception())]
        if new:
            self.writer.publish(new)
            self.tally.computed += sum(map(_count_results, new))
        for written, encoded, merge in done:
            if merge and not written.exception():
                self.writer.publish_merged(merge, encoded.part)
        with writing(self.writer.folder.root):
            for written, _, merge in done:
                if not merge:  # a merge can wait for room
                    written.result()

    def _say_once(self, note: str) -> None:
        if note not in self._said and len(self._said) < _MOST_NOTES:
            self._said.add(note)
            say(note)


def _count_results(encoded: Encoded) -> int:
    return sum(map(len, encoded.part.results["drops"].values()))
