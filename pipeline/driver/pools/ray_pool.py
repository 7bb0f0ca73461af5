"""The driver's side of the workers, whose host is a process of its own.

So Ray's signal handlers, environment and children never touch the caller's, a Ray of the caller's
own is left alone, and whatever happens to Ray, the driver can still store its results and say why.
"""

import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import count
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from pipeline.driver.pools import LAUNCHER, Capacity, Lost, private, wire
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.worker import packing

if TYPE_CHECKING:
    from pipeline.store.merging import Merge
    from pipeline.worker.tasks import Batch, Context, Outcome

# Ray puts about 65 bytes behind its temp folder, and a socket's path may have about 105.
_LONGEST_TEMP_PATH = 38
_PIPE_BYTES = 2**20  # the most that Linux grants by default
_START_SECONDS = 120  # for Ray, and then for its first worker
_LONG_SECONDS = 10


def depth(cpus: int) -> int:
    """Return how many tasks to have out: enough to keep workers going while the driver writes."""
    return cpus * 3 // 2 + 1


class RayPool:
    """A `Pool` on the cluster at `address`, or else on a private Ray or on plain processes.

    Plain processes take over only if the private Ray cannot start.
    """

    def __init__(self, address: str, most_tasks: int) -> None:
        self.capacity, self.sees_folder = Capacity(), not address
        self._address, self._most_tasks = address, most_tasks
        self._running: dict[int, tuple[Batch | Merge, float]] = {}
        self._slow: dict[int, str] = {}
        self.host_seconds = 0.0  # of processor time
        self._serials, self.is_ready = count(), False
        self._start_host("cluster" if address else "private")

    def _start_host(self, mode: str) -> None:
        """Start the workers' host in this mode: `cluster`, `private` or `processes`."""
        self._on_trial, self._started = mode == "private", time.monotonic()  # until it has worked
        self._scratch = Path(tempfile.mkdtemp(prefix="pilot-", dir=temp_root()))
        arguments = ["pipeline.driver.pools.host", mode, self._address, str(self._most_tasks)]
        with (self._scratch / "host.err").open("wb") as log:
            self._host = subprocess.Popen(
                [sys.executable, "-P", LAUNCHER, *arguments, self._scratch],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # a terminal's signals are for the driver
            )
        with suppress(ImportError, AttributeError, OSError):  # Linux alone, within a user's quota
            import fcntl

            for pipe in filter(None, (self._host.stdin, self._host.stdout)):
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._pipe = cast(IO[bytes], self._host.stdin)
        self._send, self._inbox = wire.sender(self._pipe), wire.Inbox()
        wire.listen(cast(IO[bytes], self._host.stdout), self._inbox)

    def begin(self, context: "Context") -> None:
        """Send what is the same for all tasks, with the users' modules if this is a cluster."""
        codes = context.user_code.values()
        files = {name: text for code in codes for name, text in code.sources.files.items()}
        self._context = context.pickled()
        self._send("context", files if self._address else {}, payload=[self._context])

    @property
    def room(self) -> int:
        most = depth(self.capacity.cpus) if self.is_ready else 0
        if self._address and self._most_tasks:
            most = min(most, self._most_tasks)
        return most - len(self._running)

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def submit(self, task: "Batch | Merge") -> None:
        serial = next(self._serials)
        self._running[serial] = task, time.monotonic()
        self._send("task", serial, getattr(task, "memory", 0), payload=packing.pack(task))

    def finished(self, timeout: float) -> Iterator[tuple["Batch | Merge", "Outcome | Lost"]]:
        """Yield the tasks that have ended, each with its outcome or with how it was lost.

        If the private Ray does not start, the tasks move to Python's process pool.
        """
        try:
            yield from self._receive(timeout)
            self._check_start()
        except RunError as error:
            if not self._on_trial:
                raise
            say(f"note: computing with Python's own process pool, without Ray: {error}")
            self.close()
            self._start_host("processes")
            self._send("context", {}, payload=[self._context])
            for serial in list(self._running):
                self.submit(self._running.pop(serial)[0])

    def _receive(self, timeout: float) -> Iterator[tuple["Batch | Merge", "Outcome | Lost"]]:
        """Read the host's messages, and yield the tasks that they report as ended."""
        messages = []
        with suppress(queue.Empty):
            messages.append(self._inbox.get(timeout=timeout))
        for message in messages + [self._inbox.get() for _ in range(self._inbox.qsize())]:
            match message:
                case "state", capacity, slow, seconds, _:
                    self.capacity, self._slow, self.host_seconds = capacity, slow, seconds
                    self.is_ready, self._on_trial = True, self._on_trial and not slow
                case "done", serial, payload:
                    self._on_trial = False
                    yield self._running.pop(serial)[0], packing.unpack(payload)
                case "lost", serial, lost, _:
                    yield self._running.pop(serial)[0], lost
                case "error", error, _:
                    raise error
                case _:
                    cause = private.complaint(self._scratch, "host") or "it was killed"
                    raise RunError(f"the workers' host has stopped ({cause})")

    def _check_start(self) -> None:
        """Raise if Ray, or the private Ray's first worker, does not start."""
        now = time.monotonic()
        if not self.is_ready and now - self._started > _START_SECONDS:
            raise RunError(f"Ray did not start in {_START_SECONDS} s")
        waited = now - min((since for _, since in self._running.values()), default=now)
        if self._on_trial and waited > _LONG_SECONDS:
            cause = private.complaint(self._scratch, "raylet")
            if cause or waited > _START_SECONDS:
                raise RunError(f"Ray's workers do not start ({cause or 'it gives no cause'})")

    def waiting_for(self) -> str:
        """Name what has taken longest, if anything has taken long."""
        from pipeline.worker.tasks import Batch, name_of

        if not self.capacity.cpus:
            return "the cluster to have a CPU" if self.is_ready else "the workers to start"
        if slow := [serial for serial in self._slow if serial in self._running]:
            return self._slow[min(slow)]
        # A worker that never lets go of the interpreter cannot tell us itself.
        for task, since in self._running.values():
            if isinstance(task, Batch) and time.monotonic() - since > _LONG_SECONDS:
                names = dict.fromkeys(name_of(work.config, work.drops) for work in task.work)
                return " and ".join(list(names)[:3])
        return ""

    def close(self) -> None:
        """Stop the host and its workers by ending the host's input, and kill what is left."""
        with suppress(OSError):
            self._pipe.close()
        with suppress(subprocess.TimeoutExpired):
            self._host.wait(5)
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._host.pid, signal.SIGKILL)
        self._host.kill()
        self._host.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)


def started(address: str, most_tasks: int) -> closing[RayPool]:
    """Start the host and return at once, so that the driver can get ready while Ray does."""
    return closing(RayPool(address, most_tasks))


def temp_root() -> Path:
    """Return a folder for Ray's files whose path is short enough for its sockets."""
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    if sys.platform == "win32":  # where Ray has no socket files
        return root if root.is_dir() else Path(tempfile.gettempdir())
    too_long = len(os.fsencode(root / "pilot-12345678")) > _LONGEST_TEMP_PATH
    return Path("/tmp") if too_long or not root.is_dir() else root
