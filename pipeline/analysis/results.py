"""Opening a results folder, filtering its configs, and loading its rows."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Complex, Real
from pilotcore.designs import BUILT_IN
from pilotcore.options import suggest
from pipeline.analysis import labels
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.paths import local_path
from pipeline.store import ledgers, parts, tables
from pipeline.store.catalog import Catalog
from pipeline.store.folder import Folder
from pipeline.store.parts import DropsByConfig
from pipeline.study import keys
from pipeline.study.revision import Revision, scoring_revision
from pipeline.study.settings import (
    POINT_KEYS,
    Config,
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
    def superseded(self) -> set[str]:
        """The configs that later code, input files or corrections have replaced."""
        times, older = ledgers.last_run(self._catalog), set[str]()
        for family_of, version_of in (
            (_code_family, _code_version),
            (_input_family, _input_version),
        ):
            newest: dict[Any, tuple[str, Revision]] = {}
            for config in self.settings.values():
                rank = times.get(parts.version_of(config), ""), version_of(config)
                newest[family_of(config)] = max(rank, newest.get(family_of(config), rank))
            older |= {
                key
                for key, config in self.settings.items()
                if version_of(config) != newest[family_of(config)][-1]
            }
        # A correction replaces rows at its own point only, and there all designs' old scores.
        configs, revisions = self.configs, self.configs[keys.REVISION].map(Revision.parse)
        point = labels.group_numbers(configs[[key for key in POINT_KEYS if key != "seed"]])
        variant = labels.group_numbers(configs[["design", CUSTOM, *keys.DESIGN]])
        scoring = revisions.map(lambda revision: revision.scoring)
        code = revisions.map(lambda revision: revision.code).where(configs[CUSTOM].isna(), "")
        for numbers, groups in ((scoring, [point]), (code, [point, variant])):
            numbers = numbers.replace("", "0").astype(int)
            older |= set(configs.index[numbers < numbers.groupby(groups).transform("max")])
        return older

    def select(self, filters: Filters, narrowing: bool = False) -> pd.DataFrame:
        """Return the configs whose settings pass the filters.

        With `narrowing`, a filter on a design's own key, such as `joint.objective`, applies to that
        design only, and all other designs pass.
        """
        configs = everything = self.configs.reset_index()
        for key, wanted in filters.items():
            if key not in configs:
                raise InputError(f"there is no column {key}: {suggest(key, configs.columns)}")
            values = _as_stored(key, wanted)
            passing = configs[key].isin(values) | (configs[key].isna() & (None in values))
            owner = labels.owner(key)
            if narrowing and owner and everything[key].isin(values).any():
                passing |= configs["design"] != owner
            configs = configs[passing]
        return configs.set_index("config_id")

    def newest(self, configs: pd.DataFrame, filters: Filters) -> pd.DataFrame:
        """Leave out older versions of designs, unless the filters ask for versions."""
        if {keys.REVISION, "config_id"} & filters.keys():
            return configs
        return configs[~configs.index.isin(self.superseded)]

    def missing(self, config_id: str) -> int:
        """Count a config's drops that were asked for and are not stored."""
        requested = self.requested.get(config_id, 0)
        return requested - int((self.stored["drops"].get(config_id, np.empty(0)) < requested).sum())

    def scan_drops(
        self, table: str, columns: Iterable[str], wanted: DropsByConfig
    ) -> Iterator[pa.Table]:
        """Yield these columns and the keys of the wanted drops, a few megabytes at a time."""
        return self._catalog.scan(table, columns, wanted)

    def by_config(
        self, table: str, columns: list[str], configs: Iterable[str]
    ) -> Iterator[tuple[str, pa.Table]]:
        """Yield these configs' stored rows, in pieces that each hold whole drops of one config."""
        stored = self.stored[parts.counted(table)]
        wanted = {config_id: stored[config_id] for config_id in configs if config_id in stored}
        last_drops: dict[str, pa.Table] = {}  # which may go on in the next piece
        for rows in self.scan_drops(table, columns, wanted):
            for config_id in rows["config_id"].unique().to_pylist():
                is_own = pc.equal(rows["config_id"], config_id)
                piece = rows.filter(is_own).drop_columns("config_id")
                piece = pa.concat_tables([last_drops.get(config_id, piece[:0]), piece])
                is_last = pc.equal(piece["drop"], piece["drop"][-1])
                last_drops[config_id] = piece.filter(is_last)
                finished_rows = len(piece) - len(last_drops[config_id])
                if finished_rows:
                    yield config_id, piece[:finished_rows]
        yield from last_drops.items()

    def group_means(
        self, column: str, by: list[str], configs: Iterable[str]
    ) -> Iterator[tuple[str, Real]]:
        """Yield the means of a column of `users`, with the users grouped by the columns `by`."""
        for config_id, rows in self.by_config("users", [column, *by], configs):
            groups = rows.group_by(by, use_threads=False).aggregate([(column, "mean")])
            yield config_id, groups[f"{column}_mean"].to_numpy()

    def matching(
        self, filters: Filters, table: str = "drops"
    ) -> tuple[DropsByConfig, pd.DataFrame]:
        """Return the stored drops that pass filters on settings and `drop`, and the configs."""
        configs = self.select({key: wanted for key, wanted in filters.items() if key != "drop"})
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
    return pd.DataFrame(frame.join(settings, on="config_id"))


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
    if configs["realizations"].notna().any():
        drops = np.unique(np.concatenate(list(matched.values())))
        ambiguous += labels.varying(configs, ["seed", "fading"])
        if len(drops) > 1:
            ambiguous.append("drop")
        keywords["rng"] = NetworkSettings.from_columns(settings).stream(drops[0], "fading")
    if ambiguous:
        raise InputError(
            "the matching rows differ in how their SE was computed: "
            f"add a filter on {', '.join(ambiguous)}"
        )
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
        return values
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
    """Return a row for each config, indexed by `config_id`, with users' own settings expanded."""
    rows = [_expanded(config) for config in settings.values()]
    return pd.DataFrame(rows, pd.Index(list(settings), name="config_id"))


