"""Resampling whole drops, since the users of one drop are not independent.

The seed is fixed, so equally many drops are always resampled alike. That pairs two designs, and
gives the same intervals every time.
"""

import math
from functools import lru_cache

import numpy as np

from pilotcore.arrays import Real
from pipeline.analysis.intervals import mean_interval

RESAMPLES = 1000
# More drops than this are dealt into so many groups, which are as independent as the drops are.
MOST_GROUPS = 500
_SEED = 5
_FEWEST_DROPS = 10  # with fewer, resamples have too few different drops to show their spread
# Times Student's interval. Without a cap, resamples that miss a lone outlier would give any width.
_MOST_WIDENING = 4


@lru_cache(maxsize=4)
def weights(groups: int) -> Real:
    """Return how often each group is drawn: [resample, group], after a first row of ones."""
    draws = np.random.default_rng(_SEED).integers(groups, size=(RESAMPLES, groups))
    return np.array([np.ones(groups), *(np.bincount(row, minlength=groups) for row in draws)])


def half_width(errors: Real) -> float:
    """Return half the width of the 95% interval that resamples with these errors give."""
    return float(np.sort(np.abs(errors))[round(0.95 * len(errors))])


def skewed_mean_interval(values: Real) -> tuple[float, float]:
    """Return the mean and half its 95% interval, for values that may have a long tail.

    Student's interval is then too narrow. This one takes the distribution of the t statistic from
    resamples (the symmetric bootstrap-t), and is never the narrower of the two.
    """
    mean, student = mean_interval(values)
    if len(values) < _FEWEST_DROPS or not student > 0:
        return mean, student
    spread, groups = values.std(ddof=1), min(len(values), MOST_GROUPS)
    scaled, group = (values - mean) / spread, np.arange(len(values)) % groups
    by_group = np.array([np.bincount(group, scaled**power) for power in range(3)])
    count, total, squares = by_group @ weights(groups)[1:].T
    variance = np.maximum(squares - total**2 / count, 1e-12) / (count - 1)
    resampled = half_width(total / np.sqrt(count * variance)) * spread / math.sqrt(len(values))
    return mean, float(np.clip(resampled, student, _MOST_WIDENING * student))
