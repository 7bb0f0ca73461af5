"""Each receiver's combiners, from draws of one BS's channel estimates.

To add one, write its function and list it in RECEIVERS. It is then simulated under every fading,
at one BS or over the stacked antennas of several.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import NEGLIGIBLE, Complex, Indices, Real, adjoint, ratio

# Wide enough that a pilot shared in single precision still counts as shared.
_RANK_TOLERANCE = 1e-7
_NEARLY_DEPENDENT, _NEARLY_PARALLEL = 1e-4, 0.05  # a singular value, and the sine of an angle


class Draws(NamedTuple):
    """What a receiver forms its combiners from."""

    estimates: Complex  # ĥ_jᴴ: [draw, user, antenna]
    served: Indices  # the users to combine
    powers: Real  # p: [user]
    noise: Complex  # Z = I + Σ_j p_j Cov(h_j − ĥ_j): [antenna, antenna]


def maximum_ratio(draws: Draws) -> Complex:
    """Return the combiners v_k = ĥ_k. Every receiver returns [draw, antenna, served user]."""
    return adjoint(draws.estimates[:, draws.served])


def zero_forcing(draws: Draws) -> Complex:
    """Return the pseudo-inverse of the served users' estimates."""
    return pseudo_inverse(maximum_ratio(draws))[0]


def multi_cell_mmse(draws: Draws) -> Complex:
    """Return the combiners v_k = (Σ_j p_j ĥ_j ĥ_jᴴ + Z)⁻¹ ĥ_k."""
    estimates, served, powers, noise = draws
    _, users, antennas = estimates.shape
    if antennas <= users:
        from pilotcore.kernels.links.combining import mmse_combiners

        return mmse_combiners(estimates, served, powers, noise)
    # With fewer users than antennas, this form solves a smaller system: Z⁻¹Ĥ (I + P ĤᴴZ⁻¹Ĥ)⁻¹.
    rows = estimates.reshape(-1, antennas) @ np.linalg.inv(noise)
    whitened, identity = adjoint(rows.reshape(estimates.shape)), np.eye(users)
    coupled = identity + powers[:, None] * (estimates @ whitened)
    return np.asarray(whitened @ np.linalg.solve(coupled, identity[None, :, served]))


class Receiver(NamedTuple):
    """A combiner, and what its `Draws` are told of the powers and of the noise."""

    combine: Callable[[Draws], Complex]
    is_partial: bool = False  # it counts only the users that its own BSs serve
    counts_errors: bool = True  # or else its Z is I

    @property
    def reads_powers(self) -> bool:
        """Whether the combiners depend on the data powers."""
        return self.combine is multi_cell_mmse


RECEIVERS = {
    "mr": Receiver(maximum_ratio, counts_errors=False),
    "zf": Receiver(zero_forcing, counts_errors=False),
    "mmse": Receiver(multi_cell_mmse),
    "partial_mmse": Receiver(multi_cell_mmse, is_partial=True),
    "rzf": Receiver(multi_cell_mmse, is_partial=True, counts_errors=False),
}


def are_nearly_parallel(pilots: Complex) -> bool:
    """Return whether zero forcing must tell apart pilots [cell, symbol, user] that nearly coincide.

    It then amplifies the noise in their difference, where it would let equal pilots be.
    """
    directions = pilots * ratio(np.ones(1), np.linalg.norm(pilots, axis=1, keepdims=True))
    values = np.linalg.svd(directions, compute_uv=False)
    least = np.where(values > _RANK_TOLERANCE, values, 1).min(axis=1)
    overlap = np.abs(np.triu(adjoint(directions) @ directions, 1)).max(axis=(1, 2))
    has_pair = 1 - overlap**2 < _NEARLY_PARALLEL**2
    return bool((least < np.where(has_pair, _NEARLY_PARALLEL, _NEARLY_DEPENDENT)).any())


def pseudo_inverse(matrices: Complex) -> tuple[Complex, Complex, Indices]:
    """Return (A⁺)ᴴ, an orthonormal basis of A's columns that is padded with zeros, and A's rank.

    Columns are scaled to one length first, or a weak user would be taken for rounding.
    """
    lengths = np.linalg.norm(matrices, axis=-2, keepdims=True)
    lengths *= lengths**2 > NEGLIGIBLE  # the energy of such a column's inverse would overflow
    scale = ratio(np.ones(1), lengths)
    basis, values, right = np.linalg.svd(matrices * scale, full_matrices=False)
    kept = values > _RANK_TOLERANCE
    basis, rank = basis * kept[..., None, :], kept.sum(axis=-1)
    inverse = basis * ratio(kept.astype(float), values)[..., None, :] @ right * scale
    # Undoing the scaling is right only for independent columns, so the rest are inverted anew.
    dependent = rank < (lengths > 0).sum(axis=(-2, -1))
    if dependent.any():
        span = basis[dependent]
        left, values, right = np.linalg.svd(adjoint(span) @ matrices[dependent], False)
        usable = kept[dependent] & (values > 1e-14 * values[..., :1])
        inverse[dependent] = span @ left * ratio(usable * 1.0, values)[..., None, :] @ right
    return inverse * (lengths > 0), basis, rank
