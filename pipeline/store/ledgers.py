"""Small JSON files beside the tables. No row rests on them, and runs rewrite them.

`pending` has what was asked for and is not yet complete, by `config_id`.
`newest` has when each version of a design was last asked for.
`gains` has where and how each gains file was last read, by its content.
"""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pipeline.store import parts
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder, write_whole
from pipeline.study import keys
from pipeline.study.plan import Request
from pipeline.study.settings import completed


def read(folder: Folder, name: str) -> dict[str, Any]:
    """Return a ledger's content, which is empty if the file is absent or damaged."""
    try:
        return dict(json.loads((folder.root / f"{name}.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def write(folder: Folder, name: str, content: Mapping[str, Any]) -> None:
    """Replace a ledger's content. An empty ledger has no file."""
    path = folder.root / f"{name}.json"
    if not content:
        path.unlink(missing_ok=True)
    elif content != read(folder, name):
        write_whole(path, json.dumps(content).encode())


def last_run(catalog: Catalog) -> dict[str, str]:
    """Return when each version of a design was last run or asked for, by `parts.version_of`."""
    return parts.latest(
        read(catalog.folder, "newest"), *(part.times for part in catalog.parts.values())
    )


def record_newest(folder: Folder, requests: Sequence[Request]) -> None:
    """Record that the versions of these requests' designs were asked for just now."""
    now = datetime.now(UTC).isoformat(timespec="microseconds")
    asked = {parts.version_of(request.config.columns): now for request in requests}
    write(folder, "newest", read(folder, "newest") | asked)


def record_gains(folder: Folder, requests: Sequence[Request]) -> None:
    """Record where each gains file lies and how it was read.

    One of its two paths is relative to the results folder, so that both can move together.
    """
    places = {}
    for network in {request.config.network for request in requests}:
        if network.file:
            path = Path(network.file.path).expanduser().resolve()
            paths = [str(path)]
            with suppress(ValueError):  # on Windows, no relative path leads to another drive
                paths.insert(0, os.path.relpath(path, folder.root.resolve()))
            places[f"{network.digest} {network.angle_digest}"] = {
                "paths": paths,
                "keys": network.file.as_dict() | {"axes": list(network.file.axes)},
            }
    write(folder, "gains", read(folder, "gains") | places)


def record_pending(catalog: Catalog, requests: Sequence[Request]) -> None:
    """Record which of these requests are incomplete.

    They replace the entries for older versions of the same settings, whose code or file may be
    gone.
    """
    asked = {_without_versions(request.config.columns) for request in requests}
    pending = {
        config_id: entry
        for config_id, entry in read(catalog.folder, "pending").items()
        if _without_versions(completed(entry["settings"])) not in asked
    }
    for request in requests:
        config = request.config
        pending.pop(config.id, None)
        if not catalog.stored["drops"].mask(config.id, request.drops).all():
            pending[config.id] = {"drops": request.drops, "settings": config.columns}
    write(catalog.folder, "pending", pending)


def _without_versions(settings: Mapping[str, Any]) -> frozenset[Any]:
    """Return a config's settings without those that identify its code and its gains file."""
    versions = (keys.DIGEST, keys.ANGLE_DIGEST, keys.REVISION)
    return frozenset(item for item in settings.items() if item[0] not in versions)
