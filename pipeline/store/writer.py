"""Changing a results folder: publishing new parts and merged parts, under the folder's lock."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

from pilotcore.arrays import Mask
from pipeline.errors import InputError
from pipeline.store import compaction, ledgers, mending, merging, parts
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder, writing
from pipeline.store.merging import Merge
from pipeline.store.parts import COUNTED, DamagedFileError, Encoded, Part
from pipeline.store.swap import swap
from pipeline.store.tables import SCHEMAS
from pipeline.study.plan import Request


class Writer:
    """A command's access to a results folder. It writes only inside `changing`."""

    def __init__(self, folder: Folder, say: Callable[[str], None]) -> None:
        self.folder, self._say = folder, say
        self.is_interrupted: Callable[[], bool] = lambda: False
        self._check_is_writable()
        self.catalog = Catalog(folder, say)
        self._check_for_strays()
        self._merging: set[str] = set()  # the parts that some merge has taken

    def missing(self, request: Request) -> Mask:
        """Return which of a request's drops must be computed."""
        stored, config_id = self.catalog.stored, request.config.id
        is_missing = ~stored["drops"].mask(config_id, request.drops)
        if request.save_pilots and request.adds_pilots:
            is_missing |= ~stored["pilots"].mask(config_id, request.drops)
        return is_missing

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Hold the folder's lock, with the catalog up to date."""
        with writing(self.folder.root):
            self.folder.root.mkdir(parents=True, exist_ok=True)
            with self.folder.locked(self._say, self.is_interrupted):
                self.catalog.refresh()
                yield

    def begin(self, provenance: Mapping[str, Any], requests: Sequence[Request]) -> None:
        """Make the folder, clear up after a crash or copying, and record what is to come."""
        with self.changing():
            self.folder.create(provenance)
            mending.mend(self.catalog, self._say)
            ledgers.record_pending(self.catalog, requests)
            ledgers.record_newest(self.folder, requests)
            ledgers.record_gains(self.folder, requests)

    def extend(self, requests: Sequence[Request]) -> None:
        """Record that more drops of these requests are to come."""
        with self.changing():
            ledgers.record_pending(self.catalog, requests)

    def finish(self, requests: Sequence[Request]) -> None:
        """Remove doubles, and record which of these requests are still incomplete."""
        with self.changing():
            mending.remove_doubles(self.catalog, self._say)
            ledgers.record_pending(self.catalog, requests)

    def publish(self, drafted: Iterable[Encoded]) -> None:
        """Publish parts whose drafts are written. `finish` removes rows that are then doubles."""
        with self.changing():
            for encoded in drafted:
                if self.folder.publish(encoded.part.name, encoded.part.tables):
                    self.catalog.add(encoded.part)
                else:
                    self._publish_again(encoded)
            if self.catalog.doubled:  # they may differ, which must be known before any merge
                self.catalog.refresh()

    def due_merges(self, at_rest: bool) -> list[Merge]:
        """Return the merges to run now. Each must then go to `publish_merged` or `abandon`."""
        if self.catalog.renamed:  # a merge would hide which run the rows came from
            return []
        free = [part for name, part in self.catalog.parts.items() if name not in self._merging]
        groups = compaction.due_groups(list(filter(self.catalog.can_rewrite, free)), at_rest)
        self._merging.update(part.name for group in groups for part in group)
        return [Merge.of(self.folder, merging.without_doubles(group)) for group in groups]

    def publish_merged(self, merge: Merge, merged: Part) -> None:
        """Put a merged part in place of its sources.

        If a source has gone, the merge is discarded, since the user may have removed those rows.
        """
        sources = [source.part for source in merge.sources]
        names = {part.name for part in sources}
        with self.changing():
            if not names <= self.catalog.parts.keys():
                self.folder.discard_drafts(merged.name)
                self._merging -= names
            elif swap(self.folder, sources, [(self.folder, merged)]):
                self.catalog.replace(names, merged)

    def abandon(self, merge: Merge) -> None:
        """Discard a merge. Its sources stay, and this command does not try them again."""
        self.folder.discard_drafts(merge.name)

    def merge_here(self) -> None:
        """Run all merges that are due, in this process."""
        while not self.is_interrupted() and (merges := self.due_merges(at_rest=True)):
            count = sum(len(merge.sources) for merge in merges)
            if count > compaction.SMALL_WHILE_RUNNING:
                self._say(f"Merging {count:,} small parts. This happens once.")
            for merge in takewhile(lambda _: not self.is_interrupted(), merges):
                # Merging can wait, for room on the disk or for a run that mends the damage.
                with suppress(OSError, DamagedFileError):
                    self.publish_merged(merge, merge.run().part)

    def _publish_again(self, encoded: Encoded) -> None:
        """Write a part anew if its drafts were deleted as stale, as after a long suspension."""
        part = replace(encoded.part, name=parts.new_name())
        self.folder.discard_drafts(encoded.part.name)
        self.catalog.refresh()  # without a lock, another command may have published and merged it
        stored = self.catalog.stored
        if any(stored[table].among(part.results[table], inside=False) for table in COUNTED):
            self.folder.write_drafts(Encoded(part, encoded.files))
            if not self.folder.publish(part.name, part.tables):
                raise OSError("new files vanish after they are written")
            self.catalog.add(part)

    def _check_is_writable(self) -> None:
        root = self.folder.root
        nearest = next(path for path in (root, *root.absolute().parents) if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"out={root} cannot be used: {nearest} is not a writable folder")

    def _check_for_strays(self) -> None:
        """Refuse a folder whose tables hold another program's or a later release's files."""
        for table in SCHEMAS:
            for name in sorted(self.folder.names(table) - self.catalog.parts.keys()):
                stray = self.folder.file(table, name)
                if not name.endswith(".parquet"):
                    raise InputError(f"{stray} would keep pandas from reading the table: move it")
                with suppress(DamagedFileError, OSError), parts.opened(stray):
                    pass
