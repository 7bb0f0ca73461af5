"""Making and moving matrices with orthonormal rows or columns."""

import math

from pilotcore.arrays import Complex
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    energy,
    inner,
    invert,
    multiply,
    multiply_adjoint,
    scaled,
    subtract_outer,
    write_adjoint,
)
from pilotcore.kernels.compilation import kernel

# ‖UUᴴ − I‖²_F that counts as orthonormal: far below what a gap of 1e-8 could notice.
_SQUARED_DEFECT = 1e-26
# A singular value grows by half in each pass, so this many lift one from rounding level.
_POLAR_PASSES = 120


@kernel
def reflect(matrix: Complex, mirrors: Complex, step: int, spare: Complex) -> None:
    """matrix = (I − vvᴴ) · matrix, where v is `mirrors[step]`, zero before entry `step`."""
    mirror = mirrors[step, step:]
    projection = spare[0, : matrix.shape[1]]
    multiply_adjoint(
        simd.reshaped(projection, 1, len(projection)),
        simd.reshaped(mirror, len(mirror), 1),
        matrix[step:],
    )
    subtract_outer(matrix[step:], mirror, projection)


@kernel
def triangularise(matrix: Complex, mirrors: Complex, spare: Complex) -> None:
    """Replace a tall matrix by the R of its QR factorisation, by Householder's reflections.

    Q is left as `mirrors`, for `reflect`. It has orthonormal columns whatever the matrix's rank.
    """
    rows, columns = matrix.shape
    for step in range(columns):
        mirror, length = mirrors[step], 0.0
        for row in range(step, rows):
            mirror[row] = matrix[row, step]
            length += energy(mirror[row])
        length, head = math.sqrt(length), math.sqrt(energy(mirror[step]))
        mirror[step] += scaled(length / head, mirror[step]) if head > 0 else complex(length)
        factor = 1 / math.sqrt(length * (length + head)) if length > 1e-140 else 0.0
        for row in range(step, rows):
            mirror[row] = scaled(factor, mirror[row])
        reflect(matrix, mirrors, step, spare)


@kernel
def normalise(matrix: Complex) -> None:
    """Scale a non-zero matrix to Frobenius norm 1, which brings its singular values under 1."""
    size = math.sqrt(inner(matrix, matrix))
    if size > 0:
        assign(matrix, 1 / size, matrix)


@kernel
def orthonormalise_rows(matrix: Complex, scratch: Complex) -> bool:
    """Replace a square or wide matrix by its polar factor, by the Newton–Schulz iteration.

    Singular values must be under √3. `scratch` is three square matrices as wide as `matrix`.
    Return False if the rank is too low.
    """
    rows, columns = matrix.shape
    transposed = simd.reshaped(scratch[0], columns, rows)
    defect, change = simd.reshaped(scratch[1], rows, rows), scratch[2][:rows]
    for _ in range(_POLAR_PASSES):
        write_adjoint(transposed, matrix)
        multiply(defect, matrix, transposed)
        add_to_diagonal(defect, -1.0)
        distance = inner(defect, defect)
        if distance <= _SQUARED_DEFECT:
            return True
        multiply(change, defect, matrix)
        blend(matrix, 1.0, -0.5, change)
    return False


@kernel
def cayley(out: Complex, length: float, turn: Complex, spare: Complex) -> None:
    """out = (I − Ξ/2)⁻¹(I + Ξ/2) = 2(I − Ξ/2)⁻¹ − I for the skew-Hermitian Ξ = length · turn."""
    assign(out, -0.25 * length, turn)
    add_to_diagonal(out, 0.5)
    invert(out, spare)
    add_to_diagonal(out, -1.0)
