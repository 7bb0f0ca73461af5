"""Ctrl-C and SIGTERM only raise a flag, so that they cannot cut a write short."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    """Turns Ctrl-C and SIGTERM into the flag `happened`."""

    def __init__(self) -> None:
        self.happened = self._at_once = False

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Let both signals only set `happened` meanwhile, then restore the caller's handlers."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
        # A handler that Python did not install could not be put back.
        ours = [number for number in numbers if signal.getsignal(number) is not None]
        previous = {number: signal.signal(number, self._on_signal) for number in ours}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal raise KeyboardInterrupt meanwhile, for work that never checks the flag."""
        self._at_once = True
        try:
            yield
        finally:
            self._at_once = False

    def _on_signal(self, *_: Any) -> None:
        self.happened = True
        if self._at_once:
            raise KeyboardInterrupt
