"""The format of a part: one Parquet file for each table, which all hold the same results.

Its `drops` file describes the whole part, in JSON under the metadata key `pilotcore`.
"""

import json
import os
import secrets
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pilotcore.arrays import Indices
from pipeline.errors import InputError, first_line
from pipeline.store.tables import KEYS, SCHEMAS, up_to_date
from pipeline.study.revision import Revision
from pipeline.study.settings import completed

FORMAT_VERSION = 2
PROVENANCE = ("started", "command", "host", "versions", "git_commit", "folder_started")
# The tables whose results a part lists. `users` and `iterations` go with `drops`, but pilots can be
# added to a run that was made without them.
COUNTED = ("drops", "pilots")
MISSING = "it is missing"
CHANGED = "changed"  # in place of a file's digest, if rows were computed from several contents

_METADATA_KEY = b"pilotcore"
# Readers hold one row group at a time, so this bounds their memory.
_ROW_GROUP_BYTES = 8 * 2**20
_TIMES = ("seconds", "cpu_seconds")
_MEASURED = (
    "nmse",
    "se",
    *_TIMES,
    "step",
    "objective",
    "gain_db",
    "x_km",
    "y_km",
    "real",
    "imag",
    "powers",
)

DropsByConfig = dict[str, Indices]  # a set of results: ascending drops, by `config_id`
Content = NDArray[np.uint8]  # an array, which a pickle need not copy
File = Path | Content


class DamagedFileError(InputError):
    """A file of a part is missing or cannot be read."""

    def __init__(self, path: Any, cause: str) -> None:
        super().__init__(f"{path} is damaged ({cause}): run its command again to compute it anew")
        self.path, self.cause = path, cause


@dataclass(frozen=True)
class Part:
    """The description of one part: which results it holds, and where they came from."""

    name: str
    metadata: dict[str, Any]
    results: dict[str, DropsByConfig]  # that it holds, for each table in COUNTED
    size: int  # bytes, in all its files
    columns: frozenset[str]  # of its `drops` file
    drops_checksum: int | None = None  # known only to the command that wrote it
    renamed: dict[str, str] = field(default_factory=dict)  # from ids in its files to ours

    @cached_property
    def settings(self) -> dict[str, dict[str, Any]]:
        """The settings of its configs by `config_id`, with later keys at their defaults."""
        return {key: completed(columns) for key, columns in self.metadata["settings"].items()}

    @property
    def tables(self) -> list[str]:
        """The tables in which it has a file."""
        return list(self.checksums)

    @property
    def checksums(self) -> dict[str, int | None]:
        """The CRC-32 of its file in each table, or None where that is not known."""
        return {"drops": self.drops_checksum, **self.metadata["checksums"]}

    @property
    def runs(self) -> list[dict[str, Any]]:
        """The provenance of each command that has rows in it."""
        return list(
            self.metadata.get("runs")
            or [{key: self.metadata[key] for key in PROVENANCE if key in self.metadata}]
        )

    @property
    def folder_started(self) -> str | None:
        """When the folder that it was computed in had its first run, or None in an older part."""
        return self.runs[-1].get("folder_started")

    @property
    def times(self) -> dict[str, str]:
        """When each version of a design was last run."""
        started = {
            version_of(columns): self.metadata["started"] for columns in self.settings.values()
        }
        return started | dict(self.metadata.get("times", {}))

    @property
    def inputs(self) -> dict[str, dict[str, Any]]:
        """The digests of the files that users' designs read, by `variant_of`."""
        return dict(self.metadata.get("inputs", {}))


@dataclass(frozen=True)
class Encoded:
    """A part that is not yet published. If `files` is empty, they are drafts on the disk."""

    part: Part
    files: dict[str, Content]


def counted(table: str) -> str:
    """Return the table in COUNTED that says which results this table holds."""
    return table if table in COUNTED else "drops"


def version_of(settings: Mapping[str, Any]) -> str:
    """Name a version of a design: its revision and its name."""
    return f"{Revision.parse(settings['revision']).of_design} {settings['design']}"


def variant_of(settings: Mapping[str, Any]) -> str:
    """Name a version of a user's design together with its own settings."""
    return f"{version_of(settings)} {settings.get('custom')}"


def inputs_of(sources: Iterable[Part]) -> dict[str, dict[str, Any]]:
    """Return the digests of the files that users' designs read for these parts, by variant."""
    joined: dict[str, dict[str, Any]] = {}
    for part in sources:
        for variant, digests in part.inputs.items():
            known = joined.setdefault(variant, {})
            for path, digest in digests.items():
                known[path] = digest if known.get(path, digest) == digest else CHANGED
    return joined


