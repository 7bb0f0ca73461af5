"""Cutting what is missing into batches, one at a time, as workers ask for them."""

import time
from collections import Counter, defaultdict, deque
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
from pipeline.study.settings import Config
from pipeline.worker.tasks import Batch, Designed, Outcome, Work

# A batch takes BATCH_SECONDS, so that a kill loses little. With many workers it is stretched, so
# that the driver need not file more than BATCHES_A_SECOND.
BATCH_SECONDS, BATCHES_A_SECOND, _MOST_STRETCH = 2.0, 30, 2.5
# The most bytes of one batch, and of one batch for each core together. When the disk falls behind,
# the results of all running batches must wait in the driver's memory.
BATCH_BYTES, _POOL_BYTES = 16 * 2**20, 2 * 2**30
MAX_CRASHES, MAX_LOSSES = 3, 20
_MOST_FATAL_DROPS = 3  # of a config without any result, before it is given up
_LEAST_SECONDS = 0.2
_LEAST_MEMORY = 64 * 2**20
_PROBES = 2
_PROBE_SECONDS = 0.5, 5.0  # to wait for a group's first drops, with and without workers at work


@dataclass
class _Group:
    """Requests that share their drops and their τ."""

    requests: list[Request]
    missing: Callable[[Request], Mask]
    memory: int
    handed_out: int = 0
    probed_at: float = 0.0
    seconds: float = 0.0  # for one drop, once that is known
    drop_bytes: float = 1.0  # that travel to and from a worker
    most_drops: int = 1  # in a batch

    @cached_property
    def masks(self) -> list[Mask]:
        """For each request, which of its drops are missing."""
        return list(map(self.missing, self.requests))

    @cached_property
    def drops(self) -> Indices:
        """The drops that any of the requests lacks."""
        is_missing = np.zeros(max(map(len, self.masks)), bool)
        for mask in self.masks:
            is_missing[: len(mask)] |= mask
        return np.flatnonzero(is_missing)


