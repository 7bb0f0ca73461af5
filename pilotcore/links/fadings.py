"""The fading models, and the quickest way to the estimates under each."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Mask
from pilotcore.links.evaluator import as_assignment
from pilotcore.links.link import Link
from pilotcore.links.moments import Estimates
from pilotcore.links.stations import group_stations
from pilotcore.links.uncorrelated import Uncorrelated
from pilotcore.networks.network import Network

_NUMBERS_AT_ONCE = 2**20
_SMALL_ARRAY, _SMALL_SIGNAL = 8, 192  # antennas, and antennas times symbols


def _uncorrelated(
    networks: Sequence[Network], pilots: Complex, serves: Mask, antennas: int
) -> Iterator[Estimates]:
    """Yield the estimates under uncorrelated fading, for BSs of all drops together."""
    length, users = pilots.shape[1:]
    at_once = _NUMBERS_AT_ONCE // (length * (users + length))
    for stations in group_stations(networks, pilots, serves, at_once):
        yield Uncorrelated(stations, antennas)


def is_small_array(antennas: int, pilot_length: int) -> bool:
    """Return whether dense matrices are the quickest way to the estimates under scattering."""
    return antennas <= _SMALL_ARRAY and antennas * pilot_length <= _SMALL_SIGNAL


def _scattering(
    networks: Sequence[Network], pilots: Complex, serves: Mask, antennas: int
) -> Iterator[Estimates]:
    """Yield the estimates under local scattering, each drop's by the quickest way."""
    # Late, as SciPy is slow to import.
    from pilotcore.links.assigned import Assigned
    from pilotcore.links.scattering import Scattering
    from pilotcore.links.small_arrays import SmallArrays

    length, users = pilots.shape[1:]
    at_once = _NUMBERS_AT_ONCE // (antennas * length * (8 * users + 12 * length))
    is_small = is_small_array(antennas, length)
    for drop, network in enumerate(networks):
        assignment = None if is_small else as_assignment(pilots[drop])
        only_this = serves & (np.arange(len(networks)) == drop)[:, None, None]
        for stations in group_stations(networks, pilots, only_this, at_once):
            rows = network.correlation(antennas)[stations.bs] * stations.snr[..., None]
            if is_small:
                yield SmallArrays(stations, rows)
            elif assignment:
                yield Assigned(stations, rows, assignment)
            else:
                yield Scattering(stations, rows)


class Fading(NamedTuple):
    """What scoring needs to know of a fading model."""

    # From drops, their pilots [drop, symbol, user], who serves whom [drop, bs, user], and M.
    estimates: Callable[[Sequence[Network], Complex, Mask, int], Iterator[Estimates]]
    closed_forms: tuple[str, ...]  # the receivers whose moments are exact
    span: Callable[[int, int], int]  # the most dimensions of so many users' estimates, given τ


FADINGS = {
    "uncorrelated": Fading(_uncorrelated, ("mr", "zf"), min),
    # Users on one pilot have estimates of their own, as their covariances differ.
    "scattering": Fading(_scattering, ("mr",), lambda users, pilot_length: users),
}


def is_simulated(link: Link, fading: str) -> bool:
    """Return whether the SE for a resolved `Link` comes from draws of the channels."""
    return link.capacity_bound != "uatf" or link.receiver not in FADINGS[fading].closed_forms
