"""Orthogonal pilots, reassigned one cell at a time by the Hungarian method on network-wide NMSE."""

from functools import partial

import numpy as np

from pilotcore.arrays import Indices, Real
from pilotcore.designs.assignment import occupancy, reassign_in_rounds
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions

# A change must lower the total NMSE by more than rounding could, or ties would swap for ever.
_LEAST_DECREASE = 1e-12
_MAX_ROUNDS = 50


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    return reassign_in_rounds(problem, rng, partial(_reassign, problem), _MAX_ROUNDS)


def _reassign(problem: Instance, assignment: Indices, cell: int) -> None:
    """Give one cell's users the pilots that lower the network's total NMSE most, in place."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    for group in _groups(problem, assignment[cell, : problem.network.loads[cell]]):
        benefit = _benefit(problem, assignment, cell, group)
        members, best = linear_sum_assignment(benefit, maximize=True)
        decrease = benefit[members, best].sum() - benefit[members, assignment[cell, group]].sum()
        if decrease > _LEAST_DECREASE:
            assignment[cell, group] = best


def _groups(problem: Instance, pilots: Indices) -> list[Indices]:
    """Split a cell into sets of users on distinct pilots.

    The effects of such users add up, which makes the matching exact.

    For τ ≥ N the one set is the whole cell. Otherwise the sets are each pilot's first user, then
    each pilot's second, and so on. Every user alone follows, so that pilots may be loaded unevenly.
    """
    users = len(pilots)
    if problem.pilot_length >= users:
        return [np.arange(users)]
    rank = np.tril(pilots[:, None] == pilots, k=-1).sum(axis=1)
    layers = [np.flatnonzero(rank == layer) for layer in range(rank.max() + 1)]
    return [*layers, *np.arange(users)[:, None]]


def _benefit(problem: Instance, assignment: Indices, cell: int, group: Indices) -> Real:
    """Return how far the total NMSE falls when a user of `group` joins a pilot: [user, pilot].

    The total is the number of users − Σ wanted/(1 + load), summed over every BS and pilot.
    """
    network, power = problem.network, problem.power_limit
    first_rows = network.loads.cumsum() - network.loads
    rows, busy = first_rows[cell] + group, network.loads > 0
    occupied, snr = occupancy(problem, assignment), network.link_snr[busy]
    occupied[rows] = 0
    load = 1 + power * (snr @ occupied)[:, None, :]
    signals = power * network.at_own_bs(network.link_snr)[:, None] * occupied
    wanted = np.add.reduceat(signals, first_rows[busy])[:, None, :]
    joining, own_bs = power * snr[:, rows, None], busy[:cell].sum()
    change = wanted / (load + joining) - wanted / load
    return np.asarray(change.sum(axis=0) + joining[own_bs] / (load[own_bs] + joining[own_bs]))
