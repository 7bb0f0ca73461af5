"""Solvers for Algorithm 1's subproblems, behind one interface.

Each is imported only when it is asked for: numba and cvxpy take a second each to load.
"""

from functools import cache
from typing import NamedTuple, Protocol

from pilotcore.arrays import Complex
from pilotcore.networks.network import Network

SOLVERS = ("newton", "clarabel", "scs", "mosek")


class Update(NamedTuple):
    """The result of one iteration of Algorithm 1."""

    unit_pilots: Complex  # Z = X/√P: [cell, symbol, user]
    nmse_before: float  # the mean NMSE of the pilots that the update started from
    step: float  # Σ_c ‖Z_c − Z′_c‖_F
    fallbacks: int  # subproblems that Clarabel solved in Newton's place


class Solver(Protocol):
    """Performs the iterations of Algorithm 1 on one network."""

    def update(self, unit_pilots: Complex) -> Update:
        """Solve every cell's subproblem at once, from the previous iteration's Z′."""


def make_solver(name: str, network: Network, pilot_length: int, power_limit: float) -> Solver:
    """Return the solver of this name, set up for one network."""
    if name == "newton":
        from pilotcore.solvers.newton import NewtonSolver

        return NewtonSolver(network, pilot_length, power_limit)
    require(name)
    from pilotcore.solvers.conic import ConicSolver

    return ConicSolver(network, power_limit, name)


@cache
def require(name: str) -> None:
    """Raise a ValueError that gives the fix, if the solver cannot run on this machine."""
    if name != "mosek":
        return
    try:
        import mosek
    except ImportError:
        raise ValueError(
            "solver=mosek needs the MOSEK package: run pip install '.[mosek]' in pilotcore's "
            "folder, or use the default solver, newton"
        ) from None
    try:
        with mosek.Env() as environment:
            # `pts` is the base system, and `pton` adds the cones that an LMI needs.
            for feature in (mosek.feature.pts, mosek.feature.pton):
                environment.checkoutlicense(feature)
    except mosek.Error as error:
        raise ValueError(
            f"solver=mosek found no valid licence with the features pts and pton ({error.errno}): "
            "on every node, put the licence in ~/mosek/mosek.lic or name it in "
            "MOSEKLM_LICENSE_FILE, or use the default solver, newton"
        ) from None
