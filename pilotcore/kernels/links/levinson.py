"""Whittle's block form of Levinson's recursion, for Ψ[m, n] = Γ[n − m] with τ × τ blocks.

A predictor of order i has i + 1 blocks, one above the other. With whitened backward predictors b_i
as its columns, U is block triangular and Ψ⁻¹ = UUᴴ.
"""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, adjoint, check_precision
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    clear,
    inverse_factor,
    multiply,
    multiply_adjoint,
    solve_definite,
    symmetrise,
    write_adjoint,
)
from pilotcore.kernels.compilation import Entry, kernel, workspace

_ROWS = 32  # taken at a time, so that they stay in the first cache through all their products


class _Work(NamedTuple):
    square: Complex  # [8, τ, τ]
    changes: Complex  # [2, rows, τ]
    wide: Complex  # [2, max(rows, τ), draws]
    spare: Complex


def recurse(blocks: Complex, white: Complex) -> tuple[Complex, Complex]:
    """Return the last whitened predictors [2, M·τ, τ], and U · `white` [M·τ, draw].

    `blocks` is Γ: [lag, τ, τ].
    """
    lags, length, _ = blocks.shape
    predictors, coloured = workspace(2, lags * length, length), workspace(*white.shape)
    column = workspace(lags + 1, length, length)
    column[:lags] = adjoint(blocks)
    work = _Work(
        workspace(8, length, length),
        workspace(2, _ROWS, length),
        workspace(2, max(_ROWS, length), white.shape[1]),
        workspace(2, length),
    )
    inputs = column.reshape(-1, length), np.ascontiguousarray(white)
    check_precision(_recurse(predictors, coloured, *inputs, work))
    return predictors, coloured


@kernel
def colour(out: Complex, backward: Complex, error: Complex, white: Complex, work: _Work) -> bool:
    """out += b L⁻ᴴ · white, for the `backward` predictor b, whose `error` is LLᴴ.

    Return False unless `error` is positive definite.
    """
    factor, scratch = work.square[6], work.square[7]
    assign(scratch, 1.0, error)
    if not inverse_factor(factor, scratch, work.spare):
        return False
    mixed = work.wide[0][: len(white)]
    multiply_adjoint(mixed, factor, white)
    for first in range(0, len(backward), _ROWS):
        rows = backward[first : first + _ROWS]
        term = work.wide[1][: len(rows)]
        multiply(term, rows, mixed)
        blend(out[first : first + len(rows)], 1.0, 1.0, term)
    return True


@kernel
def block_levinson(
    predictors: Complex, coloured: Complex, column: Complex, white: Complex, work: _Work
) -> bool:
    """Fill in the `predictors` and the `coloured` draws of `recurse`. False unless Ψ ≻ 0."""
    forward, backward, square = predictors[0], predictors[1], work.square
    size, length = forward.shape
    forward_error, backward_error, mismatch = square[0], square[1], square[2]
    to_forward, to_backward, other, scratch = square[3], square[4], square[5], square[7]
    # The backward predictor grows towards the front, so that shifting it moves nothing.
    add_to_diagonal(forward[:length], 1.0)
    add_to_diagonal(backward[size - length :], 1.0)
    assign(forward_error, 1.0, column[:length])
    assign(backward_error, 1.0, column[:length])
    write_adjoint(mismatch, column[length : 2 * length])
    for reach in range(length, size + 1, length):
        white_block = white[reach - length : reach]
        if white_block.size and not colour(
            coloured, backward[size - reach :], backward_error, white_block, work
        ):
            return False
        if reach == size:
            break
        write_adjoint(to_forward, mismatch)
        assign(to_backward, 1.0, mismatch)
        assign(scratch, 1.0, backward_error)
        assign(other, 1.0, forward_error)
        solved = solve_definite(scratch, to_forward, work.spare)
        if not (solved and solve_definite(other, to_backward, work.spare)):
            return False
        multiply(scratch, mismatch, to_forward)
        multiply_adjoint(other, mismatch, to_backward)
        blend(forward_error, 1.0, -1.0, scratch)
        blend(backward_error, 1.0, -1.0, other)
        symmetrise(forward_error, 1.0)
        symmetrise(backward_error, 1.0)
        clear(mismatch)
        shifted = backward[size - reach - length :]
        for first in range(0, len(shifted), _ROWS):
            back = shifted[first : first + _ROWS]
            front = forward[first : first + len(back)]
            front_change, back_change = work.changes[0][: len(back)], work.changes[1][: len(back)]
            multiply(front_change, back, to_forward)
            multiply(back_change, front, to_backward)
            blend(front, 1.0, -1.0, front_change)
            blend(back, 1.0, -1.0, back_change)
            multiply_adjoint(scratch, column[length + first : length + first + len(back)], back)
            blend(mismatch, 1.0, 1.0, scratch)
    for side in range(2):
        if not inverse_factor(other, square[side], work.spare):
            return False
        write_adjoint(scratch, other)
        for first in range(0, size, _ROWS):
            rows = predictors[side][first : first + _ROWS]
            whitened = simd.reshaped(work.changes, len(rows), length)
            multiply(whitened, rows, scratch)
            assign(rows, 1.0, whitened)
    return True


_recurse = Entry(block_levinson)
