"""What papers call random assignment: each user draws one of the τ orthogonal pilots."""

import numpy as np

from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    chosen = rng.integers(problem.pilot_length, size=len(problem.network.cell_of))
    return assigned(problem, problem.network.padded(chosen))
