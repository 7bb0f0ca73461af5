"""Reading results back."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Complex, Real
from pilotcore.options import suggest
from pipeline import tables
from pipeline.errors import InputError
from pipeline.settings import CUSTOM, prefixed
from pipeline.store.layout import Folder

Location = str | os.PathLike[str]


class Results:
    """A results folder as it stands now. Parts that a running sweep adds later are not seen.

    `requested` narrows it to some configs and their first drops, by `config_id`.
    """

    def __init__(self, folder: Location, requested: Mapping[str, int] | None = None) -> None:
        self.folder = Folder(Path(folder).expanduser())
        self._parts = {part: self.folder.metadata(part) for part in self.folder.parts()}
        pending = self.folder.pending()
        if not self._parts and not pending:
            raise InputError(
                f"{folder} holds no results: name the folder that `python -m pipeline run` wrote"
            )
        self._limits = requested
        self.requested = requested or {key: entry["drops"] for key, entry in pending.items()}
        found = {key: entry["settings"] for key, entry in pending.items()}
        for metadata in self._parts.values():
            found |= metadata["settings"]
        # A row for each config, indexed by `config_id`, with users' own settings expanded.
        self.configs = pd.DataFrame(
            [_expanded(each) for each in found.values()], pd.Index(list(found), name="config_id")
        )
        if requested is not None:
            self.configs = self.configs[self.configs.index.isin(requested)]

    @property
    def provenance(self) -> list[dict[str, Any]]:
        """Of each command that stored something, the oldest first."""
        keys = ("started", "command", "host", "versions", "git_commit")
        runs = {
            (metadata["started"], metadata["command"]): {key: metadata[key] for key in keys}
            for metadata in self._parts.values()
        }
        return [runs[key] for key in sorted(runs)]

    def select(self, filters: Mapping[str, Any]) -> pd.DataFrame:
        """The configs whose settings pass the filters."""
        configs = self.configs.reset_index()
        for key, wanted in filters.items():
            if key not in configs:
                raise InputError(f"there is no column {key}: {suggest(key, configs.columns)}")
            configs = configs[configs[key].isin(_as_list(wanted))]
        return configs.set_index("config_id")

    def scan(
        self, table: str, columns: Iterable[str], configs: Iterable[str]
    ) -> Iterator[pa.Table]:
        """These configs' rows, a few megabytes at a time. Reads only these columns and the keys."""
        wanted, names = set(configs), list(dict.fromkeys([*columns, "config_id", "drop"]))
        for part, metadata in self._parts.items():
            present = wanted & metadata["settings"].keys()
            if not present or not (table == "drops" or table in metadata["checksums"]):
                continue
            identities = pa.array(list(present))
            limits = pa.array([(self._limits or {}).get(each, 2**62) for each in present])
            for rows in self.folder.read(table, part, names):
                limit = limits.take(pc.index_in(rows["config_id"], identities))
                yield rows.filter(pc.less(rows["drop"], limit))  # other configs' limit is null

    def by_config(
        self, table: str, columns: Iterable[str], configs: Iterable[str]
    ) -> Iterator[tuple[str, pa.Table]]:
        """`scan`, with each piece holding the rows of one config."""
        for rows in self.scan(table, columns, configs):
            for identity in rows["config_id"].unique():
                yield identity.as_py(), rows.filter(pc.equal(rows["config_id"], identity))

    def group_means(self, column: str, sizes: Mapping[Any, int]) -> Iterator[tuple[str, Real]]:
        """Means over runs of consecutive users: a cell's for a size of N, and a drop's for C·N."""
        left_over = dict.fromkeys(sizes, np.empty(0))  # a run may span two pieces
        for identity, rows in self.by_config("users", [column], sizes):
            values = np.concatenate([left_over[identity], rows[column].to_numpy()])
            whole, left_over[identity] = np.split(
                values, [len(values) - len(values) % sizes[identity]]
            )
            yield identity, whole.reshape(-1, sizes[identity]).mean(axis=1)

    def rows(self, table: str, filters: Mapping[str, Any]) -> tuple[pa.Table, pd.DataFrame]:
        """The rows that pass filters on settings or on the table's own columns, and the configs."""
        if table not in tables.SCHEMAS:
            raise InputError(f"there is no table {table}: {suggest(table, tables.SCHEMAS)}")
        schema = tables.SCHEMAS[table]
        own = {key for key in filters if key in schema.names and key not in tables.SETTINGS}
        configs = self.select({key: filters[key] for key in filters.keys() - own})
        pieces = [schema.empty_table()]
        for rows in self.scan(table, schema.names, configs.index):
            for key in own:
                rows = rows.filter(rows[key].to_pandas().isin(_as_list(filters[key])).to_numpy())
            pieces.append(rows)
        return pa.concat_tables(pieces), configs


def load(folder: Location = "results", table: str = "drops", **filters: Any) -> pd.DataFrame:
    """One table, with every setting joined on, sorted by its keys.

    A filter is a column's name and a value or a list of values: `tau=10`, `drop=[0, 1]`, or
    `**{"joint.objective": "se"}`. In `users`, `pilot_power_mw` is the power that a user spent, so
    the setting of that name is joined on as `pilot_power_mw_setting`.
    """
    rows, configs = Results(folder).rows(table, filters)
    counters = ("cell", "user", "iteration")
    order = ["tau", "N", "C", "M", "seed", "design", "config_id", "drop"]
    order += [name for name in counters if name in rows.column_names]
    frame = rows.sort_by([(name, "ascending") for name in order]).to_pandas()
    present = tables.SETTINGS if table == "drops" else tables.KEYS
    further = configs.drop(columns=[name for name in present if name in configs])
    further = further.rename(columns={name: f"{name}_setting" for name in frame})
    return pd.DataFrame(frame.join(further, on="config_id"))


def load_pilots(folder: Location = "results", **filters: Any) -> Complex:
    """The pilots of one design on one drop: complex [cell, symbol, user], in √mW.

    The filters are those of `load`, and must leave exactly one.
    """
    rows, configs = Results(folder).rows("pilots", filters)
    if not len(rows):
        raise InputError(
            f"{folder} has no pilots for {filters}: check the filters, or run again with "
            "save_pilots=true"
        )
    if len(rows) > 1:
        matched = configs.loc[rows["config_id"].unique().to_pylist()]
        differing = [key for key in matched if key != CUSTOM and matched[key].nunique() > 1]
        differing += ["drop"] * (len(rows["drop"].unique()) > 1)
        raise InputError(
            f"{len(rows)} sets of pilots match: add a filter on {', '.join(map(str, differing))}"
        )
    real, imag = (rows[name][0].values.to_numpy() for name in ("real", "imag"))
    shape = [rows[name][0].as_py() for name in ("C", "tau", "N")]
    return np.asarray(real + 1j * imag).reshape(shape)


def _expanded(settings: Mapping[str, Any]) -> dict[str, Any]:
    row = {key: settings.get(key) for key in tables.SETTINGS}
    for key, value in json.loads(settings.get(CUSTOM, "{}")).items():
        plain = json.dumps(value) if isinstance(value, list | dict) or value is None else value
        row |= prefixed(f"{CUSTOM}.{settings['design']}", {key: plain})
    return row


def _as_list(wanted: Any) -> list[Any]:
    several = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    return list(wanted) if several else [wanted]
