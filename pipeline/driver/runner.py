"""One run: see what the folder lacks, and compute that."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools.choice import PoolChoice
from pipeline.messages import say
from pipeline.study.plan import Plan

if TYPE_CHECKING:
    from pipeline.driver.loop import Tally
    from pipeline.worker.tasks import Failure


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
        pools = PoolChoice(plan, stack, interrupts)
        if not (
            plan.out / "drops"
        ).exists():  # then there is work for certain, and Ray can start meanwhile
            pools.start()
        from pipeline.driver import reuse
        from pipeline.driver.loop import Loop, Tally
        from pipeline.driver.progress import Progress
        from pipeline.driver.scheduler import Scheduler
        from pipeline.store.folder import Folder
        from pipeline.store.integrity import verify
        from pipeline.store.provenance import provenance
        from pipeline.store.writer import Writer
        from pipeline.worker.tasks import Context

        writer = Writer(Folder(plan.out), say)
        plan = reuse.with_current_revisions(plan, writer.catalog, say)
        requests, holders = plan.requests, reuse.StoredPilots(writer.catalog, plan.requests).holders
        verify(writer.catalog, {each.config.id for each in requests} | holders(requests))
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
