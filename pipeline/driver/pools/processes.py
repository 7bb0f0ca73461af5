"""A pool of plain processes, for a machine on which Ray cannot start."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor

import psutil

from pipeline.driver.pools import CRASH, Capacity, Lost, private
from pipeline.driver.pools.child import Child
from pipeline.errors import RunError, first_line


class Processes:
    """Workers that each run one task at a time, so that a crash loses only that task."""

    def __init__(self, cpus: int, context: bytes) -> None:
        self._context, self._threads = context, ThreadPoolExecutor(cpus)
        limits = private.container_limits("memory.max", "memory/memory.limit_in_bytes")
        self._capacity = Capacity(cpus, min([psutil.virtual_memory().available, *limits]), cpus)
        self._idle: list[Child] = []
        self._free_memory, self._freed = self._capacity.node_memory, threading.Condition()

    def capacity(self) -> Capacity:
        return self._capacity

    def submit(self, memory: int, payload: bytes) -> Future[bytes]:
        return self._threads.submit(self._run, memory, payload)

    def loss(self, error: BaseException) -> Lost:
        """Return how a task was lost, or raise if no other task would fare better."""
        if isinstance(error, ChildProcessError):
            return Lost(CRASH, f"its worker died ({error})")
        raise RunError(f"a worker cannot run pilotcore ({first_line(error)})")

    def _run(self, memory: int, payload: bytes) -> bytes:
        """Run a task on an idle worker or a new one, once the machine has the memory for it."""
        with self._freed:
            self._freed.wait_for(lambda: self._free_memory >= memory)
            self._free_memory -= memory
            idle = self._idle.pop() if self._idle else None
        try:
            worker = idle or Child()
            outcome: bytes = worker.call(_work, b"" if idle else self._context, payload)
            self._idle.append(worker)
            return outcome
        finally:
            with self._freed:
                self._free_memory += memory
                self._freed.notify_all()


def _work(context: bytes, payload: bytes) -> bytes:
    """Run a task on a worker. Only its first task comes with the context."""
    from pipeline.worker.serving import serve

    return serve(lambda: context, payload)
