"""The driver's side of Ray, which lives in a process of its own.

So Ray's signal handlers, environment and children never touch the caller's, a Ray of the caller's
own is left alone, and whatever happens to Ray, the driver can still store its results and say why.
"""

import os
import pickle
import queue
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

from pipeline.driver.pools import Capacity, Lost, wire
from pipeline.errors import InputError, RunError
from pipeline.worker import packing

if TYPE_CHECKING:
    from pipeline.store.merging import Merge
    from pipeline.worker.tasks import Batch, Context, Outcome

# By its file, so that neither a user's module nor another copy of ours can stand in for it.
LAUNCHER = Path(__file__).with_name("launch.py")
# Ray puts about 65 bytes behind its temp folder, and a socket's path may have about 105.
_LONGEST_TEMP_PATH = 38
_PIPE_BYTES = 2**20  # the most that Linux grants by default
_START_SECONDS = 120
_LONG_SECONDS = 10


def cluster_address(given: str) -> str:
    """Empty for a private Ray."""
    address = given or os.environ.get("RAY_ADDRESS", "")
    return "" if address == "local" else address


def depth(cpus: int) -> int:
    """Enough is queued to keep workers going while the driver writes, and no more."""
    return cpus * 3 // 2 + 1


class RayPool:
    def __init__(self, address: str, most_tasks: int, scratch: Path) -> None:
        self.capacity, self.sees_folder = Capacity(), not address
        self._most_tasks, self._log = most_tasks if address else 0, scratch / "host.log"
        self._running: dict[int, tuple[Any, float]] = {}
        self._slow: dict[int, str] = {}
        self.host_seconds = 0.0  # of processor time
        self._serials, self._started, self.is_ready = count(), time.monotonic(), False
        self._inbox: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", LAUNCHER, "host", address, str(most_tasks), scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # a terminal's signals are for the driver
            )
        with suppress(ImportError, AttributeError, OSError):  # Linux alone, within a user's quota
            import fcntl

            for pipe in filter(None, (self.process.stdin, self.process.stdout)):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._pipe = cast(IO[bytes], self.process.stdin)
        wire.listen(cast(IO[bytes], self.process.stdout), self._inbox)

    def begin(self, context: "Context") -> None:
        functions = {key: each.pickled_function() for key, each in context.user_code.items()}
        plain = {key: each.with_function(None) for key, each in context.user_code.items()}
        files = {name: code for each in plain.values() for name, code in each.sources.files.items()}
        payload = pickle.dumps((replace(context, user_code=plain), functions))
        self._send("context", {} if self.sees_folder else files, payload=[payload])

    @property
    def room(self) -> int:
        most = depth(self.capacity.cpus) if self.is_ready else 0
        return min(most, self._most_tasks or most) - len(self._running)

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def submit(self, task: "Batch | Merge") -> None:
        serial = next(self._serials)
        self._running[serial] = task, time.monotonic()
        memory = min(getattr(task, "memory", 0), self.capacity.node_memory)
        self._send("task", serial, memory, payload=packing.pack(task))

    def finished(self, timeout: float) -> Iterator[tuple["Batch | Merge", "Outcome | Lost"]]:
        if not self.is_ready and time.monotonic() - self._started > _START_SECONDS:
            raise RunError(f"Ray did not start in {_START_SECONDS} s ({self._last_words()})")
        try:
            messages = [self._inbox.get(timeout=timeout) if timeout else self._inbox.get_nowait()]
        except queue.Empty:
            return
        messages += [self._inbox.get() for _ in range(self._inbox.qsize())]
        for kind, *fields, payload in messages:
            if kind == "state":
                self.capacity, self._slow, self.host_seconds = fields
                self.is_ready = True
            elif kind in ("done", "lost"):
                task, _ = self._running.pop(fields[0])
                yield task, packing.unpack(payload) if kind == "done" else fields[1]
            elif kind == "refused":
                raise InputError(fields[0])
            else:
                raise RunError(fields[0] if fields else f"Ray stopped ({self._last_words()})")

    def waiting_for(self) -> str:
        from pipeline.worker.tasks import Batch, name_of

        if not self.capacity.cpus:
            return "the cluster to have a CPU" if self.is_ready else "Ray to start"
        if slow := [serial for serial in self._slow if serial in self._running]:
            return self._slow[min(slow)]
        # A worker that never lets go of the interpreter cannot tell us itself.
        for task, since in self._running.values():
            if isinstance(task, Batch) and time.monotonic() - since > _LONG_SECONDS:
                return " and ".join(name_of(each.config, each.drops) for each in task.work[:3])
        return ""

    def stop(self) -> None:
        """The host stops Ray when its input ends, which a kill of the driver does too."""
        with suppress(OSError):
            self._pipe.close()
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()

    def _send(self, *fields: Any, payload: list[Any]) -> None:
        with suppress(OSError):  # `finished` will find the host gone, and say why
            wire.send(self._pipe, *fields, payload=payload)

    def _last_words(self) -> str:
        with suppress(OSError):
            lines = [each.strip() for each in self._log.read_text(errors="replace").splitlines()]
            if telling := [each for each in lines if re.search(r"\d [CEF] \d|Error", each)]:
                return telling[0][:300]
        return "it was killed, or its node on this machine has died"


@contextmanager
def started(address: str, most_tasks: int) -> Iterator[RayPool]:
    """Returns at once, so that the driver can get ready while Ray does."""
    scratch = Path(tempfile.mkdtemp(prefix="pilot-", dir=temp_root()))
    try:
        pool = RayPool(address, most_tasks, scratch)
        try:
            yield pool
        finally:
            pool.stop()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def temp_root() -> Path:
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    if sys.platform == "win32":  # where Ray has no socket files
        return root if root.is_dir() else Path(tempfile.gettempdir())
    too_long = len(os.fsencode(root / "pilot-12345678")) > _LONGEST_TEMP_PATH
    return Path("/tmp") if too_long or not root.is_dir() else root
