"""What a results folder holds, with each result counted once however many parts have it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import chain, count, islice
from typing import Any

import numpy as np
import pyarrow as pa

from pilotcore.arrays import Indices, Mask
from pipeline.store import conflicts, parts
from pipeline.store.folder import Folder, retried
from pipeline.store.parts import COUNTED, DamagedFileError, DropsByConfig, File, Part
from pipeline.store.tables import SCHEMAS


def read_retrying(
    part: Part, table: str, file: File, columns: Sequence[str], wanted: DropsByConfig
) -> Iterator[pa.Table]:
    """Do what `parts.read` does, and try again if the file does not open."""

    def begin() -> Iterator[pa.Table]:
        pieces = parts.read(part, table, file, columns, wanted)
        return chain(list(islice(pieces, 1)), pieces)

    return retried(begin)


class DropSets:
    """A set of drops for each config."""

    def __init__(self, drops_by_config: Mapping[str, Indices] | None = None) -> None:
        self._masks: dict[str, Mask] = {}
        self.add(drops_by_config or {})

    def mask(self, config_id: str, size: int) -> Mask:
        """Return which of a config's first `size` drops are in its set, as a view."""
        known = self._masks.get(config_id, np.zeros(0, bool))
        if len(known) < size:
            known = self._masks[config_id] = np.pad(known, (0, max(size - len(known), len(known))))
        return known[:size]

    def drops(self, config_id: str) -> Indices:
        """Return a config's drops, in ascending order."""
        return np.flatnonzero(self._masks.get(config_id, ()))

    def add(self, drops_by_config: Mapping[str, Indices], value: bool = True) -> None:
        """Add these ascending drops to the sets, or take them out if `value` is False."""
        for config_id, drops in drops_by_config.items():
            if len(drops):
                self.mask(config_id, drops[-1] + 1)[drops] = value

    def among(self, drops_by_config: DropsByConfig, inside: bool = True) -> DropsByConfig:
        """Return those of these drops that are in the sets, or the others if not `inside`."""
        found = {
            config_id: drops[self.mask(config_id, drops[-1] + 1)[drops] == inside]
            for config_id, drops in drops_by_config.items()
            if not inside or config_id in self._masks
        }
        return {config_id: drops for config_id, drops in found.items() if len(drops)}

    def __bool__(self) -> bool:
        return any(mask.any() for mask in self._masks.values())


