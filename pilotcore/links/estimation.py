"""MMSE channel estimation (the paper's Section II), with gains over the noise so that σ² = 1."""

import numpy as np
from numpy.typing import ArrayLike

from pilotcore.arrays import Complex, Real, adjoint, squared_magnitude
from pilotcore.networks.network import Network, checked_pilots


def side_by_side(pilots: Complex) -> Complex:
    """[X_1 … X_C], the same at every BS: from [cell, symbol, user] to [1, symbol, cell·user]."""
    return pilots.swapaxes(-3, -2).reshape(*pilots.shape[:-3], 1, pilots.shape[-2], -1)


def covariance(snr: Real, pilots: Complex) -> Complex:
    """Σ_c X_c D_cb X_cᴴ + I for each BS b: [bs, symbol, symbol].

    With `network.snr` this is Ω_b. With `network.other_snr` it is F_b, which must be summed like
    this, because taking a cell's own strong users out of Ω_b would cancel digits.
    """
    everyone = side_by_side(pilots)
    weighted = everyone * snr.reshape(*snr.shape[:-2], 1, -1)
    return np.asarray(weighted @ adjoint(everyone) + np.eye(pilots.shape[-2]))


def mmse_filters(network: Network, pilots: Complex) -> Complex:
    """Ω_b⁻¹ X_b: [cell, symbol, user]."""
    return np.asarray(np.linalg.solve(covariance(network.snr, pilots), pilots))


def mmse_estimate(network: Network, pilots: ArrayLike, received: ArrayLike) -> Complex:
    """Ĥ_bb = D_bb^½ X_bᴴ Ω_b⁻¹ Y_b: each BS's estimate of its own users' unit-variance fading.

    `pilots` is [cell, symbol, user] and `received` is [bs, symbol, antenna], both in √mW.
    Returns [cell, user, antenna].
    """
    checked = checked_pilots(network, pilots)
    signal = np.asarray(received) / np.sqrt(network.noise_mw)
    if signal.ndim != 3 or signal.shape[:2] != checked.shape[:2]:
        raise ValueError(
            f"received must be [bs, symbol, antenna] = ({network.cells}, {checked.shape[1]}, M), "
            f"not {signal.shape}"
        )
    filters = mmse_filters(network, checked) * np.sqrt(network.own_snr)[:, None, :]
    return np.asarray(adjoint(filters) @ signal)


def nmse(network: Network, pilots: ArrayLike) -> Real:
    """Each user's normalised estimation error, diag (I + D^½ Xᴴ F⁻¹ X D^½)⁻¹: [cell, user].

    `pilots` is [cell, symbol, user], in √mW. The mean over a cell's users is the paper's f/(MN).
    This form keeps its digits where the equal 1 − β xᴴ Ω⁻¹ x rounds to zero.

    >>> lone_user = Network(np.ones((1, 1, 1)), noise_mw=1.0)
    >>> nmse(lone_user, np.ones((1, 3, 1))).round(6)
    array([[0.25]])
    """
    checked = checked_pilots(network, pilots)
    own = checked * np.sqrt(network.own_snr)[..., None, :]
    whitened = np.linalg.solve(np.linalg.cholesky(covariance(network.other_snr, checked)), own)
    # The QR factor of [V; I] is the Cholesky factor of I + VᴴV, found without squaring V.
    identity = np.broadcast_to(np.eye(network.users), (*network.own_snr.shape, network.users))
    factor = np.linalg.qr(np.concatenate([whitened, identity], axis=-2), mode="r")
    return np.asarray(np.minimum(squared_magnitude(np.linalg.inv(factor)).sum(axis=-1), 1))
