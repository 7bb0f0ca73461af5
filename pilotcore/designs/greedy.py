"""The cell-free literature's baseline: each user takes the pilot that its own BS hears least."""

import numpy as np

from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Assign the users in their order, each given the pilots of those before it."""
    network = problem.network
    received = np.zeros((network.cells, problem.pilot_length))
    chosen = np.empty(len(network.cell_of), np.intp)
    for user, cell in enumerate(network.cell_of):
        chosen[user] = received[cell].argmin()
        received[:, chosen[user]] += network.link_snr[:, user]
    return assigned(problem, network.padded(chosen))
