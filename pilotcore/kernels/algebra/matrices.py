"""Small dense complex matrices, without allocation. An output never overlaps an input.

`spare` is scratch space: two rows, each at least as long as any side of the matrices.
"""

import math

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.compilation import kernel


@kernel
def multiply(out: Complex, left: Complex, right: Complex) -> None:
    """out = left · right."""
    simd.product(out, left, right)


@kernel
def multiply_adjoint(out: Complex, left: Complex, right: Complex) -> None:
    """out = leftᴴ · right."""
    simd.adjoint_product(out, left, right)


@kernel
def subtract_outer(matrix: Complex, column: Complex, row: Complex) -> None:
    """matrix[i, j] −= column[i] · row[j]. The vectors may be longer than needed."""
    simd.rank_one_update(matrix, column, row)


@kernel
def scaled(factor: float, value: complex) -> complex:
    """factor · value in two multiplications. Python's rule would make it four."""
    return complex(factor * value.real, factor * value.imag)


@kernel
def energy(value: complex) -> float:
    """|value|²."""
    return value.real * value.real + value.imag * value.imag


@kernel
def clear(out: Complex) -> None:
    for index in range(out.size):
        out.flat[index] = 0


@kernel
def assign(out: Complex, factor: float, source: Complex) -> None:
    """out = factor · source."""
    for index in range(out.size):
        out.flat[index] = scaled(factor, source.flat[index])


@kernel
def blend(out: Complex, keep: float, factor: float, source: Complex) -> None:
    """out = keep · out + factor · source."""
    for index in range(out.size):
        out.flat[index] = scaled(keep, out.flat[index]) + scaled(factor, source.flat[index])


@kernel
def inner(left: Complex, right: Complex) -> float:
    """Re tr(leftᴴ right)."""
    return float(simd.dot(left, right))


@kernel
def distance(left: Complex, right: Complex) -> float:
    """‖left − right‖_F."""
    total = 0.0
    for index in range(left.size):
        total += energy(left.flat[index] - right.flat[index])
    return math.sqrt(total)


@kernel
def scale_rows(out: Complex, factors: Real, source: Complex) -> None:
    """out = diag(factors) · source. `out` may be `source`."""
    for row in range(out.shape[0]):
        factor = factors[row]
        for column in range(out.shape[1]):
            out[row, column] = scaled(factor, source[row, column])


@kernel
def scale_columns(out: Complex, source: Complex, factors: Real) -> None:
    """out = source · diag(factors). `out` may be `source`."""
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = scaled(factors[column], source[row, column])


@kernel
def write_adjoint(out: Complex, source: Complex) -> None:
    """out = sourceᴴ."""
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = source[column, row].conjugate()


@kernel
def symmetrise(matrix: Complex, sign: float) -> None:
    """matrix = herm(matrix) for sign 1, and skew(matrix) for sign −1."""
    for row in range(matrix.shape[0]):
        for column in range(row + 1):
            below, above = matrix[row, column], matrix[column, row]
            real = 0.5 * (below.real + sign * above.real)
            imaginary = 0.5 * (below.imag - sign * above.imag)
            matrix[row, column] = complex(real, imaginary)
            matrix[column, row] = complex(sign * real, -sign * imaginary)


@kernel
def add_to_diagonal(matrix: Complex, amount: float) -> None:
    for index in range(min(matrix.shape[0], matrix.shape[1])):
        matrix[index, index] += amount


@kernel
def trace(matrix: Complex) -> float:
    """Re tr(matrix)."""
    total = 0.0
    for index in range(matrix.shape[0]):
        total += matrix[index, index].real
    return total


@kernel
def invert(matrix: Complex, spare: Complex) -> bool:
    """Invert in place by Gauss–Jordan elimination. False if a pivot's real part is not positive.

    Matrices with a positive definite Hermitian part need no row exchanges. For a Hermitian matrix
    the pivots are those of its Cholesky factorisation, so False means "not positive definite".
    """
    size = matrix.shape[0]
    column, row = spare[0], spare[1]
    for step in range(size):
        pivot = matrix[step, step]
        if not pivot.real > 0:
            return False
        reciprocal = scaled(1 / energy(pivot), pivot.conjugate())
        for index in range(size):
            column[index] = matrix[index, step]
            row[index] = matrix[step, index] * reciprocal
        subtract_outer(matrix, column, row)
        for index in range(size):
            matrix[index, step] = -column[index] * reciprocal
            matrix[step, index] = row[index]
        matrix[step, step] = reciprocal
    return True


@kernel
def whitened_energy(weight: Complex, target: Complex, spare: Complex) -> float:
    """tr(targetᴴ weight⁻¹ target), as a sum of squares. Destroys both matrices.

    Returns infinity unless the Hermitian `weight` is positive definite.
    """
    if not eliminate(weight, target, spare):
        return math.inf
    total = 0.0
    for step in range(len(weight)):
        row = target[step : step + 1]
        total += inner(row, row) * (1 / weight[step, step].real)
    return total


@kernel
def eliminate(matrix: Complex, target: Complex, spare: Complex) -> bool:
    """Make `matrix` upper triangular by Gaussian elimination, with the same steps on `target`.

    Return False unless `matrix` is positive definite.
    """
    column = spare[0]
    for step in range(len(matrix)):
        pivot = matrix[step, step].real
        if not pivot > 0:
            return False
        reciprocal = 1 / pivot
        for below in range(step + 1, len(matrix)):
            column[below - step - 1] = scaled(reciprocal, matrix[below, step])
        subtract_outer(matrix[step + 1 :], column, matrix[step])
        subtract_outer(target[step + 1 :], column, target[step])
    return True


@kernel
def solve_definite(matrix: Complex, target: Complex, spare: Complex) -> bool:
    """target = matrix⁻¹ target. Destroys `matrix`, and returns False unless that is definite.

    The residual is smaller than an explicit inverse would leave.
    """
    if not eliminate(matrix, target, spare):
        return False
    column = spare[0]
    for step in range(len(matrix) - 1, -1, -1):
        row = target[step : step + 1]
        assign(row, 1 / matrix[step, step].real, row)
        for above in range(step):
            column[above] = matrix[above, step]
        subtract_outer(target[:step], column, target[step])
    return True


@kernel
def inverse_factor(out: Complex, matrix: Complex, spare: Complex) -> bool:
    """out = L⁻¹, where matrix = LLᴴ. Destroys `matrix`, and is False unless that is definite."""
    clear(out)
    add_to_diagonal(out, 1.0)
    if not eliminate(matrix, out, spare):
        return False
    for step in range(len(out)):
        row = out[step : step + 1]
        assign(row, 1 / math.sqrt(matrix[step, step].real), row)
    return True
