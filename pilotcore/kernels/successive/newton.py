"""Newton's method for one subproblem, run until its answer is certified."""

import math
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    clear,
    inner,
    multiply,
    scaled,
    symmetrise,
)
from pilotcore.kernels.algebra.unitary import (
    cayley,
    normalise,
    orthonormalise_rows,
    reflect,
    triangularise,
)
from pilotcore.kernels.compilation import kernel, workspace
from pilotcore.kernels.successive.hessian import (
    FACTORS_SIZE,
    factorise,
    has_low_rank,
    hessian_product,
    low_rank_hessian_product,
    preconditioner,
)
from pilotcore.kernels.successive.newton_model import (
    MODEL_SIZE,
    K,
    certified_gap,
    definite_multiplier,
    differentiate,
    evaluate,
    quick_multiplier,
)

RELATIVE_GAP = 1e-8
# Nearly all subproblems end within this many steps. The rest need the costly, definite Λ.
_QUICK_STEPS = 10
_MAX_STEPS = 500  # gains spread over 100 dB can take a few hundred
_MAX_HALVINGS = 30

# Positions in `Work.counts`, which the benchmark turns into a flop count.
STEPS, HESSIAN_PRODUCTS = 0, 1


class Work(NamedTuple):
    """All the memory that `solve` needs, for N users and τ symbols."""

    model: Complex  # [MODEL_SIZE, N, N]
    factors: Complex  # [FACTORS_SIZE, min(τ, N), N]
    search: Complex  # [6, N, N]: the Newton direction, the gradient, and four for finding them
    scratch: Complex  # [5, N, N]
    weights: Real  # [N, N]
    mirrors: Complex  # [N, τ]
    spare: Complex  # [2, max(N, τ)]
    counts: Real  # [STEPS, HESSIAN_PRODUCTS], summed over all solves


def make_work(users: int, pilot_length: int) -> Work:
    """Allocate the memory for subproblems of this size."""
    return Work(
        workspace(MODEL_SIZE, users, users),
        workspace(FACTORS_SIZE, min(pilot_length, users), users),
        workspace(6, users, users),
        workspace(5, users, users),
        np.zeros((users, users)),
        workspace(users, pilot_length),
        workspace(2, max(users, pilot_length)),
        np.zeros(2),
    )


@kernel
def precondition(out: Complex, weights: Real, residual: Complex) -> float:
    """out = weights ∘ residual. Returns ⟨residual, out⟩."""
    for index in range(out.size):
        out.flat[index] = scaled(weights.flat[index], residual.flat[index])
    return inner(residual, out)


@kernel
def newton_direction(
    unitary: Complex, reduced: Complex, strength: Real, value: float, work: Work
) -> float:
    """Solve HΞ = skew(K) by preconditioned conjugate gradients, into `work.search[0]`.

    Returns the rate at which f falls along Ξ.
    """
    search, weights = work.search, work.weights
    turn, descent, residual = search[0], search[1], search[2]
    smoothed, direction, curved = search[3], search[4], search[5]
    low_rank = has_low_rank(len(unitary), len(strength))
    if low_rank:
        factorise(work.factors, work.model, unitary, reduced, work.scratch)
    preconditioner(weights, work.model, strength)
    assign(descent, 1.0, work.model[K])
    symmetrise(descent, -1.0)
    assign(residual, 1.0, descent)
    clear(turn)
    size = precondition(direction, weights, residual)
    # Solve roughly while far from the optimum, and never much finer than the certificate needs.
    enough = min(0.01 * size, max(size * size / value, 0.01 * RELATIVE_GAP * value))
    for count in range(20 + 4 * turn.size):
        if low_rank:
            low_rank_hessian_product(
                curved, work.model, work.factors, direction, strength, work.scratch
            )
        else:
            hessian_product(curved, work.model, direction, strength, work.scratch)
        work.counts[HESSIAN_PRODUCTS] += 1
        curvature = inner(direction, curved)
        if not curvature > 0:  # Λ can be indefinite far from the optimum
            if count == 0:
                assign(turn, 1.0, direction)
            break
        blend(turn, 1.0, size / curvature, direction)
        blend(residual, 1.0, -size / curvature, curved)
        previous, size = size, precondition(smoothed, weights, residual)
        if size <= enough:
            break
        blend(direction, size / previous, 1.0, smoothed)
    return inner(descent, turn)


