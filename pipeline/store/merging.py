"""Writing some results of several parts as one new part, and choosing which parts to merge."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from pipeline.store import parts
from pipeline.store.catalog import DropSets, read_patiently
from pipeline.store.folder import Folder, patiently
from pipeline.store.parts import COUNTED, Encoded, File, Held, Part
from pipeline.store.tables import SCHEMAS

PART_BYTES = 64 * 2**20
_FULL_BYTES = PART_BYTES // 2  # such a part is left alone
_MOST_SOURCES = 256
_COLUMNS = frozenset(SCHEMAS["drops"].names)


class Source(NamedTuple):
    part: Part
    files: Mapping[str, File]
    keep: Mapping[str, Held]  # for each table in COUNTED


@dataclass(frozen=True)
class Merge:
    """A task. With `root` the files are read, and the drafts written, where it runs."""

    name: str
    sources: Sequence[Source]
    root: Path | None

    @classmethod
    def of(cls, folder: Folder, chosen: Iterable[tuple[Part, Mapping[str, Held]]]) -> Self:
        root = folder.root.absolute()
        sources = [Source(part, Folder(root).files(part.name), keep) for part, keep in chosen]
        return cls(parts.new_name(each.part.name for each in sources), sources, root)

    def with_contents(self) -> Self:
        """For a worker that cannot see the folder."""

        def loaded(source: Source) -> Source:
            paths: Any = source.files
            files: Any = {
                table: patiently(partial(np.fromfile, paths[table], np.uint8))
                for table in source.part.tables
            }
            return source._replace(files=files)

        return replace(self, sources=list(map(loaded, self.sources)), root=None)

    def run(self) -> Encoded:
        held: dict[str, Held] = {}
        for table in COUNTED:
            kept = [each.keep[table] for each in self.sources]
            held[table] = {
                key: np.sort(np.concatenate([each[key] for each in kept if key in each]))
                for key in sorted({key for each in kept for key in each})
            }
        tables = {table: self._rows(table) for table in SCHEMAS}
        metadata = _metadata([each.part for each in self.sources])
        if self.root is None:
            return parts.encode(self.name, tables, held, metadata)
        with Folder(self.root).drafting(self.name) as drafts:
            return parts.encode(self.name, tables, held, metadata, drafts)

    def _rows(self, table: str) -> Iterator[pa.Table]:
        for part, files, keep in self.sources:
            if own := keep[parts.counted(table)]:
                yield from read_patiently(part, table, files[table], SCHEMAS[table].names, own)


def _metadata(sources: Sequence[Part]) -> dict[str, Any]:
    runs = {(run["started"], run["command"]): run for part in sources for run in part.runs}
    ordered = [runs[key] for key in sorted(runs)]
    times: dict[str, str] = {}
    for part in sources:
        times |= {key: max(time, times.get(key, "")) for key, time in part.times.items()}
    settings = {key: each for part in sources for key, each in part.settings.items()}
    return {
        **ordered[-1],
        "runs": ordered,
        "times": times,
        "inputs": inputs_of(sources),
        "settings": settings,
    }


def inputs_of(sources: Iterable[Part]) -> dict[str, dict[str, Any]]:
    joined: dict[str, dict[str, Any]] = {}
    for part in sources:
        for variant, digests in part.inputs.items():
            known = joined.setdefault(variant, {})
            for path, digest in digests.items():
                known[path] = digest if known.get(path, digest) == digest else parts.CHANGED
    return joined


def without_doubles(newest_first: Iterable[Part]) -> list[tuple[Part, dict[str, Held]]]:
    """Each part, with what no newer one holds.

    Rows only ever move to a newer part, so commands that share no lock cannot each drop a copy.
    """
    seen, found = {table: DropSets() for table in COUNTED}, []
    for part in newest_first:
        found.append((part, {each: seen[each].among(part.held[each], False) for each in COUNTED}))
        for table in COUNTED:
            seen[table].add(part.held[table])
    return found


def count(held: Mapping[str, Held]) -> int:
    return sum(len(drops) for each in held.values() for drops in each.values())


def is_outdated(part: Part) -> bool:
    return part.columns < _COLUMNS


def is_known(part: Part) -> bool:
    """Rewriting a later release's part would lose its further columns."""
    return part.columns <= _COLUMNS


def is_small(part: Part) -> bool:
    return part.size < _FULL_BYTES and is_known(part)


def in_groups(candidates: Iterable[Part], group_bytes: int) -> list[list[Part]]:
    """The smallest first, so that a part is not written again for every few rows that join it."""
    groups: list[list[Part]] = []
    size = 0
    for part in sorted(candidates, key=lambda each: (each.size, each.name)):
        if not groups or size >= group_bytes or len(groups[-1]) >= _MOST_SOURCES:
            groups.append([])
            size = 0
        groups[-1].append(part)
        size += part.size
    return [sorted(group, key=lambda each: each.name) for group in groups]
