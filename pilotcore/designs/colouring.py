"""Graph colouring, after Liu et al.: users that need the same BS get different pilots."""

import numpy as np

from pilotcore.arrays import Indices, Mask, ratio
from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance

REVISION = 1
Settings = DesignOptions

_BISECTIONS = 20


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Colour the densest graph of conflicts that τ pilots allow.

    A user needs the fewest strongest BSs that hold a share θ of its gains. Bisection finds θ.
    """
    snr, length = problem.network.link_snr, problem.pilot_length
    order = (-snr).argsort(axis=0, kind="stable")
    ranked = ratio(np.take_along_axis(snr, order, axis=0), snr.sum(axis=0))
    stronger = np.empty_like(snr)  # the share of a user's gains that its stronger BSs hold
    np.put_along_axis(stronger, order, ranked.cumsum(axis=0) - ranked, axis=0)

    def colours_for(share: float) -> Indices:
        needs = ((stronger < share) & (snr > 0)).astype(float)
        return colour(needs.T @ needs > 0, round(snr.shape[1] / length) + 1)

    low, high = np.finfo(float).tiny, 1.0
    best = colours_for(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        colours = colours_for(middle)
        if colours.max() < length:
            low, best = middle, colours
        else:
            high = middle
    # If τ colours are too few even when each user needs only one BS, the users that are left over
    # take the pilot that their own BS hears least.
    for user in np.flatnonzero(best >= length):
        heard = np.bincount(best, snr[problem.network.cell_of[user]], length)
        best[user] = heard[:length].argmin()
    return assigned(problem, problem.network.padded(best))


def colour(conflicts: Mask, most: int) -> Indices:
    """Fill one colour after another with up to `most` users, those with most conflicts first."""
    colours = np.full(len(conflicts), -1)
    while (colours < 0).any():
        free = colours < 0
        degrees, current = conflicts[:, free].sum(axis=1), colours.max() + 1
        for _ in range(most):
            if free.any():
                user = np.where(free, degrees, -1).argmax()
                colours[user], free[user] = current, False
                free &= ~conflicts[user]
    return colours
