"""Adding to a results folder: what it has, what it lacks, and storing each row exactly once."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pipeline.errors import InputError, RunError
from pipeline.plan import DIGEST, REVISION, Config
from pipeline.store.layout import DamagedFileError, Folder, is_part
from pipeline.tables import SCHEMAS


class Writer:
    """Touches the disk only to read, until `begin`."""

    def __init__(self, folder: Folder, configs: list[Config], say: Callable[[str], None]) -> None:
        self._folder, self._say = folder, say
        self._configs = {config.id: config for config in configs}
        self._provenance: Mapping[str, Any] = {}
        self._parts: set[str] = set()  # the whole ones seen so far
        # For each table and config, which drops are stored. `users` and `iterations` go with
        # `drops`, but pilots can be added to a run that was made without them.
        self._stored: dict[tuple[str, str], NDArray[np.bool_]] = {}
        self._check_folder()
        self._catch_up(repair=False)

    def missing(self, config: Config) -> NDArray[np.bool_]:
        complete = self._mask("drops", config.id)
        return ~(complete & self._mask("pilots", config.id) if config.save_pilots else complete)

    def begin(self, provenance: Mapping[str, Any]) -> None:
        """Make the folder, clear up after any crash, and note what is still to come."""
        self._provenance = provenance
        with self._changing():
            self._folder.create(provenance)
            self._note_pending()

    def commit(self, tables: Mapping[str, pa.Table]) -> None:
        """Store the rows that neither this command nor another has stored yet."""
        with self._changing():
            fresh = {name: self._unstored(name, rows) for name, rows in tables.items()}
            if not any(map(len, fresh.values())):
                return
            present = {each for name in ("drops", "pilots") for each, _, _ in _keys(fresh[name])}
            resolved = {identity: self._configs[identity].settings for identity in sorted(present)}
            part = self._folder.write_part(fresh, {**self._provenance, "settings": resolved})
            self._parts.add(part)
            for name in ("drops", "pilots"):
                self._record(name, fresh[name])

    def finish(self) -> None:
        with self._changing():
            self._note_pending()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        root = self._folder.root
        try:
            root.mkdir(parents=True, exist_ok=True)
            with self._folder.lock():
                self._catch_up(repair=True)
                yield
        except OSError as error:
            raise RunError(
                f"cannot write to {root} ({error.strerror or error}). What is stored is intact: "
                "make room, then run the same command again"
            ) from None

    def _check_folder(self) -> None:
        root = self._folder.root
        nearest = next(each for each in (root, *root.absolute().parents) if os.path.lexists(each))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"out={root} cannot be used: {nearest} is not a writable folder")
        parts = set(self._folder.parts())
        for table in SCHEMAS:
            for name in sorted(self._folder.names(table) - parts):
                if name.endswith(".parquet"):
                    self._folder.check_is_ours(table, name)
                else:
                    stray = self._folder.file(table, name)
                    raise InputError(f"{stray} would keep pandas from reading the table: move it")

    def _catch_up(self, repair: bool) -> None:
        """Learn of parts that others wrote. With `repair`, set aside all that is not a whole part.

        Repairing needs the lock: only then can no command be in the middle of a part.
        """
        parts = self._folder.parts()
        if self._parts - set(parts):  # another command has set some aside
            self._parts, self._stored = set(), {}
        for part in parts:
            if part not in self._parts:
                try:
                    self._learn(part)
                except DamagedFileError as damage:
                    if repair:
                        place = self._folder.set_aside("drops", part)
                        self._say(
                            f"{damage.path} is damaged ({damage.cause}). It is set aside in "
                            f"{place}, and its drops count as missing."
                        )
        for table in SCHEMAS if repair else ():
            for name in self._folder.names(table) - self._parts:
                place = self._folder.set_aside(table, name)
                if not is_part(name):
                    self._say(
                        f"{self._folder.file(table, name)} is no result. It is now in {place}."
                    )

    def _learn(self, part: str) -> None:
        metadata = self._folder.metadata(part)
        ours = bool(self._configs.keys() & metadata.get("settings", {}).keys())
        self._folder.verify(part, thoroughly=ours)
        tables = {"drops", *metadata["checksums"]}
        for table in tables & {"drops", "pilots"} if ours else ():
            for rows in self._folder.read(table, part, ["config_id", "drop"]):
                self._record(table, rows)
        self._parts.add(part)

    def _mask(self, table: str, identity: str) -> NDArray[np.bool_]:
        stored = self._stored.get((table, identity))
        return np.zeros(self._configs[identity].drops, bool) if stored is None else stored

    def _record(self, table: str, rows: pa.Table) -> None:
        for identity, _, drops in _keys(rows):
            if identity in self._configs:
                mask = self._stored[table, identity] = self._mask(table, identity)
                mask[drops[drops < len(mask)]] = True

    def _unstored(self, table: str, rows: pa.Table) -> pa.Table:
        keep = np.ones(len(rows), bool)
        for identity, where, drops in _keys(rows):
            keep[where] = ~self._mask("pilots" if table == "pilots" else "drops", identity)[drops]
        return rows if keep.all() else rows.filter(keep)

    def _note_pending(self) -> None:
        """Our requests replace older ones for the same settings, whose code or file may be gone."""
        ours = {_request(config.settings) for config in self._configs.values()}
        pending = {
            identity: entry
            for identity, entry in self._folder.pending().items()
            if identity not in self._configs and _request(entry["settings"]) not in ours
        }
        for identity, config in self._configs.items():
            if not self._mask("drops", identity).all():
                pending[identity] = {"drops": config.drops, "settings": config.settings}
        self._folder.write_pending(pending)


def _request(settings: Mapping[str, Any]) -> frozenset[Any]:
    return frozenset(item for item in settings.items() if item[0] not in (DIGEST, REVISION))


def _keys(rows: pa.Table) -> Iterator[tuple[str, NDArray[np.bool_], NDArray[np.int64]]]:
    """Each config in `rows`, which rows are its, and their drops."""
    encoded = rows["config_id"].combine_chunks().dictionary_encode()
    codes, drops = encoded.indices.to_numpy(), rows["drop"].to_numpy()
    for code, identity in enumerate(encoded.dictionary.to_pylist()):
        where = codes == code
        yield identity, where, drops[where]
