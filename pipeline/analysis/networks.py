"""The drops behind stored rows, made again from their settings."""

from collections.abc import Iterable, Iterator
from typing import Any

from pilotcore import Network
from pipeline.analysis.results import Location, Results, as_list, differing
from pipeline.errors import InputError
from pipeline.gains.reading import read_gains
from pipeline.study import keys
from pipeline.study.drops import drop_from
from pipeline.study.revision import MODEL_REVISION, Revision
from pipeline.study.settings import NetworkSettings


def load_network(folder: Location = "results", **filters: Any) -> Network:
    """The very drop that was scored. The filters are those of `load`, and must leave one drop.

    A gains file is read again, from its stored path, and must not have changed.
    """
    results = Results(folder)
    held, configs = results.matching(filters)
    if not held:
        raise InputError(f"{folder} has no drop for {filters}: check the filters")
    networks = {NetworkSettings.from_columns(results.settings[key]): key for key in held}
    drops = sorted({int(drop) for each in held.values() for drop in each[:2]})
    if len(networks) > 1 or len(drops) > 1:
        own = {key for each in networks for key in each.columns()}
        choices = differing(
            configs.loc[list(networks.values()), [key for key in configs if key in own]]
        )
        choices += ["drop"] * (len(drops) > 1 or len(as_list(filters.get("drop"))) > 1)
        raise InputError(f"several drops match: add a filter on {', '.join(choices)}")
    return next(networks_of(results, next(iter(held)), drops))


def networks_of(results: Results, identity: str, drops: Iterable[int]) -> Iterator[Network]:
    stored = results.settings[identity]
    if Revision.parse(stored[keys.REVISION]).model != str(MODEL_REVISION):
        raise InputError("another release drew these drops, in another way: use that release")
    settings, gains = NetworkSettings.from_columns(stored), None
    if settings.file:
        gains = read_gains(settings.file)
        has_angles = not settings.angle_digest or gains.angle_digest == settings.angle_digest
        if gains.digest != settings.digest or not has_angles:
            raise InputError(
                f"{settings.file.path} has changed since these rows were computed: put its "
                "earlier version back, or run the command again"
            )
    for number in drops:
        yield drop_from(gains, settings, number).network
