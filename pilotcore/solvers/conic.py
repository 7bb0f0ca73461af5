"""The subproblem as the paper states it, two LMIs, solved through cvxpy."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from pilotcore.arrays import Complex
from pilotcore.networks.network import Network
from pilotcore.solvers import Update
from pilotcore.solvers.subproblem import Subproblem, own_nmse, subproblems

# One thread each, because drops already run side by side.
_SOLVER_OPTIONS: dict[str, dict[str, Any]] = {
    "clarabel": {"max_threads": 1},
    "scs": {},
    "mosek": {"mosek_params": {"MSK_IPAR_NUM_THREADS": 1}},
}


@dataclass(frozen=True, eq=False)
class Solution:
    """A conic solver's answer to one subproblem."""

    unit_pilots: Complex  # Z
    seconds: float  # the solver's own time, without cvxpy's


def solve(subproblem: Subproblem, solver: str) -> Solution:
    """Minimise tr G subject to [[I, Zᴴ], [Z, I]] ⪰ 0 and [[G, I], [I, T]] ⪰ 0."""
    strength, filters = subproblem.strength, subproblem.filters
    length, users = filters.shape
    identity = np.eye(users)
    # T's diagonal spans many decades. Solving for E T E and E⁻¹ G E⁻¹ brings it near 1.
    scale = (1 + strength * np.linalg.norm(filters, axis=0)) ** -0.5
    pilots = cp.Variable((length, users), complex=True)
    error = cp.Variable((users, users), hermitian=users > 1)
    product = np.diag(scale * strength) @ pilots.H @ (filters * scale)
    information = np.diag(scale**2) + (product + product.H) / 2
    weights = scale**2 / np.sum(scale**2)
    problem = cp.Problem(
        cp.Minimize(cp.real(cp.trace(np.diag(weights + 0j) @ error))),
        [
            cp.bmat([[identity, pilots.H], [pilots, np.eye(length)]]) >> 0,
            cp.bmat([[error, identity], [identity, information]]) >> 0,
        ],
    )
    with warnings.catch_warnings(), suppress(cp.SolverError):
        # Clarabel calls some good answers inaccurate. The check below judges them.
        warnings.filterwarnings("ignore", message="Solution may be inaccurate")
        problem.solve(solver=solver.upper(), warm_start=False, **_SOLVER_OPTIONS[solver])
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or pilots.value is None:
        raise ArithmeticError(
            f"{solver} could not solve a subproblem ({problem.status or 'no status'}): check the "
            "gains for an implausible spread"
        )
    answer = _clipped(np.asarray(pilots.value, dtype=np.complex128))
    if not np.isfinite(subproblem.objective(answer)):
        raise ArithmeticError(f"{solver} returned an infeasible answer to a subproblem")
    statistics = problem.solver_stats
    return Solution(answer, (statistics.solve_time or 0) + (statistics.setup_time or 0))


def _clipped(unit_pilots: Complex) -> Complex:
    """Return the nearest Z with ‖Z‖₂ ≤ 1.

    Solvers overstep that limit by their tolerance, SCS by about 1e-5.
    """
    left, singular, right = np.linalg.svd(unit_pilots, full_matrices=False)
    return np.asarray(left * np.minimum(singular, 1) @ right)


@dataclass(frozen=True)
class ConicSolver:
    """Solves one cell's subproblem after another, with the cvxpy solver `name`."""

    network: Network
    power_limit: float
    name: str

    def update(self, unit_pilots: Complex) -> Update:
        pilots = unit_pilots * np.sqrt(self.power_limit)
        problems = subproblems(self.network, pilots, self.power_limit)
        updated = np.zeros_like(unit_pilots)
        for cell, load in enumerate(self.network.loads):
            if load:
                updated[cell, :, :load] = solve(problems[cell], self.name).unit_pilots
        step = np.linalg.norm(updated - unit_pilots, axis=(1, 2)).sum()
        return Update(updated, own_nmse(self.network, pilots), float(step), 0)
