"""From a network's settings to one of its drops."""

from dataclasses import dataclass

from pilotcore import Network
from pilotcore.networks.propagation import draw, from_db
from pipeline.study.gains.content import FileDrop, Gains
from pipeline.study.settings import NetworkSettings


@dataclass(frozen=True)
class Drop:
    number: int
    network: Network
    source: FileDrop | None  # with a gains file's own names


def drop_from(gains: Gains | None, settings: NetworkSettings, number: int) -> Drop:
    """Where the whole gains file is at hand, if there is one."""
    return make_drop(settings, number, gains.take(settings, number) if gains else None)


def make_drop(settings: NetworkSettings, number: int, source: FileDrop | None = None) -> Drop:
    """Draw drop `number`, or make it from what a gains file has for it."""
    if source is not None:
        network = Network.from_links(
            source.linear(settings.noise_dbm),
            from_db(settings.noise_dbm),
            cell=source.cell_of,
            angle_rad=None if settings.spread_deg is None else source.angles,
            spread_deg=settings.spread_deg,
        )
        return Drop(number, network, source)
    assert settings.propagation is not None
    sizes, rng = (
        (settings.cells, settings.users, settings.total_users),
        settings.stream(number, "network"),
    )
    network = draw(
        settings.propagation, settings.kind, *sizes, settings.noise_dbm, settings.spread_deg, rng
    )
    return Drop(number, network, None)
