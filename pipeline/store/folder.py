"""The files of a results folder, and changing them so that a kill at any moment loses nothing.

    drops/ users/ iterations/ pilots/
        0-schema.parquet        no rows; comes first, and so gives pandas every column
        part-<time>-<id>.parquet
    *.json                      see `ledgers`
    set_aside/                  removed results, damaged files, and files of no whole part

A part's `drops` file appears last and goes first, so a part exists exactly when that file does.
Nothing here needs a lock to be safe. The lock only keeps commands from replacing the same parts.
"""

import errno
import os
import secrets
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pipeline.errors import RunError
from pipeline.store import parts
from pipeline.store.parts import DamagedFileError, Encoded
from pipeline.store.tables import SCHEMAS

T = TypeVar("T")

_SCHEMA_FILE = "0-schema.parquet"
_TRIES = 3
_QUIET_SECONDS = 1  # of waiting for the lock
_STALE_SECONDS = 3600  # after which a draft has no writer any more
_DROPS_LAST = sorted(SCHEMAS, key=lambda table: table == "drops")


@dataclass(frozen=True)
class Folder:
    """The paths of a results folder, and the safe ways to change its files."""

    root: Path

    @property
    def report(self) -> Path:
        return self.root / "report"

    @property
    def aside(self) -> Path:
        """The folder for removed results and damaged files."""
        return self.root / "set_aside"

    def file(self, table: str, name: str) -> Path:
        return self.root.joinpath(table, name)

    def files(self, part: str) -> dict[str, Path]:
        """Return the path of a part's file in each table, whether or not the file exists."""
        return {table: self.file(table, part) for table in SCHEMAS}

    def drafts(self, part: str) -> dict[str, Path]:
        """Return where a part's files are written first. Parquet readers skip dotted names."""
        return self.files(f".{part}")

    def names(self, table: str) -> set[str]:
        """Return the names in a table's folder that pandas would read, except the schema file."""
        return {name for name in self._entries(table) if name[0] not in "._"} - {_SCHEMA_FILE}

    def parts(self) -> set[str]:
        """Return the names of the parts that exist."""
        return set(filter(parts.is_part, self.names("drops")))

    @contextmanager
    def locked(
        self, say: Callable[[str], None], is_interrupted: Callable[[], bool]
    ) -> Iterator[None]:
        """Hold the folder's lock, unless the file system has none or the user interrupts."""
        from filelock import FileLock, Timeout

        # A soft lock would take any `.lock` that is left over for a command that still runs.
        lock = FileLock(self.root / ".lock", fallback_to_soft=False)
        started, has_told = time.monotonic(), False
        while not lock.is_locked:
            try:
                lock.acquire(timeout=0.1, poll_interval=0.005)
            except Timeout:
                if is_interrupted():
                    break
                if not has_told and time.monotonic() - started > _QUIET_SECONDS:
                    has_told = True
                    say(f"Waiting for another command, which holds the lock {lock.lock_file}")
            except (OSError, NotImplementedError):
                break
        try:
            yield
        finally:
            lock.release()

    def create(self, provenance: Mapping[str, Any]) -> None:
        """Make each table's folder, with a schema file that has all of this release's columns."""
        for table in SCHEMAS:
            (self.root / table).mkdir(parents=True, exist_ok=True)
        for table, schema in SCHEMAS.items():
            path = self.file(table, _SCHEMA_FILE)
            with suppress(OSError, DamagedFileError), parts.opened(path) as (source, _):
                if set(schema.names) <= set(source.schema_arrow.names):
                    continue
            write_whole(path, parts.encode_file(table, [], provenance))

    @contextmanager
    def drafting(self, part: str) -> Iterator[dict[str, Path]]:
        """Yield where to write a part's drafts. Then sync them, or on an error discard them."""
        drafts = self.drafts(part)
        try:
            yield drafts
            for draft in filter(Path.exists, drafts.values()):
                _sync(draft)
        except BaseException:
            self.discard_drafts(part)
            raise

    def write_drafts(self, encoded: Encoded) -> None:
        """Write a part's encoded files as drafts, unless they are drafts already."""
        if encoded.files:
            with self.drafting(encoded.part.name) as drafts:
                for table, content in encoded.files.items():
                    drafts[table].write_bytes(content.data)

    def discard_drafts(self, part: str) -> None:
        for draft in self.drafts(part).values():
            with suppress(OSError):
                draft.unlink()

    def publish(self, part: str, tables: Collection[str] = ()) -> bool:
        """Give a part's drafts their real names. Return False if one of `tables` has no file.

        Call it only when all the drafts are whole. Any command may finish what another has begun.
        """
        for table in _DROPS_LAST:
            with suppress(FileNotFoundError):
                self.drafts(part)[table].replace(self.file(table, part))
            if table in tables and not self.file(table, part).exists():
                return False
        return True

    def sync(self, part: str, tables: Collection[str]) -> bool:
        """Flush a part's files and their names to the disk. Return False if a file has gone."""
        files = [self.file(table, part) for table in tables]
        with suppress(FileNotFoundError):
            for path in (*files, *(file.parent for file in files), self.root, self.root.parent):
                _sync(path)
        return all(map(Path.exists, files))

    def delete(self, part: str) -> None:
        """Delete a part from every table. Only `swap` may call it."""
        for table in reversed(_DROPS_LAST):
            self.file(table, part).unlink(missing_ok=True)
            if self.file("drops", part).exists():  # then the part still needs its other files
                return

    def set_aside(self, table: str, name: str) -> None:
        """Move a file out of its table, without overwriting a file that was set aside before."""
        if self.file(table, name).exists():
            self.aside.mkdir(exist_ok=True)
            place = self.aside / f"{table}-{name}"
            if place.exists():
                place = place.with_stem(f"{place.stem}-{secrets.token_hex(2)}")
            with suppress(FileNotFoundError):
                self.file(table, name).replace(place)

    def tidy(self) -> list[Path]:
        """Clear up after a kill, and return the stray files, which never belonged to a part.

        A half-published part is published, files of no whole part are set aside, and stale drafts
        are deleted.
        """
        strays = []
        names_by_table = {table: self.names(table) for table in _DROPS_LAST}
        whole = self.parts()
        for table, names in names_by_table.items():
            for name in names - whole:
                # The draft first: if it has gone by the time that we look, it has been published.
                if self.file("drops", f".{name}").exists():
                    self.publish(name)
                elif not (parts.is_part(name) and self.file("drops", name).exists()):
                    self.set_aside(table, name)
                    if not parts.is_part(name):
                        strays.append(self.file(table, name))
            for draft in (self.file(table, entry) for entry in self._entries(table)):
                with suppress(OSError):
                    is_draft = draft.name.startswith((".part-", ".draft"))
                    if is_draft and time.time() - draft.stat().st_mtime > _STALE_SECONDS:
                        draft.unlink()
        return strays

    def _entries(self, table: str) -> Iterable[str]:
        """Return all names in a table's folder, or none if the folder does not exist."""
        try:
            return retried(os.listdir, self.root / table)
        except (FileNotFoundError, NotADirectoryError):
            return ()


