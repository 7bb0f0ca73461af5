"""Writing some results of several parts as one new part."""

from collections import defaultdict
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
    """A part to merge, with its files and those of its results that are kept."""

    part: Part
    files: Mapping[str, File]
    keep: Mapping[str, DropsByConfig]  # for each table in COUNTED


@dataclass(frozen=True)
class Merge:
    """A task that writes some results of several parts as one new part.

    With a `root`, the worker reads the files and writes the drafts in that folder. Without one, the
    files' contents travel with the task and its outcome.
    """

    name: str
    sources: Sequence[Source]
    root: Path | None

    @classmethod
    def of(cls, folder: Folder, chosen: Iterable[tuple[Part, Mapping[str, DropsByConfig]]]) -> Self:
        """Return the merge of these parts of a folder, each given with the results to keep."""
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
            pieces = defaultdict(list)
            for source in self.sources:
                for config_id, drops in source.keep[table].items():
                    pieces[config_id].append(drops)
            held[table] = {
                config_id: np.sort(np.concatenate(pieces[config_id]))
                for config_id in sorted(pieces)
            }
        tables = {table: self._rows(table) for table in SCHEMAS}
        metadata = _metadata([source.part for source in self.sources])
        if self.root is None:
            return parts.encode(self.name, tables, held, metadata)
        with Folder(self.root).drafting(self.name) as drafts:
            return parts.encode(self.name, tables, held, metadata, drafts)

    def drafted_in(self, folder: Folder) -> list[tuple[Folder, Part]]:
        """Write the merge's drafts in a folder, if it keeps rows, and return them for `swap`."""
        if not any(count(source.keep) for source in self.sources):
            return []
        return [(folder, replace(self, root=folder.root.absolute()).run().part)]

    def _rows(self, table: str) -> Iterator[pa.Table]:
        for part, files, keep in self.sources:
            if wanted := keep[parts.counted(table)]:
                yield from read_retrying(part, table, files[table], SCHEMAS[table].names, wanted)


def _metadata(sources: Sequence[Part]) -> dict[str, Any]:
    """Return the metadata of a merged part: the newest run's, with the records of all sources."""
    runs = parts.runs_of(sources)
    settings = {
        config_id: columns for part in sources for config_id, columns in part.settings.items()
    }
    return {
        **runs[-1],
        "runs": runs,
        "times": parts.latest(*(part.times for part in sources)),
        "inputs": parts.inputs_of(sources),
        "settings": settings,
    }


def without_doubles(group: Iterable[Part]) -> list[tuple[Part, dict[str, DropsByConfig]]]:
    """Return each part, the oldest first, with those of its results that no newer part holds.

    Rows only ever move to a newer part, so two commands that share no lock cannot each delete the
    other's copy.
    """
    seen, found = {table: DropSets() for table in COUNTED}, []
    for part in sorted(group, key=lambda part: part.name, reverse=True):
        unseen = {table: seen[table].among(part.results[table], inside=False) for table in COUNTED}
        found.append((part, unseen))
        for table in COUNTED:
            seen[table].add(part.results[table])
    return found[::-1]


def count(held: Mapping[str, DropsByConfig]) -> int:
    """Return the number of results, summed over the tables."""
    return sum(len(drops) for by_config in held.values() for drops in by_config.values())
