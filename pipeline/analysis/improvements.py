"""Improvements over a baseline with their 95% intervals, on shared drops or on different ones.

The summary's columns for them keep their released names, such as `se_gain` and `se_gain_ci`.
"""

import math
from functools import reduce

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pipeline.analysis.intervals import mean_interval, ratio_interval
from pipeline.analysis.percentiles import Percentile
from pipeline.analysis.resampling import half_width, skewed_mean_interval

SIGNS = {"nmse": -1, "se": 1, "se_weakest": 1}  # 1 where higher is better
NO_IMPROVEMENTS = {
    f"{score}_gain{ending}": math.nan for score in (*SIGNS, "se_p5") for ending in ("", "_ci")
}
# The other improvements are differences, because their baseline can be zero.
_RELATIVE = ("nmse", "se")


def score_interval(score: str, values: Real) -> tuple[float, float]:
    """Return the mean of a score over drops, or of its differences, and half its interval."""
    # The weakest user has next to nothing in most drops, and far more in a few.
    return skewed_mean_interval(values) if score == "se_weakest" else mean_interval(values)


def on_shared_drops(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Narrow several tables of scores to the drops that all of them have, in the same order."""
    if all(frame.index.equals(frames[0].index) for frame in frames):
        return frames
    shared = reduce(pd.Index.intersection, (frame.index for frame in frames))
    return [frame.reindex(shared) for frame in frames]


def paired_improvements(scores: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    """Return the improvements in the mean scores, paired on the drops that both tables have."""
    scores, baseline = on_shared_drops([scores, baseline])
    columns: dict[str, float] = {}
    for score, sign in SIGNS.items():
        ours, theirs = scores[score].to_numpy(), baseline[score].to_numpy()
        if score in _RELATIVE:
            ratio, width = ratio_interval(ours, theirs)
            improvement = ratio - 1
        else:
            improvement, width = score_interval(score, ours - theirs)
        columns |= {f"{score}_gain": sign * improvement, f"{score}_gain_ci": width}
    return columns


def unpaired_improvements(scores: pd.DataFrame, baseline: pd.DataFrame) -> dict[str, float]:
    """Return the improvements in the mean scores, with each side taken over all its drops.

    Different networks of one seed are drawn from the same random numbers, so their scores may be
    correlated. The intervals allow for that.
    """
    shared = on_shared_drops([scores, baseline])
    overlap = len(shared[0]) / math.sqrt(len(scores) * len(baseline))
    columns: dict[str, float] = {}
    for score, sign in SIGNS.items():
        ours, our_width = score_interval(score, scores[score].to_numpy())
        theirs, their_width = score_interval(score, baseline[score].to_numpy())
        correlation = overlap * _correlation(*(frame[score].to_numpy() for frame in shared))
        improvement = width = math.nan
        if score not in _RELATIVE:
            improvement = ours - theirs
            width = _width_of_difference(our_width, their_width, correlation)
        elif theirs > 0:
            improvement = ours / theirs - 1
            scaled_width = their_width * ours / theirs
            width = _width_of_difference(our_width, scaled_width, correlation) / theirs
        columns |= {f"{score}_gain": sign * improvement, f"{score}_gain_ci": width}
    return columns


def percentile_improvement(
    whole: list[Percentile], shared: list[Percentile], paired: bool
) -> dict[str, float]:
    """Return the improvement in the 95%-likely SE, with its interval.

    Each list holds the row's percentile and then the baseline's. In `whole` each is taken over all
    its drops, and in `shared` over the drops with the same seed and number on both sides.
    """
    ours, theirs = shared if paired else whole
    if [ours, theirs] == shared:
        width = half_width(ours.errors - theirs.errors)
    else:
        overlap = shared[0].drops / math.sqrt(ours.drops * theirs.drops)
        correlation = overlap * _correlation(shared[0].errors, shared[1].errors)
        width = _width_of_difference(
            half_width(ours.errors), half_width(theirs.errors), correlation
        )
    return {"se_p5_gain": ours.value - theirs.value, "se_p5_gain_ci": width}


def _width_of_difference(first: float, second: float, correlation: float) -> float:
    """Return the half-width for the difference of two estimates that have these half-widths."""
    return float(np.sqrt(np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0)))


def _correlation(first: Real, second: Real) -> float:
    """Return the correlation, or zero where the values cannot show one."""
    if len(first) < 3 or not first.std() * second.std() > 0:
        return 0.0
    return float(np.corrcoef(first, second)[0, 1])
