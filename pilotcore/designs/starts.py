"""Pilots of unit power that several designs start from: [cell, symbol, user]."""

import numpy as np

from pilotcore.arrays import Complex, complex_normal


def semi_unitary(shape: tuple[int, int, int], rng: np.random.Generator, real: bool) -> Complex:
    """For each cell an independent, uniformly drawn matrix with orthonormal rows or columns."""
    gaussian = rng.normal(size=shape) if real else complex_normal(rng, *shape)
    left, _, right = np.linalg.svd(gaussian, full_matrices=False)
    return np.ascontiguousarray(left @ right, dtype=np.complex128)
