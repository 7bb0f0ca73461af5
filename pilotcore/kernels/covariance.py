"""All cells' pilots stacked in one matrix, and the covariance that a BS receives from them."""

import math

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint
from pilotcore.kernels.compilation import kernel
from pilotcore.kernels.matrices import (
    add_to_diagonal,
    distance,
    invert,
    multiply_adjoint,
    scale_rows,
    write_adjoint,
)


def stack(pilots: Complex) -> Complex:
    """[Z_1 … Z_C]ᴴ: from [cell, symbol, user] to [cell·user, symbol]."""
    return np.ascontiguousarray(adjoint(pilots)).reshape(-1, pilots.shape[1])


def unstack(stacked: Complex, cells: int) -> Complex:
    return np.ascontiguousarray(adjoint(stacked.reshape(cells, -1, stacked.shape[1])))


def check_precision(nmse: float) -> None:
    """Kernels report an infinite NMSE when `inverse_covariance` fails."""
    if not math.isfinite(nmse):
        raise ArithmeticError(
            "the noise is lost in rounding: check the gains' unit, noise_dbm and the powers"
        )


@kernel
def stack_adjoints(stacked: Complex, pilots: Complex) -> None:
    """`stack`, inside a kernel."""
    users = pilots.shape[2]
    for cell in range(len(pilots)):
        write_adjoint(stacked[cell * users : (cell + 1) * users], pilots[cell])


@kernel
def total_step(stacked: Complex, before: Complex, users: int) -> float:
    """Σ_c ‖Z_c − Z′_c‖_F."""
    total = 0.0
    for first in range(0, len(stacked), users):
        total += distance(stacked[first : first + users], before[first : first + users])
    return total


@kernel
def inverse_covariance(
    out: Complex, stacked: Complex, snr: Real, weighted: Complex, spare: Complex
) -> bool:
    """out = (Σ_j snr[j] z_j z_jᴴ + I)⁻¹. `weighted` is scratch space of the shape of `stacked`.

    False if rounding has swamped the noise, which takes an SNR of about 150 dB.
    """
    scale_rows(weighted, snr, stacked)
    multiply_adjoint(out, stacked, weighted)
    add_to_diagonal(out, 1.0)
    return invert(out, spare)
