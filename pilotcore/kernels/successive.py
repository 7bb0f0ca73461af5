"""One whole iteration of Algorithm 1: form every cell's subproblem, and solve it."""

import math
from typing import NamedTuple

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.compilation import Entry, kernel, workspace
from pilotcore.kernels.covariance import inverse_covariance, stack_adjoints
from pilotcore.kernels.matrices import assign, distance, multiply, scale_columns
from pilotcore.kernels.newton import Work, solve
from pilotcore.kernels.newton_model import evaluate


class Forming(NamedTuple):
    """The memory in which subproblems are formed."""

    stacked: Complex  # [2, C·N, τ]: all pilots, and the same weighted by their gains
    inverse: Complex  # [τ, τ]: F⁻¹
    filters: Complex  # [τ, N]: B


def make_forming(cells: int, users: int, pilot_length: int) -> Forming:
    return Forming(
        workspace(2, cells * users, pilot_length),
        workspace(pilot_length, pilot_length),
        workspace(pilot_length, users),
    )


@kernel
def successive_iteration(
    updated: Complex,
    steps: Real,
    pilots: Complex,
    other_snr: Real,
    strength: Real,
    forming: Forming,
    work: Work,
) -> tuple[float, float]:
    """From `pilots` Z′ to `updated` Z, both [cell, symbol, user].

    `other_snr` is Pβ[bs, cell·user] with zeros for own users, and `strength` is √(Pβ)[cell, user].
    `steps[cell]` becomes ‖Z − Z′‖_F, or NaN where the answer was not certified.
    Returns the mean NMSE of Z′, and the sum of the steps.
    """
    stacked, filters = forming.stacked, forming.filters
    stack_adjoints(stacked[0], pilots)
    error = moved = 0.0
    for cell in range(len(pilots)):
        old, new = pilots[cell], updated[cell]
        if not inverse_covariance(
            forming.inverse, stacked[0], other_snr[cell], stacked[1], work.spare
        ):
            return math.inf, math.inf
        multiply(filters, forming.inverse, old)
        scale_columns(filters, filters, strength[cell])
        # At Z = Z′ the subproblem's objective is the cell's true total NMSE.
        error += evaluate(work.model, old, filters, strength[cell], work.spare)
        assign(new, 1.0, old)
        certified = solve(new, filters, strength[cell], work)
        steps[cell] = distance(new, old) if certified else math.nan
        moved += steps[cell]
    return error / strength.size, moved


iterate = Entry(successive_iteration)
