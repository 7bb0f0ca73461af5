"""One run: see what the folder lacks, and compute that."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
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
    """Compute the results that a plan's folder lacks.

    Return the plan, with the revisions and numbers of drops that its rows have, and a tally.
    `meanwhile` is called while Ray starts.
    """
    started, interrupts = time.perf_counter(), Interrupts()
    with ExitStack() as stack:
        pools = PoolChoice(plan, stack, interrupts)
        if not (plan.out / "drops").exists():  # there is work for certain, so start Ray at once
            pools.start()
        from pipeline.driver.loop import Loop, Tally
        from pipeline.driver.precision import Ladder
        from pipeline.driver.progress import Progress
        from pipeline.driver.scheduler import Scheduler
        from pipeline.driver.stored_pilots import StoredPilots
        from pipeline.driver.versions import versions_in
        from pipeline.store.folder import Folder
        from pipeline.store.integrity import verify
        from pipeline.store.parts import inputs_of
        from pipeline.store.provenance import provenance
        from pipeline.store.writer import Writer
        from pipeline.worker.tasks import Context

        writer = Writer(Folder(plan.out), say)
        catalog, facts = writer.catalog, provenance(command)
        earlier = (part.folder_started for part in catalog.newest_first())
        facts["folder_started"] = next(filter(None, earlier), facts["started"])
        context = Context(Path.cwd(), list(sys.path), facts, plan.user_code, pools.on_cluster)
        for code in plan.user_code.values():
            stack.callback(code.accept_own_changes)
        own_designs = versions_in(plan, catalog, context)
        for versions in own_designs:
            plan = versions.settled(plan)
        requests = plan.requests
        verify(catalog, plan.extent.keys() | StoredPilots(catalog, requests).holders(requests))
        ladder = Ladder(plan, catalog)
        ladder.climb()
        requests = ladder.requests
        wanted = sum(request.drops for request in requests)
        missing = sum(int(writer.missing(request).sum()) for request in requests)
        tally = Tally(reused=wanted - missing)
        say(
            f"{wanted:,} results (designs × drops): {tally.reused:,} reused, "
            f"{missing:,} to compute."
        )
        if missing:
            pools.start()
        context = replace(context, inputs=inputs_of(catalog.parts.values()))
        pools.hand_over(context)
        meanwhile()
        stack.enter_context(interrupts.deferred())
        writer.is_interrupted = lambda: interrupts.happened
        if not missing:
            writer.begin(facts, requests)
            writer.merge_here()
        else:
            progress = stack.enter_context(closing(Progress(missing, pools.waiting_for)))
            pool = pools.ready(context, progress.show)

            def more_drops() -> Scheduler | None:
                grown = ladder.climb()
                lacking = sum(int(writer.missing(request).sum()) for request in grown)
                if not lacking:
                    return None
                most = max(request.drops for request in grown)
                say(f"The precision needs up to {most:,} drops: {lacking:,} more to compute.")
                writer.extend(ladder.requests)
                progress.extend(lacking)
                return Scheduler(grown, writer.missing, StoredPilots(catalog, grown))

            if not interrupts.happened:
                writer.begin(facts, requests)
                sweep_started, processor_time = time.perf_counter(), pools.processor_time()
                scheduler = Scheduler(requests, writer.missing, StoredPilots(catalog, requests))
                Loop(
                    scheduler, writer, pool, progress, interrupts, tally, on_failure, more_drops
                ).run()
                writer.finish(ladder.requests)
                tally.seconds["start-up"] = sweep_started - started
                tally.seconds["sweeping"] = time.perf_counter() - sweep_started
                tally.seconds["driver"] = pools.processor_time() - processor_time
        tally.interrupted = interrupts.happened
    if not tally.interrupted:
        for line in ladder.outcome():
            say(line)
    # A cluster's nodes may have what a design needs, and this machine not.
    if not (tally.interrupted or pools.on_cluster):
        for versions in own_designs:
            versions.check_new_rows()
    return replace(plan, requests=ladder.requests), tally
