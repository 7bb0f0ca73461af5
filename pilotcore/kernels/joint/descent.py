"""L-BFGS on the joint cost.

SciPy's spends longer on its own bookkeeping than the cost and its gradient take, so this one runs
inside the kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.algebra.covariance import total_step
from pilotcore.kernels.algebra.matrices import assign, blend, inner
from pilotcore.kernels.compilation import Entry, kernel, workspace
from pilotcore.kernels.joint.cost import cost_and_gradient
from pilotcore.kernels.joint.goals import Goal, Memory

_REMEMBERED = 6
_MAX_HALVINGS = 25
# Converged means that the model's full step would lower the cost per user by less than this.
_LEAST_DECREASE = 1e-11

RUNNING, CONVERGED, STALLED = range(3)


class History(NamedTuple):
    """The last steps, from which L-BFGS estimates the inverse Hessian H."""

    moves: Complex  # [remembered, real user, τ]: the last changes of the variable, in a ring
    turns: Complex  # the last changes of the gradient, likewise
    curvatures: Real  # ⟨move, turn⟩
    amounts: Real  # the two-loop recursion's coefficients
    vectors: Complex  # [4, real user, τ]: scratch for `joint_descent`


def make_history(rows: int, length: int) -> History:
    """Allocate the steps that L-BFGS remembers, for `rows` users and `length` symbols."""
    return History(
        workspace(_REMEMBERED, rows, length),
        workspace(_REMEMBERED, rows, length),
        np.zeros(_REMEMBERED),
        np.zeros(_REMEMBERED),
        workspace(4, rows, length),
    )


@kernel
def search_direction(out: Complex, gradient: Complex, pairs: int, history: History) -> None:
    """Write −H·gradient into `out` by the two-loop recursion, after `pairs` calls of `remember`."""
    oldest = max(pairs - _REMEMBERED, 0)
    assign(out, -1.0, gradient)
    for pair in range(pairs - 1, oldest - 1, -1):
        slot = pair % _REMEMBERED
        history.amounts[slot] = inner(history.moves[slot], out) / history.curvatures[slot]
        blend(out, 1.0, -history.amounts[slot], history.turns[slot])
    if pairs:
        slot = (pairs - 1) % _REMEMBERED
        assign(out, history.curvatures[slot] / inner(history.turns[slot], history.turns[slot]), out)
    for pair in range(oldest, pairs):
        slot = pair % _REMEMBERED
        excess = inner(history.turns[slot], out) / history.curvatures[slot]
        blend(out, 1.0, history.amounts[slot] - excess, history.moves[slot])


@kernel
def remember(move: Complex, turn: Complex, pairs: int, history: History) -> int:
    """Keep a step if the cost curved upwards along it. Returns the new number of pairs."""
    curvature = inner(move, turn)
    if not curvature > 1e-100:
        return pairs
    slot = pairs % _REMEMBERED
    assign(history.moves[slot], 1.0, move)
    assign(history.turns[slot], 1.0, turn)
    history.curvatures[slot] = curvature
    return pairs + 1


@kernel
def joint_descent(
    free: Complex, pilots: Complex, trace: Real, goal: Goal, memory: Memory, history: History
) -> tuple[int, int, float]:
    """Lower the cost from `free`, and leave the best stacked Z in `pilots`.

    `trace[i]` becomes iteration i's mean NMSE, step and cost, and its length is the cap.
    Returns the iterations done, the state that they ended in, and the cost.
    """
    vectors = history.vectors
    gradient, direction, trial, trial_gradient = vectors[0], vectors[1], vectors[2], vectors[3]
    cost, trace[0, 0] = cost_and_gradient(gradient, free, goal, memory)
    assign(pilots, 1.0, memory.stacked[0])
    trace[0, 2] = cost
    pairs = int(np.intp(0))  # a literal 0 would have its callees compiled twice
    for iteration in range(1, len(trace)):
        search_direction(direction, gradient, pairs, history)
        slope = inner(gradient, direction)
        if -slope <= _LEAST_DECREASE * len(free):
            return iteration - 1, CONVERGED, cost
        length = 1.0 if pairs else min(1.0, 1 / math.sqrt(-slope))
        for _ in range(_MAX_HALVINGS):
            assign(trial, 1.0, free)
            blend(trial, 1.0, length, direction)
            reached, trace[iteration, 0] = cost_and_gradient(trial_gradient, trial, goal, memory)
            if reached <= cost + 1e-4 * length * slope:
                break
            length /= 2
        else:
            return iteration - 1, STALLED, cost
        assign(direction, length, direction)
        blend(gradient, -1.0, 1.0, trial_gradient)
        pairs = remember(direction, gradient, pairs, history)
        assign(gradient, 1.0, trial_gradient)
        assign(free, 1.0, trial)
        cost, trace[iteration, 1] = reached, total_step(memory.stacked[0], pilots, goal.edges)
        trace[iteration, 2] = cost
        assign(pilots, 1.0, memory.stacked[0])
    return len(trace) - 1, RUNNING, cost


descend = Entry(joint_descent)
