"""One run: see what the folder lacks, and compute that."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.driver import compiling
from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools import Pool, private, ray_pool
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.study.plan import Plan

if TYPE_CHECKING:
    from pipeline.driver.loop import Tally
    from pipeline.worker.tasks import Context, Failure


def run(
    plan: Plan,
    command: str,
    on_failure: Callable[["Failure"], None],
    meanwhile: Callable[[], object] = lambda: None,
) -> tuple[Plan, "Tally"]:
    """Also returns the plan with the revisions that its rows are stored under.

    `meanwhile` is called while Ray starts.
    """
    started, interrupts = time.perf_counter(), Interrupts()
    with ExitStack() as stack:
        pools = _Pools(plan, stack, interrupts)
        if not (
            plan.out / "drops"
        ).exists():  # then there is work for certain, and Ray can start meanwhile
            pools.start()
        from pipeline.driver import reuse
        from pipeline.driver.loop import Loop, Tally
        from pipeline.driver.progress import Progress
        from pipeline.driver.scheduler import Scheduler
        from pipeline.store.folder import Folder
        from pipeline.store.provenance import provenance
        from pipeline.store.writer import Writer
        from pipeline.worker.tasks import Context

        writer = Writer(Folder(plan.out), say)
        plan = reuse.with_current_revisions(plan, writer.catalog, say)
        requests, holders = plan.requests, reuse.StoredPilots(writer.catalog, plan.requests).holders
        writer.verify({each.config.id for each in requests} | holders(requests))
        wanted = sum(each.drops for each in requests)
        missing = sum(int(writer.missing(each).sum()) for each in requests)
        tally = Tally(reused=wanted - missing)
        say(
            f"{wanted:,} results (designs × drops): {tally.reused:,} reused, "
            f"{missing:,} to compute."
        )
        if missing:
            pools.start()
        context = Context(
            Path.cwd(), list(sys.path), provenance(command), plan.user_code, pools.on_cluster
        )
        pools.hand_over(context)
        meanwhile()
        stack.enter_context(interrupts.noted())
        writer.given_up = lambda: interrupts.happened
        if not missing:
            writer.begin(context.provenance, requests)
            writer.merge_here()
        else:
            with (
                closing(Progress(missing)) as progress,
                pools.ready(context, progress.show) as pool,
            ):
                if not interrupts.happened:
                    writer.begin(context.provenance, requests)
                    tally.seconds["start-up"] = time.perf_counter() - started
                    processor_time = pools.processor_time()
                    scheduler = Scheduler(
                        requests, writer.missing, reuse.StoredPilots(writer.catalog, requests)
                    )
                    Loop(scheduler, writer, pool, progress, interrupts, tally, on_failure).run()
                    writer.finish(requests)
                    tally.seconds["driver"] = pools.processor_time() - processor_time
                    tally.seconds["sweeping"] = (
                        time.perf_counter() - started - tally.seconds["start-up"]
                    )
        tally.interrupted = interrupts.happened
    return plan, tally


class _Pools:
    """Chooses the pool, and starts Ray as early as there is known to be work."""

    def __init__(self, plan: Plan, stack: ExitStack, interrupts: Interrupts) -> None:
        self._plan, self._stack, self._interrupts = plan, stack, interrupts
        self._address = ray_pool.cluster_address(plan.ray_address) if plan.ray_enabled else ""
        self._ray: ray_pool.RayPool | None = None
        self._chosen = False

    @property
    def on_cluster(self) -> bool:
        return bool(self._address)

    def start(self) -> None:
        if self._chosen or not self._plan.ray_enabled:
            return
        self._chosen = True
        if self._address or private.is_known(version := metadata.version("ray")):
            self._ray = self._stack.enter_context(
                ray_pool.started(self._address, self._plan.ray_num_cpus)
            )
            if not self._address:
                self._stack.enter_context(
                    compiling.ahead(each.config for each in self._plan.requests)
                )
        else:
            say(
                f"note: computing on one core without Ray, as Ray {version} is not known to stay "
                f"on loopback behind a token. For all cores, install ray=={private.KNOWN_VERSION}.*"
            )

    def hand_over(self, context: "Context") -> None:
        if self._ray:
            self._ray.begin(context)

    @contextmanager
    def ready(self, context: "Context", show: Callable[[str], None]) -> Iterator[Pool]:
        if self._ray is None:
            from pipeline.driver.pools import inline

            with inline.opened(context, say, self._interrupts.at_once) as pool:
                yield pool
            return

        while not (self._ray.is_ready or self._interrupts.happened):
            try:
                list(self._ray.finished(0.2))
            except RunError:
                if not self._interrupts.happened:
                    raise
            show(self._ray.waiting_for())
        yield self._ray

    def processor_time(self) -> float:
        """The driver's, with that of the process that holds Ray."""
        return time.process_time() + (self._ray.host_seconds if self._ray else 0)
