"""Who serves whom. A user's own BS always serves it."""

import numpy as np

from pilotcore.arrays import Complex, Mask, ratio, squared_magnitude
from pilotcore.links.link import Link
from pilotcore.networks.network import Network

_HALF = 0.5 + 1e-9  # so that rounding does not decide on a pilot that lies exactly between two


def clusters_of(network: Network, link: Link, pilots: Complex) -> Mask:
    """Return who serves whom [bs, user], for a resolved `Link` and pilots [symbol, user]."""
    serves = strongest(network, link.serving)
    return serves | per_pilot(network, pilots) if link.clusters == "per_pilot" else serves


def strongest(network: Network, serving: int) -> Mask:
    """Mark each user's own BS, and then the strongest others: [bs, user]."""
    serves = np.arange(network.cells)[:, None] == network.cell_of
    if serving in (1, network.cells):
        return np.asarray(serves | (serving > 1))
    order = np.where(serves, -np.inf, -network.link_gain).argsort(axis=0, kind="stable")
    np.put_along_axis(serves, order[:serving], True, axis=0)
    return np.asarray(serves)


def per_pilot(network: Network, pilots: Complex) -> Mask:
    """Mark each BS's strongest user on every pilot: [bs, user].

    A BS goes through the users that it hears, the strongest first. It takes one if more than half
    of that user's pilot energy lies outside the span of the pilots that it took before.
    """
    directions = (pilots * ratio(np.ones(1), np.linalg.norm(pilots, axis=0))).T
    stations, length = np.arange(network.cells), len(pilots)
    outside = np.tile(np.eye(length, dtype=complex), (network.cells, 1, 1))  # projections
    serves = np.zeros(network.link_gain.shape, bool)
    for users in (-network.link_gain).argsort(axis=1, kind="stable").T:
        rest = (outside @ directions[users][..., None])[..., 0]
        share = squared_magnitude(rest).sum(axis=1)
        takes = (share > _HALF) & (network.link_gain[stations, users] > 0)
        serves[stations, users] = takes
        new = rest[takes] / np.sqrt(share[takes])[:, None]
        outside[takes] -= new[:, :, None] * new[:, None].conj()
    return serves
