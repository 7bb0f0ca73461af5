"""What no pilots can beat: the result that users would get with nobody else's pilots on air.

Both bounds are NaN wherever they are not proved.
"""

import numpy as np

from pilotcore.arrays import Real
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
    """The least mean NMSE of each cell's users at their own BS, under uncorrelated fading: [cell].

    No user gets under 1/(1 + Pβ). Under the `spectral` limit a cell has only τ dimensions of
    energy P each, so all but its τ strongest users count as 1. An empty cell has NaN.

    >>> nmse_bound(Network(np.ones((1, 1, 2)), 1.0), 1, pilot_power_mw=3, constraint="spectral")
    array([0.625])
    """
    least = 1 / (1 + _pilot_snr(network, pilot_length, pilot_power_mw))
    if CONSTRAINT.check("constraint", constraint) == "spectral":
        least.sort(axis=-1)  # an empty place has 1, and stays behind
        least[:, pilot_length:] = 1
    counted = np.where(network.loads * (network.fading == "uncorrelated"), network.loads, np.nan)
    return np.asarray((least * network.present).sum(axis=-1) / counted)


def se_bound(
    network: Network,
    pilot_length: int,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    antennas: int = ANTENNAS.default,
    data_power_mw: float = DATA_POWER_MW.default,
    coherence: int = COHERENCE.default,
) -> Real:
    """The highest SE of each user on the default link, under either estimator: [cell, user].

    Its SINR is M p β (1 − 1/(1 + Pβ)) / (p Σ_j β_j + 1).
    """
    pilot_snr = _pilot_snr(network, pilot_length, pilot_power_mw)
    check_room_for_data(pilot_length, COHERENCE.check("coherence", coherence))
    power = DATA_POWER_MW.check("data_power_mw", data_power_mw)
    heard = power * network.link_snr.sum(axis=1, keepdims=True) + 1
    noise = heard / (ANTENNAS.check("antennas", antennas) * power)
    sinr = network.own_snr * pilot_snr / (1 + pilot_snr) / noise
    se = (1 - pilot_length / coherence) * np.log1p(sinr) / np.log(2)
    return np.where(network.present & (network.fading == "uncorrelated"), se, np.nan)


def mean_bounds(
    network: Network, link: Link, pilot_length: int, pilot_power_mw: float, constraint: str
) -> tuple[float, float]:
    """The bounds on a drop's mean NMSE and mean SE."""
    nmse = se = np.nan
    if link.serving == 1:
        least = nmse_bound(network, pilot_length, pilot_power_mw, constraint)
        nmse = least[network.cell_of].mean()
        proved = (link.receiver, link.direction, link.power_control, link.capacity_bound)
        if proved == ("mr", "uplink", "full", "uatf"):
            scalars = link.antennas, link.data_power_mw, link.coherence
            se = se_bound(network, pilot_length, pilot_power_mw, *scalars)[network.present].mean()
    return nmse, se


def _pilot_snr(network: Network, pilot_length: int, pilot_power_mw: float) -> Real:
    """Pβ: [cell, user]."""
    length = PILOT_LENGTH.check("pilot_length", pilot_length)
    power = PILOT_POWER_MW.check("pilot_power_mw", pilot_power_mw)
    return np.asarray(length * power * network.own_snr)
