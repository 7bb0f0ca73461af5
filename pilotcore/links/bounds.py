"""Scores that no pilots can beat: what users would get with nobody else's pilots on air.

Both bounds are NaN wherever they are not proved.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pilotcore.arrays import Indices, Real
from pilotcore.links.link import Link
from pilotcore.networks.network import Network
from pilotcore.parameters import (
    ANTENNAS,
    COHERENCE,
    DATA_POWER_MW,
    PILOT_LENGTH,
    PILOT_POWER_MW,
    check_room_for_data,
)
from pilotcore.power import CONSTRAINT


def nmse_bound(
    network: Network,
    pilot_length: int,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    constraint: str = CONSTRAINT.default,
) -> Real:
    """Return the least mean NMSE that any pilots can give each cell's users: [cell].

    The bound is for the estimates at the users' own BS, under uncorrelated fading.

    No user gets under 1/(1 + Pβ). Under the `spectral` limit a cell has only τ dimensions of
    energy P each, so all but its τ strongest users count as 1. An empty cell has NaN.

    >>> nmse_bound(Network(np.ones((1, 1, 2)), 1.0), 1, pilot_power_mw=3, constraint="spectral")
    array([0.625])
    """
    pilot_snr = _pilot_snr(network, pilot_length, pilot_power_mw)[network.present]
    spectral = CONSTRAINT.check("constraint", constraint) == "spectral"
    least = _least_nmse(pilot_snr, network.cell_of, pilot_length if spectral else network.users)
    is_proved = (network.loads > 0) & (network.fading == "uncorrelated")
    counted = np.where(is_proved, network.loads, np.nan)
    return np.asarray(np.bincount(network.cell_of, least, network.cells) / counted)


def se_bound(
    network: Network,
    pilot_length: int,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    antennas: int = ANTENNAS.default,
    data_power_mw: float = DATA_POWER_MW.default,
    coherence: int = COHERENCE.default,
) -> Real:
    """Return the highest SE that any pilots can give each user: [cell, user].

    The bound is for the uplink with maximum ratio, full power, one serving BS and uncorrelated
    fading, under either estimator.

    The SINR is then M p β (1 − 1/(1 + Pβ)) / (p Σ_j β_j + 1).
    """
    pilot_snr = _pilot_snr(network, pilot_length, pilot_power_mw)
    link = Link(antennas, data_power_mw, coherence)
    check_room_for_data(pilot_length, link.coherence)
    heard = network.link_snr.sum(axis=1, keepdims=True)
    se = _most_se(network.own_snr, pilot_snr, heard, pilot_length, link)
    return np.where(network.present & (network.fading == "uncorrelated"), se, np.nan)


def mean_bounds(
    networks: Sequence[Network],
    link: Link,
    pilot_length: int,
    pilot_power_mw: float,
    constraints: Sequence[str],
) -> tuple[Real, Real]:
    """Return the bounds on the mean NMSE and SE of drops with equally many users: [drop]."""
    nmse, se = np.full((2, len(networks)), np.nan)
    if link.is_cooperative or networks[0].fading != "uncorrelated":
        return nmse, se
    snr = np.array([network.link_snr for network in networks])
    cell = np.array([network.cell_of for network in networks])
    own_snr = np.take_along_axis(snr, cell[:, None, :], axis=1)[:, 0]
    pilot_snr = pilot_length * pilot_power_mw * own_snr
    spectral = np.array(constraints)[:, None] == "spectral"
    dimensions = np.where(spectral, pilot_length, own_snr.shape[1])
    nmse = _least_nmse(pilot_snr, cell, dimensions).mean(axis=1)
    processing = (link.receiver, link.direction, link.power_control, link.capacity_bound)
    if processing == ("mr", "uplink", "full", "uatf"):
        heard = np.take_along_axis(snr.sum(axis=2), cell, axis=1)
        se = _most_se(own_snr, pilot_snr, heard, pilot_length, link).mean(axis=1)
    return nmse, se


def _least_nmse(pilot_snr: Real, cell: Indices, dimensions: ArrayLike) -> Real:
    """Return each user's least NMSE, sorted by cell and then from the strongest user down.

    A cell's users beyond its `dimensions` have an NMSE of 1.
    """
    ordered = np.take_along_axis(pilot_snr, np.lexsort((-pilot_snr, cell)), axis=-1)
    index = np.arange(cell.shape[-1])
    first = np.maximum.accumulate(index * (np.diff(cell, prepend=-1) > 0), axis=-1)
    return np.where(index - first < np.asarray(dimensions), 1 / (1 + ordered), 1.0)


def _most_se(own_snr: Real, pilot_snr: Real, heard: Real, pilot_length: int, link: Link) -> Real:
    """Return the formula of `se_bound`. `heard` is Σ_j β_j at each user's BS."""
    noise = (link.data_power_mw * heard + 1) / (link.antennas * link.data_power_mw)
    sinr = own_snr * pilot_snr / (1 + pilot_snr) / noise
    return np.asarray((1 - pilot_length / link.coherence) * np.log1p(sinr) / np.log(2))


def _pilot_snr(network: Network, pilot_length: int, pilot_power_mw: float) -> Real:
    """Return Pβ at each user's own BS: [cell, user]."""
    length = PILOT_LENGTH.check("pilot_length", pilot_length)
    power = PILOT_POWER_MW.check("pilot_power_mw", pilot_power_mw)
    return np.asarray(length * power * network.own_snr)
