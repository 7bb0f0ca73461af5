"""The control: every user draws its own pilot, uniformly from the sphere of full power."""

import numpy as np

from pilotcore.arrays import complex_normal
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    gaussian = complex_normal(rng, *problem.shape)
    lengths = np.linalg.norm(gaussian, axis=1, keepdims=True)
    return Design(np.sqrt(problem.power_limit) * gaussian / lengths)
