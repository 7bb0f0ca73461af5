"""The textbook's baseline: ⌊τ/N⌋ groups of cells with disjoint pilots, and neighbours kept apart.

With unequal loads N is the fullest cell's. For τ < N there is one group, and user n has n mod τ.
"""

from functools import lru_cache

import numpy as np

from pilotcore.arrays import Indices, Real
from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance
from pilotcore.networks import geometry
from pilotcore.networks.network import Network

REVISION = 1
Settings = DesignOptions

_ATTEMPTS = 20
# Steep enough that one pair of neighbours outweighs all the pairs one step further apart.
_EXPONENT = 16


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Split the cells into groups, and give each group N pilots of its own."""
    network, (cells, length, users) = problem.network, problem.shape
    busy, group = np.flatnonzero(network.loads), np.zeros(cells, np.intp)
    groups = min(length // users, len(busy))
    if groups > 1:
        nearness = _nearness(network)[np.ix_(busy, busy)]
        group[busy] = _split(nearness.tobytes(), len(busy), groups)
    return assigned(problem, (group[:, None] * users + np.arange(users)) % length)


def _nearness(network: Network) -> Real:
    """Return how near each two cells are: [cell, cell].

    It goes by the distance between the BSs if that is known, or else by what they hear.
    """
    sites = network.bs_km
    if sites is None or network.periods_km is None:
        heard = np.zeros((network.cells, network.cells))
        np.add.at(heard, network.cell_of, network.other_link_snr.T)
        return np.asarray(heard + heard.T)
    distances = np.abs(geometry.displacements(sites, sites, network.periods_km))
    np.fill_diagonal(distances, np.inf)
    distances = np.maximum(distances, 1e-9)
    return np.asarray((distances.min() / distances) ** _EXPONENT)


@lru_cache(maxsize=8)  # all drops on one lattice have equal nearness
def _split(nearness_bytes: bytes, cells: int, groups: int) -> Indices:
    """Return each cell's group, from the best of several colourings.

    The nearness comes as bytes, since the cache cannot hash an array.
    """
    nearness = np.frombuffer(nearness_bytes).reshape(cells, cells)
    rng = np.random.default_rng(0)
    splits = [_colour(nearness, groups, rng) for _ in range(_ATTEMPTS)]
    return min(splits, key=lambda group: nearness[group[:, None] == group].sum())


def _colour(nearness: Real, groups: int, rng: np.random.Generator) -> Indices:
    """Give each cell a group greedily, and then move single cells while that helps."""
    cells = len(nearness)
    # `clash[cell, group]` is the cell's summed nearness to the cells of that group.
    group, clash = np.full(cells, -1), np.zeros((cells, groups))
    for _ in range(cells):
        # The cell that has the most to lose goes first. Chance breaks the ties.
        felt = clash * rng.uniform(1, 1.001, clash.shape)
        least, second = np.partition(felt, 1, axis=1)[:, :2].T
        urgency = second - least + 1e-3 * felt.sum(axis=1)
        waiting = rng.permutation(np.flatnonzero(group < 0))
        cell = waiting[urgency[waiting].argmax()]
        group[cell] = felt[cell].argmin()
        clash[:, group[cell]] += nearness[cell]
    while True:
        savings = clash[np.arange(cells), group] - clash.min(axis=1)
        if not savings.max() > 1e-9 * clash.max():
            return group
        cell = savings.argmax()
        clash[:, group[cell]] -= nearness[cell]
        group[cell] = clash[cell].argmin()
        clash[:, group[cell]] += nearness[cell]
