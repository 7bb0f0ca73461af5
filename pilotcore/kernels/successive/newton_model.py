"""The subproblem near one point: value, gradient, multiplier and certificate.

The unknown U has orthonormal rows, and moves to U·cayley(Ξ) for a skew-Hermitian Ξ. `reduced` is
R, `strength` is the diagonal of S, and f = tr T⁻¹ with T = I + herm(S UᴴR). The derivation is in
docs/solver.md, in the same letters.
"""

import math

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    invert,
    multiply,
    multiply_adjoint,
    scale_columns,
    scale_rows,
    symmetrise,
    trace,
    whitened_energy,
    write_adjoint,
)
from pilotcore.kernels.algebra.unitary import normalise, orthonormalise_rows
from pilotcore.kernels.compilation import kernel

# A `model` is a stack of N × N matrices, with these in it:
Y = 0  # UᴴR
ERROR = 1  # T⁻¹
W = 2  # T⁻²
Y_ERROR = 3  # Y T⁻¹
K = 4  # Y W S; the gradient in Ξ is −skew(K)
MULTIPLIER = 5  # Λ, which tends to K + εI at the optimum
WEIGHT = 6  # Π, the weight in the certificate, which tends to K + εI too
MODEL_SIZE = 7


@kernel
def evaluate(
    model: Complex, unitary: Complex, reduced: Complex, strength: Real, spare: Complex
) -> float:
    """Fill in Y and T⁻¹. Returns f, or infinity where T is not positive definite."""
    error = model[ERROR]
    multiply_adjoint(model[Y], unitary, reduced)
    scale_rows(error, strength, model[Y])
    symmetrise(error, 1.0)
    add_to_diagonal(error, 1.0)
    return trace(error) if invert(error, spare) else math.inf


@kernel
def differentiate(model: Complex, strength: Real) -> None:
    """Fill in W, Y T⁻¹ and K of an evaluated model."""
    multiply(model[W], model[ERROR], model[ERROR])
    multiply(model[Y_ERROR], model[Y], model[ERROR])
    multiply(model[K], model[Y_ERROR], model[ERROR])
    scale_columns(model[K], model[K], strength)


@kernel
def quick_multiplier(model: Complex, unitary: Complex, shift: float, scratch: Complex) -> None:
    """Λ = Π = herm(K UᴴU) + εI, with ε = `shift`. Positive definite near the optimum."""
    multiplier = model[MULTIPLIER]
    if unitary.shape[0] < unitary.shape[1]:
        multiply_adjoint(scratch[0], unitary, unitary)
        multiply(multiplier, model[K], scratch[0])
    else:
        assign(multiplier, 1.0, model[K])
    symmetrise(multiplier, 1.0)
    add_to_diagonal(multiplier, shift)
    assign(model[WEIGHT], 1.0, multiplier)


@kernel
def definite_multiplier(model: Complex, shift: float, scratch: Complex) -> None:
    """Π = (KKᴴ)^½ + εI and Λ = ((KKᴴ)^½ + (KᴴK)^½)/2 + εI. Positive definite everywhere."""
    weight, multiplier, polar = model[WEIGHT], model[MULTIPLIER], scratch[3]
    write_adjoint(polar, model[K])
    normalise(polar)
    orthonormalise_rows(polar, scratch)  # if K's rank is low, what stays unconverged meets a zero
    multiply(weight, model[K], polar)
    multiply(multiplier, polar, model[K])
    blend(multiplier, 0.5, 0.5, weight)
    for root in (weight, multiplier):
        symmetrise(root, 1.0)
        add_to_diagonal(root, shift)


@kernel
def certified_gap(model: Complex, scratch: Complex, spare: Complex) -> float:
    """Return the most by which f can be above its optimum f*. Destroys Π.

    That is ½ tr((K − Π)ᴴ Π⁻¹ (K − Π)), which is at least ‖K‖_* − Re tr K, and so at least f − f*.
    """
    mismatch = scratch[0]
    assign(mismatch, 1.0, model[K])
    blend(mismatch, 1.0, -1.0, model[WEIGHT])
    return 0.5 * whitened_energy(model[WEIGHT], mismatch, spare)
