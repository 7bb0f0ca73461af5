"""Where and with what a result was made. It goes in each file's metadata."""

import platform
import socket
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import pilotcore

_PACKAGES = (
    *("numpy", "scipy", "numba", "cvxpy", "clarabel", "scs", "mosek"),
    *("ray", "pyarrow", "hydra-core"),
)


def provenance(command: str) -> dict[str, Any]:
    """Return when, where and with which versions a command runs."""
    versions = {"pilotcore": pilotcore.__version__, "python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "started": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "command": command,
        "host": socket.gethostname(),
        "versions": versions,
        "git_commit": _git_commit(),
    }


def _git_commit() -> str | None:
    """Return the commit of pilotcore's own checkout, with `-dirty` if it has changes."""
    checkout = Path(pilotcore.__file__).parents[1]
    if (checkout / ".git").exists():
        describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with suppress(OSError, subprocess.SubprocessError):
            done = subprocess.run(describe, cwd=checkout, capture_output=True, text=True, timeout=5)
            return done.stdout.strip() or None
    return None
