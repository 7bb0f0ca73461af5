"""Cutting what is missing into batches, one at a time, as workers ask for them."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pipeline.batch import Batch, Outcome
from pipeline.plan import Config, Point

# Long enough that Ray's cost for a task vanishes, short enough that a kill loses little.
BATCH_SECONDS = 0.5
BATCH_BYTES = 4 * 2**20
MAX_CRASHES = 3

Missing = Callable[[Config], NDArray[np.bool_]]
_Work = Iterator[tuple[int, tuple[Config, ...]]]


class Scheduler:
    def __init__(self, points: list[Point], missing: Missing) -> None:
        self._points = points
        self._queue = deque(
            (position, _missing_work(point, missing)) for position, point in enumerate(points)
        )
        self._again: deque[Batch] = deque()
        self._sizes: dict[int, int] = {}

    def next_batch(self) -> Batch | None:
        if self._again:
            return self._again.popleft()
        while self._queue:
            position, remaining = self._queue[0]
            # Nothing is known about a point's cost until its first drop comes back.
            if work := dict(islice(remaining, self._sizes.get(position, 1))):
                return self._batch(position, work)
            self._queue.popleft()
        return None

    def learn(self, batch: Batch, outcome: Outcome) -> None:
        """Size the point's next batches from what this one took."""
        seconds = outcome.seconds["designs"] + outcome.seconds["scoring"]
        size = sum(table.nbytes for table in outcome.tables.values())
        size += batch.gains.values.nbytes if batch.gains else 0
        # Growth is capped, because one quick drop says little about the others.
        growth = min(BATCH_SECONDS / seconds, BATCH_BYTES / max(size, 1), 8)
        self._sizes[batch.point] = max(1, int(len(batch.work) * growth))

    def send_again(self, batch: Batch) -> None:
        self._again.append(batch)

    def retry_after_crash(self, batch: Batch) -> bool:
        """Queue each design of each drop by itself, so that only the culprit can fail.

        False if the batch is one such, and has used up its tries.
        """
        pairs = [(drop, config) for drop, configs in batch.work.items() for config in configs]
        if batch.crashes + 1 >= MAX_CRASHES:
            return False
        for drop, config in pairs:
            alone = self._batch(batch.point, {drop: (config,)})
            self._again.append(replace(alone, crashes=batch.crashes + 1))
        return True

    def _batch(self, position: int, work: dict[int, tuple[Config, ...]]) -> Batch:
        point = self._points[position]
        return Batch(position, point.settings, work, point.gains and point.gains.take(list(work)))


def _missing_work(point: Point, missing: Missing) -> _Work:
    masks = [(config, missing(config)) for config in point.configs.values()]
    anything = np.zeros(max(len(mask) for _, mask in masks), bool)
    for _, mask in masks:
        anything[: len(mask)] |= mask
    for drop in map(int, np.flatnonzero(anything)):
        yield drop, tuple(config for config, mask in masks if drop < len(mask) and mask[drop])