class Scheduler:
    """Hands out the missing drops in batches, sized by how long earlier ones took."""

    def __init__(
        self, requests: Iterable[Request], missing: Callable[[Request], Mask], stored: StoredPilots
    ) -> None:
        by_group = defaultdict(list)
        self._results_left = 0
        self._survivors: set[str] = set()  # the configs and designs that have a result somewhere
        for request in requests:
            config, drops = request.config, np.flatnonzero(missing(request))
            if len(drops) < request.drops:
                self._survivors |= {config.id, config.design.name}
            if len(drops):
                network = config.network.without_fading()
                by_group[network, config.design.pilot_length].append(request)
                self._results_left += len(drops)
                stored.expect(request, drops)
        self._groups = [_Group(shared, missing, _memory(shared)) for shared in by_group.values()]
        self._stored, self._queue = stored, deque(range(len(self._groups)))
        self._retries: deque[Batch] = deque()
        self._warm_since: float | None = None
        self._fatal_drops: Counter[str] = Counter()  # by `config_id`
        self._given_up: set[str] = set()  # configs and their designs

    @property
    def has_more(self) -> bool:
        return bool(self._retries or self._queue)

    def next_batch(self, cpus: int) -> Batch | None:
        """Return the next batch, or None if there is none for now."""
        if self._retries:
            return self._retries.popleft()
        # Another command may have finished any number of groups meanwhile.
        while (position := next(filterfalse(self._is_being_probed, self._queue), None)) is not None:
            group = self._groups[position]
            drops = group.drops[group.handed_out :][: self._size(group, cpus)]
            group.handed_out += len(drops)
            group.probed_at = group.probed_at or time.monotonic()
            batch = self._batch(position, drops)
            self._results_left -= batch.results
            if group.handed_out >= len(group.drops):
                self._queue.remove(position)
                del group.masks, group.drops
            if batch.work:
                return batch
        return None

    def learn(self, batch: Batch, outcome: Outcome) -> None:
        """Size the group's next batches from what this one took."""
        group, drops = self._groups[batch.group], len(batch.drops)
        self._warm_since = self._warm_since or time.monotonic()
        group.seconds = (outcome.seconds["designs"] + outcome.seconds["scoring"]) / drops + 1e-9
        size = batch.input_bytes + (outcome.encoded.part.size if outcome.encoded else 0)
        # A later drop may lack all the group's results, where these drops lacked only some.
        group.drop_bytes = max(size, 1) / batch.results * len(group.requests)
        # Growth is capped, because a few quick drops say little about the others.
        group.most_drops = max(64 * drops, group.most_drops)
        for work in batch.work:
            self._survivors |= {work.config.id, work.config.design.name}

    def count_fatal(self, config: Config) -> bool:
        """Count a drop that has used up its tries, and return whether its config is given up."""
        self._fatal_drops[config.id] += 1
        # Another point may suit the design, so each point gets one drop at least.
        most = 1 if config.design.name in self._given_up - self._survivors else _MOST_FATAL_DROPS
        if self._fatal_drops[config.id] >= most and config.id not in self._survivors:
            self._given_up |= {config.id, config.design.name}
        return config.id in self._given_up

    def skip_given_up(self, lost: Batch) -> int:
        """Withdraw all waiting work of a lost batch's hopeless configs, and count its results."""
        hopeless = self._given_up & {work.config.id for work in lost.work}
        skipped = sum(self.skip_rest(lost.group, config_id) for config_id in hopeless)
        for batch in [self._retries.popleft() for _ in range(len(self._retries))]:
            if all(work.config.id in hopeless for work in batch.work):
                skipped += batch.results
            else:
                self._retries.append(batch)
        return skipped

    def skip_rest(self, position: int, config_id: str) -> int:
        """Hand out no more drops of one config in a group, and return how many that skips."""
        if position not in self._queue:
            return 0
        group = self._groups[position]
        index = [request.config.id for request in group.requests].index(config_id)
        skipped = int(group.masks[index][group.drops[group.handed_out] :].sum())
        group.masks[index] = np.zeros_like(group.masks[index])
        self._results_left -= skipped
        return skipped

    def retry(self, batch: Batch, lost: Lost, capacity: Capacity) -> bool:
        """Queue a lost batch again, with more memory or split up, as its loss suggests.

        Return False if the batch has used up its tries.
        """
        if lost.kind == NODE:  # not its fault, unless it takes every node down
            if batch.losses < MAX_LOSSES:
                self._retries.append(replace(batch, losses=batch.losses + 1))
            return batch.losses < MAX_LOSSES
        # Enough that at most half as many tasks share a node. A crash may be the kernel's killer.
        share = capacity.node_memory // max(capacity.node_cpus // 2, 1)
        more_memory = min(max(2 * batch.memory, share), capacity.node_memory)
        if lost.kind == MEMORY and more_memory > batch.memory:
            group = self._groups[batch.group]
            group.memory = max(group.memory, more_memory)
            self._retries.append(replace(batch, memory=group.memory))
            return True
        if batch.crashes + 1 >= MAX_CRASHES:
            return False
        # Each design of each drop by itself, so that only the culprit can fail.
        alone: dict[tuple[str, int], list[Work]] = defaultdict(list)
        for work in batch.work:
            for drop in work.drops:
                single = replace(work, drops=[drop], file_pilots=_only(work.file_pilots, drop))
                alone[work.config.pilots_id, drop].append(single)
        # They go to the front, so that a hopeless design shows before all its drops have crashed.
        for key, works in reversed(alone.items()):
            inputs = _only(batch.sources, key[1]), _only(batch.stored, key)
            memory = more_memory if batch.crashes else batch.memory
            self._retries.appendleft(Batch(batch.group, works, *inputs, memory, batch.crashes + 1))
        return True

    def _is_being_probed(self, position: int) -> bool:
        """Say whether to wait for a group's first drops, which tell how large a batch may be."""
        group = self._groups[position]
        if group.seconds or group.handed_out < _PROBES:
            return False
        if self._warm_since is None:
            return time.monotonic() - group.probed_at < _PROBE_SECONDS[1]
        return time.monotonic() - max(group.probed_at, self._warm_since) < _PROBE_SECONDS[0]

    def _size(self, group: _Group, cpus: int) -> int:
        """Return the number of drops for a group's next batch."""
        if not group.seconds:
            return 1
        seconds = min(max(BATCH_SECONDS, cpus / BATCHES_A_SECOND), _MOST_STRETCH * BATCH_SECONDS)
        # Towards the end batches shrink, so that all workers finish together.
        left = self._results_left / len(group.requests) * group.seconds / max(cpus, 1)
        least = seconds / 4 if cpus > BATCHES_A_SECOND else _LEAST_SECONDS
        seconds = min(seconds, max(left / 2, least))
        most_bytes = min(BATCH_BYTES, _POOL_BYTES // max(cpus, 1))
        drops = min(seconds / group.seconds, most_bytes / group.drop_bytes, group.most_drops)
        return max(1, int(drops))

    def _batch(self, position: int, drops: Indices) -> Batch:
        """Make the batch for these drops of a group, with the gains and pilots that it needs."""
        group, work = self._groups[position], []
        stored: dict[tuple[str, int], Designed] = {}
        for request, mask in zip(group.requests, group.masks, strict=True):
            asked = drops[drops < len(mask)]
            if lacking := asked[mask[asked]].tolist():
                pilot_file = request.pilot_file
                files = (
                    {}
                    if pilot_file is None
                    else {drop: pilot_file.of_drop(drop) for drop in lacking}
                )
                work.append(
                    Work(request.config, lacking, request.save_pilots, request.memory, files)
                )
                stored |= self._stored.take(request, lacking)
        self._stored.release(stored)
        gains, network = group.requests[0].gains, group.requests[0].config.network
        sources = {drop: take_drop(gains, network, drop) for drop in drops.tolist() if gains}
        return Batch(position, work, sources, stored, group.memory)


def _memory(requests: list[Request]) -> int:
    """Return the bytes to reserve for a batch of these requests.

    The largest need is rounded up to a power of two, as Ray leases workers anew for each amount.
    """
    most = max(request.memory for request in requests)
    kept = kept_bytes([request.config for request in requests])
    return max(1 << (most - 1).bit_length(), _LEAST_MEMORY) + kept


def _only(values: Mapping, key: object) -> dict:  # type: ignore[type-arg]
    """Return a dict with only this key of `values`, which is empty if the key is absent."""
    return {key: values[key]} if key in values else {}
