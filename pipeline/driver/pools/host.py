"""The process that holds the workers. It passes tasks on and outcomes back until its input ends."""

import gc
import os
import queue
import shutil
import signal
import socket
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NoReturn, cast

from pipeline.driver.pools import CRASH, MEMORY, NODE, Capacity, Lost, cluster, private, wire
from pipeline.driver.pools.processes import Processes
from pipeline.errors import InputError, RunError, first_line

_STATE_SECONDS = 1


def main(mode: str, address: str, most_tasks: str, scratch: str) -> NoReturn:
    """Serve the driver with the workers of a `cluster`, a `private` Ray, or plain `processes`."""
    incoming, outgoing = wire.take_pipes()
    inbox = wire.Inbox()
    listener = wire.listen(incoming, inbox)
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"  # or `uv run` uploads the current folder
    os.chdir(scratch)  # Ray puts this folder first on every worker's path
    cpus, send = int(most_tasks) or private.usable_cpus(), wire.sender(outgoing)

    def open_workers() -> _Ray | Processes:
        if mode == "private":  # it starts while the driver prepares the context
            return _Ray(private.start(cpus, scratch), inbox.get()[-1])
        _, files, context = inbox.get()
        if mode == "cluster":
            return _Ray(cluster.join(address, Path(scratch, "code"), files), context)
        return Processes(cpus, context)

    def serve() -> None:
        try:
            _relay(workers := open_workers(), inbox, send)
            if mode == "cluster":  # a private Ray and plain processes are killed instead
                cast(_Ray, workers).close()
        except (InputError, RunError) as error:
            send("error", error)
        except Exception as error:
            send("error", RunError(f"the workers' host failed ({first_line(error)})"))

    # In a thread, so that the end of the input and Ray's death are seen even while Ray hangs.
    server = threading.Thread(target=serve, daemon=True)
    server.start()
    while listener.is_alive():
        if death := private.death(Path(scratch)):
            send("error", RunError(death))
        listener.join(_STATE_SECONDS / 4)
    if mode == "cluster":  # leave in good order, if that is quick
        server.join(3)
    private.kill_descendants()
    shutil.rmtree(scratch, ignore_errors=True)
    if hasattr(os, "killpg"):  # what a design started outlives a worker that was killed
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(0)


def _relay(workers: "_Ray | Processes", inbox: wire.Inbox, send: Callable[..., None]) -> None:
    """Hand out each task, send back what became of it, and tell the workers' state every second."""
    gc.freeze()
    gc.set_threshold(1000)
    told = -1e9
    while True:
        if time.monotonic() - told >= _STATE_SECONDS:
            capacity = workers.capacity()
            send("state", capacity, time.process_time())
            told = time.monotonic()
        try:
            message = inbox.get(timeout=_STATE_SECONDS / 2)
        except queue.Empty:
            continue
        match message:
            case "task", serial, memory, payload:
                future = workers.submit(min(memory, capacity.node_memory), payload)
                future.add_done_callback(partial(lambda *fields: inbox.put(fields), "over", serial))
            case "over", serial, done if done.exception():
                send("lost", serial, workers.loss(done.exception()))
            case "over", serial, done:
                send("done", serial, done.result())
            case _:
                return


class _Ray:
    """The workers of a Ray that this process has started or joined."""

    def __init__(self, ray: Any, context: bytes) -> None:
        self._ray, self.close = ray, ray.shutdown
        self._context = [ray.put(context)]
        # Retries are the scheduler's: Ray would repeat a task killed for memory without end.
        task = ray.remote(num_cpus=1, max_retries=0)(_work)
        self._task = cache(lambda memory: task.options(memory=memory) if memory else task)

    def submit(self, memory: int, payload: bytes) -> Any:
        """Start a task, and return the future of its pickled outcome."""
        return self._task(memory).remote(self._context, payload).future()

    def loss(self, error: BaseException) -> Lost:
        """Return how a task was lost, or raise if no other task would fare better."""
        errors = self._ray.exceptions
        cause = getattr(error, "cause", None) or error  # of what a worker raised
        is_node = isinstance(cause, errors.NodeDiedError | errors.ObjectLostError)
        if isinstance(error, errors.RayTaskError | errors.RuntimeEnvSetupError) and not is_node:
            message = f"a worker cannot run pilotcore ({first_line(cause)})"
            if isinstance(cause, ImportError):
                message += ": install its dependencies, in the same versions, on every node"
            raise RunError(message)
        if isinstance(error, errors.LocalRayletDiedError) or self._own_node_refuses():
            raise RunError("Ray has died on this machine")
        kind = NODE if is_node else MEMORY if isinstance(error, errors.OutOfMemoryError) else CRASH
        return Lost(kind, f"its worker died ({type(cause).__name__})")

    def _own_node_refuses(self) -> bool:
        """Say whether this machine's Ray node refuses connections.

        Without that node every task fails, long before the cluster finds the node dead.
        """
        try:
            node = self._ray._private.worker._global_node
            socket.create_connection((node.node_ip_address, node.node_manager_port), 5).close()
        except Exception as error:  # private names, which serve only a diagnosis
            return isinstance(error, ConnectionRefusedError)
        return False

    def capacity(self) -> Capacity:
        """Return the cluster's present capacity, which changes as nodes come and go."""
        nodes = [node["Resources"] for node in self._ray.nodes() if node["Alive"]]
        sizes = [(int(node.get("memory", 0)), int(node.get("CPU", 0))) for node in nodes]
        largest = max(((memory, cpus) for memory, cpus in sizes if cpus), default=(0, 1))
        return Capacity(sum(cpus for _, cpus in sizes), *largest)


def _work(context: list[Any], payload: bytes) -> bytes:
    """Run a task on a worker."""
    import ray

    from pipeline.worker.serving import serve

    return serve(lambda: ray.get(context[0]), payload)
