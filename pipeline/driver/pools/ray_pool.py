"""The driver's side of the workers, whose host is a process of its own.

So Ray's signal handlers, environment and children never touch the caller's, a Ray of the caller's
own is left alone, and whatever happens to Ray, the driver can still store its results and say why.
"""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import IO, TYPE_CHECKING, cast

from pipeline.driver.pools import LAUNCHER, Capacity, Lost, private, wire
from pipeline.errors import RunError
from pipeline.messages import say

if TYPE_CHECKING:
    from pipeline.store.merging import Merge
    from pipeline.worker.tasks import Batch, Context, Outcome

# Ray puts about 65 bytes behind its temp folder, and a socket's path may have about 105.
_LONGEST_TEMP_PATH = 38
_PIPE_BYTES = 2**20  # the most that Linux grants by default
_START_SECONDS = 120


def depth(cpus: int) -> int:
    """Return how many tasks to have out: enough to keep workers going while the driver writes."""
    return cpus * 3 // 2 + 1


class RayPool:
    """A `Pool` on the cluster at `address`, or else on a private Ray or on plain processes.

    Making it starts the host and returns at once, so that the driver can get ready while Ray does.
    It takes tasks once it `is_ready`.
    """

    def __init__(self, address: str, most_tasks: int) -> None:
        self.capacity, self.sees_folder = Capacity(), not address
        self._address, self._most_tasks = address, most_tasks
        self._running: dict[int, Batch | Merge] = {}
        self.host_seconds = 0.0  # of processor time
        self._serials = count()
        self._start_host("cluster" if address else "private")

    def _start_host(self, mode: str) -> None:
        """Start the workers' host in this mode: `cluster`, `private` or `processes`."""
        self._mode, self._started, self.is_ready = mode, time.monotonic(), False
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
        self._send("context", files if self._address else {}, self._context)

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
        self._running[serial] = task
        payload = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)  # which the host does not open
        self._send("task", serial, getattr(task, "memory", 0), payload)

    def wait_for_start(self, timeout: float) -> None:
        """Wait a while for the workers. If the private Ray does not start, take plain processes."""
        try:
            list(self.finished(timeout))
            if not self.is_ready and time.monotonic() - self._started > _START_SECONDS:
                raise RunError(f"Ray did not start in {_START_SECONDS} s")
        except RunError as error:
            if self._mode != "private":
                raise
            say(f"note: computing with a plain process pool, without Ray: {error}")
            self.close()
            self._start_host("processes")
            self._send("context", {}, self._context)

    def finished(self, timeout: float) -> Iterator[tuple["Batch | Merge", "Outcome | Lost"]]:
        """Read the host's messages, and yield each ended task with its outcome or its loss."""
        messages = []
        with suppress(queue.Empty):
            messages.append(self._inbox.get(timeout=timeout))
        for message in messages + [self._inbox.get() for _ in range(self._inbox.qsize())]:
            match message:
                case "state", capacity, seconds:
                    self.capacity, self.host_seconds, self.is_ready = capacity, seconds, True
                case "done", serial, payload:
                    yield self._running.pop(serial), pickle.loads(payload)
                case "lost", serial, lost:
                    yield self._running.pop(serial), lost
                case "error", error:
                    raise error
                case _:
                    cause = private.complaint(self._scratch, "host") or "it was killed"
                    raise RunError(f"the workers' host has stopped ({cause})")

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


def temp_root() -> Path:
    """Return a folder for Ray's files whose path is short enough for its sockets."""
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    if sys.platform == "win32":  # where Ray has no socket files
        return root if root.is_dir() else Path(tempfile.gettempdir())
    too_long = len(os.fsencode(root / "pilot-12345678")) > _LONGEST_TEMP_PATH
    return Path("/tmp") if too_long or not root.is_dir() else root
