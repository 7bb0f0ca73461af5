"""Where compiled kernels are kept, so that a machine compiles each of them once.

numba's own cache sits beside the source or is named after its path, and misses a change in a
callee. This one is named after the content of all kernels. So it serves every install and every
copy that Ray ships, and it cannot go stale.
"""

import getpass
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import platformdirs


def folders() -> Iterator[Path]:
    """Yield the writable folders for this build of the kernels, the preferred one first."""
    name = _build_name()
    for root in _roots():
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds machine code, so a folder that someone else made will not do.
            if hasattr(os, "getuid") and root.stat().st_uid != os.getuid():
                continue
            (root / name).mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            yield root / name


def _roots() -> Iterator[Path]:
    """Yield the folders that may hold the cache, the preferred one first."""
    if chosen := os.environ.get("PILOTCORE_CACHE"):
        yield Path(chosen)
    yield platformdirs.user_cache_path("pilotcore")
    with suppress(KeyError, OSError):  # a container's user may have no name
        yield Path(tempfile.gettempdir()) / f"pilotcore-cache-{getpass.getuser()}"


@cache
def _build_name() -> str:
    """Return a hash of all that the machine code depends on: versions, processor and source."""
    import llvmlite.binding

    # Nodes with different processors may share one home folder.
    build = [sys.version, metadata.version("numba"), llvmlite.binding.get_host_cpu_name()]
    digest = hashlib.sha256(repr(build).encode())
    for source in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]
