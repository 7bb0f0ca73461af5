"""How many drops each point needs, for all its mean SEs to have the `precision` asked for.

The count climbs a fixed ladder from `drops`, and each step is decided by the drops up to it alone.
So it depends neither on the order of the work nor on what else is stored.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from pilotcore.arrays import Real
from pipeline.store import parts
from pipeline.store.catalog import Catalog
from pipeline.study.plan import Plan, Request, name_points
from pipeline.study.settings import POINT_KEYS

_RUNG = 1.25  # each count is this many times the count before it
_MOST_RUNGS = 4  # in one step, as few drops say little about how many are needed
_ROUNDING = 1e-12  # bit/s/Hz. A mean of zero has no fraction to be within
_MOST_NAMED = 10


@dataclass
class _Point:
    """One point's requests, and how far up the ladder its number of drops has come."""

    requests: list[Request]
    drops: int
    most_drops: int
    reached: float | None = None  # its precision, once it takes no more drops


class Ladder:
    """Raises each point's number of drops until it has the plan's `precision`, if one is set."""

    def __init__(self, plan: Plan, catalog: Catalog) -> None:
        self._plan, self._catalog = plan, catalog
        groups = defaultdict(list)
        if plan.precision:
            for request in plan.requests:
                groups[tuple(map(request.config.columns.get, POINT_KEYS))].append(request)
        self._points = [
            _Point(
                group,
                drops=max(request.drops for request in group),
                most_drops=min(request.most_drops for request in group),
            )
            for group in groups.values()
        ]

    @property
    def requests(self) -> list[Request]:
        """The plan's requests, at the counts that are reached so far."""
        grown = {request.config.id: request for request in _at_their_counts(self._points)}
        return [grown.get(request.config.id, request) for request in self._plan.requests]

    def climb(self) -> list[Request]:
        """Raise the counts as far as the stored rows decide, and return the requests that grew.

        A point that lacks a drop keeps its count, since the next step depends on that drop.
        """
        before = [point.drops for point in self._points]
        while ready := [point for point in self._points if self._can_decide(point)]:
            se = self._read(ready)
            for point in ready:
                self._decide(
                    point, max(precision_of(se[request.config.id]) for request in point.requests)
                )
        pairs = zip(self._points, before, strict=True)
        return _at_their_counts([point for point, drops in pairs if point.drops > drops])

    def outcome(self) -> Iterator[str]:
        """Yield lines that say how many drops were taken, and where the precision was missed."""
        wanted, counts, warnings = self._plan.precision or 0.0, [], []
        names = name_points(
            [point.requests[0].config.columns for point in self._points], POINT_KEYS
        )
        for point, name in zip(self._points, names, strict=True):
            if point.reached is not None and point.reached <= wanted:
                counts.append(point.drops)
            else:
                where = f" at {name}" if name else ""
                why = self._why_not_reached(point)
                warnings.append(f"warning: precision={wanted:g} is not reached{where}{why}")
        if counts:
            took = " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))
            where = f" at {len(counts):,} of {len(names):,} points" if warnings else ""
            yield f"precision={wanted:g} took {took} drops{where}."
        yield from warnings[:_MOST_NAMED]
        if len(warnings) > _MOST_NAMED:
            more = len(warnings) - _MOST_NAMED
            yield f"warning: precision={wanted:g} is not reached at {more:,} more points"

    def _why_not_reached(self, point: _Point) -> str:
        """Return the end of the warning for a point that missed the precision."""
        if point.reached is None:
            return f", as some of the first {point.drops:,} drops failed: fix that, and run again"
        reached = "too few drops for an interval"
        if math.isfinite(point.reached):
            reached = f"a precision of {point.reached:.2g}"
        if point.most_drops < self._plan.max_drops:
            return f": its file ends at drops={point.drops}, with {reached}"
        return f": the run stopped at max_drops={point.drops}, with {reached}"

    def _can_decide(self, point: _Point) -> bool:
        """Say whether a point is still open, and has all its drops so far stored."""
        stored = self._catalog.stored["drops"]
        masks = (stored.mask(request.config.id, point.drops) for request in point.requests)
        return point.reached is None and all(mask.all() for mask in masks)

    def _read(self, points: list[_Point]) -> dict[str, Real]:
        """Return the mean SE of each of these points' drops, in their order, by `config_id`."""
        wanted = {
            request.config.id: np.arange(request.drops) for request in _at_their_counts(points)
        }
        se = {config_id: np.empty(len(drops)) for config_id, drops in wanted.items()}
        for rows in self._catalog.scan("drops", ["se"], wanted):
            for config_id, where, _ in parts.by_config(rows):
                se[config_id][rows["drop"].to_numpy()[where]] = rows["se"].to_numpy()[where]
        return se

    def _decide(self, point: _Point, reached: float) -> None:
        """Close a point that has reached this precision, or give it more drops."""
        wanted = self._plan.precision or 0.0
        if reached <= wanted or point.drops >= point.most_drops:
            point.reached = reached
        else:
            point.drops = min(next_count(point.drops, reached / wanted), point.most_drops)


def precision_of(se: Real) -> float:
    """Return half the width of the mean's 95% interval, as a fraction of the mean."""
    if len(se) < 2:
        return math.inf
    half_width = stdtrit(len(se) - 1, 0.975) * se.std(ddof=1) / math.sqrt(len(se))
    return float(half_width / se.mean()) if half_width > _ROUNDING else 0.0


def next_count(drops: int, excess: float) -> int:
    """Return the rung to try next, for an interval that is `excess` times too wide."""
    needed = drops * excess**2
    for _ in range(_MOST_RUNGS):
        drops = math.ceil(_RUNG * drops)
        if drops >= needed:
            break
    return drops


def _at_their_counts(points: list[_Point]) -> list[Request]:
    """Return the points' requests, each asking for its point's present number of drops."""
    return [replace(request, drops=point.drops) for point in points for request in point.requests]
