"""Multi-cell MMSE combiners for many draws. LAPACK's set-up would take most of NumPy's time."""

import numpy as np

from pilotcore.arrays import Complex, Indices, Real, check_precision
from pilotcore.kernels.algebra.matrices import blend, multiply_adjoint, scale_rows, solve_definite
from pilotcore.kernels.compilation import Entry, kernel, workspace


def mmse_combiners(estimates: Complex, served: Indices, powers: Real, noise: Complex) -> Complex:
    """Return the combiners (Σ_j p_j ĥ_j ĥ_jᴴ + Z)⁻¹ ĥ_k, from rows ĥ_jᴴ [draw, user, antenna]."""
    count, users, antennas = estimates.shape
    combiners = workspace(count, antennas, len(served))
    inputs = (np.require(array, None, ["C", "W"]) for array in (estimates, served, powers, noise))
    scratch = workspace(users, antennas), workspace(antennas, antennas), workspace(2, antennas)
    check_precision(_combine(combiners, *inputs, *scratch))
    return combiners


@kernel
def mmse_combining(
    out: Complex,
    estimates: Complex,
    served: Indices,
    powers: Real,
    noise: Complex,
    weighted: Complex,
    received: Complex,
    spare: Complex,
) -> bool:
    """Write the combiners of `mmse_combiners` into `out`. False if precision is lost."""
    for draw in range(len(out)):
        rows, combiners = estimates[draw], out[draw]
        scale_rows(weighted, powers, rows)
        multiply_adjoint(received, rows, weighted)
        blend(received, 1.0, 1.0, noise)
        for column in range(len(served)):
            for antenna in range(len(received)):
                combiners[antenna, column] = rows[served[column], antenna].conjugate()
        if not solve_definite(received, combiners, spare):
            return False
    return True


_combine = Entry(mmse_combining)
