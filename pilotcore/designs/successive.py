"""The paper's Algorithm 1: all cells at once minimise their own error, given the last pilots."""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore import solvers
from pilotcore.designs.interface import Design, DesignOptions, Instance, StopReason
from pilotcore.designs.starts import cell_starts
from pilotcore.options import option
from pilotcore.solvers.subproblem import own_nmse

REVISION = 1


@dataclass(frozen=True)
class Settings(DesignOptions):
    is_compiled = True

    solver: str = option("newton", "solver of the subproblems", choices=solvers.SOLVERS)
    start: str = option("complex", "kind of random start", choices=("complex", "real"))
    delta: float = option(0.1, "stop once the pilots move less than this, √mW", between=(0, 1e9))
    max_iterations: int = option(50, "stop after this many iterations", between=(0, 100_000))

    def check_machine(self) -> None:
        solvers.require(self.solver)


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Iterate, and return the last pilots. The paper does so, though they need not be the best."""
    network, amplitude = problem.network, math.sqrt(problem.power_limit)
    solver = solvers.make_solver(
        settings.solver, network, problem.pilot_length, problem.power_limit
    )
    # `orthogonal` would not do as a start: for τ ≥ N it is a fixed point of the iteration.
    unit_pilots = cell_starts(problem, rng, real=settings.start == "real")
    errors, steps, fallbacks = [], [0.0], 0
    reason = StopReason.MAX_ITERATIONS
    for _ in range(settings.max_iterations):
        update = solver.update(unit_pilots)
        unit_pilots = update.unit_pilots
        errors.append(update.nmse_before)
        steps.append(amplitude * update.step)
        fallbacks += update.fallbacks
        if steps[-1] <= settings.delta:
            reason = StopReason.CONVERGED
            break
    pilots = amplitude * unit_pilots
    errors.append(own_nmse(network, pilots))
    return Design(pilots, reason, np.array(errors), np.array(steps), "spectral", fallbacks)
