"""Means with their intervals, and distributions gathered in bounded memory."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from pilotcore.arrays import Real


def mean_interval(values: Real) -> tuple[float, float]:
    """Return the mean and half its 95% interval (Student's t), or NaN with too few values."""
    count = len(values)
    if count < 2:
        return (float(values[0]) if count else math.nan), math.nan
    half_width = stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count)
    return float(values.mean()), float(half_width)


def ratio_interval(values: Real, baseline: Real) -> tuple[float, float]:
    """Return the ratio of two paired means, and half its 95% interval (delta method)."""
    if not len(values) or not baseline.mean() > 0:
        return math.nan, math.nan
    ratio = values.mean() / baseline.mean()
    return float(ratio), mean_interval((values - ratio * baseline) / baseline.mean())[1]


class Histogram:
    """Counts of non-negative numbers in bins under 1% wide, with no range to choose beforehand.

    Non-negative doubles are ordered as their bit patterns are, so a number's bin is its leading
    bits.
    """

    _DROPPED_BITS = 45
    _FLOOR = 1e-12  # all below counts as zero
    ZERO_BIN = int(np.float64(_FLOOR).view(np.int64)) >> _DROPPED_BITS

    def __init__(self) -> None:
        self._counts: Counter[int] = Counter()

    @classmethod
    def bins(cls, values: Real) -> NDArray[np.int64]:
        """Return the number of each value's bin."""
        return np.maximum(values, cls._FLOOR).view(np.int64) >> cls._DROPPED_BITS

    def add(self, values: Real) -> None:
        bins, counts = np.unique(self.bins(values), return_counts=True)
        self._counts.update(dict(zip(bins.tolist(), counts.tolist(), strict=True)))

    def cdf(self) -> tuple[Real, Real]:
        """Return the middle of each occupied bin, and the share of values up to its end."""
        bins = np.array(sorted(self._counts), dtype=np.int64)
        running = np.cumsum([self._counts[number] for number in bins.tolist()])
        middles = (2 * bins + 1) << (self._DROPPED_BITS - 1)
        return middles.view(np.float64), running / max(self._counts.total(), 1)

    def locate(self, share: float) -> tuple[int, int]:
        """Return the bin of the quantile `share`, and the quantile's rank within that bin."""
        rank = max(math.ceil(share * self._counts.total() - 1e-9) - 1, 0)
        for number in sorted(self._counts):
            if rank < self._counts[number]:
                return number, rank
            rank -= self._counts[number]
        raise ValueError("the histogram is empty")
