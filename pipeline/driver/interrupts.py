"""Ctrl-C and SIGTERM only raise a flag, so that they cannot cut a write short."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupts:
    def __init__(self) -> None:
        self.happened = self._at_once = False

    @contextmanager
    def noted(self) -> Iterator[None]:
        """The caller's own handlers come back afterwards."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if on_main_thread else ()
        # A handler that Python did not install could not be put back.
        usual = {
            each: signal.signal(each, self._note)
            for each in numbers
            if signal.getsignal(each) is not None
        }
        try:
            yield
        finally:
            for each, handler in usual.items():
                signal.signal(each, handler)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For work in this process, which may never look at the flag."""
        self._at_once = True
        try:
            yield
        finally:
            self._at_once = False

    def _note(self, *_: Any) -> None:
        self.happened = True
        if self._at_once:
            raise KeyboardInterrupt
