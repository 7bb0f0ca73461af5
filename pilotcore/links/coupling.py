"""From the serving BSs' moments to one signal vector and one interference matrix."""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint, ratio, squared_magnitude
from pilotcore.links.moments import Moments


class Coupling(NamedTuple):
    """The signal and interference terms of the use-and-then-forget capacity bound.

    SINR = p · signal / (cross p + 1), for data powers p.
    """

    signal: Real  # [..., user]
    cross: Real  # [..., user, user]

    def sinr(self, powers: Real) -> Real:
        return np.asarray(powers * self.signal / ((self.cross @ powers[..., None])[..., 0] + 1))

    def transposed(self) -> "Coupling":
        """Return the downlink's coupling, where the combiners serve as precoders."""
        return Coupling(self.signal, self.cross.swapaxes(-1, -2))


def couple(moments: Moments, powers: Real, shares: Real | None = None) -> Coupling:
    """Add up the outputs of each user's BSs. `moments` is [drop, user k, its BS, user j].

    The weights are the roots of `shares` [drop, user, its BS], or else the best for `powers`.
    """
    mean, variance, _ = moments
    if mean.shape[2] == 1:
        combined, spread = mean[:, :, 0], variance[:, :, 0]
    else:
        weights = optimal_weights(moments, powers) if shares is None else np.sqrt(shares)[..., None]
        combined = (adjoint(weights) @ mean)[:, :, 0]
        spread = (squared_magnitude(weights).swapaxes(2, 3) @ variance)[:, :, 0]
    cross = squared_magnitude(combined)
    diagonal = np.einsum("dkk->dk", cross)
    signal = diagonal.copy()
    diagonal[:] = 0  # a view into `cross`: this leaves j ≠ k without a subtraction
    cross += spread
    return Coupling(signal, cross)


def optimal_weights(moments: Moments, powers: Real) -> Complex:
    """Return the weights of large-scale fading decoding (LSFD): [drop, user, BS, 1].

    w ∝ (Σ_{j≠k} p_j g_j g_jᴴ + diag(Σ_j p_j variance + 1))⁻¹ g_k, where g is the mean.
    """
    mean, variance, _ = moments
    others = powers[:, None, None, :] * (1 - np.eye(powers.shape[1]))[:, None, :]
    disturbance = mean * others @ adjoint(mean)
    diagonal = np.einsum("dkss->dks", disturbance)
    diagonal += (variance @ powers[:, None, :, None])[..., 0] + 1
    weights = np.linalg.solve(disturbance, np.einsum("dksk->dks", mean)[..., None])
    return np.asarray(weights * ratio(np.ones(1), np.linalg.norm(weights, axis=2, keepdims=True)))
