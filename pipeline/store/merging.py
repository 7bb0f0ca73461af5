"""Writing some results of several parts as one new part."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from pipeline.store import parts
from pipeline.store.catalog import DropSets, read_retrying
from pipeline.store.folder import Folder, retried
from pipeline.store.parts import COUNTED, DropsByConfig, Encoded, File, Part
from pipeline.store.tables import SCHEMAS


class Source(NamedTuple):
    part: Part
    files: Mapping[str, File]
    keep: Mapping[str, DropsByConfig]  # for each table in COUNTED


@dataclass(frozen=True)
class Merge:
    """A task that writes some results of several parts as one new part.

    With `root` the files are read, and the drafts written, where it runs.
    """

    name: str
    sources: Sequence[Source]
    root: Path | None

    @classmethod
    def of(cls, folder: Folder, chosen: Iterable[tuple[Part, Mapping[str, DropsByConfig]]]) -> Self:
        root = folder.root.absolute()
        sources = [Source(part, Folder(root).files(part.name), keep) for part, keep in chosen]
        return cls(parts.new_name(source.part.name for source in sources), sources, root)

    def with_contents(self) -> Self:
        """Return the merge with its files' contents, for a worker that cannot see the folder."""

        def loaded(source: Source) -> Source:
            paths: Any = source.files
            files: Any = {
                table: retried(np.fromfile, paths[table], np.uint8) for table in source.part.tables
            }
            return source._replace(files=files)

        return replace(self, sources=list(map(loaded, self.sources)), root=None)

    def run(self) -> Encoded:
        """Encode the rows that are kept as one part."""
        held: dict[str, DropsByConfig] = {}
        for table in COUNTED:
            kept = [source.keep[table] for source in self.sources]
            held[table] = {
                key: np.sort(
                    np.concatenate([by_config[key] for by_config in kept if key in by_config])
                )
                for key in sorted({key for by_config in kept for key in by_config})
            }
        tables = {table: self._rows(table) for table in SCHEMAS}
        metadata = _metadata([source.part for source in self.sources])
        if self.root is None:
            return parts.encode(self.name, tables, held, metadata)
        with Folder(self.root).drafting(self.name) as drafts:
            return parts.encode(self.name, tables, held, metadata, drafts)

    def drafted_in(self, folder: Folder) -> list[tuple[Folder, Part]]:
        """Write its drafts in a folder, unless it keeps no rows, and return them for `swap`."""
        if not any(count(source.keep) for source in self.sources):
            return []
        return [(folder, replace(self, root=folder.root.absolute()).run().part)]

    def _rows(self, table: str) -> Iterator[pa.Table]:
        for part, files, keep in self.sources:
            if wanted := keep[parts.counted(table)]:
                yield from read_retrying(part, table, files[table], SCHEMAS[table].names, wanted)


def _metadata(sources: Sequence[Part]) -> dict[str, Any]:
    ordered = parts.runs_of(sources)
    settings = {key: columns for part in sources for key, columns in part.settings.items()}
    return {
        **ordered[-1],
        "runs": ordered,
        "times": parts.latest(*(part.times for part in sources)),
        "inputs": parts.inputs_of(sources),
        "settings": settings,
    }


def without_doubles(group: Iterable[Part]) -> list[tuple[Part, dict[str, DropsByConfig]]]:
    """Return each part, the oldest first, with those of its results that no newer one holds.

    Rows only ever move to a newer part, so commands that share no lock cannot each drop a copy.
    """
    seen, found = {table: DropSets() for table in COUNTED}, []
    for part in sorted(group, key=lambda part: part.name, reverse=True):
        found.append((part, {name: seen[name].among(part.held[name], False) for name in COUNTED}))
        for table in COUNTED:
            seen[table].add(part.held[table])
    return found[::-1]


def count(held: Mapping[str, DropsByConfig]) -> int:
    return sum(len(drops) for by_config in held.values() for drops in by_config.values())
