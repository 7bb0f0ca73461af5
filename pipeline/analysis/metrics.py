"""The scores: how a drop gives each, and how two rows compare on it.

To add a score, add an entry to `METRICS`. Every table, figure and verdict then takes its name.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pilotcore.arrays import Indices, Real, ratio
from pipeline.analysis import intervals
from pipeline.analysis.results import as_list
from pipeline.errors import InputError

_SE_UNIT = "bit/s/Hz"


class Values(NamedTuple):
    """One stored column of some whole drops of one config."""

    all: Real
    starts: Indices  # of each drop
    settings: Mapping[str, Any]

    @property
    def counts(self) -> Indices:
        return np.diff(self.starts, append=len(self.all))

    def sums(self, of: Callable[[Real], Any] = np.asarray) -> Real:
        """Return each drop's sum of the values, or `of` them."""
        return np.add.reduceat(of(self.all), self.starts, dtype=float)

    def means(self) -> Real:
        return self.sums() / self.counts


class Estimate(NamedTuple):
    """A metric's value on some drops, and the terms whose spread gives its interval."""

    value: float
    terms: Real  # each drop's value, or for a percentile each resample's error


@dataclass(frozen=True)
class Metric:
    """A score: its words, its direction, and how stored rows give it."""

    name: str
    label: str
    source: tuple[str, str] = ("users", "se")  # the table and the column that it reads
    of_drops: Callable[[Values], Any] = Values.means
    unit: str = ""
    lower_is_better: bool = False
    is_relative: bool = False  # its improvement is a fraction. Otherwise its baseline may be zero
    decimals: int | None = None  # or as many as its size needs
    half_width: Callable[[Real], float] = intervals.student  # from an estimate's terms
    share: float | None = None  # makes it this percentile of all users, in place of a mean

    @property
    def sign(self) -> int:
        return -1 if self.lower_is_better else 1

    def lead(self, ours: Estimate, theirs: Estimate) -> tuple[float, float]:
        """Return how much better ours is on the same drops, and half the interval."""
        return self.sign * (ours.value - theirs.value), self.half_width(ours.terms - theirs.terms)

    def paired_gain(self, ours: Estimate, theirs: Estimate) -> tuple[float, float]:
        """Return the improvement on the same drops. A ratio's interval is by the delta method."""
        if not self.is_relative:
            return self.lead(ours, theirs)
        if not theirs.value > 0:
            return math.nan, math.nan
        quotient = ours.value / theirs.value
        width = self.half_width((ours.terms - quotient * theirs.terms) / theirs.value)
        return self.sign * (quotient - 1), width

    def unpaired_gain(
        self, whole: list[Estimate], shared: list[Estimate], overlap: float
    ) -> tuple[float, float]:
        """Return the improvement of the first of two estimates, each over its own drops.

        Networks of one seed come from the same random numbers, so the interval allows for the
        correlation on the `shared` drops, which are the share `overlap` of all.
        """
        (ours, theirs), terms, correlation = whole, [each.terms for each in shared], 0.0
        if overlap and len(terms[0]) > 2 and terms[0].std() * terms[1].std() > 0:
            correlation = overlap * np.corrcoef(terms[0], terms[1])[0, 1]
        scale, quotient = 1.0, 1.0
        if self.is_relative:
            scale = theirs.value if theirs.value > 0 else math.nan
            quotient = ours.value / scale
        first, second = self.half_width(ours.terms), quotient * self.half_width(theirs.terms)
        variance = np.maximum(first**2 + second**2 - 2 * correlation * first * second, 0)
        return self.sign * (ours.value - theirs.value) / scale, math.sqrt(variance) / scale


def _se(name: str, label: str, decimals: int, **fields: Any) -> Metric:
    return Metric(name, label, unit=_SE_UNIT, decimals=decimals, **fields)


_ALL = (
    Metric("nmse", "mean NMSE", ("drops", "nmse"), lower_is_better=True, is_relative=True),
    _se("se", "mean SE", 2, source=("drops", "se"), is_relative=True),
    _se("sum_se", "sum SE", 2, of_drops=Values.sums, is_relative=True),
    _se(
        "cell_sum_se",
        "sum SE per cell",
        2,
        of_drops=lambda se: se.sums() / se.settings["C"],
        is_relative=True,
    ),
    _se("se_p5", "95%-likely SE", 3, share=0.05, half_width=intervals.resampled),
    _se(
        "se_weakest",
        "weakest user's SE",
        3,
        of_drops=lambda se: np.minimum.reduceat(se.all, se.starts),
        half_width=intervals.long_tailed,  # it is next to nothing in most drops, and more in a few
    ),
    Metric(
        "fairness",
        "Jain's fairness index",
        of_drops=lambda se: ratio(se.sums() ** 2, se.counts * se.sums(np.square)),
    ),
    Metric("cpu_seconds", "CPU time", ("drops", "cpu_seconds"), unit="s", lower_is_better=True),
    Metric(
        "tau_used",
        "pilot length used",
        ("drops", "tau_used"),
        unit="symbols",
        lower_is_better=True,
        decimals=2,
    ),
)
METRICS = {metric.name: metric for metric in _ALL}
NMSE, SE, LIKELY, WEAKEST = (METRICS[name] for name in ("nmse", "se", "se_p5", "se_weakest"))
USUAL = (NMSE, SE, WEAKEST, METRICS["sum_se"], LIKELY)  # those of every summary


def metrics_named(y: str | Iterable[str], argument: str = "y") -> list[Metric]:
    """Return the metrics that an argument names, or refuse it."""
    for name in as_list(y) or [""]:
        if not isinstance(name, str) or name not in METRICS:
            raise InputError(f"{argument}={name} is not a score: choose from {', '.join(METRICS)}")
    return [METRICS[name] for name in as_list(y)]


def metric_named(y: str) -> Metric:
    """Return the one metric of a table, or refuse several."""
    first, *others = metrics_named(y)
    if others:
        raise InputError(f"a table holds one score: give y={first.name!r}, and make one for each")
    return first
