"""Pilots that a folder already has, to be scored again under another processing."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pilotcore import Design, StopReason
from pilotcore.arrays import Indices
from pipeline.store import parts, tables
from pipeline.store.catalog import Catalog
from pipeline.study.plan import Request
from pipeline.study.settings import Config
from pipeline.worker.tasks import Designed

# Drops are read in windows. Their pilots take a thirtieth of their memory at most.
_WINDOW_BYTES = 512 * 2**20
_DESIGN_COLUMNS = ("stop_reason", "seconds", "fallbacks", "constraint")


class StoredPilots:
    """The pilots that other configs had stored when the run began, and that requests can reuse."""

    def __init__(self, catalog: Catalog, requests: Iterable[Request]) -> None:
        self._catalog = catalog
        wanted = {parts.version_of(request.config.columns) for request in requests}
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
        self._window: dict[str, tuple[range, dict[int, Designed]]] = {}

    def holders(self, requests: Iterable[Request]) -> set[str]:
        """Return the ids of the stored configs that hold pilots for these requests."""
        return {
            key for request in requests for key in self._holders.get(request.config.pilots_id, ())
        }

    def take(self, request: Request, drops: list[int]) -> dict[tuple[str, int], Designed]:
        """Return the stored pilots for these ascending drops, by `pilots_id` and drop."""
        pilots_id, found = request.config.pilots_id, {}
        if pilots_id not in self._holders:
            return {}
        for drop in drops:
            if drop not in self._window.get(pilots_id, ((), {}))[0]:
                window = range(drop, drop + max(_WINDOW_BYTES // request.memory, 1))
                self._window[pilots_id] = window, self._read(self._holders[pilots_id], window)
            if designed := self._window[pilots_id][1].get(drop):
                found[pilots_id, drop] = designed
        return found

    def release(self) -> None:
        """Free the pilots that were read ahead."""
        self._window.clear()

    def _read(self, holders: Mapping[str, Indices], window: range) -> dict[int, Designed]:
        """Read the designed pilots of a range of drops, each from the first config that has it."""
        wanted, taken = {}, np.empty(0, np.intp)
        for config_id, drops in holders.items():
            in_window = drops[(window.start <= drops) & (drops < window.stop)]
            wanted[config_id] = np.setdiff1d(in_window, taken)
            taken = np.union1d(taken, in_window)

        def rows(table: str, *columns: str) -> dict[int, dict[str, Any]]:
            pieces = self._catalog.scan(table, columns, wanted)
            return {row["drop"]: row for piece in pieces for row in tables.records(piece)}

        pilots = rows("pilots", *tables.SCHEMAS["pilots"].names)
        facts = rows("drops", *_DESIGN_COLUMNS)
        traces: dict[int, list[Any]] = defaultdict(list)
        for piece in self._catalog.scan("iterations", ["nmse", "step"], wanted):
            drop, *values = (piece[column].to_numpy() for column in ("drop", "nmse", "step"))
            edges = np.flatnonzero(np.diff(drop)) + 1
            for first, trace in zip(
                [0, *edges], np.split(np.array(values), edges, axis=1), strict=True
            ):
                traces[int(drop[first])].append(trace)
        designed = {}
        for drop in pilots.keys() & facts.keys() & traces.keys():
            reason, seconds, fallbacks, constraint = (
                facts[drop][column] for column in _DESIGN_COLUMNS
            )
            nmse_trace, step_trace = np.hstack(traces[drop])
            drop_pilots = tables.unpacked_pilots(pilots[drop])
            with suppress(ValueError):  # a user's design may give a reason of its own
                reason = StopReason(reason)
            designed[drop] = Designed(
                Design(drop_pilots, reason, nmse_trace, step_trace, constraint, fallbacks), seconds
            )
        return designed
