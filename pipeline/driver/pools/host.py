"""The process that holds Ray. It passes tasks on and outcomes back, until its input ends."""

import gc
import os
import queue
import secrets
import shutil
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from pipeline.driver.pools import CRASH, MEMORY, NODE, Capacity, Lost, cluster, private, wire
from pipeline.errors import InputError, RunError, first_line

_STATE_SECONDS = 1
_NAMESPACE = b"pilotcore"
_NODE_ERRORS = ("NodeDiedError", "ObjectLostError", "ObjectReconstructionFailedError")


def main(address: str, most_tasks: str, scratch: str) -> NoReturn:
    # The two pipes move out of the way of whatever Ray reads or prints.
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    events: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    wire.listen(incoming, inbox)
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"  # or `uv run` uploads the current folder
    os.chdir(scratch)  # Ray puts this folder first on every worker's path

    has_worked, sending = threading.Event(), threading.Lock()

    def send(*fields: Any, payload: Sequence[bytes] = ()) -> None:
        with sending:
            wire.send(outgoing, *fields, payload=payload)

    def check() -> None:
        if not address:
            private.check(scratch, has_worked.is_set())

    def host() -> None:
        with _reported(send):
            if address:
                _, files, context = events.get()
                ray = cluster.join(address, Path(scratch, "code"), files)
            else:
                ray, context = private.start(int(most_tasks), scratch), events.get()[-1]
            _Relay(ray, context, events, send, has_worked).run()

    # In a thread, so that the end of the input and Ray's death are seen even while Ray hangs.
    worker = threading.Thread(target=host, daemon=True)
    worker.start()
    message: tuple[Any, ...] = ("",)
    while message[0] != wire.END:
        try:
            if (message := inbox.get(timeout=_STATE_SECONDS / 4))[0] != wire.END:
                events.put(message)
        except queue.Empty:
            with _reported(send):
                check()
    if address:  # leave the cluster in good order, if that is quick
        events.put(message)
        worker.join(3)
    private.kill_descendants()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


@contextmanager
def _reported(send: Callable[..., None]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        known = isinstance(error, InputError | RunError)
        with suppress(OSError):
            send(
                "refused" if isinstance(error, InputError) else "failed",
                str(error) if known else f"Ray failed ({first_line(error)})",
            )


class _Relay:
    def __init__(
        self,
        ray: Any,
        context: bytes,
        events: "queue.SimpleQueue[tuple[Any, ...]]",
        send: Callable[..., None],
        has_worked: threading.Event,
    ) -> None:
        self._ray, self._events, self._send, self._has_worked = ray, events, send, has_worked
        self._context, self._prefix = [ray.put(context)], secrets.token_hex(8)
        # Retries are the scheduler's: Ray would repeat a task killed for memory without end.
        task = ray.remote(num_cpus=1, max_retries=0)(_work)
        self._task = cache(lambda memory: task.options(memory=memory) if memory else task)
        self._running: dict[int, Any] = {}

    def run(self) -> None:
        gc.freeze()
        gc.set_threshold(1000)
        told = -1e9
        while True:
            if time.monotonic() - told >= _STATE_SECONDS:
                self._tell_state()
                told = time.monotonic()
            try:
                kind, *fields = self._events.get(timeout=_STATE_SECONDS / 2)
            except queue.Empty:
                continue
            if kind == wire.END:
                self._ray.shutdown()
                return
            (self._submit if kind == "task" else self._pass_back)(*fields)

    def _submit(self, serial: int, memory: int, payload: bytes) -> None:
        key = f"{self._prefix} {serial} "
        reference = self._running[serial] = self._task(memory).remote(self._context, key, payload)
        reference.future().add_done_callback(lambda done: self._events.put(("over", serial, done)))

    def _pass_back(self, serial: int, done: Any) -> None:
        del self._running[serial]
        if (error := done.exception()) is None:
            self._has_worked.set()
            self._send("done", serial, payload=[done.result()])
            return
        errors, name = self._ray.exceptions, type(error).__name__
        if isinstance(error, errors.RayTaskError | errors.RuntimeEnvSetupError):
            cause = getattr(error, "cause", None) or error
            absent = isinstance(cause, ImportError)
            fix = ": install its dependencies, in the same versions, on every node" * absent
            raise RunError(f"a worker cannot run pilotcore ({first_line(cause)}){fix}")
        if isinstance(error, errors.LocalRayletDiedError) or not self._own_node_answers():
            raise RunError("Ray has died on this machine")
        kind = MEMORY if name == "OutOfMemoryError" else NODE if name in _NODE_ERRORS else CRASH
        self._send("lost", serial, Lost(kind, f"its worker died ({name})"))

    def _own_node_answers(self) -> bool:
        """Without it every task fails at once, long before the cluster declares it dead."""
        node = self._ray._private.worker._global_node
        try:
            socket.create_connection((node.node_ip_address, node.node_manager_port), 5).close()
        except ConnectionRefusedError:
            return False
        except OSError:
            pass
        return True

    def _tell_state(self) -> None:
        """The capacity is counted anew each time, because nodes come and go."""
        from ray.experimental.internal_kv import _internal_kv_list

        slow = {}
        for key in _internal_kv_list(self._prefix, namespace=_NAMESPACE) if self._running else ():
            _, serial, step = key.decode().split(" ", 2)
            slow[int(serial)] = step
        if slow:
            self._has_worked.set()
        nodes = [each["Resources"] for each in self._ray.nodes() if each["Alive"]]
        sizes = [
            (int(each.get("memory", 0)), int(each["CPU"]))
            for each in nodes
            if each.get("CPU", 0) >= 1
        ]
        capacity = Capacity(sum(cpus for _, cpus in sizes), *max(sizes, default=(0, 1)))
        self._send("state", capacity, slow, time.process_time())


def _work(context: list[Any], key: str, payload: bytes) -> bytes:
    """On a worker. It names a step that takes long in Ray's key-value store."""
    import ray
    from ray.experimental.internal_kv import _internal_kv_del, _internal_kv_put

    from pipeline.worker.serving import serve

    def tell(step: str) -> None:
        _internal_kv_del(key, del_by_prefix=True, namespace=_NAMESPACE)
        if step:
            _internal_kv_put(key + step, b"1", namespace=_NAMESPACE)

    return serve(lambda: ray.get(context[0]), payload, tell)
