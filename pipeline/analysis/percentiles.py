"""The 95%-likely SE, which is the users' 5th percentile, and how it varies over resampled drops."""

import math
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from pilotcore.arrays import Indices, Real
from pipeline.analysis import resampling
from pipeline.analysis.intervals import Histogram

SHARE = 0.05
_BAND = 5  # resamples stay within so many standard errors of the share
_GRID = 96  # the CDF is interpolated linearly between so many values in that band


class Percentile:
    """The exact 5th percentile of the users' SE, found in two passes and in bounded memory.

    Pass every user to `count`, and then every user to `collect`, in any order and in any pieces.
    `place` holds each user's drop, numbered from 0 among these drops.
    """

    def __init__(self, drops: int) -> None:
        self.drops, self.groups = drops, min(drops, resampling.MOST_GROUPS)
        self._histogram = Histogram()
        self._users, self._below = np.zeros((2, self.groups))
        self._inside: list[tuple[Real, Indices]] = []

    def count(self, se: Real, place: Indices) -> None:
        """Take these users into the first pass, which finds the band around the percentile."""
        self._histogram.add(se)
        self._users += np.bincount(place % self.groups, minlength=self.groups)

    @cached_property
    def _band(self) -> tuple[int, int]:
        """The first and last bin that a resample can reach, even if a drop's users are alike."""
        margin = _BAND * math.sqrt(SHARE * (1 - SHARE) / self.drops)
        low, high = np.clip([SHARE - margin, SHARE + margin], 0, 1)
        return self._histogram.locate(low)[0], self._histogram.locate(high)[0]

    def collect(self, se: Real, place: Indices) -> None:
        """Take these users into the second pass, which keeps the values within the band."""
        bins, (low, high) = Histogram.bins(se), self._band
        below = bins < max(low, Histogram.ZERO_BIN + 1)
        inside = ~below & (bins <= high)
        self._below += np.bincount(place[below] % self.groups, minlength=self.groups)
        self._inside.append((se[inside], place[inside] % self.groups))

    @cached_property
    def _sorted(self) -> tuple[Real, Indices]:
        """The values in the band, and each one's group."""
        values, groups = map(np.concatenate, zip(*self._inside, strict=True))
        self._inside.clear()
        order = np.argsort(values)
        return values[order], groups[order]

    @cached_property
    def value(self) -> float:
        """The least SE with 5% of the users at or below it."""
        if not self.drops:
            return math.nan
        rank = max(math.ceil(SHARE * self._users.sum() - 1e-9), 1) - 1 - int(self._below.sum())
        return float(self._sorted[0][rank]) if rank >= 0 else 0.0

    @cached_property
    def errors(self) -> Real:
        """Each resample's percentile minus `value`. Equally many drops get the same resamples."""
        if self.drops < 2:
            return np.full(resampling.RESAMPLES, math.nan)
        values, groups = self._sorted
        if not len(values):
            return np.zeros(resampling.RESAMPLES)
        ranks = np.linspace(0, len(values) - 1, _GRID).round().astype(int)
        least = 0.0 if self._band[0] == Histogram.ZERO_BIN else values[0]
        grid = np.concatenate([[least], np.unique(values[ranks])])
        counts = np.zeros((self.groups, len(grid)))
        counts[:, 0] = self._below
        np.add.at(counts, (groups, grid[1:].searchsorted(values) + 1), 1)
        # Whole numbers add up exactly, so the result does not depend on the order of the sums.
        weights = resampling.weights(self.groups)
        reached, wanted = weights @ counts.cumsum(axis=1), SHARE * (weights @ self._users)
        upper = np.clip((reached < wanted[:, None]).sum(axis=1), 1, len(grid) - 1)
        start, end = (reached[np.arange(len(weights)), step] for step in (upper - 1, upper))
        along = np.clip((wanted - start) / np.maximum(end - start, 1), 0, 1)
        found = grid[upper - 1] + along * (grid[upper] - grid[upper - 1])
        # As Student's t does for a mean, allow for a spread that is taken from few groups.
        widening = stdtrit(self.groups - 1, 0.975) / ndtri(0.975) / math.sqrt(1 - 1 / self.groups)
        return np.asarray(widening * (found[1:] - found[0]))
