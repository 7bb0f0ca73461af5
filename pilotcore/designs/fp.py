"""Fractional programming on the total NMSE, under the per-user limit (after Shen et al.).

The quadratic transform alternates between the BSs' filters and the users' pilots. Each half is
solved exactly, so the total NMSE never rises.
"""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore.designs.interface import Design, Problem, StopReason
from pilotcore.designs.starts import semi_unitary
from pilotcore.options import Options, option

REVISION = 1

_LEAST_GAIN = 1e-10


@dataclass(frozen=True)
class Settings(Options):
    max_iterations: int = option(100, "stop after this many iterations", between=(0, 100_000))


def design(problem: Problem, settings: Settings, rng: np.random.Generator) -> Design:
    from pilotcore.kernels import covariance, fp

    network, amplitude = problem.network, math.sqrt(problem.power_limit)
    snr = problem.power_limit * network.snr.reshape(network.cells, -1)
    memory = fp.make_memory(*problem.shape)
    current = candidate = covariance.stack(semi_unitary(problem.shape, rng, real=False))
    errors: list[float] = []
    steps = [0.0]
    reason = StopReason.MAX_ITERATIONS
    # An iteration reports the NMSE of its input, so the last pass only scores the one before.
    for _ in range(settings.max_iterations + 1):
        following = np.empty_like(candidate)
        error, step = fp.iterate(following, candidate, snr, memory)
        covariance.check_precision(error)
        if errors and not error < errors[-1] - _LEAST_GAIN:
            reason = StopReason.CONVERGED
            break
        current, candidate = candidate, following
        errors.append(error)
        steps.append(amplitude * step)
    pilots = amplitude * covariance.unstack(current, network.cells)
    return Design(pilots, reason, np.array(errors), np.array(steps[:-1]))
