"""Square and hexagonal cells, wrapped around so that no cell is at an edge.

Points are complex numbers x + iy, in units of the distance between neighbouring BSs.
"""

import cmath
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pilotcore.arrays import Complex, squared_magnitude

# BSs stand at m + n·w for integers m and n. Each shape has its own w.
SHAPES = {"square": 1j, "hex": cmath.exp(1j * math.pi / 3)}

Basis = tuple[complex, complex]


@dataclass(frozen=True, eq=False)
class Torus:
    """The cell lattice, wrapped: points that differ by a combination of `periods` are one point."""

    lattice: Basis
    periods: Basis
    sites: Complex  # of the BSs

    def draw_offsets(self, count: int, keep_out: float, rng: np.random.Generator) -> Complex:
        """Draw `count` points, uniform over the cell at the origin, beyond `keep_out` from it."""
        kept = np.empty(0, np.complex128)
        while len(kept) < count:
            # A lattice's parallelogram folds onto its cell one to one, whatever the shape.
            first, second = rng.random((2, count + 8))
            points = fold(first * self.lattice[0] + second * self.lattice[1], self.lattice)
            kept = np.concatenate([kept, points[np.abs(points) >= keep_out]])
        return kept[:count]


@lru_cache(maxsize=64)
def wrap(shape: str, cells: int) -> Torus:
    """Return the lattice of `shape`, wrapped on its most compact sublattice of index `cells`.

    Every such sublattice has one basis (columns, shift + rows·w) with columns·rows = cells and
    0 ≤ shift < columns, its Hermite normal form. So all of them can be tried.
    """
    slant = SHAPES[shape]
    candidates = [
        (columns, _reduce(columns, shift + cells // columns * slant))
        for columns in range(1, cells + 1)
        if cells % columns == 0
        for shift in range(columns)
    ]
    columns, periods = min(candidates, key=lambda candidate: _sprawl(candidate[1], slant))
    row, column = np.divmod(np.arange(cells), columns)
    return Torus((1, slant), periods, _gathered(column + row * slant, periods, slant))


def displacements(sites: Complex, points: Complex, periods: Basis) -> Complex:
    """Return the vector from every BS to the nearest wrapped copy of each point: [bs, ...]."""
    return -fold(np.subtract.outer(sites, points), periods)


def fold(points: Complex, basis: Basis) -> Complex:
    """Return each point minus its nearest lattice point.

    `basis` must be reduced, with an acute angle.
    """
    first, second = basis
    area = (first.conjugate() * second).imag
    along_first = np.floor((points.conj() * second).imag / area)
    along_second = np.floor((first.conjugate() * points).imag / area)
    inside = points - along_first * first - along_second * second
    # In a reduced basis the nearest lattice point is a corner of the point's own parallelogram.
    offsets = inside.ravel() - np.array([[0], [first], [second], [first + second]])
    nearest = offsets[squared_magnitude(offsets).argmin(axis=0), np.arange(inside.size)]
    return np.asarray(nearest.reshape(inside.shape))


def _gathered(sites: Complex, periods: Basis, slant: complex) -> Complex:
    """Pick one copy of each site, around a BS or a cell's corner, so that their map is compact."""
    nudge = 1e-3 + 2e-3j  # breaks ties
    middles = (nudge, nudge + (1 + slant) / 2, nudge + (1 + slant) / 3)
    layouts = (middle + fold(sites - middle, periods) for middle in middles)
    return min(layouts, key=lambda layout: round(float(layout.var()), 6))


def _reduce(first: complex, second: complex) -> Basis:
    """Return the two shortest vectors that span the same lattice (Lagrange's reduction)."""
    while True:
        second -= round((second / first).real) * first
        if abs(second) >= abs(first) - 1e-9:
            return complex(first), second if (second / first).real >= 0 else -second
        first, second = second, first


def _sprawl(periods: Basis, slant: complex) -> float:
    """Return the sum of the squared distances to the neighbouring copies of the network.

    A square has neighbours in two directions and a hexagon in three. For a given area the sum is
    least when the copies are arranged as the cells are: 2 × 2 squares, or the 7-hexagon cluster.
    """
    first, second = periods
    third = abs(first - second) if math.isclose(abs(1 - slant), 1) else 0
    return round(abs(first) ** 2 + abs(second) ** 2 + third**2, 6)
