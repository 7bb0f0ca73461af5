"""The drops behind stored rows, made again from their settings."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pilotcore import Network
from pipeline.analysis.results import Location, Results, as_list, distinguishing_keys
from pipeline.errors import InputError
from pipeline.gains.content import Gains
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.store import ledgers
from pipeline.study import keys
from pipeline.study.drops import Drop, angle_digest, drop_from
from pipeline.study.revision import MODEL_REVISION, Revision
from pipeline.study.settings import NetworkSettings


def load_network(
    folder: Location = "results", *, gains_file: Location | None = None, **filters: Any
) -> Network:
    """Return the network of the one stored drop that passes the filters, which are as in `load`.

    A gains file is read again, and must not have changed. Name it in `gains_file` if it has moved.
    """
    results = Results(folder)
    matched, configs = results.matching(filters)
    if not matched:
        raise InputError(f"{folder} has no drop for {filters}: check the filters")
    networks = {NetworkSettings.from_columns(results.settings[key]): key for key in matched}
    drops = sorted({int(drop) for numbers in matched.values() for drop in numbers[:2]})
    if len(networks) > 1 or len(drops) > 1:
        network_keys = {key for network in networks for key in network.columns()}
        ambiguous = distinguishing_keys(
            configs.loc[list(networks.values()), [key for key in configs if key in network_keys]]
        )
        if len(drops) > 1 or len(as_list(filters.get("drop"))) > 1:
            ambiguous.append("drop")
        raise InputError(f"several drops match: add a filter on {', '.join(ambiguous)}")
    return next(drops_of(results, next(iter(matched)), drops, gains_file)).network


def drops_of(
    results: Results, config_id: str, drops: Iterable[int], gains_file: Location | None = None
) -> Iterator[Drop]:
    """Yield these drops of a stored config, drawn again or read again from its gains file."""
    stored = results.settings[config_id]
    if Revision.parse(stored[keys.REVISION]).model != str(MODEL_REVISION):
        raise InputError(
            "another release of pilotcore drew these drops, in another way: use that release"
        )
    settings = NetworkSettings.from_columns(stored)
    if gains_file and not settings.file:
        raise InputError(
            "these drops were drawn at random, and have no gains file: "
            "leave out --gains-file, or gains_file= in Python"
        )
    gains = _find_gains(results, settings, gains_file) if settings.file else None
    for number in drops:
        yield drop_from(gains, settings, number)


def _find_gains(results: Results, settings: NetworkSettings, named_file: Location | None) -> Gains:
    """Return the gains that were scored, from the first likely place that still has them."""
    assert settings.file is not None
    root, path = results.folder.root, Path(settings.file.path).expanduser()
    files = [
        replace(settings.file, path=str(place))
        for place in (path, root.parent / path, root / path.name)
    ]
    with suppress(KeyError, TypeError, ValueError):  # the record is absent, or damaged
        last = ledgers.read(results.folder, "gains")[f"{settings.digest} {settings.angle_digest}"]
        files[:0] = [
            GainsFile(**last["keys"] | {"path": str(root / place)}) for place in last["paths"]
        ]
    if named_file:
        files = [replace(file, path=os.fspath(named_file)) for file in files]
    problem = f"{named_file or path} is not found"
    for file in dict.fromkeys(file for file in files if Path(file.path).expanduser().exists()):
        try:
            gains = read_gains(file)
            has_angles = (
                not settings.angle_digest or angle_digest(gains, settings) == settings.angle_digest
            )
            if gains.digest == settings.digest and has_angles:
                return gains
            problem = f"{file.path} has changed since these rows were computed"
        except InputError as error:
            problem = str(error)
    raise InputError(
        f"{problem}. Name the file that was scored with --gains-file, or gains_file= in Python, "
        "or run the command again with the file's new path"
    )
