"""Designs that hand out one shared set of τ orthogonal pilots.

An assignment is an integer array [cell, user] that gives each user's pilot.
"""

from collections.abc import Callable

import numpy as np

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.designs.interface import Design, Problem, StopReason


def permuted(problem: Problem, rng: np.random.Generator) -> Indices:
    """Each cell permutes the pilots, and user n takes entry n mod τ."""
    cells, length, users = problem.shape
    return rng.random((cells, length)).argsort(axis=1)[:, np.arange(users) % length]


def fourier_basis(length: int) -> Complex:
    """Orthonormal columns that spread their power evenly over the symbols."""
    return np.asarray(np.fft.fft(np.eye(length), norm="ortho"))


def to_pilots(basis: Complex, assignment: Indices, power_limit: float) -> Complex:
    """Each user's column of `basis`, at full power: [cell, symbol, user]."""
    chosen = np.sqrt(power_limit) * basis[:, assignment].transpose(1, 0, 2)
    return np.ascontiguousarray(chosen, dtype=np.complex128)


def occupancy(assignment: Indices, length: int) -> Real:
    """1 where a user is on a pilot, and 0 elsewhere: [cell, user, pilot]."""
    return np.asarray(np.eye(length)[assignment])


def load_on_pilots(snr: Real, occupied: Real) -> Real:
    """What each BS receives on each pilot, from `snr` [bs, cell, user]: [bs, pilot]."""
    return snr.reshape(len(snr), -1) @ occupied.reshape(-1, occupied.shape[2])


def reassign_in_rounds(
    problem: Problem,
    rng: np.random.Generator,
    reassign: Callable[[Indices, int], None],
    rounds: int,
) -> Design:
    """From a random assignment, let each cell in turn change its own, until none does."""
    cells, length, users = problem.shape
    assignment = permuted(problem, rng)
    errors, steps = [_mean_nmse(problem, assignment)], [0.0]
    reason = StopReason.MAX_ITERATIONS
    for _ in range(rounds):
        before = assignment.copy()
        for cell in range(cells):
            reassign(assignment, cell)
        moved = (assignment != before).sum(axis=1)
        errors.append(_mean_nmse(problem, assignment))
        steps.append(np.sqrt(2 * problem.power_limit * moved).sum())
        if not moved.any():
            reason = StopReason.CONVERGED
            break
    pilots = to_pilots(fourier_basis(length), assignment, problem.power_limit)
    constraint = "spectral" if length >= users else "per_user"
    return Design(pilots, reason, np.array(errors), np.array(steps), constraint)


def _mean_nmse(problem: Problem, assignment: Indices) -> float:
    """With orthogonal pilots a user's NMSE is 1 − Pβ/(1 + the load on its pilot)."""
    network, power = problem.network, problem.power_limit
    load = power * load_on_pilots(network.snr, occupancy(assignment, problem.pilot_length))
    return float(
        np.mean(1 - power * network.own_snr / (1 + np.take_along_axis(load, assignment, 1)))
    )
