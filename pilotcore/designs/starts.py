"""Pilots of unit power that several designs start from: [cell, symbol, user]."""

import numpy as np

from pilotcore.arrays import Complex, complex_normal
from pilotcore.designs.interface import Instance


def semi_unitary(shape: tuple[int, int, int], rng: np.random.Generator, real: bool) -> Complex:
    """Draw for each cell an independent, uniform matrix with orthonormal rows or columns."""
    gaussian = rng.normal(size=shape) if real else complex_normal(rng, *shape)
    left, _, right = np.linalg.svd(gaussian, full_matrices=False)
    return np.ascontiguousarray(left @ right, dtype=np.complex128)


def cell_starts(problem: Instance, rng: np.random.Generator, real: bool = False) -> Complex:
    """Draw `semi_unitary` pilots for each cell's real users, with zeros in the empty places."""
    starts = np.zeros(problem.shape, complex)
    for load, cells in problem.network.by_load:
        starts[cells, :, :load] = semi_unitary((len(cells), problem.pilot_length, load), rng, real)
    return starts