@kernel
def line_search(
    unitary: Complex, reduced: Complex, strength: Real, value: float, slope: float, work: Work
) -> float:
    """Move U along `work.search[0]` by Armijo's rule. Returns the new f, or infinity if stuck."""
    rotation, trial = work.scratch[0], work.scratch[1][: len(unitary)]
    length = 1.0
    for _ in range(_MAX_HALVINGS):
        cayley(rotation, length, work.search[0], work.spare)
        multiply(trial, unitary, rotation)
        reached = evaluate(work.model, trial, reduced, strength, work.spare)
        # The last steps lower f by less than its rounding, yet still shrink the certified gap.
        if reached <= value * (1 + 1e-12) - 1e-4 * length * slope:
            assign(unitary, 1.0, trial)
            return reached
        length /= 2
    return math.inf


@kernel
def descend(unitary: Complex, reduced: Complex, strength: Real, work: Work) -> bool:
    """Take Newton steps from the polar factor of `unitary`. True once the gap is certified."""
    if not orthonormalise_rows(unitary, work.scratch):
        return False
    value = evaluate(work.model, unitary, reduced, strength, work.spare)
    for step in range(_MAX_STEPS):
        if not value < math.inf:
            break
        # Each direction in which K vanishes adds ε/2 to the certified gap, in all at most a
        # quarter of what is allowed.
        shift = 0.5 * RELATIVE_GAP * value / len(strength)
        differentiate(work.model, strength)
        if step < _QUICK_STEPS:
            quick_multiplier(work.model, unitary, shift, work.scratch)
        else:
            definite_multiplier(work.model, shift, work.scratch)
        if certified_gap(work.model, work.scratch, work.spare) <= RELATIVE_GAP * value:
            return True
        slope = newton_direction(unitary, reduced, strength, value, work)
        value = line_search(unitary, reduced, strength, value, slope, work)
        work.counts[STEPS] += 1
    return False


@kernel
def safe_start(unitary: Complex, reduced: Complex, strength: Real) -> None:
    """Write the start R S⁻¹, scaled for `orthonormalise_rows`. Its polar factor has T ≻ 0."""
    for row in range(unitary.shape[0]):
        for user in range(unitary.shape[1]):
            factor = 1 / strength[user] if strength[user] > 0 else 0.0
            unitary[row, user] = scaled(factor, reduced[row, user])
    normalise(unitary)
    # At a lower rank the polar factor is not unique. This nudge picks one.
    add_to_diagonal(unitary, 1e-14)


@kernel
def solve(pilots: Complex, filters: Complex, strength: Real, work: Work) -> bool:
    """Replace `pilots`, a feasible Z, by the optimum. Destroys `filters`, which is B.

    Return False if the answer could not be certified, and `pilots` is then of no use.
    """
    length, users = pilots.shape
    # For τ > N the optimum lies in the span of B = QR, so only U = QᴴZ is unknown.
    reflections = users if length > users else 0
    if reflections:
        triangularise(filters, work.mirrors, work.spare)
    for step in range(reflections):
        reflect(pilots, work.mirrors, step, work.spare)
    unitary, reduced, beyond = pilots[:users], filters[:users], pilots[users:]
    if not descend(unitary, reduced, strength, work):
        safe_start(unitary, reduced, strength)
        if not descend(unitary, reduced, strength, work):
            return False
    clear(beyond)
    for step in range(reflections - 1, -1, -1):
        reflect(pilots, work.mirrors, step, work.spare)
    return True
