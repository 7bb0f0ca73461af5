"""What a run says while it works: a bar on a terminal, and plain lines anywhere else."""

import sys
import time
from typing import Any

from tqdm import tqdm

from pipeline.messages import say

_LINE_SECONDS = 5


class Progress:
    def __init__(self, total: int) -> None:
        self._total, self.done = total, 0
        self._started = self._printed = time.monotonic()
        self._bar: Any = None
        if sys.stderr.isatty():
            layout = "{percentage:3.0f}% |{bar}| {n:,} of {total:,}, {remaining} left"
            self._bar = tqdm(total=total, bar_format=layout, leave=False, smoothing=0.05)

    def advance(self, count: int) -> None:
        if not self.done:  # the time for compiling says nothing about the time left
            self._started = self._printed = time.monotonic()
            if self._bar is not None:
                self._bar.reset()
        self.done += count
        now = time.monotonic()
        if self._bar is not None:
            self._bar.update(count)
        # Lines come less often as a run gets longer, so that a night's log stays short.
        elif now - self._printed > max(_LINE_SECONDS, (now - self._started) / 20):
            left = tqdm.format_interval((now - self._started) * (self._total / self.done - 1))
            say(f"{self.done / self._total:4.0%}  {self.done:,} of {self._total:,}, {left} left")
            self._printed = now

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
