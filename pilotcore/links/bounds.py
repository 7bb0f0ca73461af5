"""What no pilots can beat: the result that users would get with nobody else's pilots on air."""

import numpy as np

from pilotcore.arrays import Real
from pilotcore.links.spectral_efficiency import noise_to_signal, se_from_sinr
from pilotcore.networks.network import Network
from pilotcore.parameters import ANTENNAS, COHERENCE, DATA_POWER_MW, PILOT_LENGTH, PILOT_POWER_MW
from pilotcore.power import CONSTRAINT


def nmse_bound(
    network: Network,
    pilot_length: int,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    constraint: str = CONSTRAINT.default,
) -> Real:
    """The least mean NMSE of each cell's users: [cell].

    No user gets under 1/(1 + Pβ). Under the `spectral` limit a cell has only τ dimensions of
    energy P each, so all but its τ strongest users count as 1.

    >>> nmse_bound(Network(np.ones((1, 1, 2)), 1.0), 1, pilot_power_mw=3, constraint="spectral")
    array([0.625])
    """
    least = np.sort(1 / (1 + _pilot_snr(network, pilot_length, pilot_power_mw)), axis=-1)
    if CONSTRAINT.check("constraint", constraint) == "spectral":
        least[..., pilot_length:] = 1
    return np.asarray(least.mean(axis=-1))


def se_bound(
    network: Network,
    pilot_length: int,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    antennas: int = ANTENNAS.default,
    data_power_mw: float = DATA_POWER_MW.default,
    coherence: int = COHERENCE.default,
) -> Real:
    """The highest SE of each user, under either limit and estimator: [cell, user].

    Its SINR is M p β (1 − 1/(1 + Pβ)) / (p Σ_j β_j + 1).
    """
    pilot_snr = _pilot_snr(network, pilot_length, pilot_power_mw)
    noise = noise_to_signal(network, antennas, data_power_mw)[..., None]
    sinr = network.own_snr * pilot_snr / (1 + pilot_snr) / noise
    return se_from_sinr(sinr, pilot_length, coherence)


def _pilot_snr(network: Network, pilot_length: int, pilot_power_mw: float) -> Real:
    """Pβ: [cell, user]."""
    length = PILOT_LENGTH.check("pilot_length", pilot_length)
    power = PILOT_POWER_MW.check("pilot_power_mw", pilot_power_mw)
    return np.asarray(length * power * network.own_snr)
