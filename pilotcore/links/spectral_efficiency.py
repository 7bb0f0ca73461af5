"""Uplink SE under the use-and-then-forget bound, with maximum-ratio combining and any pilots."""

import numpy as np
from numpy.typing import ArrayLike

from pilotcore.arrays import Complex, Real, adjoint, squared_magnitude
from pilotcore.links.estimation import mmse_filters, side_by_side
from pilotcore.networks.network import Network, checked_pilots
from pilotcore.parameters import ANTENNAS, COHERENCE, DATA_POWER_MW, ESTIMATOR, check_room_for_data


def uplink_se(
    network: Network,
    pilots: ArrayLike,
    antennas: int = ANTENNAS.default,
    data_power_mw: float = DATA_POWER_MW.default,
    coherence: int = COHERENCE.default,
    estimator: str = ESTIMATOR.default,
) -> Real:
    """Each user's SE in bit/s/Hz: [cell, user]. `pilots` is [cell, symbol, user], in √mW.

    A BS combines user k with aᴴ Y, where a is Ω⁻¹ x_k for `mmse` and x_k for `despread`.

    >>> lone_user = Network(np.ones((1, 1, 1)), noise_mw=1.0)
    >>> uplink_se(lone_user, np.ones((1, 1, 1)), antennas=12, data_power_mw=1, coherence=2)
    array([[1.]])
    """
    checked = checked_pilots(network, pilots)
    use_mmse = ESTIMATOR.check("estimator", estimator) == "mmse"
    filters = mmse_filters(network, checked) if use_mmse else checked
    ratio = _sinr(network, checked, filters, noise_to_signal(network, antennas, data_power_mw))
    return se_from_sinr(ratio, checked.shape[-2], coherence)


def noise_to_signal(network: Network, antennas: int, data_power_mw: float) -> Real:
    """ν_b = (p Σ_j β_j + 1)/(M p): noise and non-coherent interference over array gain. [bs]."""
    antennas = ANTENNAS.check("antennas", antennas)
    power = DATA_POWER_MW.check("data_power_mw", data_power_mw)
    return np.asarray((power * network.snr.sum(axis=(-2, -1)) + 1) / (antennas * power))


def se_from_sinr(sinr: Real, pilot_length: int, coherence: int) -> Real:
    """(1 − τ/coherence) log₂(1 + SINR)."""
    check_room_for_data(pilot_length, COHERENCE.check("coherence", coherence))
    return np.asarray((1 - pilot_length / coherence) * np.log1p(sinr) / np.log(2))


def _sinr(network: Network, pilots: Complex, filters: Complex, noise: Real) -> Real:
    """β_k² |aᴴx_k|² / (ν aᴴΩa + Σ_{j≠k} β_j² |aᴴx_j|²), and 0 for a silent user."""
    snr = network.snr.reshape(*noise.shape, -1, 1)
    leakage = squared_magnitude(adjoint(filters) @ side_by_side(pilots))  # [bs, k, j]
    filtered_power = (leakage @ snr)[..., 0] + squared_magnitude(filters).sum(axis=-2)
    own_link = np.einsum("...cncn->...cn", leakage.reshape(*leakage.shape[:-1], network.cells, -1))
    signal = network.own_snr**2 * own_link
    own_link[:] = 0  # a view into `leakage`: this leaves j ≠ k without a subtraction
    disturbance = noise[..., None] * filtered_power + (leakage @ snr**2)[..., 0]
    return np.asarray(np.divide(signal, disturbance, out=np.zeros_like(signal), where=signal > 0))
