"""Telling what a worker is busy with, once that has taken long."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

LONG_SECONDS = 3


class Activity:
    """Reports a worker's current step, once that has taken long.

    `tell` gets the step's name, from another thread, and an empty one when the step is over.
    """

    def __init__(self, tell: Callable[[str], None]) -> None:
        self._tell, self._told = tell, ""
        self._step, self._since = "", 0.0

    def begin(self, step: str, is_long: bool = False) -> None:
        self._step, self._since = step, time.monotonic()
        if is_long:
            self._since -= LONG_SECONDS
            self._look()

    @property
    def step(self) -> str:
        return self._step

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Look at the current step meanwhile, from a thread."""
        over = threading.Event()

        def watch() -> None:
            while not over.wait(0.5):
                self._look()

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield
        finally:
            over.set()
            watcher.join()
            self.begin("")
            self._look()

    def _look(self) -> None:
        step = self._step if time.monotonic() - self._since >= LONG_SECONDS else ""
        if step != self._told:
            self._told = step
            with suppress(Exception):  # a drop must not fail for the sake of a progress line
                self._tell(step)
