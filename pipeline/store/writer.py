"""Changing a results folder: filing each row once, mending it, and keeping its files few."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

from pilotcore.arrays import Mask
from pipeline.errors import InputError
from pipeline.store import merging, parts
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder, patiently, writing
from pipeline.store.merging import Merge, Source
from pipeline.store.parts import COUNTED, DamagedFileError, Encoded, Held, Part
from pipeline.store.tables import SCHEMAS
from pipeline.study import keys
from pipeline.study.plan import Request
from pipeline.study.settings import completed

# Small parts are merged when there are more than this, during a run and at its end.
_SMALL_WHILE_RUNNING, _SMALL_AT_REST = 128, 3
_LEAST_GROUP = 2 * 2**20


class Writer:
    """Touches the disk only to read, until something is `changing`."""

    def __init__(self, folder: Folder, say: Callable[[str], None]) -> None:
        self.folder, self._say = folder, say
        self.given_up: Callable[[], bool] = lambda: False
        self._check_is_writable()
        self.catalog = Catalog(folder, say)
        self._check_for_strays()
        self._merging: set[str] = set()

    def verify(self, identities: set[str]) -> None:
        """These configs' parts to the last byte. What is damaged counts as missing."""

        def damage_in(part: Part) -> DamagedFileError | None:
            try:
                patiently(
                    partial(self._verify, part, identities & part.metadata["settings"].keys())
                )
            except DamagedFileError as damage:
                return damage
            except FileNotFoundError as error:
                if self.folder.file("drops", part.name).exists():
                    return DamagedFileError(error.filename, parts.MISSING)
            return None

        known = list(self.catalog.parts.values())
        with ThreadPoolExecutor(2) as threads:
            found = dict(
                zip((each.name for each in known), threads.map(damage_in, known), strict=True)
            )
        damaged = {name: damage for name, damage in found.items() if damage}
        self.catalog.forget(damaged)
        self.catalog.damaged |= damaged

    def missing(self, request: Request) -> Mask:
        masks = [
            each.mask(request.config.id, request.drops) for each in self.catalog.stored.values()
        ]
        return ~(masks[0] & masks[1] if request.save_pilots else masks[0])

    @contextmanager
    def changing(self) -> Iterator[None]:
        with writing(self.folder.root):
            self.folder.root.mkdir(parents=True, exist_ok=True)
            with self.folder.locked(self._say, self.given_up):
                self.catalog.refresh()
                yield

    def begin(self, provenance: Mapping[str, Any], requests: Sequence[Request]) -> None:
        """Make the folder, clear up after any crash or copying, and note what is still to come."""
        with self.changing():
            self.folder.create(provenance)
            self.mend()
            self._note_pending(requests)
            now = datetime.now(UTC).isoformat(timespec="microseconds")
            asked = {parts.version_of(each.config.columns): now for each in requests}
            self.folder.write_note("newest", self.folder.note("newest") | asked)

    def mend(self) -> None:
        for name, damage in list(self.catalog.damaged.items()):
            for table in SCHEMAS:
                place = self.folder.set_aside(table, name)
            self._say(
                f"{damage.path} is damaged ({damage.cause}). Its part is set aside in {place}, and "
                "what no other part holds counts as missing."
            )
        for stray in self.folder.tidy():
            self._say(f"{stray} is no result. It is now in {self.folder.aside}.")
        self.catalog.refresh()
        self._remove_doubles()

    def finish(self, requests: Sequence[Request]) -> None:
        with self.changing():
            self._remove_doubles()
            self._note_pending(requests)

    def file(self, drafted: Iterable[Encoded]) -> None:
        """Publish parts whose drafts are written, less what others have stored meanwhile."""
        with self.changing():
            for encoded in drafted:
                part = encoded.part
                fresh = {
                    each: self.catalog.stored[each].among(part.held[each], False)
                    for each in COUNTED
                }
                if merging.count(fresh) < merging.count(part.held):
                    self.folder.discard_drafts(part.name)
                    if not merging.count(fresh):
                        continue
                    source = Source(part, encoded.files, fresh)
                    part = Merge(parts.new_name(), [source], self.folder.root).run().part
                self.folder.publish(part.name)
                self.catalog.add(part)

    def due_merges(self, at_rest: bool) -> list[Merge]:
        """Each must be handed to `file_merged`, or to `abandon`."""
        free = [each for name, each in self.catalog.parts.items() if name not in self._merging]
        small = list(filter(merging.is_small, free))
        outdated = [
            each for each in free if merging.is_outdated(each) and not merging.is_small(each)
        ]
        crowded = len(small) > (_SMALL_AT_REST if at_rest else _SMALL_WHILE_RUNNING)
        # At the end two workers share what is left, as all others are waiting.
        half = sum(each.size for each in small) // 2 + 1
        group_bytes = (
            min(max(half, _LEAST_GROUP), merging.PART_BYTES) if at_rest else merging.PART_BYTES
        )
        due = [
            group
            for group in merging.in_groups(small, group_bytes)
            if any(map(merging.is_outdated, group))
            or (
                len(group) > 1
                and (crowded or sum(each.size for each in group) >= merging.PART_BYTES)
            )
        ]
        due += [[each] for each in outdated]
        self._merging.update(each.name for group in due for each in group)
        kept = (merging.without_doubles(group[::-1])[::-1] for group in due)
        return [Merge.of(self.folder, each) for each in kept]

    def file_merged(self, merge: Merge, merged: Part) -> None:
        """Publish its drafts, unless a source has gone, whose rows may have been removed."""
        names = [each.part.name for each in merge.sources]
        with self.changing():
            if all(name in self.catalog.parts for name in names):
                self.folder.publish(merged.name)
                for name in names:
                    self.folder.delete(name)
                self.catalog.replace(names, merged)
            else:
                self.folder.discard_drafts(merged.name)
        self._merging.difference_update(names)

    def abandon(self, merge: Merge) -> None:
        """Its sources stay as they are, and this command does not try them again."""
        self.folder.discard_drafts(merge.name)

    def merge_here(self) -> None:
        """All that is due, in this process."""
        while not self.given_up() and (merges := self.due_merges(at_rest=True)):
            if (count := sum(len(each.sources) for each in merges)) > _SMALL_WHILE_RUNNING:
                self._say(f"Merging {count:,} small parts. This happens once.")
            for merge in (each for each in merges if not self.given_up()):
                # Merging can wait, for room on the disk or for a run that mends the damage.
                with suppress(OSError, DamagedFileError):
                    self.file_merged(merge, merge.run().part)

    def rewrite(self, part: Part, keep: Mapping[str, Held]) -> None:
        """Replace a part by one with only these results."""
        if merging.count(keep):
            self.folder.publish(Merge.of(self.folder, [(part, keep)]).run().part.name)
        self.folder.delete(part.name)

    def _remove_doubles(self) -> None:
        if self.catalog.doubled:
            for part, keep in merging.without_doubles(self.catalog.newest_first()):
                if merging.count(keep) < merging.count(part.held) and merging.is_known(part):
                    with suppress(FileNotFoundError):  # another command was quicker
                        self.rewrite(part, keep)
            self.catalog.refresh()

    def _verify(self, part: Part, thoroughly: Any) -> None:
        for table in part.tables:
            path = self.folder.file(table, part.name)
            if not thoroughly:
                path.stat()
            elif table == "drops":
                with parts.opened(path) as (source, _):
                    source.read(use_threads=False)
            elif parts.checksum(path) != part.metadata["checksums"][table]:
                raise DamagedFileError(path, "its checksum is wrong")

    def _check_is_writable(self) -> None:
        root = self.folder.root
        nearest = next(each for each in (root, *root.absolute().parents) if os.path.lexists(each))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"out={root} cannot be used: {nearest} is not a writable folder")

    def _check_for_strays(self) -> None:
        """Refuse another program's or a later release's files."""
        for table in SCHEMAS:
            for name in sorted(self.folder.names(table) - self.catalog.parts.keys()):
                stray = self.folder.file(table, name)
                if not name.endswith(".parquet"):
                    raise InputError(f"{stray} would keep pandas from reading the table: move it")
                with suppress(DamagedFileError, OSError), parts.opened(stray):
                    pass

    def _note_pending(self, requests: Sequence[Request]) -> None:
        """Our requests replace older ones for the same settings, whose code or file may be gone."""
        ours = {_asked(each.config.columns) for each in requests}
        pending = {
            identity: entry
            for identity, entry in self.folder.note("pending").items()
            if _asked(completed(entry["settings"])) not in ours
        }
        for request in requests:
            config = request.config
            pending.pop(config.id, None)
            if not self.catalog.stored["drops"].mask(config.id, request.drops).all():
                pending[config.id] = {"drops": request.drops, "settings": config.columns}
        self.folder.write_note("pending", pending)


def _asked(settings: Mapping[str, Any]) -> frozenset[Any]:
    versions = (keys.DIGEST, keys.ANGLE_DIGEST, keys.REVISION)
    return frozenset(item for item in settings.items() if item[0] not in versions)
