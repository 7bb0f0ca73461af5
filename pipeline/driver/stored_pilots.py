"""What a folder already has for a plan: which rows still hold, and pilots to score again."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pilotcore import Design, StopReason
from pilotcore.arrays import Indices
from pipeline.custom import WATCH
from pipeline.custom.code import code_key, file_digest, named_paths
from pipeline.store import parts, tables
from pipeline.store.catalog import Catalog
from pipeline.store.merging import inputs_of
from pipeline.study.plan import Plan, Request
from pipeline.study.revision import Revision
from pipeline.study.settings import Config, DesignSettings
from pipeline.worker.tasks import Designed

# Drops are read in windows. Their pilots take a thirtieth of their memory at most.
_WINDOW_BYTES = 512 * 2**20
_OF_A_DROP = ("stop_reason", "seconds", "fallbacks", "constraint")


def with_current_revisions(plan: Plan, catalog: Catalog, say: Callable[[str], None]) -> Plan:
    """A user's design keeps the revision whose files are as they were, or gets a new one."""
    inputs, digest = inputs_of(catalog.parts.values()), cache(file_digest)
    stored: dict[tuple[Any, ...], dict[Revision, Any]] = defaultdict(dict)
    for settings in catalog.settings().values() if plan.user_code else ():
        found = Revision.parse(settings["revision"])
        family = settings["design"], settings.get("custom"), found._replace(inputs="")
        stored[family][found] = inputs.get(parts.variant_of(settings))

    @cache
    def revision(name: str, custom: str, plain: Revision) -> Revision:
        known = stored[name, custom, plain]
        for candidate, files in sorted(known.items()):
            if all(digest(path) == content for path, content in (files or {}).items()):
                if files is None:
                    _point_out_unwatched(name, custom, plan, say)
                return candidate
        if not known:
            return plain
        paths = sorted({path for files in known.values() for path in files})
        changed = [
            path
            for path in paths
            if all(files.get(path, 0) != digest(path) for files in known.values())
        ]
        say(f"note: {name} reads {', '.join(changed or paths)}, which has changed")
        state: Any = [(path, digest(path)) for path in paths]
        while (
            new := plain._replace(inputs=hashlib.sha256(repr(state).encode()).hexdigest()[:12])
        ) in known:
            state = [state]
        return new

    def current(request: Request) -> Request:
        design: DesignSettings = request.config.design
        if design.custom is None:
            return request
        design = replace(design, revision=revision(design.name, design.custom, design.revision))
        return replace(request, config=replace(request.config, design=design))

    return replace(plan, requests=list(map(current, plan.requests)))


def _point_out_unwatched(name: str, custom: str, plan: Plan, say: Callable[[str], None]) -> None:
    settings = json.loads(custom)
    named = named_paths(plan.user_code[code_key(name, custom)], settings)
    if named and WATCH not in settings:
        say(
            f"note: an earlier release stored the rows of {name}, and did not watch "
            f"{named[0].name}. "
            f"To have it watched, add 'custom.{name}.{WATCH}=[{named[0].name}]'"
        )


class StoredPilots:
    """Pilots that were designed for another link, as they stood when the run began."""

    def __init__(self, catalog: Catalog, requests: Iterable[Request]) -> None:
        self._catalog = catalog
        wanted = {(each.config.design.name, str(each.config.design.revision)) for each in requests}
        self._holders: dict[str, dict[str, Indices]] = defaultdict(dict)
        for identity, settings in catalog.settings().items():
            if (settings["design"], settings["revision"]) in wanted:
                drops = np.intersect1d(
                    catalog.stored["drops"].drops(identity),
                    catalog.stored["pilots"].drops(identity),
                )
                with suppress(ValueError, TypeError):  # a later release's settings
                    config = Config.from_columns(settings)
                    if config.id == identity and len(drops):
                        self._holders[config.pilots_id][identity] = drops
        self._window: dict[str, tuple[range, dict[int, Designed]]] = {}

    def holders(self, requests: Iterable[Request]) -> set[str]:
        return {key for each in requests for key in self._holders.get(each.config.pilots_id, ())}

    def take(self, request: Request, drops: list[int]) -> dict[tuple[str, int], Designed]:
        """Those of these ascending drops that are stored."""
        pilots_id, found = request.config.pilots_id, {}
        for drop in drops if pilots_id in self._holders else ():
            if drop not in self._window.get(pilots_id, ((), {}))[0]:
                window = range(drop, drop + max(_WINDOW_BYTES // request.memory, 1))
                self._window[pilots_id] = window, self._read(self._holders[pilots_id], window)
            if designed := self._window[pilots_id][1].get(drop):
                found[pilots_id, drop] = designed
        return found

    def release(self) -> None:
        self._window.clear()

    def _read(self, holders: Mapping[str, Indices], window: range) -> dict[int, Designed]:
        wanted, left = {}, np.arange(window.start, window.stop)
        for identity, drops in holders.items():
            wanted[identity], left = np.intersect1d(left, drops), np.setdiff1d(left, drops)

        def rows(table: str, *columns: str) -> dict[int, dict[str, Any]]:
            pieces = self._catalog.scan(table, columns, wanted)
            return {row["drop"]: row for piece in pieces for row in tables.records(piece)}

        pilots, facts = rows("pilots", *tables.SCHEMAS["pilots"].names), rows("drops", *_OF_A_DROP)
        traces: dict[int, list[Any]] = defaultdict(list)
        for piece in self._catalog.scan("iterations", ["nmse", "step"], wanted):
            drop, *values = (piece[each].to_numpy() for each in ("drop", "nmse", "step"))
            edges = np.flatnonzero(np.diff(drop)) + 1
            for first, trace in zip(
                [0, *edges], np.split(np.array(values), edges, axis=1), strict=True
            ):
                traces[int(drop[first])].append(trace)
        designed = {}
        for drop in pilots.keys() & facts.keys() & traces.keys():
            reason, seconds, fallbacks, constraint = (facts[drop][each] for each in _OF_A_DROP)
            errors, steps = np.hstack(traces[drop])
            own = tables.unpacked_pilots(pilots[drop])
            with suppress(ValueError):  # a user's design may give a reason of its own
                reason = StopReason(reason)
            designed[drop] = Designed(
                Design(own, reason, errors, steps, constraint, fallbacks), seconds
            )
        return designed