def runs_of(sources: Iterable[Part]) -> list[dict[str, Any]]:
    """Return the provenance of each command that has rows in these parts, the oldest first."""
    runs = {(run["started"], run["command"]): run for part in sources for run in part.runs}
    return [runs[key] for key in sorted(runs)]


def latest(*times: Mapping[str, str]) -> dict[str, str]:
    """Join several records of when versions were run, keeping each version's latest time."""
    return dict(sorted(item for record in times for item in record.items()))


def is_part(name: str) -> bool:
    return name.startswith("part-") and name.endswith(".parquet")


def new_name(after: Iterable[str] = ()) -> str:
    """Return a new part's name, which sorts behind the names `after`, whatever the clocks say."""
    stamps = (name.split("-")[1] for name in after)
    times = [
        int(stamp, 16) + 1 for stamp in stamps if stamp and not stamp.strip("0123456789abcdef")
    ]
    return f"part-{max([time.time_ns(), *times]):x}-{secrets.token_hex(4)}.parquet"


def encode(
    name: str,
    tables: Mapping[str, Iterable[pa.Table]],
    held: dict[str, DropsByConfig],
    metadata: Mapping[str, Any],
    drafts: Mapping[str, Path] | None = None,
) -> Encoded:
    """Encode rows as the Parquet files of a new part.

    `metadata` has the provenance, and the `settings` of at least the configs that are `held`. With
    `drafts`, the rows are streamed into those files, and only one row group is in memory.
    """
    present = sorted({config_id for by_config in held.values() for config_id in by_config})
    described = {"format_version": FORMAT_VERSION, **metadata}
    described["settings"] = {config_id: metadata["settings"][config_id] for config_id in present}

    def written(table: str) -> File:
        if drafts is None:
            return encode_file(table, tables[table], described)
        with _open_local(drafts[table], "wb") as sink:
            _write(sink, table, tables[table], described)
        return drafts[table]

    files = {table: written(table) for table in tables if table != "drops" and held[counted(table)]}
    described |= {
        "checksums": {table: checksum(file) for table, file in files.items()},
        "other_bytes": sum(map(_size, files.values())),
        "held": {
            table: {config_id: _as_ranges(drops) for config_id, drops in held[table].items()}
            for table in held
        },
    }
    files["drops"] = written("drops")
    size, columns = sum(map(_size, files.values())), frozenset(SCHEMAS["drops"].names)
    part = Part(name, described, held, size, columns, checksum(files["drops"]))
    return Encoded(
        part, {table: file for table, file in files.items() if not isinstance(file, Path)}
    )


def encode_file(table: str, pieces: Iterable[pa.Table], metadata: Mapping[str, Any]) -> Content:
    """Return the bytes of one table's Parquet file."""
    sink = pa.BufferOutputStream()
    _write(sink, table, pieces, metadata)
    return np.frombuffer(sink.getvalue(), np.uint8)


def checksum(file: File) -> int:
    """Return the CRC-32 of a file's bytes."""
    if not isinstance(file, Path):
        return zlib.crc32(file.data)
    value = 0
    with file.open("rb") as stream:
        while piece := stream.read(2**20):
            value = zlib.crc32(piece, value)
    return value


def _open_local(path: Path, mode: str) -> pa.NativeFile:
    """Open a file for pyarrow, which would take a path with a colon for a URI."""
    return pa.OSFile(os.fsencode(path), mode)


def _size(file: File) -> int:
    return file.stat().st_size if isinstance(file, Path) else len(file)


