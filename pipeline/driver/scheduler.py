"""Cutting what is missing into batches, one at a time, as workers ask for them."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import filterfalse

import numpy as np

from pilotcore.arrays import Indices, Mask
from pipeline.driver.pools import MEMORY, NODE, Capacity, Lost
from pipeline.driver.stored_pilots import StoredPilots
from pipeline.study.drops import take_drop
from pipeline.study.memory import kept_bytes
from pipeline.study.plan import Request
from pipeline.worker.tasks import Batch, Designed, Outcome, Work

# A batch takes long enough that the driver files about so many a second, and is short enough that
# a kill loses little.
BATCH_SECONDS, BATCHES_A_SECOND, _MOST_STRETCH = 2.0, 30, 2.5
BATCH_BYTES = 16 * 2**20
MAX_CRASHES, MAX_LOSSES = 3, 20
_LEAST_SECONDS = 0.2
_LEAST_MEMORY = 64 * 2**20
_PROBES = 2
_PROBE_SECONDS = 0.5, 5.0  # to wait for a point's first drops, with and without workers at work


@dataclass
class _Point:
    """Requests that share their drops and their τ."""

    requests: list[Request]
    missing: Callable[[Request], Mask]
    memory: int
    handed_out: int = 0
    probed_at: float = 0.0
    seconds: float = 0.0  # for one drop, once that is known
    most: int = 1  # drops in a batch

    @cached_property
    def masks(self) -> list[Mask]:
        return list(map(self.missing, self.requests))

    @cached_property
    def drops(self) -> Indices:
        anything = np.zeros(max(map(len, self.masks)), bool)
        for mask in self.masks:
            anything[: len(mask)] |= mask
        return np.flatnonzero(anything)


class Scheduler:
    def __init__(
        self, requests: Iterable[Request], missing: Callable[[Request], Mask], stored: StoredPilots
    ) -> None:
        groups = defaultdict(list)
        self._results_left = 0
        for request in requests:
            if count := int(missing(request).sum()):
                config = request.config
                network = replace(
                    config.network,
                    fading="",
                    spread_deg=None,
                    elevation_spread_deg=None,
                    angle_digest=None,
                )
                groups[network, config.design.pilot_length].append(request)
                self._results_left += count
        self._points = [_Point(group, missing, _memory(group)) for group in groups.values()]
        self._stored, self._queue = stored, deque(range(len(self._points)))
        self._again: deque[Batch] = deque()
        self._warm_since: float | None = None

    @property
    def has_more(self) -> bool:
        return bool(self._again or self._queue)

    def next_batch(self, cpus: int) -> Batch | None:
        """Return the next batch, or None if there is none for now."""
        if self._again:
            return self._again.popleft()
        # Another command may have finished any number of points meanwhile.
        while (position := next(filterfalse(self._is_being_probed, self._queue), None)) is not None:
            point = self._points[position]
            drops = point.drops[point.handed_out :][: self._size(point, cpus)]
            point.handed_out += len(drops)
            point.probed_at = point.probed_at or time.monotonic()
            batch = self._batch(position, drops)
            self._results_left -= batch.results
            if point.handed_out >= len(point.drops):
                self._queue.remove(position)
                self._stored.release()
                del point.masks, point.drops
            if batch.work:
                return batch
        return None

    def learn(self, batch: Batch, outcome: Outcome) -> None:
        """Size the point's next batches from what this one took."""
        point, drops = self._points[batch.point], len(batch.drops)
        self._warm_since = self._warm_since or time.monotonic()
        point.seconds = (outcome.seconds["designs"] + outcome.seconds["scoring"]) / drops + 1e-9
        size = outcome.encoded.part.size if outcome.encoded else 0
        size += sum(source.values.nbytes for source in batch.sources.values())
        # Growth is capped, because a few quick drops say little about the others.
        point.most = max(1, min(drops * BATCH_BYTES // max(size, 1), max(64 * drops, point.most)))

    def skip_rest(self, position: int, config_id: str) -> int:
        """Hand out no more drops of one config at a point, and return how many that skips."""
        if position not in self._queue:
            return 0
        point = self._points[position]
        index = [request.config.id for request in point.requests].index(config_id)
        skipped = int(point.masks[index][point.drops[point.handed_out] :].sum())
        point.masks[index] = np.zeros_like(point.masks[index])
        self._results_left -= skipped
        return skipped

    def retry(self, batch: Batch, lost: Lost, capacity: Capacity) -> bool:
        """Queue it again. False if it is one design on one drop, and has used up its tries."""
        if lost.kind == NODE:  # not its fault, unless it takes every node down
            if batch.losses < MAX_LOSSES:
                self._again.append(replace(batch, losses=batch.losses + 1))
            return batch.losses < MAX_LOSSES
        # Enough that at most half as many tasks share a node. A crash may be the kernel's killer.
        share = capacity.node_memory // max(capacity.node_cpus // 2, 1)
        more = min(max(2 * batch.memory, share), capacity.node_memory)
        if lost.kind == MEMORY and more > batch.memory:
            point = self._points[batch.point]
            point.memory = max(point.memory, more)
            self._again.append(replace(batch, memory=point.memory))
            return True
        if batch.crashes + 1 >= MAX_CRASHES:
            return False
        # Each design of each drop by itself, so that only the culprit can fail.
        alone: dict[tuple[str, int], list[Work]] = defaultdict(list)
        for work in batch.work:
            for drop in work.drops:
                single = replace(work, drops=[drop], given=_only(work.given, drop))
                alone[work.config.pilots_id, drop].append(single)
        for key, works in alone.items():
            parts = _only(batch.sources, key[1]), _only(batch.stored, key)
            memory = more if batch.crashes else batch.memory
            self._again.append(Batch(batch.point, works, *parts, memory, batch.crashes + 1))
        return True

    def _is_being_probed(self, position: int) -> bool:
        """Whether to wait for a point's first drops, or else hand out thousands one by one."""
        point = self._points[position]
        if point.seconds or point.handed_out < _PROBES:
            return False
        if self._warm_since is None:
            return time.monotonic() - point.probed_at < _PROBE_SECONDS[1]
        return time.monotonic() - max(point.probed_at, self._warm_since) < _PROBE_SECONDS[0]

    def _size(self, point: _Point, cpus: int) -> int:
        if not point.seconds:
            return 1
        seconds = min(max(BATCH_SECONDS, cpus / BATCHES_A_SECOND), _MOST_STRETCH * BATCH_SECONDS)
        # Towards the end batches shrink, so that all workers finish together.
        left = self._results_left / len(point.requests) * point.seconds / max(cpus, 1)
        least = seconds / 4 if cpus > BATCHES_A_SECOND else _LEAST_SECONDS
        seconds = min(seconds, max(left / 2, least))
        return max(1, min(int(seconds / point.seconds), point.most))

    def _batch(self, position: int, drops: Indices) -> Batch:
        point, work = self._points[position], []
        stored: dict[tuple[str, int], Designed] = {}
        for request, mask in zip(point.requests, point.masks, strict=True):
            asked = drops[drops < len(mask)]
            if lacking := asked[mask[asked]].tolist():
                pilot_file = request.given
                files = (
                    {}
                    if pilot_file is None
                    else {drop: pilot_file.of_drop(drop) for drop in lacking}
                )
                work.append(
                    Work(request.config, lacking, request.save_pilots, request.memory, files)
                )
                stored |= self._stored.take(request, lacking)
        gains, network = point.requests[0].gains, point.requests[0].config.network
        sources = {drop: take_drop(gains, network, drop) for drop in drops.tolist() if gains}
        return Batch(position, work, sources, stored, point.memory)


def _memory(requests: list[Request]) -> int:
    """Round the most memory up to a power of two, as Ray leases workers anew for each amount."""
    most = max(request.memory for request in requests)
    kept = kept_bytes([request.config for request in requests])
    return max(1 << (most - 1).bit_length(), _LEAST_MEMORY) + kept


def _only(values: Mapping, key: object) -> dict:  # type: ignore[type-arg]
    return {key: values[key]} if key in values else {}
