"""One whole iteration of Algorithm 1: form every cell's subproblem, and solve it."""

import math
from typing import NamedTuple

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.kernels.algebra.covariance import inverse_covariance, stack_adjoints
from pilotcore.kernels.algebra.matrices import (
    assign,
    distance,
    multiply,
    scale_columns,
    write_adjoint,
)
from pilotcore.kernels.compilation import Entry, kernel
from pilotcore.kernels.successive.newton import Work, solve
from pilotcore.kernels.successive.newton_model import evaluate


class Cells(NamedTuple):
    """Cells with one load, N, and the memory in which their subproblems are formed."""

    numbers: Indices  # which cells these are
    first_rows: Indices  # where each cell starts among all real users
    strength: Real  # √(Pβ): [cell, N]
    stacked: Complex  # [2, real user, τ]: all pilots, and all pilots weighted by their gains
    inverse: Complex  # [τ, τ]: F⁻¹
    columns: Complex  # [3, τ, N]: Z′, Z and B


@kernel
def successive_iteration(
    updated: Complex,
    steps: Real,
    pilots: Complex,
    loads: Indices,
    other_snr: Real,
    cells: Cells,
    work: Work,
) -> tuple[float, float]:
    """Update these cells' `pilots` Z′ into `updated` Z. Both are [cell, symbol, user].

    `other_snr` is Pβ[bs, real user] with zeros for own users. `steps[cell]` becomes ‖Z − Z′‖_F,
    or NaN where the answer was not certified. Returns the total NMSE of Z′, and the steps' sum.
    """
    stacked, old, new, filters = cells.stacked, cells.columns[0], cells.columns[1], cells.columns[2]
    length, users = old.shape
    stack_adjoints(stacked[0], pilots, loads)
    error = moved = 0.0
    for position in range(len(cells.numbers)):
        cell, first = cells.numbers[position], cells.first_rows[position]
        strength = cells.strength[position]
        write_adjoint(old, stacked[0][first : first + users])
        if not inverse_covariance(
            cells.inverse, stacked[0], other_snr[cell], stacked[1], work.spare
        ):
            return math.inf, math.inf
        multiply(filters, cells.inverse, old)
        scale_columns(filters, filters, strength)
        # At Z = Z′ the subproblem's objective is the cell's true total NMSE.
        error += evaluate(work.model, old, filters, strength, work.spare)
        assign(new, 1.0, old)
        certified = solve(new, filters, strength, work)
        steps[cell] = distance(new, old) if certified else math.nan
        moved += steps[cell]
        for symbol in range(length):
            for user in range(users):
                updated[cell, symbol, user] = new[symbol, user]
    return error, moved


iterate = Entry(successive_iteration)
