"""Who serves whom, arranged so that many BSs are scored in one call and none does idle work."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real
from pilotcore.networks.network import Network


class Stations(NamedTuple):
    """BSs that serve equally many users. They may come from several drops of one size."""

    drop: Indices  # [station]
    bs: Indices  # [station]
    served: Indices  # [station, served user]
    snr: Real  # β: [station, user]
    pilots: Complex  # [station, symbol, user]

    def of_served(self, values: Complex) -> Complex:
        """From [station, row, user] to [station, row, served user]."""
        return np.take_along_axis(values, self.served[:, None, :], axis=2)

    @property
    def served_snr(self) -> Real:
        return np.take_along_axis(self.snr, self.served, axis=1)


def serving_mask(network: Network, serving: int) -> Mask:
    """[bs, real user]: each user's own BS, and then the strongest others."""
    own = np.arange(network.cells)[:, None] == network.cell_of
    if serving == 1:
        return np.asarray(own)
    order = np.where(own, -np.inf, -network.link_gain).argsort(axis=0, kind="stable")
    np.put_along_axis(own, order[:serving], True, axis=0)
    return np.asarray(own)


def group_stations(
    networks: Sequence[Network], pilots: Complex, serves: Mask, at_once: int
) -> Iterator[Stations]:
    """`pilots` is [drop, symbol, user], and `serves` is [drop, bs, user]."""
    snr, counts = np.array([each.link_snr for each in networks]), serves.sum(axis=2)
    for count in sorted(set(counts.ravel().tolist()) - {0}):
        drops, stations = np.nonzero(counts == count)
        for first in range(0, len(drops), at_once):
            drop, bs = drops[first : first + at_once], stations[first : first + at_once]
            served = np.nonzero(serves[drop, bs])[1].reshape(-1, count)
            yield Stations(drop, bs, served, snr[drop, bs], pilots[drop])
