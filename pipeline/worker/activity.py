"""Telling what a worker is busy with, once that has taken long."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

LONG_SECONDS = 3


class Activity:
    """Reports a worker's current step, once that has taken long.

    `tell` is called from another thread with the step's name, and with "" when the step is over.
    """

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told = tell, ""
        self._step, self._since = "", 0.0

    def begin(self, step: str, is_long: bool = False) -> None:
        """Start a step. One that `is_long` is reported at once."""
        self._step, self._since = step, time.monotonic()
        if is_long:
            self._since -= LONG_SECONDS
            self._tell_if_changed()

    @property
    def step(self) -> str:
        return self._step

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Report long steps from a thread, for as long as the block runs."""
        over = threading.Event()

        def watch() -> None:
            while not over.wait(0.5):
                self._tell_if_changed()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            self.begin("")
            self._tell_if_changed()

    def _tell_if_changed(self) -> None:
        step = self._step if time.monotonic() - self._since >= LONG_SECONDS else ""
        if step != self._told:
            self._told = step
            with suppress(Exception):  # a drop must not fail for the sake of a progress line
                self._tell(step)
