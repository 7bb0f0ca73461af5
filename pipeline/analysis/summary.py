"""The summary: the selected rows, with each metric's mean, improvement and intervals."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pilotcore.options import suggest
from pipeline.analysis import points
from pipeline.analysis.metrics import USUAL, Metric
from pipeline.analysis.points import CHOICES, SCENARIO_NAME
from pipeline.analysis.results import Results
from pipeline.analysis.samples import Samples
from pipeline.analysis.selection import Selection
from pipeline.analysis.versions import newest
from pipeline.errors import InputError
from pipeline.study.settings import DROP_KEYS, POINT_KEYS

UNSERVED_SE = 0.01  # bit/s/Hz
_MOST_TYPED = 5  # keys in the name of a point
# Means that have no interval and no improvement.
_FACTS = (
    Metric("nmse_bound", "", ("drops", "nmse_bound")),
    Metric("se_bound", "", ("drops", "se_bound")),
    Metric("per_user", "", ("drops", "constraint"), lambda limit: limit.all == "per_user"),
    Metric("unserved", "", of_drops=lambda se: se.sums(lambda values: values < UNSERVED_SE)),
    Metric("users", "", of_drops=lambda se: se.counts),
)


class NothingToShowError(InputError):
    """The results lack what a figure or a table needs."""


class Summary:
    """The selected rows of some results, from which every table and figure is made.

    `table` is what `summarize` returns, with a line for each row and baseline. `blocks` has the
    point and the baseline of each line, and `chosen` the configs that pass the filters, with their
    older versions.
    """

    def __init__(self, results: Results, selection: Selection, every_version: bool = False) -> None:
        self.results, self.selection, filters = results, selection, selection.filters
        shown = self.chosen = results.shown(filters)
        candidates = selection.candidates(results.configs)
        if shown.empty or (
            "drop" in filters and not results.matching({"drop": filters["drop"]})[0]
        ):
            raise InputError(f"no results match {dict(filters)}: check the filters")
        if not every_version:
            shown = newest(results, shown, filters, selection.pooled)
            asked = {**filters, **selection.baseline}
            candidates = newest(results, candidates, asked, selection.pooled)
        if shown.empty:
            raise InputError(f"only older versions match {dict(filters)}: add a filter on revision")
        matches = selection.match(shown, candidates)
        configs = results.configs[results.configs.index.isin(set(matches).union(*matches.values()))]
        self.samples = Samples(results, configs, selection)
        self._point = points.point_numbers(configs, selection.pooled).to_dict()
        self._network = points.group_numbers(configs[DROP_KEYS]).to_dict()
        self.table, self._metrics = self._layout(configs, matches), list[Metric]()
        self.samples.read([*_FACTS, *USUAL])
        facts = {fact.name: self._column(fact, self.table["config_id"])[0] for fact in _FACTS}
        limit = pd.Series(np.where(facts.pop("per_user") > 0, "per_user", "spectral"))
        facts["unserved"] /= facts.pop("users")
        self.table = self.table.assign(constraint=limit.where(self.table["drops"] > 0), **facts)
        self.add(USUAL)

    def _layout(self, configs: pd.DataFrame, matches: dict[str, list[str]]) -> pd.DataFrame:
        """Return the table without its scores, in the order of point, baseline and design."""
        selection, samples, baselines = (
            self.selection,
            self.samples,
            defaultdict[str, set[str]](set),
        )
        for config_id, matched in matches.items():
            baselines[samples.row_of[config_id]].update(map(samples.row_of.__getitem__, matched))
        ordered = points.in_reading_order(configs, selection.pooled).index
        place, first_place = {key: at for at, key in enumerate(ordered)}, dict[int, int]()
        records: list[dict[str, Any]] = []
        for row in filter(baselines.__contains__, ordered):
            pool = samples.pools[row]
            record = {"config_id": row, "drops": len(samples.drops[row])}
            record["missing"] = sum(self.results.missing(key, selection.filters) for key in pool)
            record |= {"seeds": len(pool)} if selection.pool_seeds else {}
            others = [row] if row in baselines[row] else sorted(baselines[row], key=place.get)  # type: ignore[arg-type]
            point = first_place.setdefault(self._point[row], place[row])
            for count, other in enumerate(others or [""]):
                block = place.get(other, len(place)) if "design" in selection.baseline else count
                pair = {"baseline_id": other or None, "paired": self._is_paired(row, other)}
                records.append(record | pair | {"order": (point, block)})
        records.sort(key=lambda record: record["order"])
        self.blocks = [record.pop("order") for record in records]  # of each row of the table
        table = pd.DataFrame(records).astype({"paired": "boolean"})
        table = pd.concat(
            [configs.loc[table["config_id"]].reset_index(), table.iloc[:, 1:]], axis=1
        )
        if selection.pool_seeds and (table["seeds"] > 1).any():
            table["seed"] = table["seed"].where(table["seeds"] == 1)
        return table

    def _is_paired(self, row: str, other: str) -> bool | None:
        """Say whether two rows have the same users and gains, or None if there is no comparison."""
        if other in ("", row) or not (
            len(self.samples.drops[row]) and len(self.samples.drops[other])
        ):
            return None
        # At another point, another seed makes other drops.
        meets = self._point[row] == self._point[other] or len(self.samples.shared([row, other])) > 0
        return self._network[row] == self._network[other] and meets

    def add(self, metrics: Iterable[Metric]) -> None:
        """Give the table each metric's value, improvement and intervals."""
        new = [metric for metric in dict.fromkeys(metrics) if metric not in self._metrics]
        if not new:
            return
        self.samples.read([metric for metric in new if metric not in USUAL])
        self._metrics += new
        table, columns = self.table, dict[str, Any]()
        pairs = list(zip(table["config_id"], table["baseline_id"], table["paired"], strict=True))
        for metric in new:
            gains = np.transpose([self._gain(metric, *pair) for pair in pairs])
            values = [*self._column(metric, table["config_id"]), *gains]
            endings = ("", "_ci", "_gain", "_gain_ci")
            columns |= {metric.name + end: it for end, it in zip(endings, values, strict=True)}
        self.table = table.assign(**columns)
        for outdated in ("lines", "rows"):
            vars(self).pop(outdated, None)

    def _column(self, metric: Metric, rows: Iterable[str]) -> Real:
        """Return each row's value, and half its interval: [2, row]."""
        found = (self.samples.estimate(metric, row) for row in rows)
        return np.transpose([(value, metric.half_width(terms)) for value, terms in found])

    def _gain(self, metric: Metric, row: str, other: str, paired: Any) -> tuple[float, float]:
        """Return a row's improvement over a baseline, and half its interval."""
        if paired is pd.NA:
            return math.nan, math.nan
        shared, counts = (
            self.samples.shared([row, other]),
            [len(self.samples.drops[it]) for it in (row, other)],
        )
        ours, theirs = (self.samples.estimate(metric, it, shared) for it in (row, other))
        if paired or (metric.share and counts == [len(shared)] * 2):
            return metric.paired_gain(ours, theirs)
        whole = [self.samples.estimate(metric, it) for it in (row, other)]
        return metric.unpaired_gain(whole, [ours, theirs], len(shared) / math.prod(counts) ** 0.5)

    @cached_property
    def _placed(self) -> pd.DataFrame:
        """Each line's `point`, and its `scenario` if the sweep has several."""
        placed = self.table["config_id"].map(self._point).to_frame("point")
        scenarios = points.scenario_names(self.table)
        return placed if scenarios is None else placed.assign(**{SCENARIO_NAME: scenarios})

    @cached_property
    def lines(self) -> pd.DataFrame:
        """The table, with each line's `point` and any `scenario`."""
        return pd.concat([self.table, self._placed], axis=1)

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows that have drops, by `config_id`, each beside its first baseline."""
        lines = self.lines[self.lines["drops"] > 0]
        return lines.drop_duplicates("config_id").set_index("config_id")

    @cached_property
    def keys(self) -> list[str]:
        """The keys that tell the points apart: τ, then the choices, and then all others."""
        found = [*points.point_keys(self.table), *self._placed.columns[1:]]
        found = [key for key in found if key not in self.selection.pooled]
        return [key for key in dict.fromkeys(["tau", *CHOICES, *found]) if key in found]

    def leading_keys(self, first: Iterable[str] = ()) -> list[str]:
        """Return the keys that follow neither from those in `first` nor from each other."""
        keys = sorted(self.keys, key=set(first).__contains__, reverse=True)
        return points.leading_keys(self.lines, keys)

    @cached_property
    def swept_keys(self) -> list[str]:
        """The keys that name a point. The receiver is one even if the operation settles it."""
        leading = self.leading_keys()
        return [key for key in self.keys if key in (*leading, "receiver")]

    @cached_property
    def typed_keys(self) -> list[str]:
        """The keys that name a point as it is typed: all that vary if few, or the leading ones."""
        keys = [key for key in self.keys if key != SCENARIO_NAME]
        keys = keys if len(keys) <= _MOST_TYPED else points.leading_keys(self.table, keys)
        return [key for key in dict.fromkeys([*POINT_KEYS, *keys]) if key in ("tau", *keys)]

    @cached_property
    def chose(self) -> dict[str, list[tuple[str, Any]]]:
        """The keys and values in the column `chose`, of each config that has any."""
        stored = self.samples.stored
        return self.results.chose(
            {key: stored[key] for key in self.samples.row_of if key in stored}
        )

    def configs_of(self, rows: Iterable[Any]) -> pd.DataFrame:
        """Return the settings of every config behind these rows."""
        return self.results.configs.loc[[key for row in rows for key in self.samples.pools[row]]]

    def check_keys(self, keys: list[str]) -> None:
        """Refuse a key that is unknown or named twice, and results that have no drops yet."""
        for key in keys:
            if key not in [*self.results.configs, *self.keys] or self.lines[key].isna().all():
                hint = suggest(str(key), ["design", *self.keys, *points.option_keys(self.table)])
                raise InputError(f"these results have no setting {key}: {hint}")
            if keys.count(key) > 1:
                raise InputError(f"{key} is given twice: use the key for the axis, `by` or `lines`")
        if self.rows.empty:
            raise NothingToShowError("no drop is stored yet: wait for the run, or run it again")
