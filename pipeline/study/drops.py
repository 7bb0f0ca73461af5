"""Making a drop from a network's settings, by drawing it or by taking it from a gains file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pilotcore import Network
from pilotcore.arrays import Indices
from pilotcore.designs.interface import Drops
from pilotcore.networks.propagation import draw, from_db
from pipeline.errors import InputError
from pipeline.gains.content import FileDrop, Gains, Labels, as_names
from pipeline.study.settings import NetworkSettings


@dataclass(frozen=True)
class Drop:
    """One placement of the users, with its number and its network."""

    number: int
    network: Network
    source: FileDrop | None  # what a gains file has for it, with the file's own names


def drop_from(gains: Gains | None, settings: NetworkSettings, number: int) -> Drop:
    """Return drop `number`, taken from the whole gains file if there is one, and else drawn."""
    return make_drop(settings, number, take_drop(gains, settings, number) if gains else None)


def make_drop(settings: NetworkSettings, number: int, source: FileDrop | None = None) -> Drop:
    """Draw drop `number`, or make it from what a gains file has for it."""
    if source is not None:
        network = Network.from_links(
            source.linear(settings.noise_dbm),
            from_db(settings.noise_dbm),
            cell=source.cell_of,
            angle_rad=None if settings.spread_deg is None else source.angles,
            spread_deg=settings.spread_deg,
            elevation_rad=None if settings.elevation_spread_deg is None else source.elevations,
            elevation_spread_deg=settings.elevation_spread_deg,
        )
        return Drop(number, network, source)
    return Drop(number, draw_drop(settings, number, "network"), None)


def draw_drop(settings: NetworkSettings, number: int, purpose: str) -> Network:
    """Draw a network. Each `purpose` has random numbers of its own, under every seed."""
    assert settings.propagation is not None
    sizes = settings.cells, settings.users, settings.total_users
    rng = settings.stream(number, purpose)
    spreads = settings.spread_deg, settings.elevation_spread_deg
    return draw(settings.propagation, settings.kind, *sizes, settings.noise_dbm, spreads, rng)


def study_drops(
    gains: Gains | None, settings: NetworkSettings, total: int, deciding: Mapping[str, Any]
) -> Drops:
    """Describe a study's drops to a design that reads its pilots from a file.

    `deciding` has the settings that decide the drops' gains.
    """

    def network(number: int) -> Network:
        return drop_from(gains, settings, number).network

    if gains is None:
        users = np.arange(settings.total_users or settings.cells * (settings.users or 0))
        return Drops(total, deciding, network, np.array([len(users)]), lambda _: users)

    def places(number: int) -> Indices:
        return gains.places[_positions(gains, settings, number)]

    order = gains.places.astype("<i8").tobytes()
    return Drops(total, deciding, network, gains.users_listed, places, order)


def settle(gains: Gains, asked: NetworkSettings, drops: int | None) -> tuple[NetworkSettings, int]:
    """Return the settings with what the file says filled in, and the number of drops to run."""
    (file_drops, cells), totals = gains.loads.shape, gains.loads.sum(axis=1)
    users, total = asked.users, asked.total_users
    if asked.cells not in (None, cells):
        raise InputError(f"{gains.path}: the file has C={cells}, not {asked.cells}: leave C out")
    if users and users > gains.loads.max():
        has = f"N={gains.equal_load}" if gains.equal_load else f"at most N={gains.loads.max()}"
        raise InputError(f"{gains.path}: the file has {has}, not {users}: lower N or leave it out")
    if total and total > totals.min():
        raise InputError(
            f"{gains.path}: the file has K={totals.min()} users that a BS hears, not {total}: "
            "lower K or leave it out"
        )
    samples_cells = users and users < gains.loads.max()
    samples_network = total and total < totals.max()
    sampled = bool(samples_cells or samples_network)
    if not sampled:
        users = gains.equal_load
        total = int(totals[0]) if not users and (totals == totals[0]).all() else None
        if drops is not None and drops > file_drops:
            raise InputError(
                f"{gains.path}: drops={drops} is more than the {file_drops} in the file: lower "
                f"drops, or sample users for each drop with a K below {totals.min()}"
            )
    settled = replace(
        asked, cells=cells, users=users, total_users=total, digest=gains.digest, sampled=sampled
    )
    if asked.spread_deg is not None:
        settled = replace(settled, angle_digest=angle_digest(gains, asked))
    return settled, drops or file_drops


def angle_digest(gains: Gains, settings: NetworkSettings) -> str:
    """Return a hash of the file's angles, with its elevations if the settings use them."""
    return gains.angle_digest if settings.elevation_spread_deg is None else gains.elevation_digest


def describe_sampling(gains: Gains, settings: NetworkSettings, drops: int) -> str:
    """Return the note that says how each drop samples a gains file's users."""
    more = " Set drops to sample more than one drop." if drops == 1 else ""
    if not settings.users:
        return f"Each drop samples {settings.total_users:,} of the file's users.{more}"
    short_cells = int((gains.loads < settings.users).any(axis=0).sum())
    fewer = ""
    if short_cells:
        fewer = f" Cells with fewer users keep them all ({short_cells:,} of {len(gains.values):,})."
    return f"Each drop samples {settings.users:,} users for each cell.{fewer}{more}"


def _positions(gains: Gains, settings: NetworkSettings, number: int) -> Indices:
    """Return the positions that drop `number` takes. Samples go through a file's drops in turn."""
    drop = number % len(gains.loads)
    chosen: Indices = np.arange(*gains.drop_of.searchsorted([drop, drop + 1]))
    if not settings.sampled:
        return chosen
    rng = np.random.default_rng(settings.stream(number, "network"))
    count = settings.users or settings.total_users or 0
    candidates = np.split(chosen, gains.loads[drop].cumsum()[:-1]) if settings.users else [chosen]
    picked = [rng.choice(users, min(count, len(users)), replace=False) for users in candidates]
    return np.sort(np.concatenate(picked))


def take_drop(gains: Gains, settings: NetworkSettings, number: int) -> FileDrop:
    """Return drop `number` of a gains file."""
    drop, chosen = number % len(gains.loads), _positions(gains, settings, number)
    labels = gains.labels
    if labels:
        labels = Labels(labels.drops[[drop]], labels.cells, labels.users[chosen])
    elif settings.sampled:  # an array's own numbers
        first = gains.drop_of.searchsorted(drop) + gains.loads[drop].cumsum() - gains.loads[drop]
        numbers = ([drop], range(len(gains.values)), chosen - first[gains.cell_of[chosen]])
        labels = Labels(*map(as_names, numbers))
    angles = None if gains.angles is None else gains.angles[:, chosen]
    elevations = None if gains.elevations is None else gains.elevations[:, chosen]
    values, cell_of = gains.values[:, chosen], gains.cell_of[chosen]
    return FileDrop(values, gains.unit, cell_of, angles, labels, gains.places[chosen], elevations)
