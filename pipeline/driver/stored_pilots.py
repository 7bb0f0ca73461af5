"""Pilots that a folder already has, to be scored again under another processing."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from pilotcore import Design, StopReason
from pilotcore.arrays import Indices
from pipeline.store import parts, tables
from pipeline.store.catalog import Catalog
from pipeline.store.parts import DropsByConfig, by_config
from pipeline.study.plan import Request
from pipeline.study.settings import Config
from pipeline.worker.tasks import Designed

# A part may hold many points, so pilots are read ahead, across points, to read it only once.
_MOST_BYTES, _LEAST_BYTES = 256 * 2**20, 16 * 2**20  # to hold, and to read at a time
_TRACES = ("nmse", "step", "objective")
_DESIGN_COLUMNS = ("stop_reason", "fallbacks", "constraint", "seconds", "cpu_seconds")

_Pilots = dict[tuple[str, int], Designed]  # by `pilots_id` and drop


class StoredPilots:
    """The pilots that other configs had stored when the run began, and that requests can reuse."""

    def __init__(self, catalog: Catalog, requests: Iterable[Request]) -> None:
        self._catalog = catalog
        wanted = {
            parts.version_of(it.config.columns) for it in requests if not it.config.design.sees_all
        }
        self._holders: dict[str, dict[str, Indices]] = defaultdict(dict)
        for config_id, settings in catalog.settings().items():
            if parts.version_of(settings) in wanted:
                drops = np.intersect1d(
                    catalog.stored["drops"].drops(config_id),
                    catalog.stored["pilots"].drops(config_id),
                )
                with suppress(ValueError, TypeError):  # a later release's settings
                    config = Config.from_columns(settings)
                    if config.id == config_id and len(drops):
                        self._holders[config.pilots_id][config_id] = drops
        self._unread: dict[str, Indices] = {}  # by `pilots_id`, in the order of their use
        self._drop_bytes: dict[str, int] = {}
        self._ready: _Pilots = {}

    def holders(self, requests: Iterable[Request]) -> set[str]:
        """Return the ids of the stored configs that hold pilots for these requests."""
        return {
            key for request in requests for key in self._holders.get(request.config.pilots_id, ())
        }

    def expect(self, request: Request, drops: Indices) -> None:
        """Note that these drops of a request will be taken, after those expected before."""
        if (pilots_id := request.config.pilots_id) in self._holders:
            self._unread[pilots_id] = np.union1d(self._unread.get(pilots_id, drops), drops)
            # Pilots take a thirtieth of a drop's memory at most, and Python's objects come on top.
            self._drop_bytes[pilots_id] = request.memory // 30 + 2048

    def take(self, request: Request, drops: list[int]) -> _Pilots:
        """Return the stored pilots for these ascending drops."""
        pilots_id = request.config.pilots_id
        while pilots_id in self._unread and (self._unread[pilots_id][:1] <= drops[-1]).any():
            self._read(self._next_to_read(pilots_id))
        keys = ((pilots_id, drop) for drop in drops)
        return {key: self._ready[key] for key in keys if key in self._ready}

    def release(self, taken: _Pilots) -> None:
        """Free pilots that no further request will take."""
        for key in taken:
            del self._ready[key]

    def _next_to_read(self, first: str) -> DropsByConfig:
        """Choose as many unread drops as there is room for, each from the first config with it."""
        held = sum(self._drop_bytes[pilots_id] for pilots_id, _ in self._ready)
        room, wanted = max(_MOST_BYTES - held, _LEAST_BYTES, self._drop_bytes[first]), {}
        for pilots_id in dict.fromkeys([first, *self._unread]):
            size = self._drop_bytes[pilots_id]
            drops, self._unread[pilots_id] = np.split(self._unread[pilots_id], [room // size])
            room -= size * len(drops)
            for config_id, stored in self._holders[pilots_id].items() if len(drops) else ():
                is_stored = np.isin(drops, stored)
                wanted[config_id], drops = drops[is_stored], drops[~is_stored]
        return wanted

    def _read(self, wanted: DropsByConfig) -> None:
        """Read the pilots of these results, with all else that their design returned."""

        def rows(table: str, *columns: str) -> dict[tuple[str, int], dict[str, Any]]:
            pieces = map(tables.records, self._catalog.scan(table, columns, wanted))
            return {(row["config_id"], row["drop"]): row for piece in pieces for row in piece}

        pilots = rows("pilots", *tables.SCHEMAS["pilots"].names)
        facts = rows("drops", *_DESIGN_COLUMNS)
        traces: dict[tuple[str, int], list[Any]] = defaultdict(list)
        for piece in self._catalog.scan("iterations", _TRACES, wanted):
            values = np.array([piece[name] for name in _TRACES])
            for config_id, where, drops in by_config(piece):
                edges = np.flatnonzero(np.diff(drops)) + 1
                split = np.split(values[:, where], edges, axis=1)
                for drop, trace in zip(drops[[0, *edges]].tolist(), split, strict=True):
                    traces[config_id, drop].append(trace)
        pilots_ids = {key: pilots_id for pilots_id, keys in self._holders.items() for key in keys}
        for key in pilots.keys() & facts.keys() & traces.keys():
            reason, fallbacks, constraint, *times = (facts[key][name] for name in _DESIGN_COLUMNS)
            nmse_trace, step_trace, trace = np.hstack(traces[key])
            drop_pilots = tables.unpacked_pilots(pilots[key])
            with suppress(ValueError):  # a user's design may give a reason of its own
                reason = StopReason(reason)
            design = Design(
                drop_pilots,
                reason,
                nmse_trace,
                step_trace,
                constraint,
                fallbacks,
                trace=trace,
                present=tables.present_in(pilots[key]),
            )
            self._ready[pilots_ids[key[0]], key[1]] = Designed(design, *times)
