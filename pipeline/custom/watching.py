"""Noticing which of the user's files a design imports or opens, through Python's audit events."""

import importlib.util
import os
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import platformdirs

from pipeline.custom.code import UserCode, file_digest, named_paths
from pipeline.custom.modules import is_installed

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/", "/usr/lib/")
_READ_NATIVELY = (".h5", ".hdf5", ".mat", ".nc", ".parquet", ".feather", ".db", ".so", ".pt")
_CODE_FOLDERS = {"__pycache__", "runtime_resources"}
# Where libraries keep their own caches and settings.
_LIBRARY_FOLDERS = (platformdirs.user_cache_path(), platformdirs.user_config_path())
_TICK_SECONDS = 0.01  # by which the times of files may lag behind the clock


class Watch:
    """The files that one design has read in this process."""

    _current: ClassVar["Watch | None"] = None

    def __init__(self, code: UserCode) -> None:
        self._code, self._started = code, 0.0  # when its latest call began
        self._read: dict[str, str | None] = {}
        self._ignored = set(code.sources.origins.values())  # those are in the revision already

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Record the files that are opened meanwhile."""
        _install_hook()
        Watch._current, self._started, known = self, time.time(), set(self._read)
        try:
            yield
        finally:
            Watch._current = None
            for name in self._read.keys() - known:
                if os.path.isfile(name) != bool(self._read[name]):  # noqa: PTH113
                    self._record(name, writes=True)  # the call has removed or made it

    def adopt(self, other: "Watch") -> None:
        """Count the files that another design has read as read by this design too."""
        self._read = other._read | self._read

    def digests(self, custom: Mapping[str, Any]) -> dict[str, str | None]:
        """Return the digest of each file that the design has read, by its path.

        They include the files that the design names and that a library may have read unseen.
        """
        for path in named_paths(self._code, custom) if self._started else ():
            may_be_unseen = self._code.reads_unseen or path.suffix.lower() in _READ_NATIVELY
            if may_be_unseen and path.is_file():
                self._record(str(path), writes=False)
        here = Path.cwd()
        return {
            str(Path(path).relative_to(here) if Path(path).is_relative_to(here) else path): digest
            for path, digest in self._read.items()
        }

    def _record(self, name: str, writes: bool) -> None:
        """Record a file that is opened, unless the design writes it or it is not the user's."""
        if name.endswith(".pyc"):
            name, writes = importlib.util.source_from_cache(name), False
        name = os.path.abspath(name)  # noqa: PTH100
        if writes:  # a log or a cache of its own is no input
            self._ignored.add(name)
            self._read.pop(name, None)
        elif name not in self._read and name not in self._ignored:
            path = Path(name)
            if (
                name.startswith(_SYSTEM_FOLDERS)
                or _CODE_FOLDERS & set(path.parts)
                or any(map(path.is_relative_to, _LIBRARY_FOLDERS))
                or is_installed(path)
                or path.is_dir()
                or self._was_written_in_call(path)
            ):
                self._ignored.add(name)
            else:
                self._read[name] = file_digest(path)

    def _was_written_in_call(self, path: Path) -> bool:
        """Return whether a file dates from the latest call, as another program's output does."""
        with suppress(OSError):
            return self._started - _TICK_SECONDS <= path.stat().st_mtime <= time.time()
        return False


@cache
def _install_hook() -> None:
    """Install the audit hook, once in each process.

    Python never removes such a hook, so it does nothing unless a design is running.
    """

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if (watch := Watch._current) is None or event not in ("open", "os.rename"):
            return
        Watch._current = None  # reading the file ourselves is an event too
        try:
            with suppress(TypeError, ValueError):  # a descriptor
                if event == "open":
                    writes = bool(arguments[2] & (os.O_WRONLY | os.O_CREAT))
                    watch._record(os.fsdecode(arguments[0]), writes)
                else:
                    watch._record(os.fsdecode(arguments[1]), writes=True)
        finally:
            Watch._current = watch

    sys.addaudithook(hook)
