"""Fractional programming on the total NMSE, under the per-user limit (after Shen et al.).

The quadratic transform alternates between the BSs' filters and the users' pilots. Each half is
solved exactly, so the total NMSE never rises. Each BS sets μ_k = √β_k Ω⁻¹ x_k for its users. Each
user then takes x_k = (Σ_j β[bs(j), k] μ_j μ_jᴴ + ηI)⁻¹ √β_k μ_k, with the least η ≥ 0 that meets
its limit.
"""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore.arrays import check_precision
from pilotcore.designs.interface import Design, DesignOptions, Instance, StopReason
from pilotcore.designs.starts import cell_starts
from pilotcore.options import option

REVISION = 1

_LEAST_DECREASE = 1e-10  # of the mean NMSE, for the iterations to go on


@dataclass(frozen=True)
class Settings(DesignOptions):
    is_compiled = True

    max_iterations: int = option(100, "stop after this many iterations", between=(0, 100_000))


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Iterate from random pilots until the mean NMSE stops falling."""
    from pilotcore.kernels import fp
    from pilotcore.kernels.algebra import covariance

    network, amplitude = problem.network, math.sqrt(problem.power_limit)
    snr = problem.power_limit * network.link_snr[network.loads > 0]
    memory = fp.make_memory(len(snr), problem.pilot_length, snr.shape[1])
    edges = covariance.cell_edges(network)
    current = candidate = covariance.stack(network, cell_starts(problem, rng))
    errors: list[float] = []
    steps = [0.0]
    reason = StopReason.MAX_ITERATIONS
    # An iteration reports the NMSE of its input, so the last pass only scores the one before.
    for _ in range(settings.max_iterations + 1):
        following = np.empty_like(candidate)
        error, step = fp.iterate(following, candidate, snr, edges, memory)
        check_precision(math.isfinite(error))
        if errors and not error < errors[-1] - _LEAST_DECREASE:
            reason = StopReason.CONVERGED
            break
        current, candidate = candidate, following
        errors.append(error)
        steps.append(amplitude * step)
    pilots = amplitude * covariance.unstack(network, current)
    return Design(pilots, reason, np.array(errors), np.array(steps[:-1]))
