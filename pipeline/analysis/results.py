"""Opening a results folder, filtering its configs, and loading its rows."""

import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Complex
from pilotcore.links.choices import CHOICES, with_choices
from pilotcore.links.link import Link
from pilotcore.options import suggest
from pipeline.analysis.points import owner, varying
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.paths import local_path
from pipeline.store import ledgers, parts, tables
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder
from pipeline.store.parts import DropsByConfig
from pipeline.study import keys
from pipeline.study.settings import (
    NetworkSettings,
    completed,
    link_from_columns,
)

Location = str | os.PathLike[str]
Filters = Mapping[str, Any]  # for each column, a value or a list of values


class Results:
    """A results folder as it stands now. Rows that a running sweep adds later are not seen.

    `requested` maps each `config_id` to a number of drops, and hides all other configs and drops.
    `settings` and `configs` hold the configs' settings, as dicts and as a table. `stored` holds the
    drops that each table has for each config.
    """

    def __init__(self, folder: Location, requested: Mapping[str, int] | None = None) -> None:
        self.folder = Folder(local_path(folder))
        self._catalog = catalog = Catalog(self.folder, say)
        pending = ledgers.read(self.folder, "pending")
        for name, damage in catalog.damaged.items():
            # A half-written copy of a part does no harm if the whole original is there too.
            is_copy = any(
                name.startswith(whole_name.removesuffix(".parquet")) for whole_name in catalog.parts
            )
            if not is_copy:
                raise damage
        if not catalog.parts and not pending:
            raise InputError(
                f"{folder} holds no results: name the folder that `python -m pipeline run` wrote"
            )
        self.requested = requested or {key: entry["drops"] for key, entry in pending.items()}
        unfinished = {key: completed(entry["settings"]) for key, entry in pending.items()}
        self.settings = {
            key: columns
            for key, columns in (unfinished | catalog.settings()).items()
            if not requested or key in requested
        }
        self.stored: dict[str, DropsByConfig] = {table: {} for table in parts.COUNTED}
        for table, index in catalog.stored.items():
            for config_id in self.settings:
                drops = index.drops(config_id)
                if requested:
                    drops = drops[drops < requested[config_id]]
                if len(drops):
                    self.stored[table][config_id] = drops
        self.configs = settings_table(self.settings)

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """The provenance of each command that stored something, the oldest first."""
        return parts.runs_of(self._catalog.parts.values())

    @cached_property
    def last_run(self) -> dict[str, str]:
        """When each version of a design was last run or asked for."""
        return ledgers.last_run(self._catalog)

    def shown(self, filters: Filters) -> pd.DataFrame:
        """Return the configs that pass filters on settings, for a summary.

        A filter on a design's own key, such as `joint.objective`, lets all other designs pass.
        """
        configs = self.configs
        for key in (key for key in filters if key != "drop"):
            passing, design = select(self.configs, {key: filters[key]}).index, owner(key)
            is_spared = configs["design"] != design if design and len(passing) else False
            configs = configs[configs.index.isin(passing) | is_spared]
        return configs

    def missing(self, config_id: str, filters: Filters) -> int:
        """Count a config's drops that were asked for, pass a filter `drop`, and are not stored."""
        asked = np.arange(self.requested.get(config_id, 0))
        asked = asked[np.isin(asked, as_list(filters["drop"]))] if "drop" in filters else asked
        return len(np.setdiff1d(asked, self.stored["drops"].get(config_id, []), assume_unique=True))

    def scan_drops(
        self, table: str, columns: Iterable[str], wanted: DropsByConfig
    ) -> Iterator[pa.Table]:
        """Yield these columns and the keys of the wanted drops, a few megabytes at a time."""
        return self._catalog.scan(table, columns, wanted)

    def by_config(
        self, table: str, columns: list[str], wanted: DropsByConfig
    ) -> Iterator[tuple[str, pa.Table]]:
        """Yield the wanted drops' rows, in pieces that each hold whole drops of one config."""
        last_drop: list[pa.Table] = []  # which may go on in the next piece
        for piece in filter(len, self.scan_drops(table, columns, wanted)):
            rows = pa.concat_tables([*last_drop, piece])
            is_last = (pc.equal(rows[key], rows[key][-1]) for key in ("config_id", "drop"))
            end = pc.index(pc.and_(*is_last), True).as_py()
            yield from _runs(rows[:end])
            last_drop = [rows[end:]]
        for rows in last_drop:
            yield from _runs(rows)

    def chose(self, wanted: DropsByConfig) -> dict[str, list[tuple[str, Any]]]:
        """Return all the `named_choices` on the wanted drops, of each config that has any."""
        own = {key: drops for key, drops in wanted.items() if self.settings[key].get(CUSTOM)}
        found: dict[str, set[str]] = defaultdict(set)
        for config_id, rows in self.by_config("drops", ["chose"], own):
            found[config_id].update(rows["chose"].drop_null().unique().to_pylist())
        return {
            key: [*{pair: 0 for it in sorted(texts) for pair in tables.named_choices(it).items()}]
            for key, texts in found.items()
            if texts
        }

    def choices(self, wanted: DropsByConfig) -> Iterator[tuple[Link, dict[str, Any]]]:
        """Yield one config's processing on each wanted drop, and its design's `CHOICES` there."""
        link = link_from_columns(self.settings[next(iter(wanted))])
        chose, pilots = (
            {
                row["drop"]: row
                for piece in self.scan_drops(table, columns, wanted)
                for row in tables.records(piece)
            }
            for table, columns in (
                ("drops", ["chose"]),
                ("pilots", ["C", "N", "loads", "serves", "powers"]),
            )
        )
        for drop in sorted(chose):
            try:
                found = tables.unpacked_choices(chose[drop]["chose"], pilots.get(drop, {}))
            except KeyError:
                raise InputError(
                    "the design's clusters and powers are stored with its pilots: run it again "
                    "with save_pilots=true"
                ) from None
            choices = {key: found.pop(key) for key in CHOICES if key in found}
            yield replace(link, **found), choices

    def matching(
        self, filters: Filters, table: str = "drops"
    ) -> tuple[DropsByConfig, pd.DataFrame]:
        """Return the stored drops that pass filters on settings and `drop`, and the configs."""
        configs = select(
            self.configs, {key: wanted for key, wanted in filters.items() if key != "drop"}
        )
        matched = self.stored[parts.counted(table)]
        matched = {key: matched[key] for key in configs.index if key in matched}
        if "drop" in filters:
            wanted = as_list(filters["drop"])
            matched = {key: drops[np.isin(drops, wanted)] for key, drops in matched.items()}
        return {key: drops for key, drops in matched.items() if len(drops)}, configs

    def rows(self, table: str, filters: Filters) -> tuple[pa.Table, pd.DataFrame]:
        """Return the rows that pass filters on settings or columns, and their configs."""
        if table not in tables.SCHEMAS:
            raise InputError(f"there is no table {table}: {suggest(table, tables.SCHEMAS)}")
        schema = tables.SCHEMAS[table]
        table_keys = filters.keys() & set(schema.names) - {*tables.SETTINGS, "drop", "config_id"}
        matched, configs = self.matching(
            {key: filters[key] for key in filters.keys() - table_keys}, table
        )
        pieces = [schema.empty_table()]
        for rows in self.scan_drops(table, schema.names, matched):
            for key in table_keys:
                rows = rows.filter(rows[key].to_pandas().isin(as_list(filters[key])).to_numpy())
            pieces.append(rows)
        return pa.concat_tables(pieces), configs


