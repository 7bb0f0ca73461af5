"""What a run says while it works: a bar on a terminal or in Jupyter, and plain lines elsewhere."""

import sys
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from pipeline.messages import say

_LINE_SECONDS = 5


class Progress:
    """Shows how many of a run's results are done, and what the run is `waiting_for`."""

    def __init__(self, total: int, waiting_for: Callable[[], str]) -> None:
        self._total, self.done, self._waiting_for = total, 0, waiting_for
        self._started = self._printed = time.monotonic()
        self._bar: Any = None
        in_jupyter = type(sys.stderr).__module__.startswith("ipykernel")
        if sys.stderr.isatty() or in_jupyter:
            from tqdm import tqdm

            layout = "{percentage:3.0f}% |{bar:20}| {n:,} of {total:,}, {remaining} left{postfix}"
            self._bar = tqdm(total=total, bar_format=layout, leave=in_jupyter, smoothing=0.05)

    def extend(self, count: int) -> None:
        """Add this many results to the total."""
        self._total += count
        if self._bar is not None:
            self._bar.total = self._total

    def advance(self, count: int) -> None:
        """Count so many more results as done."""
        if not self.done:  # the time for starting says nothing about the time left
            self._started = time.monotonic()
            if self._bar is not None:
                self._bar.reset()
        self.done += count
        if self._bar is not None:
            self._bar.update(count)

    def show(self) -> None:
        """Update the bar, or print a line if one is due."""
        now, cause = time.monotonic(), self._waiting_for()
        waiting = f"waiting for {cause}" if cause else ""
        if self._bar is not None:
            if waiting != self._bar.postfix:
                self._bar.set_postfix_str(waiting)
        # Lines come less often as a run gets longer, so that a night's log stays short.
        elif now - self._printed > max(_LINE_SECONDS, (now - self._started) / 20):
            facts = [f"{self.done / self._total:4.0%}  {self.done:,} of {self._total:,}", waiting]
            if self.done and now - self._started > 1:
                left = (now - self._started) * (self._total / self.done - 1)
                facts.insert(1, f"{timedelta(seconds=round(left))} left")
            say(", ".join(filter(None, facts)))
            self._printed = now

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
