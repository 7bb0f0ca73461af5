"""Reading the scores behind a summary's rows: those of each drop, and the users' 5th percentile."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Complex, Indices, Real
from pipeline.analysis.percentiles import Percentile
from pipeline.analysis.results import Results
from pipeline.study import keys

UNSERVED_SE = 0.01  # bit/s/Hz
BOUNDS = ("nmse_bound", "se_bound")
_NO_DROPS = pd.DataFrame(
    columns=["nmse", "se", "se_weakest", "sum_se", *BOUNDS, "per_user"], dtype=float
)

SeedPools = Mapping[str, list[str]]  # the configs behind each row, by the first one's `config_id`


def has_fixed_drops(settings: Mapping[str, Any]) -> bool:
    """Say whether the drops are those of a whole gains file, which are the same under any seed."""
    return settings["network"] == keys.FROM_FILE and not settings.get(keys.SAMPLED)


class Samples:
    """The scores of a summary's rows, each of which is a seed pool.

    `drops`, `percentile` and `unserved` have an entry for each row. `shared_percentiles` has the
    two percentiles of each of the `pairs` of rows, on the drops that both rows have.

    A drop is named by the complex number seed + i·drop, which NumPy and pandas sort and match
    quickly.
    """

    def __init__(
        self, results: Results, pools: SeedPools, pairs: Iterable[tuple[str, str]]
    ) -> None:
        self._results, self._pools = results, pools
        self._pool_of = {member: row_id for row_id, members in pools.items() for member in members}
        names = {row_id: self._stored_names(row_id) for row_id in pools}
        self._percentiles: dict[str, list[tuple[Complex, Percentile]]] = defaultdict(list)
        self.percentile = {row_id: self._percentile_on(row_id, names[row_id]) for row_id in pools}
        self.shared_percentiles = {}
        for pool, other in pairs:
            shared = names[pool]
            if not np.array_equal(shared, names[other]):
                shared = np.intersect1d(shared, names[other], assume_unique=True)
            self.shared_percentiles[pool, other] = [
                self._percentile_on(row_id, shared) for row_id in (pool, other)
            ]
        self.unserved: dict[str, float] = {}  # the share of each pool's users
        self.drops = self._per_drop(self._read_users())

    def _drop_names(self, config_id: str, drops: Indices) -> Complex:
        settings = self._results.settings[config_id]
        return np.asarray((0 if has_fixed_drops(settings) else settings["seed"]) + 1j * drops)

    def _stored_names(self, row_id: str) -> Complex:
        """Return the sorted names of a row's stored drops, each once."""
        stored, none = self._results.stored["drops"], np.empty(0, int)
        names = [
            self._drop_names(member, stored.get(member, none)) for member in self._pools[row_id]
        ]
        ordered = np.sort(np.concatenate(names), kind="stable")
        return np.asarray(ordered[np.diff(ordered, prepend=-1) != 0])

    def _percentile_on(self, row_id: str, names: Complex) -> Percentile:
        """Return a row's percentile on these drops. It is made once, and filled in later."""
        for known, percentile in self._percentiles[row_id]:
            if np.array_equal(known, names):
                return percentile
        self._percentiles[row_id].append((names, Percentile(len(names))))
        return self._percentiles[row_id][-1][1]

    def _read_users(self) -> dict[str, list[pa.Table]]:
        """Fill in the percentiles and `unserved`. Return each drop's least SE and user count."""
        unserved: Counter[str] = Counter()
        users: Counter[str] = Counter()
        by_drop = defaultdict(list)
        for config_id, rows in self._results.by_config("users", ["se"], self._pool_of):
            self._feed_percentiles(config_id, rows, Percentile.count)
            users[self._pool_of[config_id]] += len(rows)
            unserved[self._pool_of[config_id]] += int((rows["se"].to_numpy() < UNSERVED_SE).sum())
            drops = rows.group_by("drop", use_threads=False)
            by_drop[config_id].append(drops.aggregate([("se", "min"), ("se", "count")]))
        for config_id, rows in self._results.by_config("users", ["se"], by_drop):
            self._feed_percentiles(config_id, rows, Percentile.collect)
        self.unserved = {row_id: unserved[row_id] / count for row_id, count in users.items()}
        return by_drop

    def _feed_percentiles(
        self, config_id: str, rows: pa.Table, step: Callable[[Percentile, Real, Indices], None]
    ) -> None:
        """Give users' rows to one step of each percentile that is taken over their drops."""
        se, drops = rows["se"].to_numpy(), rows["drop"].to_numpy()
        starts = np.flatnonzero(np.diff(drops, prepend=-1))
        drop_names = self._drop_names(config_id, drops[starts])
        users = np.diff(starts, append=len(drops))
        for names, percentile in self._percentiles[self._pool_of[config_id]]:
            if len(names):
                places = np.minimum(names.searchsorted(drop_names), len(names) - 1)
                is_included = names[places] == drop_names
                included_se = se[is_included.repeat(users)]
                step(percentile, included_se, places[is_included].repeat(users[is_included]))

    def _per_drop(self, of_users: dict[str, list[pa.Table]]) -> dict[str, pd.DataFrame]:
        """Return the scores of each pool, indexed by its drops' names."""
        columns = ["drop", "nmse", "se", *BOUNDS]
        scores = defaultdict(list)
        for config_id, rows in self._results.by_config("drops", [*columns, "constraint"], of_users):
            per_user = pc.equal(rows["constraint"], "per_user")
            scores[config_id].append(rows.select(columns).append_column("per_user", per_user))
        by_row = {}
        for row_id, members in self._pools.items():
            frames = []
            for config_id in filter(scores.__contains__, members):
                # Sorted, so that sums do not depend on the order in which batches finished.
                drop_rows = pa.concat_tables(scores.pop(config_id)).sort_by("drop")
                users = pa.concat_tables(of_users.pop(config_id)).sort_by("drop")
                arrays = {name: drop_rows[name].to_numpy() for name in drop_rows.column_names}
                arrays["se_weakest"] = users["se_min"].to_numpy()
                arrays["sum_se"] = arrays["se"] * users["se_count"].to_numpy()
                names = self._drop_names(config_id, arrays.pop("drop"))
                frames.append(pd.DataFrame(arrays, pd.Index(names)))
            by_row[row_id] = frames[0] if len(frames) == 1 else pd.concat(frames or [_NO_DROPS])
            if len(frames) > 1 and has_fixed_drops(self._results.settings[row_id]):
                by_row[row_id] = by_row[row_id].groupby(level=0, sort=False).mean()
        return by_row