def _runs(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Yield each run of rows that belong to one config."""
    runs, columns = (
        pc.run_end_encode(rows["config_id"].combine_chunks()),
        rows.drop_columns("config_id"),
    )
    ends = runs.run_ends.to_pylist()
    for config_id, start, end in zip(runs.values.to_pylist(), [0, *ends], ends, strict=False):
        yield config_id, columns[start:end]


def select(configs: pd.DataFrame, filters: Filters) -> pd.DataFrame:
    """Return the configs whose settings pass the filters."""
    for key, wanted in filters.items():
        if key not in (known := ["config_id", *configs]):
            hint = suggest(key, [*known, "drop"], otherwise="filter on a key, or on drop")
            raise InputError(f"there is no setting {key}: {hint}")
        column = configs.index.to_series() if key == "config_id" else configs[key]
        values = _as_stored(key, wanted)
        configs = configs[column.isin(values) | (column.isna() & (None in values))]
    return configs


def load(folder: Location = "results", table: str = "drops", **filters: Any) -> pd.DataFrame:
    """Return one table, with every setting joined on, sorted by its keys.

    A filter is a column's name and a value or a list of values: `tau=10`, `drop=[0, 1]`, or
    `**{"joint.objective": "se"}`. In `users`, `pilot_power_mw` and `data_power_mw` are what a user
    spent, so the settings of those names are joined on with the ending `_setting`.
    """
    rows, configs = Results(folder).rows(table, filters)
    counters = ("cell", "user", "iteration")
    order = ["tau", "N", "C", "M", "seed", "design", "config_id", "drop"]
    order += [name for name in counters if name in rows.column_names]
    frame = rows.sort_by([(name, "ascending") for name in order]).to_pandas()
    present = tables.SETTINGS if table == "drops" else tables.KEYS
    settings = configs.drop(columns=[name for name in present if name in configs])
    settings = settings.rename(columns={name: f"{name}_setting" for name in frame})
    return with_usual_types(frame.join(with_usual_types(settings), on="config_id"))


def load_pilots(folder: Location = "results", **filters: Any) -> Complex:
    """Return the pilots of one design on one drop: complex [cell, symbol, user], in √mW.

    The filters are those of `load`, and must leave exactly one. Empty places hold zeros.
    """
    rows, configs = Results(folder).rows("pilots", filters)
    if not len(rows):
        raise InputError(
            f"{folder} has no pilots for {filters}: check the filters, or run again with "
            "save_pilots=true"
        )
    if len(rows) > 1:
        ambiguous = distinguishing_keys(configs.loc[rows["config_id"].unique().to_pylist()])
        if len(rows["drop"].unique()) > 1:
            ambiguous.append("drop")
        raise InputError(
            f"{len(rows)} sets of pilots match: add a filter on {', '.join(ambiguous)}"
        )
    return tables.unpacked_pilots(tables.records(rows)[0])


def load_link(folder: Location = "results", **filters: Any) -> dict[str, Any]:
    """Return a row's processing, as keywords for `uplink_se` or `downlink_se`.

    The filters are those of `load`, and the rows that pass must all have the same processing. Where
    the SE was simulated, the filters must leave one drop too, and `rng` repeats its channel draws.
    The same holds for a design that chose its own clusters or powers, which the keywords then have.
    """
    results = Results(folder)
    matched, configs = results.matching(filters)
    if not matched:
        raise InputError(f"{folder} has no results for {filters}: check the filters")
    configs, settings = configs.loc[list(matched)], results.settings[next(iter(matched))]
    # An optional key that is unset is a choice too.
    ambiguous = [
        key for key, rule in keys.LINK.items() if configs[key].nunique(dropna=not rule.optional) > 1
    ]
    keywords = link_from_columns(settings).as_dict()
    del keywords["direction"]  # which is the choice of the function
    drops = np.unique(np.concatenate(list(matched.values())))
    if is_simulated := configs["realizations"].notna().any():
        ambiguous += varying(configs, ["seed", "fading"])
        if len(drops) > 1:
            ambiguous.append("drop")
    choosing = results.chose(matched)
    if choosing:
        ambiguous += distinguishing_keys(configs)
        ambiguous += ["drop"] * any(len(drops) > 1 for drops in matched.values())
    if ambiguous:
        raise InputError(
            "the matching rows differ in how their SE was computed: "
            f"add a filter on {', '.join(dict.fromkeys(ambiguous))}"
        )
    if choosing:
        ((link, choices),) = results.choices(matched)
        link = with_choices(link, choices, settings["C"], settings["fading"])
        keywords |= {key: value for key, value in link.as_dict().items() if key in keywords}
        keywords |= {key: value for key, value in choices.items() if np.ndim(value)}
    if is_simulated or keywords["capacity_bound"] != "uatf":
        keywords["rng"] = NetworkSettings.from_columns(settings).stream(drops[0], "fading")
    return keywords


def distinguishing_keys(configs: pd.DataFrame) -> list[str]:
    """Return the keys that tell these configs apart, for a message that asks for a filter."""
    varying = [str(key) for key in configs if key != CUSTOM and configs[key].nunique() > 1]
    varying = [key for key in varying if key != keys.REVISION or "design" not in varying]
    if varying or len(configs) < 2:
        return varying
    # An optional key may be unset in one config and set in another.
    partly_set = [str(key) for key in configs if configs[key].nunique(dropna=False) > 1]
    return partly_set or ["config_id"]


def as_list(wanted: Any) -> list[Any]:
    """Return several values as a list, and a single value or a string as a list of one."""
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    return list(wanted) if several else [wanted]


def _as_stored(key: str, wanted: Any) -> list[Any]:
    """Return a filter's values as their column holds them."""
    values = as_list(wanted)
    if key not in keys.RULES:
        return [json.dumps(it) if isinstance(it, list | dict) else it for it in values]
    rule = keys.RULES[key]
    if keys.value_type(key) is tuple:  # the filter is one list, or several
        lists = [values, *(as_list(value) for value in values)]
        values = [value for value in values if value is None or isinstance(value, str)]
        for items in lists:
            with suppress(ValueError):
                values.append(keys.as_column(rule.check(key, items)))
    return [
        rule.spellings.get(value, value) if isinstance(value, str) else value for value in values
    ]


def settings_table(settings: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return a row for each config, indexed by `config_id`, with users' own settings expanded.

    Text is held as objects, since pandas' own strings take a step for each column in every
    operation. `with_usual_types` undoes that.
    """
    rows, columns = [_expanded(config) for config in settings.values()], dict[str, Any]()
    index = pd.Index(list(settings), dtype=object, name="config_id")
    for key in dict.fromkeys(key for row in rows for key in row):
        values = columns[key] = [row.get(key) for row in rows]
        if any(isinstance(value, str) for value in values):
            columns[key] = pd.Series([np.nan if it is None else it for it in values], index, object)
    return pd.DataFrame(columns, index)


def with_usual_types(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table for users, whose text has the type that pandas gives it by itself."""
    held = [str(key) for key, kind in table.dtypes.items() if kind == np.dtype(object)]
    return table.assign(**{key: table[key].infer_objects() for key in held})


def _expanded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config's settings, with `custom.NAME.KEY` for each key of a user's design."""
    row = {key: settings.get(key) for key in tables.SETTINGS}
    for key, value in json.loads(settings.get(CUSTOM, "{}")).items():
        plain = json.dumps(value) if isinstance(value, list | dict) or value is None else value
        row |= keys.prefixed(f"{CUSTOM}.{settings['design']}", {key: plain})
    return row
