"""Half the width of 95% intervals. All are over whole drops, whose users are not independent.

The bootstrap's seed is fixed, so equally many drops are always resampled alike. That pairs two
designs, and gives the same intervals every time.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import ndtri, stdtrit

from pilotcore.arrays import Indices, Real

_ZERO, DROPPED_BITS = 1e-12, 45  # of the bins, in which all below this counts as zero
_RESAMPLES, _SEED = 1000, 5
# More drops than this are dealt into so many groups, which are as independent as the drops are.
_MOST_GROUPS = 500
_FEWEST_DROPS = 10  # with fewer, resamples have too few different drops to show their spread
# Times Student's interval. Without a cap, resamples that miss a lone outlier would give any width.
_MOST_WIDENING = 4
_BAND = 5  # a percentile's resamples stay within so many standard errors of its share
_GRID = 96  # the CDF is interpolated linearly between so many values in that band


def bins(values: Real) -> Indices:
    """Return each value's bin. Bins are under 1% wide, and need no range to be chosen beforehand.

    Positive doubles are ordered as their bit patterns are, so a number's bin is its leading bits.
    """
    return np.asarray(np.maximum(values, _ZERO).view(np.int64) >> DROPPED_BITS)


def student(values: Real) -> float:
    """Return the half-width for a mean by Student's t, or NaN with too few values."""
    if len(values) < 2:
        return math.nan
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))


def long_tailed(values: Real) -> float:
    """Return the half-width for a mean of values that may have a long tail.

    Student's interval is then too narrow. This one takes the distribution of the t statistic from
    resamples (the symmetric bootstrap-t), and is never the narrower of the two.
    """
    least = student(values)
    if len(values) < _FEWEST_DROPS or not least > 0:
        return least
    spread, groups = values.std(ddof=1), min(len(values), _MOST_GROUPS)
    scaled, group = (values - values.mean()) / spread, np.arange(len(values)) % groups
    by_group = np.array([np.bincount(group, scaled**power) for power in range(3)])
    count, total, squares = by_group @ _weights(groups)[1:].T
    variance = np.maximum(squares - total**2 / count, 1e-12) / (count - 1)
    width = resampled(total / np.sqrt(count * variance)) * spread / math.sqrt(len(values))
    return float(np.clip(width, least, _MOST_WIDENING * least))


def resampled(errors: Real) -> float:
    """Return the half-width that resamples with these errors give."""
    return float(np.sort(np.abs(errors))[round(0.95 * len(errors))]) if len(errors) else math.nan


def percentile(
    pieces: list[tuple[Real, Indices, Indices]], drops: int, share: float
) -> tuple[float, Real]:
    """Return the least value with this `share` of the users at or below it, and resamples' errors.

    A piece has the values of some drops' users, each drop's place among the `drops`, and each
    drop's number of users.
    """
    ordered = np.concatenate([values for values, _, _ in pieces])
    ordered.sort()
    # The band holds every resample's percentile, even if all users of a drop are alike.
    margin, groups = _BAND * math.sqrt(share * (1 - share) / drops), min(drops, _MOST_GROUPS)
    shares = np.clip([share - margin, share, share + margin], 0, 1)
    ranks = np.maximum(np.ceil(shares * len(ordered) - 1e-9).astype(int) - 1, 0)
    # It takes whole bins, which keeps the nearly equal SEs of max-min power control together.
    (low, middle, high), zero = bins(ordered[ranks]), bins(np.zeros(1))[0]
    edges = np.array([max(low, zero + 1), high + 1]) << DROPPED_BITS
    band = ordered[slice(*ordered.searchsorted(edges.view(np.float64)))]
    value = float(ordered[ranks[1]]) if middle > zero else 0.0
    if drops < 2 or not len(band):
        return value, np.zeros(_RESAMPLES if drops > 1 else 0)
    grid = np.unique(band[np.linspace(0, len(band) - 1, _GRID).round().astype(int)])
    grid = np.r_[np.nextafter(band[0], 0) if low > zero else _ZERO, grid]
    counts, users = np.zeros((groups, len(grid))), np.zeros(groups)
    for values, places, sizes in pieces:
        counted, group = values <= grid[-1], (places % groups).repeat(sizes)
        np.add.at(counts, (group[counted], grid.searchsorted(values[counted])), 1)
        np.add.at(users, places % groups, sizes)
    # Whole numbers add up exactly, so the result does not depend on the order of the sums.
    weights = _weights(groups)
    reached, wanted = weights @ counts.cumsum(axis=1), share * (weights @ users)
    upper = np.clip((reached < wanted[:, None]).sum(axis=1), 1, len(grid) - 1)
    start, end = (reached[np.arange(len(weights)), step] for step in (upper - 1, upper))
    along = np.clip((wanted - start) / np.maximum(end - start, 1), 0, 1)
    found = grid[upper - 1] + along * (grid[upper] - grid[upper - 1])
    # As Student's t does for a mean, allow for a spread that is taken from few groups.
    widening = stdtrit(groups - 1, 0.975) / ndtri(0.975) / math.sqrt(1 - 1 / groups)
    return value, widening * (found[1:] - found[0])


@lru_cache(maxsize=4)
def _weights(groups: int) -> Real:
    """Return how often each group is drawn: [resample, group], after a first row of ones."""
    draws = np.random.default_rng(_SEED).integers(groups, size=(_RESAMPLES, groups))
    return np.array([np.ones(groups), *(np.bincount(row, minlength=groups) for row in draws)])
