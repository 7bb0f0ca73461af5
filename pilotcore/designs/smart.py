"""Smart pilot assignment (Zhu et al., 2015): the weakest user gets the least interfered pilot."""

from functools import partial

import numpy as np

from pilotcore.arrays import Indices
from pilotcore.designs.assignment import reassign_in_rounds
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions

# Cells upset each other's order, so they rarely settle. The mean NMSE is level after one round.
_MAX_ROUNDS = 10


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    return reassign_in_rounds(problem, rng, partial(_reassign, problem), _MAX_ROUNDS)


def _reassign(problem: Instance, assignment: Indices, cell: int) -> None:
    """Give one cell's weakest users the least interfered pilots, in place.

    Interference is Σβ² over a pilot's other users, as in the SINR for many antennas.

    The source has τ = N. For τ < N the pilots are handed out again to the next τ weakest users,
    with those already placed counted as interference.
    """
    network, length = problem.network, problem.pilot_length
    users = network.loads[cell]
    harm = network.other_link_snr[cell] ** 2
    interference = np.bincount(assignment[network.present], harm, length)
    weakest_first = network.own_snr[cell, :users].argsort(kind="stable")
    for first in range(0, users, length):
        group = weakest_first[first : first + length]
        cleanest = interference.argsort(kind="stable")[: len(group)]
        assignment[cell, group] = cleanest
        interference[cleanest] += network.own_snr[cell, group] ** 2