def _expanded(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a config's settings, with `custom.NAME.KEY` for each key of a user's design."""
    row = {key: settings.get(key) for key in tables.SETTINGS}
    for key, value in json.loads(settings.get(CUSTOM, "{}")).items():
        plain = json.dumps(value) if isinstance(value, list | dict) or value is None else value
        row |= keys.prefixed(f"{CUSTOM}.{settings['design']}", {key: plain})
    return row


def is_corrected_since(settings: Mapping[str, Any]) -> bool:
    """Return whether this release scores or designs a stored config in a better way."""
    with suppress(ValueError, TypeError, KeyError):  # a later release's settings
        config = Config.from_columns(settings)
        design, case = config.design, (config.link, config.network.fading)
        if design.options:
            today = design.options.revision(*case, design.pilot_length)
            if int(design.revision.code) < (today or BUILT_IN[design.name].REVISION):
                return True
        return config.scoring < scoring_revision(*case)
    return False


def _code_family(settings: Mapping[str, Any]) -> Any:
    """Return what the configs share whose versions of a design's code replace each other."""
    return settings["design"], json.loads(settings.get(CUSTOM, "{}")).get("_target_")


def _input_version(settings: Mapping[str, Any]) -> Revision:
    """Return a config's revision, without the parts that depend on its point."""
    revision = Revision.parse(settings[keys.REVISION]).of_design
    return revision if settings.get(CUSTOM) else revision._replace(code="")


def _code_version(settings: Mapping[str, Any]) -> Revision:
    return _input_version(settings).of_code


def _input_family(settings: Mapping[str, Any]) -> Any:
    """Return what the configs share whose versions of a design's input files replace each other."""
    name = settings["design"]
    return name, settings.get(CUSTOM), *sorted(keys.section(name, settings).items())