def retried(read: Callable[..., T], *arguments: Any) -> T:
    """Call `read`, and again if it fails, as network file systems do now and then."""
    for attempt in range(1, _TRIES):
        try:
            return read(*arguments)
        except (FileNotFoundError, NotADirectoryError):
            raise
        except (OSError, DamagedFileError):
            time.sleep(0.02 * attempt**2)
    try:
        return read(*arguments)
    except (FileNotFoundError, NotADirectoryError):
        raise
    except OSError as error:
        fix = "check the permissions" if isinstance(error, PermissionError) else "try again later"
        raise RunError(f"cannot read the results ({error}). Nothing was changed: {fix}") from None


@contextmanager
def writing(root: Path) -> Iterator[None]:
    """Turn an error in writing to the folder `root` into one line with the fix."""
    try:
        yield
    except OSError as error:
        if isinstance(error, PermissionError):
            fix = "get permission to write, or set out to another folder"
        elif error.errno in (errno.ENOSPC, errno.EDQUOT):
            fix = "make room on the disk"
        else:
            fix = "mend that error"
        raise RunError(
            f"cannot write to {root} ({error.strerror or error}). The stored results are intact: "
            f"{fix}, then run the same command again"
        ) from None


def _sync(path: Path) -> None:
    """Flush a file or a folder to the disk, where the file system and our rights allow it."""
    try:
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EACCES):
            raise


def write_whole(path: Path, content: Any) -> None:
    """Write a file so that readers see all of it or none."""
    draft = path.with_name(f".draft-{secrets.token_hex(4)}")
    try:
        draft.write_bytes(content)
        _sync(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
