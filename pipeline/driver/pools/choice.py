"""Choosing where a plan's tasks run."""

import os
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from pipeline.custom.hosting import hosted
from pipeline.driver import compiling
from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools import Pool, ray_pool
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.study.plan import Plan

if TYPE_CHECKING:
    from pipeline.worker.tasks import Context


class PoolChoice:
    """Chooses the pool, and starts Ray as early as there is known to be work."""

    def __init__(self, plan: Plan, stack: ExitStack, interrupts: Interrupts) -> None:
        self._plan, self._stack, self._interrupts = plan, stack, interrupts
        address = plan.ray_address or os.environ.get("RAY_ADDRESS", "")
        self._address = address if plan.ray_enabled and address != "local" else ""
        self._ray: ray_pool.RayPool | None = None
        self._is_compiling: Callable[[], bool] = lambda: False

    @property
    def on_cluster(self) -> bool:
        return bool(self._address)

    def start(self) -> None:
        """Start the workers, unless they are started or this process is to compute."""
        if self._ray or not self._plan.ray_enabled:
            return
        plan, enter = self._plan, self._stack.enter_context
        self._ray = enter(closing(ray_pool.RayPool(self._address, plan.ray_num_cpus)))
        if not self._address:
            self._is_compiling = enter(compiling.ahead(request.config for request in plan.requests))

    def hand_over(self, context: "Context") -> None:
        """Send the workers what all tasks share, if workers were started."""
        if self._ray:
            self._ray.begin(context)

    def ready(self, context: "Context", meanwhile: Callable[[], None]) -> Pool:
        """Return the pool, once it can take tasks or the user has interrupted the wait."""
        if self._ray is None:
            from pipeline.driver.pools.inline import InlinePool

            host = self._stack.enter_context(hosted(context.user_code))
            return InlinePool(context, host, self._interrupts)
        while not (self._ray.is_ready or self._interrupts.happened):
            try:
                self._ray.wait_for_start(0.2)
            except RunError:
                if not self._interrupts.happened:
                    raise
            meanwhile()
        if self.on_cluster and self._ray.is_ready:
            say(f"Joined the cluster at {self._address}. Usable CPUs: {self._ray.capacity.cpus:,}.")
        return self._ray

    def waiting_for(self) -> str:
        """Name what keeps the workers from computing, if anything does."""
        if self._ray and not self._ray.capacity.cpus:
            return "the cluster to have a CPU" if self._ray.is_ready else "the workers to start"
        return "the compiler, once on this machine" if self._is_compiling() else ""

    def processor_time(self) -> float:
        """Return the driver's processor time, with that of the workers' host."""
        return time.process_time() + (self._ray.host_seconds if self._ray else 0)
