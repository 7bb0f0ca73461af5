"""A fresh process that calls functions for its parent: to compile, to try a design, or to work."""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from subprocess import DEVNULL, PIPE
from typing import IO, Any, cast

from pipeline.driver.pools import LAUNCHER, private, wire
from pipeline.errors import RunError, first_line


class Child:
    """A process that has a worker's environment, and ends with its parent."""

    def __init__(self) -> None:
        # A design that calls Ray would otherwise start a Ray of its own.
        environment = os.environ | private.WORKER_ENVIRONMENT | {"RAY_ENABLE_AUTO_CONNECT": "0"}
        command = [sys.executable, "-P", str(LAUNCHER), __name__]
        self._process = subprocess.Popen(
            command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment
        )
        self._send = wire.sender(cast(IO[bytes], self._process.stdin))

    def start(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a call, and do not wait for it."""
        self._send(function, arguments)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return what a call returns. Raise ChildProcessError if the process dies of it."""
        self.start(function, *arguments)
        try:
            result, failure = pickle.load(cast(IO[bytes], self._process.stdout))
        except (EOFError, pickle.UnpicklingError):
            self.close()
            raise ChildProcessError(f"status {self._process.returncode}") from None
        if failure is not None:
            raise RunError(failure)
        return result

    def close(self) -> None:
        """Kill the process, and close its pipes."""
        with suppress(OSError), self._process:
            self._process.kill()


def main() -> None:
    """Answer each call on standard input with its result, or with why it failed."""
    threading.Thread(target=private.end_with_parent, daemon=True).start()
    incoming, outgoing = wire.take_pipes()
    if hasattr(os, "register_at_fork"):  # or a design's own child would hide this process's death
        os.register_at_fork(after_in_child=outgoing.close)
    send = wire.sender(outgoing)
    while True:
        function, arguments = pickle.load(incoming)
        try:
            send(function(*arguments), None)
        except Exception as error:
            send(None, first_line(error))
