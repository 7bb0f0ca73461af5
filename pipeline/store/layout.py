"""The layout of a results folder, and the format of its files.

    drops/ users/ iterations/ pilots/
        0-schema.parquet        no rows; comes first, and so gives pandas every column
        part-<time>-<id>.parquet
    pending.json                what was asked for and is not yet complete
    set_aside/                  damaged files, and files of parts that were never finished

A part is one file of the same name in each table. Its `drops` file is written last and lists the
others with their checksums, so a part exists exactly when that file does.
"""

import json
import os
import secrets
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

from pipeline.errors import InputError, first_line
from pipeline.tables import KEYS, SCHEMAS

FORMAT_VERSION = 1
_METADATA_KEY = b"pilotcore"
_SCHEMA_FILE = "0-schema.parquet"
# Readers hold one row group at a time, so this bounds their memory.
_ROW_GROUP_BYTES = 8 * 2**20
_MEASURED = ("nmse", "se", "seconds", "step", "gain_db", "x_km", "y_km", "real", "imag")


class DamagedFileError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path} is damaged ({cause}): run its command again to compute it anew")
        self.path, self.cause = path, cause


@dataclass(frozen=True)
class Folder:
    root: Path

    @property
    def report(self) -> Path:
        return self.root / "report"

    def file(self, table: str, part: str) -> Path:
        return self.root / table / part

    def names(self, table: str) -> set[str]:
        """Everything in a table's folder that pandas would try to read, but the schema file."""
        folder = self.root / table
        entries = (entry.name for entry in folder.iterdir()) if folder.is_dir() else ()
        return {name for name in entries if name[0] not in "._" and name != _SCHEMA_FILE}

    def parts(self) -> list[str]:
        return sorted(name for name in self.names("drops") if is_part(name))

    def lock(self) -> FileLock:
        """Held for every change, so that several commands can share the folder."""
        return FileLock(self.root / ".lock")

    def create(self, provenance: Mapping[str, Any]) -> None:
        """Make every table open, with all of this version's columns."""
        for table in SCHEMAS:
            (self.root / table).mkdir(exist_ok=True)
        for table, schema in SCHEMAS.items():
            _publish(self.file(table, _SCHEMA_FILE), _encode(schema.empty_table(), provenance))

    def write_part(self, tables: Mapping[str, pa.Table], provenance: Mapping[str, Any]) -> str:
        part = f"part-{time.time_ns():x}-{secrets.token_hex(4)}.parquet"
        checksums: dict[str, int] = {}
        try:
            for table, rows in tables.items():
                if table != "drops" and len(rows):
                    content = _encode(rows, provenance)
                    checksums[table] = zlib.crc32(content)
                    _publish(self.file(table, part), content)
            content = _encode(tables["drops"], {**provenance, "checksums": checksums})
            _publish(self.file("drops", part), content)
        except OSError:
            for table in checksums:
                self.file(table, part).unlink(missing_ok=True)
            raise
        return part

    def metadata(self, part: str) -> dict[str, Any]:
        """A part's format version, provenance and checksums."""
        with _opened(self.file("drops", part)) as (_, metadata):
            return metadata

    def read(self, table: str, part: str, columns: Iterable[str]) -> Iterator[pa.Table]:
        """One file's row groups. A column that its release did not have yet is null."""
        schema = pa.schema([SCHEMAS[table].field(name) for name in columns])
        with _opened(self.file(table, part)) as (source, _):
            present = [name for name in schema.names if name in source.schema_arrow.names]
            for group in range(source.num_row_groups):
                rows = source.read_row_group(group, present, use_threads=False)
                yield pa.concat_tables([schema.empty_table(), rows], promote_options="default")

    def verify(self, part: str, thoroughly: bool) -> None:
        """Raise DamagedFileError unless the part's files open, or are right to the last byte."""
        if thoroughly:
            list(self.read("drops", part, SCHEMAS["drops"].names))
        for table, checksum in self.metadata(part)["checksums"].items():
            path = self.file(table, part)
            with _opened(path):
                if thoroughly and zlib.crc32(path.read_bytes()) != checksum:
                    raise DamagedFileError(path, "its checksum is wrong")

    def check_is_ours(self, table: str, name: str) -> None:
        """Raise InputError for another program's or a later release's Parquet file."""
        with suppress(DamagedFileError), _opened(self.file(table, name)):
            pass

    def set_aside(self, table: str, name: str) -> Path:
        """Out of the table, but never deleted."""
        target = self.root / "set_aside" / f"{table}-{name}"
        if self.file(table, name).exists():
            target.parent.mkdir(exist_ok=True)
            self.file(table, name).replace(target)
        return target.parent

    def pending(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self.root / "pending.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}  # it only feeds the count of missing drops, and the next run rewrites it

    def write_pending(self, pending: Mapping[str, Any]) -> None:
        path = self.root / "pending.json"
        if pending:
            _publish(path, json.dumps(pending).encode())
        else:
            path.unlink(missing_ok=True)


def is_part(name: str) -> bool:
    return name.startswith("part-") and name.endswith(".parquet")


def _encode(rows: pa.Table, metadata: Mapping[str, Any]) -> Any:
    described = json.dumps({"format_version": FORMAT_VERSION, **metadata})
    sink = pa.BufferOutputStream()
    repetitive = [name for name in rows.column_names if name not in _MEASURED]
    pq.write_table(
        rows.replace_schema_metadata({_METADATA_KEY: described}),
        sink,
        row_group_size=max(1, len(rows) * _ROW_GROUP_BYTES // max(rows.nbytes, 1)),
        # Measured numbers neither repeat nor compress, and trying would double the driver's work.
        use_dictionary=repetitive,
        compression=dict.fromkeys(repetitive, "snappy"),
        write_statistics=list(KEYS),
        write_page_checksum=True,
    )
    return sink.getvalue()


def _publish(path: Path, content: Any) -> None:
    """Readers see all of the file or none. Writers hold the lock, so one draft name is enough."""
    draft = path.with_name(".draft")  # Parquet readers skip names that start with a dot
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[pq.ParquetFile, dict[str, Any]]]:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as source:
            described = (source.metadata.metadata or {}).get(_METADATA_KEY)
            if described is None:
                raise InputError(f"{path} was not written by pilotcore: move it, or change out")
            metadata = json.loads(described)
            if metadata["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {metadata['format_version']}, and this release "
                    f"knows up to {FORMAT_VERSION}: upgrade pilotcore"
                )
            yield source, metadata
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read: check its permissions") from error
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        cause = "it is missing" if isinstance(error, FileNotFoundError) else first_line(error)
        raise DamagedFileError(path, cause) from None
