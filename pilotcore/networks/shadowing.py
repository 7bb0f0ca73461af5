"""Log-normal shadowing, independent or correlated between users."""

from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Indices, Mask, Real

_MOST_REDRAWS = 100_000
_CONDITIONAL_DRAWS = 200


class Shadowing(NamedTuple):
    """Draws gains in dB, [bs, user], around their medians.

    Where `homes` [user] is given, a user is redrawn until that BS is its strongest.
    """

    median_db: Real
    deviation_db: Real
    rng: np.random.Generator

    def independent(self, homes: Indices | None) -> Real:
        """Return the gains, with independent shadowing on every link.

        A home is the nearest BS, so at least about 1 in C redraws succeeds.
        """
        gains = np.empty_like(self.median_db)
        waiting = np.arange(gains.shape[1])
        for _ in range(_MOST_REDRAWS):
            normal = self.rng.standard_normal((len(gains), len(waiting)))
            drawn = self.median_db[:, waiting] + self.deviation_db[:, waiting] * normal
            gains[:, waiting] = drawn
            if homes is None:
                return gains
            waiting = waiting[~_is_strongest(drawn, homes[waiting])]
            if not len(waiting):
                return gains
        raise ValueError("a user's own BS is hardly ever its strongest: set association=geometric")

    def correlated(self, correlation: Real, homes: Indices | None) -> Real:
        """Return the gains, with each BS's shadowing correlated between users by [user, user]."""
        # Wrapped distances can leave the matrix a little short of definite.
        values, vectors = np.linalg.eigh(correlation)
        factor = np.linalg.cholesky(vectors * np.maximum(values, 1e-9) @ vectors.T)
        factor /= np.linalg.norm(factor, axis=1, keepdims=True)
        normal = self.rng.standard_normal(self.median_db.shape)
        if homes is None:
            return self.median_db + self.deviation_db * (normal @ factor.T)
        gains = np.empty_like(self.median_db)
        for user, home in enumerate(homes):  # each user is drawn given the users before it
            median_db, deviation_db = self.median_db[:, [user]], self.deviation_db[:, [user]]
            tries = self.rng.standard_normal((len(gains), _CONDITIONAL_DRAWS))
            known = normal[:, :user] @ factor[user, :user]
            drawn = median_db + deviation_db * (known[:, None] + factor[user, user] * tries)
            fits = _is_strongest(drawn, np.full(_CONDITIONAL_DRAWS, home))
            if fits.any():
                gains[:, user], normal[:, user] = drawn[:, fits.argmax()], tries[:, fits.argmax()]
            else:  # a neighbour just across the cell's border may leave it no chance
                alone = Shadowing(median_db, deviation_db, self.rng)
                gains[:, [user]], normal[:, user] = alone.independent(homes[[user]]), 0
        return gains


def _is_strongest(gains: Real, homes: Indices) -> Mask:
    """Tell for each column of `gains` [bs, user] whether its home is its strongest BS."""
    return np.asarray(gains[homes, np.arange(len(homes))] >= gains.max(axis=0))