def _write(sink: Any, table: str, pieces: Iterable[pa.Table], metadata: Mapping[str, Any]) -> None:
    """Write rows as Parquet, in row groups of about `_ROW_GROUP_BYTES`."""
    described = json.dumps({"format_version": FORMAT_VERSION, **metadata})
    repetitive = [name for name in SCHEMAS[table].names if name not in _MEASURED]
    with pq.ParquetWriter(
        sink,
        SCHEMAS[table].with_metadata({_METADATA_KEY: described}),
        # Measured numbers neither repeat nor compress, and trying would double the work.
        use_dictionary=repetitive,
        compression=dict.fromkeys(repetitive, "snappy"),
        write_statistics=list(KEYS),
        write_page_checksum=True,
    ) as writer:
        waiting: list[pa.Table] = []
        size = 0
        for rows in chain(pieces, [None]):  # None flushes the last group
            more = 0 if rows is None else rows.get_total_buffer_size()
            if waiting and (rows is None or size + more > _ROW_GROUP_BYTES):
                group = pa.concat_tables(waiting)
                group = group.combine_chunks() if len(waiting) > 16 else group  # tiny ones are slow
                writer.write_table(group, max(1, len(group) * _ROW_GROUP_BYTES // size))
                waiting, size = [], 0
            waiting, size = [*waiting, rows], size + more


def describe(name: str, files: Mapping[str, Path]) -> Part:
    """Describe a part from the footer of its `drops` file.

    Format 1 does not say there which results it holds, so its rows are read.
    """
    with opened(files["drops"]) as (source, metadata):
        columns = frozenset(source.schema_arrow.names)
        if "held" in metadata:
            held = {
                table: {config_id: _from_ranges(ranges) for config_id, ranges in by_id.items()}
                for table, by_id in metadata["held"].items()
            }
            size = metadata["other_bytes"] + _size(files["drops"])
            return Part(name, metadata, held, size, columns)
        tables = ["drops", *metadata["checksums"]]
    held = {table: _read_held(files[table]) if table in tables else {} for table in COUNTED}
    return Part(name, metadata, held, sum(_size(files[table]) for table in tables), columns)


def read(
    part: Part, table: str, file: File, columns: Sequence[str], wanted: DropsByConfig
) -> Iterator[pa.Table]:
    """Yield the rows of the `wanted` results in one file, a row group at a time.

    `columns` must include `config_id` and `drop`.
    """
    held = part.results[counted(table)]
    wants_all = all(len(wanted.get(key, ())) == len(drops) for key, drops in held.items())
    with opened(file) as (source, _):
        stored = set(source.schema_arrow.names)
        present = [name for name in columns if name in stored]
        for group in range(source.num_row_groups):
            rows = source.read_row_group(group, present, use_threads=False)
            if part.renamed:
                rows = _with_our_ids(rows, part)
            if not wants_all:
                keep = np.zeros(len(rows), bool)
                for config_id, where, drops in by_config(rows):
                    keep[where] = np.isin(drops, wanted.get(config_id, ()))
                rows = rows.filter(keep)
            if len(rows):
                yield up_to_date(table, rows, columns, part.settings)


def _with_our_ids(rows: pa.Table, part: Part) -> pa.Table:
    """Return rows under the `config_id`s that `conflicts` has given them."""
    ids = [part.renamed.get(config_id, config_id) for config_id in rows["config_id"].to_pylist()]
    # Without its column, `up_to_date` takes the revision from the part's settings.
    others = [name for name in rows.column_names if name not in ("config_id", "revision")]
    return rows.select(others).append_column("config_id", pa.array(ids))


def by_config(rows: pa.Table) -> Iterator[tuple[str, Any, Indices]]:
    """Yield each config in `rows`, with the mask of its rows and their drops."""
    encoded = rows["config_id"].combine_chunks().dictionary_encode()
    codes, drops = encoded.indices.to_numpy(), rows["drop"].to_numpy()
    for code, config_id in enumerate(encoded.dictionary.to_pylist()):
        where = codes == code
        yield config_id, where, drops[where]


def held_in(rows: pa.Table) -> DropsByConfig:
    """Return the results that these rows belong to."""
    if not len(rows):
        return {}
    return {config_id: np.sort(drops) for config_id, _, drops in by_config(rows)}


@contextmanager
def opened(file: File) -> Iterator[tuple[pq.ParquetFile, dict[str, Any]]]:
    """Yield a part's open file and its metadata, or raise if it is damaged or not ours.

    An OSError with a number is the file system's, and says nothing about the content.
    """
    path = file if isinstance(file, Path) else "a part"
    try:
        content = (
            _open_local(file, "rb")
            if isinstance(file, Path)
            else pa.BufferReader(pa.py_buffer(file))
        )
        with content, pq.ParquetFile(content, page_checksum_verification=True) as source:
            described = (source.metadata.metadata or {}).get(_METADATA_KEY)
            if described is None:
                raise InputError(
                    f"{path} was not written by pilotcore: move it, or set out to another folder"
                )
            metadata = json.loads(described)
            if metadata["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {metadata['format_version']}, and this release "
                    f"knows up to {FORMAT_VERSION}: upgrade pilotcore"
                )
            yield source, metadata
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        if getattr(error, "errno", None):
            raise
        raise DamagedFileError(path, first_line(error)) from None


def _read_held(file: Path) -> DropsByConfig:
    with opened(file) as (source, _):
        return held_in(source.read(["config_id", "drop"], use_threads=False))


def _as_ranges(drops: Indices) -> list[list[int]]:
    """Return each run of consecutive drops, as its start and its stop."""
    starts = np.flatnonzero(np.diff(drops, prepend=-2) != 1)
    return np.c_[drops[starts], drops[np.r_[starts[1:], 0] - 1] + 1].tolist()  # type: ignore[no-any-return]


def _from_ranges(ranges: list[list[int]]) -> Indices:
    return np.concatenate([np.arange(*span) for span in ranges])
