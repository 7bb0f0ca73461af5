"""Choosing where a plan's tasks run."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from typing import TYPE_CHECKING

from pipeline.driver import compiling
from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools import Pool, private, ray_pool
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.study.plan import Plan

if TYPE_CHECKING:
    from pipeline.worker.tasks import Context


class PoolChoice:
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
