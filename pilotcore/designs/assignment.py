"""Designs that hand out one shared set of τ orthogonal pilots.

An assignment is an integer array [cell, user] that gives each user's pilot. Empty places are idle.
"""

from collections.abc import Callable

import numpy as np

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.designs.interface import Design, Instance, StopReason


def permuted(problem: Instance, rng: np.random.Generator) -> Indices:
    """Draw an assignment in which each cell permutes the pilots, and user n takes entry n mod τ."""
    cells, length, users = problem.shape
    return rng.random((cells, length)).argsort(axis=1)[:, np.arange(users) % length]


def fourier_basis(length: int) -> Complex:
    """Return orthonormal columns that spread their power evenly over the symbols."""
    return np.asarray(np.fft.fft(np.eye(length), norm="ortho"))


def to_pilots(basis: Complex, assignment: Indices, power_limit: float) -> Complex:
    """Return each user's column of `basis`, at full power: [cell, symbol, user]."""
    chosen = np.sqrt(power_limit) * basis[:, assignment].transpose(1, 0, 2)
    return np.ascontiguousarray(chosen, dtype=np.complex128)


def assigned(problem: Instance, assignment: Indices) -> Design:
    """Return the design that gives each user its column of the Fourier basis."""
    return Design(to_pilots(fourier_basis(problem.pilot_length), assignment, problem.power_limit))


def occupancy(problem: Instance, assignment: Indices) -> Real:
    """Return 1 where a user is on a pilot, and 0 elsewhere: [real user, pilot]."""
    return np.asarray(np.eye(problem.pilot_length)[assignment[problem.network.present]])


def reassign_in_rounds(
    problem: Instance,
    rng: np.random.Generator,
    reassign: Callable[[Indices, int], None],
    rounds: int,
) -> Design:
    """Start from a random assignment, and let the cells take turns until none changes its own.

    `reassign(assignment, cell)` changes one cell's assignment in place.
    """
    _, length, users = problem.shape
    assignment = permuted(problem, rng)
    errors, steps = [_mean_nmse(problem, assignment)], [0.0]
    reason = StopReason.MAX_ITERATIONS
    for _ in range(rounds):
        before = assignment.copy()
        for cell in np.flatnonzero(problem.network.loads).tolist():
            reassign(assignment, cell)
        moved = (assignment != before).sum(axis=1)
        errors.append(_mean_nmse(problem, assignment))
        steps.append(np.sqrt(2 * problem.power_limit * moved).sum())
        if not moved.any():
            reason = StopReason.CONVERGED
            break
    pilots = assigned(problem, assignment).pilots
    constraint = "spectral" if length >= users else "per_user"
    return Design(pilots, reason, np.array(errors), np.array(steps), constraint)


def _mean_nmse(problem: Instance, assignment: Indices) -> float:
    """Return an assignment's mean NMSE. A user's is 1 − Pβ/(1 + the load on its pilot)."""
    network, power = problem.network, problem.power_limit
    load = power * (network.link_snr @ occupancy(problem, assignment))
    pilot_load = load[network.cell_of, assignment[network.present]]
    return float(np.mean(1 - power * network.own_snr[network.present] / (1 + pilot_load)))
