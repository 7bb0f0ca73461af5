"""The instantaneous SINR of centralised MMSE, without its combiners.

With G_b = P^½ Ĥ_bᴴ Z_b⁻¹ Ĥ_b P^½, made once for a BS and a draw, 1/(1 + SINR_k) is entry (k, k) of
(I + Σ G_b)⁻¹, summed over the BSs of user k. Memory sets the pace, so only triangles are summed.
"""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Mask, Real, check_precision
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    clear,
    multiply,
    multiply_adjoint,
    scale_columns,
    whitened_energy,
    write_adjoint,
)
from pilotcore.kernels.compilation import Entry, kernel, workspace


class _Work(NamedTuple):
    blocks: Complex  # [2, antenna, user]
    square: Complex  # [user, user]
    triangle: Real  # the lower half of one G_b, row after row
    sums: Real  # [user, that half]
    target: Complex
    spare: Complex


def mmse_errors(estimates: Complex, serves: Mask, powers: Real, noise: Complex) -> Real:
    """Return 1/(1 + SINR) [draw, user], from ĥ_jᴴ [draw, bs, user, antenna] and each BS's Z."""
    count, _, users, antennas = estimates.shape
    half = users * (users + 1) // 2
    work = _Work(
        blocks=workspace(2, antennas, users),
        square=workspace(users, users),
        triangle=workspace(half).view(float),
        sums=workspace(users, half).view(float),
        target=workspace(users, 1),
        spare=workspace(2, users),
    )
    whiteners, errors = np.linalg.inv(np.linalg.cholesky(noise)), np.empty((count, users))
    _errors(errors, estimates, np.ascontiguousarray(whiteners), serves, np.sqrt(powers), work)
    check_precision(np.isfinite(errors).all())
    return errors


@kernel
def add_to_served_users(station: int, serves: Mask, work: _Work) -> None:
    """Add the G_b in `work.square` to the sums of the users that its BS serves."""
    triangle, start = work.triangle, 0
    for row in range(len(work.square)):
        values, packed = work.square[row], triangle[start:]
        for column in range(row + 1):
            packed[2 * column], packed[2 * column + 1] = values[column].real, values[column].imag
        start += 2 * (row + 1)
    for user in range(len(serves)):
        if serves[user, station]:
            total = work.sums[user]
            for index in range(len(triangle)):
                total[index] += triangle[index]


@kernel
def take_sum(total: Real, square: Complex) -> None:
    """Unpack a user's sum into a whole Hermitian matrix, and leave zeros behind."""
    index = 0
    for row in range(len(square)):
        for column in range(row + 1):
            value = complex(total[index], total[index + 1])
            square[row, column], square[column, row] = value, value.conjugate()
            index += 2
    for index in range(len(total)):
        total[index] = 0


@kernel
def centralised_errors(
    out: Real, estimates: Complex, whiteners: Complex, serves: Mask, amplitudes: Real, work: _Work
) -> None:
    """Write the errors of `mmse_errors` into `out`, one draw at a time."""
    channels, whitened = work.blocks[0], work.blocks[1]
    for draw in range(len(out)):
        for station in range(len(whiteners)):
            write_adjoint(channels, estimates[draw, station])
            multiply(whitened, whiteners[station], channels)
            scale_columns(whitened, whitened, amplitudes)
            multiply_adjoint(work.square, whitened, whitened)
            add_to_served_users(station, serves, work)
        for user in range(len(serves)):
            take_sum(work.sums[user], work.square)
            add_to_diagonal(work.square, 1.0)
            clear(work.target)
            work.target[user, 0] = 1
            out[draw, user] = whitened_energy(work.square, work.target, work.spare)


_errors = Entry(centralised_errors)