class Catalog:
    """The parts of a folder, and the results that they hold.

    It reads, and never changes, the folder. Other commands may add and merge parts meanwhile.
    """

    def __init__(self, folder: Folder, say: Callable[[str], None] = lambda _: None) -> None:
        self.folder, self._say_once = folder, cache(say)
        self.parts: dict[str, Part] = {}
        self.damaged: dict[str, DamagedFileError] = {}
        self.stored = {table: DropSets() for table in COUNTED}
        self.doubled: set[str] = set()  # the configs that have a result in several parts
        self._as_stored: dict[str, Part] = {}  # `parts`, before `conflicts` renames any
        self._suspect_variants: set[str] = set()
        self._separated: set[str] = set()  # the parts when `conflicts` last looked
        self._scores, self._is_known = cache(self._read_scores), cache(self._has_known_columns)
        self.refresh()

    def refresh(self) -> None:
        """Catch up with what has been added and deleted, and keep rows that disagree apart."""
        self._list_parts()
        while self._separated != self.parts.keys():
            try:
                self._separate_conflicts()
            except FileNotFoundError:  # merged away meanwhile
                self._list_parts()
            except DamagedFileError as damage:
                self.forget([damage.path.name])
                self.damaged[damage.path.name] = damage

    def _list_parts(self) -> None:
        """List the folder, and again if its parts changed while they were being read."""
        for listing in count():
            names, known = self.folder.parts(), self.parts.keys() | self.damaged.keys()
            self.forget(known - names)
            for name in sorted(names - known):
                self._add_from_disk(name)
            # A listing can miss both a part that is merged meanwhile and its successor.
            is_complete = known <= names <= self.parts.keys() | self.damaged.keys()
            if names == known or (listing and is_complete):
                return

    def add(self, part: Part) -> None:
        """Take a part into the catalog."""
        self._as_stored[part.name] = part
        self._count(part)

    def replace(self, names: Iterable[str], merged: Part) -> None:
        """Put a part in place of others that hold the same results."""
        for name in names:
            del self.parts[name], self._as_stored[name]
        self.parts[merged.name] = self._as_stored[merged.name] = merged

    def forget(self, names: Iterable[str]) -> None:
        """Take these parts out of the catalog, and count the rest anew."""
        if gone := set(names):
            self.damaged = {name: self.damaged[name] for name in self.damaged.keys() - gone}
            self._as_stored = {name: self._as_stored[name] for name in self.parts.keys() - gone}
            self._count_anew(self._as_stored.values())
            self._separated = set()

    @property
    def renamed(self) -> set[str]:
        """The configs whose rows lie in their files under another `config_id`."""
        return {config_id for part in self.parts.values() for config_id in part.renamed.values()}

    def newest_first(self) -> list[Part]:
        return [self.parts[name] for name in sorted(self.parts, reverse=True)]

    def can_rewrite(self, part: Part) -> bool:
        """Return whether we know all of a part's columns, so that rewriting it loses none."""
        is_our_own = part.drops_checksum is not None
        with suppress(FileNotFoundError, DamagedFileError):
            return is_our_own or all(
                table in SCHEMAS and retried(self._is_known, table, part.name)
                for table in part.tables
            )
        return False

    def settings(self) -> dict[str, dict[str, Any]]:
        """Return the settings of every stored config, by `config_id`."""
        owners = {
            config_id: part
            for part in self.newest_first()[::-1]
            for config_id in part.metadata["settings"]
        }
        return {config_id: part.settings[config_id] for config_id, part in owners.items()}

    def scan(self, table: str, columns: Iterable[str], wanted: DropsByConfig) -> Iterator[pa.Table]:
        """Yield the rows of the `wanted` results, a few megabytes at a time.

        It reads only these columns, `config_id` and `drop`.
        """
        names = list(dict.fromkeys([*columns, "config_id", "drop"]))
        remaining, tried = DropSets(wanted), set()
        lost = set()
        while untried := [part for part in self.newest_first() if part.name not in tried]:
            for part in untried:
                tried.add(part.name)
                if wanted_here := remaining.among(part.results[parts.counted(table)]):
                    try:
                        yield from read_retrying(
                            part, table, self.folder.file(table, part.name), names, wanted_here
                        )
                        remaining.add(wanted_here, False)
                    except FileNotFoundError:
                        lost.add(part.name)
            if not (lost and remaining):
                return
            self.refresh()  # their rows may have moved to a merged part
        for name in lost & self.parts.keys():
            raise DamagedFileError(self.folder.file(table, name), parts.MISSING)

    def _count(self, part: Part) -> None:
        """Record a part's results as stored, and notice which of them are doubles."""
        self.parts[part.name] = part
        for table, held in part.results.items():
            self.doubled.update(self.stored[table].among(held))
            self.stored[table].add(held)

    def _count_anew(self, found: Iterable[Part]) -> None:
        self.parts, self.doubled = {}, set()
        self.stored = {table: DropSets() for table in COUNTED}
        for part in found:
            self._count(part)

    def _separate_conflicts(self) -> None:
        """Give ids of their own to the parts whose rows contradict those of other parts."""
        found = dict(self._as_stored)
        self._suspect_variants |= conflicts.suspects(self.parts.values(), self.doubled)
        for variant in sorted(self._suspect_variants):
            for part in conflicts.separate(found.values(), variant, self._scores):
                found[part.name] = part
                self._say_once(
                    f"warning: {self.folder.root} has rows of {variant.split()[1]} that share "
                    "their settings and yet differ. All are kept, as separate versions."
                )
        if self._suspect_variants:
            self._count_anew(found.values())
        self._separated = set(found)

    def _read_scores(self, name: str) -> pa.Table:
        part, columns = self._as_stored[name], ["config_id", "drop", "nmse", "se", "chose"]
        file = self.folder.file("drops", name)
        pieces = read_retrying(part, "drops", file, columns, part.results["drops"])
        # A part may hold nothing but pilots.
        return pa.concat_tables([SCHEMAS["drops"].empty_table().select(columns), *pieces])

    def _has_known_columns(self, table: str, name: str) -> bool:
        with parts.opened(self.folder.file(table, name)) as (source, _):
            return set(source.schema_arrow.names) <= set(SCHEMAS[table].names)

    def _add_from_disk(self, name: str) -> None:
        """Read a part's description and add the part, or record it as damaged."""
        files = self.folder.files(name)
        try:
            self.add(retried(parts.describe, name, files))
        except DamagedFileError as damage:
            self.damaged[name] = damage
        except FileNotFoundError:
            if files["drops"].exists():  # or else it was merged meanwhile
                absent = next((file for file in files.values() if not file.exists()), name)
                self.damaged[name] = DamagedFileError(absent, parts.MISSING)
