"""From stored rows to each metric's value on each drop."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from pilotcore.arrays import Complex, Indices
from pipeline.analysis import intervals, points
from pipeline.analysis.metrics import Estimate, Metric, Values
from pipeline.analysis.results import Results
from pipeline.analysis.selection import Selection
from pipeline.study import keys

_DROPS_AT_ONCE = 50_000  # of the rows that are read together


class Piece(NamedTuple):
    """The stored rows of some whole drops of one config."""

    row: str  # of the summary
    rows: pa.Table
    starts: Indices  # of each drop in `rows`
    places: Indices  # of each drop among the row's
    settings: dict[str, Any]

    def values(self, column: str) -> Values:
        return Values(self.rows[column].to_numpy(), self.starts, self.settings)


class Samples:
    """The drops of some rows. A row is a config, or a pool of configs that differ in their seed.

    `pools` has the configs behind each row, by the first one's `config_id`, and `drops` has the
    row's drops. A drop is named by the complex number seed + i·drop, which NumPy sorts quickly.
    """

    def __init__(self, results: Results, configs: pd.DataFrame, selection: Selection) -> None:
        self._results, self._estimates = results, dict[tuple[Metric, str], Estimate]()
        others = [key for key in configs if key not in (*selection.pooled, *keys.FILE)]
        numbers, members = points.group_numbers(configs[others]).to_dict(), defaultdict(list)
        for config_id in configs["seed"].sort_values(kind="stable").index:
            members[numbers[config_id]].append(config_id)
        self.pools: dict[str, list[str]] = {pool[0]: pool for pool in members.values()}
        self.row_of = {member: row for row, pool in self.pools.items() for member in pool}
        wanted = {key: selection.filters[key] for key in {"drop"} & {*selection.filters}}
        self.stored = self._results.matching(wanted)[0]
        self.drops: dict[str, Complex] = {}
        self._repeats: dict[str, Indices] = {}  # a whole file's drop is stored under every seed
        for row, pool in self.pools.items():
            names = [self._names(key, self.stored.get(key, np.empty(0))) for key in pool]
            self.drops[row], self._repeats[row] = np.unique(np.hstack(names), return_counts=True)

    def _names(self, config_id: str, drops: Any) -> Complex:
        settings = self._results.settings[config_id]
        is_whole_file = settings["network"] == keys.FROM_FILE and not settings.get(keys.SAMPLED)
        return np.asarray((0 if is_whole_file else settings["seed"]) + 1j * drops)

    def shared(self, rows: Iterable[str]) -> Complex:
        """Return the drops that all these rows have."""
        first, *others = (self.drops[row] for row in rows)
        others = [drops for drops in others if not np.array_equal(drops, first)]
        return reduce(np.intersect1d, others, first)

    def estimate(self, metric: Metric, row: str, drops: Complex | None = None) -> Estimate:
        """Return a row's metric on all its drops, or on some of them."""
        names = self.drops[row]
        if not len(names if drops is None else drops):
            return Estimate(math.nan, np.empty(0))
        if drops is None or len(drops) == len(names):
            return self._estimates[metric, row]
        if not metric.share:
            values = self._estimates[metric, row].terms[names.searchsorted(drops)]
            return Estimate(values.mean(), values)
        table, column = metric.source
        pieces = self.scan(table, [column], [row], drops)
        return _percentile(metric, list(pieces), len(drops))

    def read(self, metrics: Sequence[Metric]) -> None:
        """Estimate these metrics for every row, in one pass over each table."""
        means = {
            (metric, row): np.zeros(len(self.drops[row]))
            for metric in metrics
            for row in self.pools
            if not metric.share and len(self.drops[row])
        }
        for table in dict.fromkeys(metric.source[0] for metric in metrics):
            here = {metric: metric.source[1] for metric in metrics if metric.source[0] == table}
            waiting, seen = defaultdict[str, list[Piece]](list), Counter[str]()
            for piece in self.scan(table, list(here.values()), self.pools):
                row, repeats = piece.row, self._repeats[piece.row]
                for metric in (metric for metric in here if not metric.share):
                    values = metric.of_drops(piece.values(here[metric]))
                    means[metric, row][piece.places] += values / repeats[piece.places]
                if percentiles := [metric for metric in here if metric.share]:
                    waiting[row].append(piece._replace(rows=piece.rows.drop_columns("drop")))
                    seen[row] += len(piece.places)
                if seen[row] == repeats.sum():
                    for metric in percentiles:
                        found = _percentile(metric, waiting[row], len(repeats))
                        self._estimates[metric, row] = found
                    del waiting[row]
        self._estimates |= {key: Estimate(values.mean(), values) for key, values in means.items()}

    def scan(
        self, table: str, columns: list[str], rows: Iterable[str], drops: Complex | None = None
    ) -> Iterator[Piece]:
        """Yield the stored columns of these rows, on all their drops or on these, in pieces.

        A few rows are finished before the next begin, so that a caller need not hold them all.
        """
        rows = list(rows)
        totals = dict(zip(rows, accumulate(len(self.drops[row]) for row in rows), strict=True))
        for _, batch in groupby(rows, lambda row: totals[row] // _DROPS_AT_ONCE):
            members = (key for row in batch for key in self.pools[row] if key in self.stored)
            wanted = {key: self.stored[key] for key in members}
            if drops is not None:
                wanted = {
                    key: it[np.isin(self._names(key, it), drops)] for key, it in wanted.items()
                }
            for config_id, piece in self._results.by_config(table, columns, wanted):
                numbers, row = piece["drop"].to_numpy(), self.row_of[config_id]
                starts = np.flatnonzero(np.diff(numbers, prepend=-1))
                names = self._names(config_id, numbers[starts])
                places = (self.drops[row] if drops is None else drops).searchsorted(names)
                yield Piece(row, piece, starts, places, self._results.settings[config_id])


def _percentile(metric: Metric, pieces: list[Piece], drops: int) -> Estimate:
    """Return a percentile of the users in these pieces, which hold so many drops."""
    assert metric.share
    users = [(piece.values(metric.source[1]), piece.places) for piece in pieces]
    parts = [(values.all, places, values.counts) for values, places in users]
    return Estimate(*intervals.percentile(parts, drops, metric.share))
