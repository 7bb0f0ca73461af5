"""Groups of BSs that can be scored in one call, without padding."""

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
        """Pick the served users from [station, row, user], as [station, row, served user]."""
        return np.take_along_axis(values, self.served[:, None, :], axis=2)

    @property
    def served_snr(self) -> Real:
        """β of the served users: [station, served user]."""
        return np.take_along_axis(self.snr, self.served, axis=1)


def pick(users: Indices, values: Complex) -> Complex:
    """Pick `users` [station, chosen user] from `values` [station, user, ...]."""
    return values[np.arange(len(users))[:, None], users]


def group_stations(
    networks: Sequence[Network], pilots: Complex, serves: Mask, at_once: int
) -> Iterator[Stations]:
    """Yield the BSs that serve anyone, up to `at_once` in a group. `serves` is [drop, bs, user]."""
    at_once = max(at_once, 1)
    snr, counts = np.array([network.link_snr for network in networks]), serves.sum(axis=2)
    for count in sorted(set(counts.ravel().tolist()) - {0}):
        drops, stations = np.nonzero(counts == count)
        for first in range(0, len(drops), at_once):
            drop, bs = drops[first : first + at_once], stations[first : first + at_once]
            served = np.nonzero(serves[drop, bs])[1].reshape(-1, count)
            yield Stations(drop, bs, served, snr[drop, bs], pilots[drop])
