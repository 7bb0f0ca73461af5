"""Workers from the standard library's process pool, for a machine on which Ray cannot start."""

import multiprocessing
import os
import threading
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path

import psutil

from pipeline.driver.pools import CRASH, Capacity, Lost, private
from pipeline.errors import RunError, first_line


class Processes:
    """Workers that each have a pool to themselves, as a crash fails every task of its pool."""

    def __init__(self, cpus: int, context: bytes, scratch: Path) -> None:
        os.environ.update(private.WORKER_ENVIRONMENT)
        (scratch / "context").write_bytes(context)
        self._scratch, self._threads = scratch, ThreadPoolExecutor(cpus)
        limits = private.container_limits("memory.max", "memory/memory.limit_in_bytes")
        self._capacity = Capacity(cpus, min([psutil.virtual_memory().available, *limits]), cpus)
        self._idle: list[tuple[ProcessPoolExecutor, int]] = []  # with their process ids
        self._free_memory, self._freed = self._capacity.node_memory, threading.Condition()

    def capacity(self) -> Capacity:
        return self._capacity

    def submit(self, serial: int, memory: int, payload: bytes) -> Future[bytes]:
        return self._threads.submit(self._run, self._scratch / f"{serial}.step", memory, payload)

    def loss(self, error: BaseException) -> Lost:
        """Return how a task was lost, or raise if no other task would fare better."""
        if isinstance(error, BrokenExecutor):
            return Lost(CRASH, "its worker died")
        raise RunError(f"a worker cannot run pilotcore ({first_line(error)})")

    def slow_steps(self) -> dict[int, str]:
        """Return the steps that take long, by task."""
        with suppress(OSError, ValueError):  # a step has just ended, or is being written
            return {int(file.stem): file.read_text() for file in self._scratch.glob("*.step")}
        return {}

    def close(self) -> None:
        """Kill the workers, and let their pools go, which frees the system's semaphores."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        private.kill_descendants()
        self._threads.shutdown()
        for pool, _ in self._idle:
            pool.shutdown()

    def _run(self, step_file: Path, memory: int, payload: bytes) -> bytes:
        """Run a task on an idle worker or a new one, once the machine has the memory for it."""
        with self._freed:
            self._freed.wait_for(lambda: self._free_memory >= memory)
            self._free_memory -= memory
            idle = self._idle.pop() if self._idle else None
        pool, worker = idle or _start()
        try:
            future = pool.submit(_work, step_file, payload)
            # The pool misses the death of a worker that was answering, or that has forked.
            while wait([future], timeout=1).not_done:
                if worker not in [child.pid for child in multiprocessing.active_children()]:
                    pool.shutdown(wait=False)  # and then the one below has nothing to wait for
                    raise BrokenExecutor
            outcome = future.result()
            self._idle.append((pool, worker))
            return outcome
        except BrokenExecutor:
            pool.shutdown()
            raise
        finally:
            with self._freed:
                self._free_memory += memory
                self._freed.notify_all()


def _start() -> tuple[ProcessPoolExecutor, int]:
    """Start a pool of one worker, and return the pool and the worker's process id."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    if (settled := pool.submit(_settle)).exception():
        raise RunError("it ended as it started")
    return pool, settled.result()


def _settle() -> int:
    """Prepare a new worker, and return its process id."""
    multiprocessing.set_start_method(None, force=True)  # a design's own pools get the default
    threading.Thread(target=private.end_with_parent, daemon=True).start()
    return os.getpid()


def _work(step_file: Path, payload: bytes) -> bytes:
    """Run a task on a worker, which names a step that takes long in `step_file`."""
    from pipeline.worker.serving import serve

    def tell(step: str) -> None:
        if step:
            step_file.write_text(step)
        else:
            step_file.unlink()

    return serve(step_file.with_name("context").read_bytes, payload, tell)
