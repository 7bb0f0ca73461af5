"""All cells' pilots optimised together, by L-BFGS with analytic gradients.

Unlike Algorithm 1 this counts the harm that a pilot does to other cells, so some users end up
below full power.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real
from pilotcore.designs import matching
from pilotcore.designs.interface import Design, Problem, StopReason
from pilotcore.designs.starts import semi_unitary
from pilotcore.links.spectral_efficiency import noise_to_signal
from pilotcore.options import Options, option
from pilotcore.power import CONSTRAINT

REVISION = 1

# Several random starts run a short heat, and only the best one goes on.
_STARTS = 4
_HEAT = 30
# At full power the map onto the limit's set is flat, and no user could learn to be quieter.
_START_SCALE = 0.5

_OBJECTIVES = ("nmse", "se", "fair")  # in the order of the kernel's constants
_STOP_REASONS = (StopReason.MAX_ITERATIONS, StopReason.CONVERGED, StopReason.STALLED)


@dataclass(frozen=True)
class Settings(Options):
    objective: str = option(
        "nmse", "total NMSE, total SE, or the sum of log SE", choices=_OBJECTIVES
    )
    constraint: str = option("spectral", "the power limit", choices=CONSTRAINT.choices)
    max_iterations: int = option(200, "stop after this many iterations", between=(0, 100_000))


class _Descent(NamedTuple):
    cost: float
    free: Complex  # V, stacked
    unit_pilots: Complex  # Z, stacked
    trace: Real  # [iteration, (NMSE, step)]
    stop_reason: StopReason


def design(problem: Problem, settings: Settings, rng: np.random.Generator) -> Design:
    """Returns the best iterate. That is the last one, because every step lowers the cost."""
    from pilotcore.kernels import covariance, joint, joint_objective

    cells, length, users = problem.shape
    network, power = problem.network, problem.power_limit
    goal = joint_objective.Goal(
        power * network.snr.reshape(cells, -1),
        power * noise_to_signal(network, problem.antennas, problem.data_power_mw),
        _OBJECTIVES.index(settings.objective),
        settings.constraint == "spectral",
        problem.estimator == "mmse",
    )
    memory = joint_objective.make_memory(cells, length, users)
    history = joint.make_history(cells * users, length)

    def descend(free: Complex, iterations: int) -> _Descent:
        reached, trace = np.empty_like(free), np.zeros((iterations + 1, 2))
        done, state, cost = joint.descend(free, reached, trace, goal, memory, history)
        covariance.check_precision(trace[0, 0])
        return _Descent(cost, free, reached, trace[: done + 1], _STOP_REASONS[state])

    heat = min(_HEAT, settings.max_iterations)
    starts = (_START_SCALE * semi_unitary(problem.shape, rng, real=False) for _ in range(_STARTS))
    leader = min((descend(covariance.stack(start), heat) for start in starts), key=_cost)
    best = descend(leader.free, settings.max_iterations - (len(leader.trace) - 1))
    best = best._replace(trace=np.concatenate([leader.trace, best.trace[1:]]))
    if length >= users:
        # Orthogonal pilots are a stationary point, so they are a rival and not a start. With
        # enough symbols they are the optimum, which a descent would only creep towards.
        rival = matching.design(problem, matching.Settings(), rng).pilots / math.sqrt(power)
        best = min(best, descend(covariance.stack(rival), min(heat, 1)), key=_cost)
    return Design(
        math.sqrt(power) * covariance.unstack(best.unit_pilots, cells),
        best.stop_reason,
        best.trace[:, 0],
        math.sqrt(power) * best.trace[:, 1],
        settings.constraint,
    )


def _cost(descent: _Descent) -> float:
    return descent.cost
