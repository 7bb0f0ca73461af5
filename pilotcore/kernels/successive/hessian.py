"""The Hessian of the subproblem's model, in the letters of `newton_model`."""

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.matrices import (
    assign,
    blend,
    energy,
    multiply,
    multiply_adjoint,
    scale_columns,
    scale_rows,
    symmetrise,
    write_adjoint,
)
from pilotcore.kernels.compilation import kernel
from pilotcore.kernels.successive.newton_model import ERROR, MULTIPLIER, Y_ERROR, W, Y

# `factors` is a stack of matrices with τ rows, for the low-rank product:
U, R, R_ERROR, R_W, U_MULTIPLIER_U = range(5)
FACTORS_SIZE = 5


@kernel
def hessian_product(
    out: Complex, model: Complex, turn: Complex, strength: Real, scratch: Complex
) -> None:
    """Multiply the Hessian by a direction.

    out = skew(Y E S + ΛΞ), with E = −2 herm(T⁻¹ herm(S Ξ Y) W) and Ξ = `turn`.
    """
    first, second = scratch[0], scratch[1]
    multiply(first, turn, model[Y])
    scale_rows(first, strength, first)
    symmetrise(first, 1.0)
    multiply(second, model[ERROR], first)
    multiply(first, second, model[W])
    symmetrise(first, 1.0)
    scale_columns(first, first, strength)
    multiply(second, model[Y], first)
    multiply(out, model[MULTIPLIER], turn)
    blend(out, 1.0, -2.0, second)
    symmetrise(out, -1.0)


@kernel
def has_low_rank(pilot_length: int, users: int) -> bool:
    """Return whether the low-rank product is cheaper: about 8 τN² against 5 N³ operations."""
    return 8 * pilot_length <= 5 * users


@kernel
def factorise(
    factors: Complex, model: Complex, unitary: Complex, reduced: Complex, scratch: Complex
) -> None:
    """Fill in U, R, R T⁻¹, R W and UΛUᴴ, for a U with fewer rows than columns."""
    rank, users = unitary.shape
    assign(factors[U], 1.0, unitary)
    assign(factors[R], 1.0, reduced)
    multiply(factors[R_ERROR], reduced, model[ERROR])
    multiply(factors[R_W], reduced, model[W])
    transposed, half = simd.reshaped(scratch[0], users, rank), scratch[1][:rank]
    write_adjoint(transposed, unitary)
    multiply(half, unitary, model[MULTIPLIER])
    multiply(simd.reshaped(factors[U_MULTIPLIER_U], rank, rank), half, transposed)


@kernel
def low_rank_hessian_product(
    out: Complex, model: Complex, factors: Complex, turn: Complex, strength: Real, scratch: Complex
) -> None:
    """Do what `hessian_product` does in O(τN²), for τ < N: out = skew(Uᴴ(R E S + UΛUᴴ · UΞ))."""
    rank = factors.shape[1]
    change, moved = scratch[0], scratch[1][:rank]
    half, total, term = scratch[2][:rank], scratch[3][:rank], scratch[4][:rank]
    multiply(moved, factors[U], turn)
    scale_columns(half, moved, strength)
    multiply_adjoint(change, half, factors[R])
    symmetrise(change, 1.0)
    multiply(half, factors[R_ERROR], change)
    multiply(total, half, model[W])
    multiply(half, factors[R_W], change)
    multiply(term, half, model[ERROR])
    blend(total, 1.0, 1.0, term)
    scale_columns(total, total, strength)
    multiply(term, simd.reshaped(factors[U_MULTIPLIER_U], rank, rank), moved)
    blend(total, 1.0, 1.0, term)
    multiply_adjoint(out, factors[U], total)
    symmetrise(out, -1.0)


@kernel
def preconditioner(out: Real, model: Complex, strength: Real) -> None:
    """Write nearly one over the Hessian's diagonal into `out`.

    That is 1/((|Λ_ii| + |Λ_jj|)/2 + (o_ij + o_ji)/4), where
    o_ij = S_ii² (T⁻¹_ii (Y W Yᴴ)_jj + W_ii (Y T⁻¹ Yᴴ)_jj).
    """
    size = len(strength)
    for j in range(size):
        through_w = through_error = 0.0
        for column in range(size):
            value = model[Y_ERROR, j, column]
            through_w += energy(value)
            through_error += (value * model[Y, j, column].conjugate()).real
        multiplier = abs(model[MULTIPLIER, j, j].real)
        for i in range(size):
            quadratic = model[ERROR, i, i].real * through_w + model[W, i, i].real * through_error
            out[j, i] = 0.25 * strength[i] ** 2 * quadratic + 0.5 * multiplier
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = 1 / (out[i, j] + out[j, i])
