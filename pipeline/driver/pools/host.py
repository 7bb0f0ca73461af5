"""The process that holds Ray. It passes tasks on and outcomes back, and ends when its input does."""

import os
import queue
import secrets
import shutil
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NoReturn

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

    def host() -> None:
        try:
            if address:
                _, files, context = events.get()
                ray, check = cluster.join(address, Path(scratch, "code"), files), lambda _: None
            else:
                ray = private.start(int(most_tasks), scratch)
                context, check = events.get()[-1], partial(private.check, ray)
            _Relay(ray, context, events, outgoing, check).run()
        except Exception as error:
            known = isinstance(error, InputError | RunError)
            kind = "refused" if isinstance(error, InputError) else "failed"
            with suppress(OSError):
                wire.send(
                    outgoing, kind, str(error) if known else f"Ray failed ({first_line(error)})"
                )

    # In a thread, so that the end of the input is seen even while Ray hangs.
    worker = threading.Thread(target=host, daemon=True)
    worker.start()
    while (message := inbox.get())[0] != wire.END:
        events.put(message)
    if address:  # leave the cluster in good order, if that is quick
        events.put(message)
        worker.join(3)
    private.kill_descendants()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)


class _Relay:
    def __init__(
        self,
        ray: Any,
        context: bytes,
        events: "queue.SimpleQueue[tuple[Any, ...]]",
        outgoing: IO[bytes],
        check: Callable[[bool], None],
    ) -> None:
        self._ray, self._events, self._outgoing, self._check = ray, events, outgoing, check
        self._context, self._prefix = [ray.put(context)], secrets.token_hex(8)
        # Retries are the scheduler's: Ray would repeat a task killed for memory without end.
        task = ray.remote(num_cpus=1, max_retries=0)(_work)
        self._task = cache(lambda memory: task.options(memory=memory) if memory else task)
        self._running: dict[int, Any] = {}
        self._has_worked = False

    def run(self) -> None:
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
            self._has_worked = True
            wire.send(self._outgoing, "done", serial, payload=done.result())
            return
        self._check(True)
        errors, name = self._ray.exceptions, type(error).__name__
        if isinstance(error, errors.RayTaskError | errors.RuntimeEnvSetupError):
            cause = getattr(error, "cause", None) or error
            absent = isinstance(cause, ImportError)
            fix = ": install its dependencies, in the same versions, on every node" * absent
            raise RunError(f"a worker cannot run pilotcore ({first_line(cause)}){fix}")
        if isinstance(error, errors.LocalRayletDiedError):
            raise RunError("Ray has died on this machine")
        kind = MEMORY if name == "OutOfMemoryError" else NODE if name in _NODE_ERRORS else CRASH
        wire.send(self._outgoing, "lost", serial, Lost(kind, f"its worker died ({name})"))

    def _tell_state(self) -> None:
        """The capacity is counted anew each time, because nodes come and go."""
        from ray.experimental.internal_kv import _internal_kv_list

        slow = {}
        for key in _internal_kv_list(self._prefix, namespace=_NAMESPACE) if self._running else ():
            _, serial, step = key.decode().split(" ", 2)
            slow[int(serial)] = step
        self._has_worked = self._has_worked or bool(slow)
        self._check(self._has_worked)
        nodes = [each["Resources"] for each in self._ray.nodes() if each["Alive"]]
        sizes = [
            (int(each.get("memory", 0)), int(each["CPU"]))
            for each in nodes
            if each.get("CPU", 0) >= 1
        ]
        capacity = Capacity(sum(cpus for _, cpus in sizes), *max(sizes, default=(0, 1)))
        wire.send(self._outgoing, "state", capacity, slow, time.process_time())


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
