"""The result tables' columns. docs/results.md describes each one."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa

from pilotcore import Design
from pilotcore.arrays import Complex, Mask
from pipeline.custom import CUSTOM
from pipeline.study import keys

_INTEGER, _FLOAT, _TEXT = pa.int64(), pa.float64(), pa.string()
_TYPES = {bool: pa.bool_(), int: _INTEGER, float: _FLOAT, str: _TEXT, tuple: _TEXT}
_RULES = keys.SYSTEM | keys.DRAWN | keys.FILE | keys.DESIGN

# The columns that `config_id` stands for.
SETTINGS = {
    "design": _TEXT,
    **{key: _TYPES[type(rule.default)] for key, rule in _RULES.items()},
    keys.DIGEST: _TEXT,
    keys.ANGLE_DIGEST: _TEXT,
    keys.SAMPLED: pa.bool_(),
    CUSTOM: _TEXT,
    keys.REVISION: _TEXT,
}
KEYS = {
    **{key: SETTINGS[key] for key in ("tau", "N", "C", "M", "seed", "design")},
    "drop": _INTEGER,
    "config_id": _TEXT,
}
_OWN_COLUMNS = {
    "drops": {
        "nmse": _FLOAT,
        "se": _FLOAT,
        "iterations": _INTEGER,
        "stop_reason": _TEXT,
        "seconds": _FLOAT,
        "cpu_seconds": _FLOAT,
        "fallbacks": _INTEGER,
        "constraint": _TEXT,
        "nmse_bound": _FLOAT,
        "se_bound": _FLOAT,
        "drop_label": _TEXT,
        "tau_used": _INTEGER,
        "chose": _TEXT,
        **SETTINGS,
    },
    "users": {
        "cell": _INTEGER,
        "user": _INTEGER,
        **dict.fromkeys(("gain_db", "nmse", "se", "pilot_power_mw", "data_power_mw"), _FLOAT),
        **dict.fromkeys(("x_km", "y_km", "bs_x_km", "bs_y_km"), _FLOAT),
        **dict.fromkeys(("cell_label", "user_label"), _TEXT),
        **dict.fromkeys(("pilot", "serving_bss"), _INTEGER),
    },
    "iterations": {"iteration": _INTEGER, "nmse": _FLOAT, "step": _FLOAT, "objective": _FLOAT},
    "pilots": {
        **dict.fromkeys(("real", "imag"), pa.list_(_FLOAT)),
        "loads": pa.list_(_INTEGER),
        "serves": pa.list_(_INTEGER),
        "powers": pa.list_(_FLOAT),
    },
}
_CHOSEN_ARRAYS = {"clusters": ("serves", np.int64), "power_control": ("powers", np.float64)}
SCHEMAS = {table_name: pa.schema(KEYS | columns) for table_name, columns in _OWN_COLUMNS.items()}

# Some rows of one table: an array for each column, all of one length. NaN stands for null.
Rows = Mapping[str, Any]


def build(table_name: str, settings: Mapping[str, Any], pieces: Sequence[Rows]) -> list[pa.Table]:
    """Build a table's rows for some of one config's drops.

    A column comes from the `pieces`, or else from the config's settings, or else is null.
    """
    built = []
    for _, group in groupby(pieces, _list_lengths):
        alike = list(group)
        rows = {column: np.concatenate([piece[column] for piece in alike]) for column in alike[0]}
        built.append(_table(table_name, settings, rows))
    return built


def _list_lengths(rows: Rows) -> dict[str, tuple[int, ...]]:
    """Return the shape of a cell in each column. Only rows that agree in it can be joined."""
    return {column: np.shape(values)[1:] for column, values in rows.items()}


def _table(table_name: str, settings: Mapping[str, Any], rows: Rows) -> pa.Table:
    columns = []
    for column in SCHEMAS[table_name]:
        values = rows.get(column.name)
        if values is None:
            value = pa.scalar(settings.get(column.name), column.type)
            columns.append(pa.repeat(value, len(rows["drop"])))
        elif values.ndim == 2:
            offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
            columns.append(pa.ListArray.from_arrays(offsets, values.ravel()))
        else:
            columns.append(pa.array(values, column.type, from_pandas=True))
    return pa.Table.from_arrays(columns, schema=SCHEMAS[table_name])


def up_to_date(
    table_name: str,
    rows: pa.Table,
    columns: Sequence[str],
    settings: Mapping[str, Mapping[str, Any]],
) -> pa.Table:
    """Return stored rows with these `columns`, of which their release may have lacked some.

    Such a column takes its row's setting of the same name, and is null if there is none.
    """
    schema, stored = _schema(table_name, tuple(columns)), set(rows.column_names)
    if rows.schema.equals(schema):
        return rows
    lacking = [column for column in schema if column.name not in stored]
    if lacking:
        encoded = rows["config_id"].combine_chunks().dictionary_encode()
        known = [settings[config_id] for config_id in encoded.dictionary.to_pylist()]
        for column in lacking:
            name = "tau" if column.name == "tau_used" else column.name
            values = pa.array([row.get(name) for row in known], column.type)
            rows = rows.append_column(column.name, values.take(encoded.indices))
    return pa.Table.from_arrays([rows[column] for column in columns], schema=schema)


@cache
def _schema(table_name: str, columns: tuple[str, ...]) -> pa.Schema:
    return pa.schema([SCHEMAS[table_name].field(column) for column in columns])


def present_in(row: Mapping[str, Any]) -> Mask:
    """Mark the real users [cell, user] of a row of `pilots`."""
    loads = np.full(row["C"], row["N"]) if row["loads"] is None else np.asarray(row["loads"])
    return np.asarray(np.arange(loads.max()) < loads[:, None])


def unpacked_pilots(row: Mapping[str, Any]) -> Complex:
    """Return the pilots [cell, symbol, user] in a row of `pilots` whose lists are arrays."""
    present = present_in(row)
    pilots = np.zeros((row["C"], len(row["real"]) // present.sum(), present.shape[1]), complex)
    places = np.broadcast_to(present[:, None], pilots.shape)
    pilots.real[places], pilots.imag[places] = row["real"], row["imag"]
    return pilots


def packed_choices(design: Design, implied: Mapping[str, Any]) -> str:
    """Return the column `chose`, such as `clusters,power_control=fractional,tau`."""
    pairs = (design.choices | dict(implied) | design.choices).items()
    named = [key if np.ndim(value) else f"{key}={value}" for key, value in pairs]
    return ",".join(named + ["tau"] * (design.tau is not None))


def named_choices(chose: str | None) -> dict[str, Any]:
    """Return each key in a value of `chose` with its value, which is None for an array and τ."""
    words = (word.partition("=") for word in chose.split(",")) if chose else ()
    return {key: type(keys.LINK[key].default)(text) if text else None for key, _, text in words}


def packed_arrays(design: Design) -> dict[str, Any]:
    """Return the columns of `pilots` that hold the arrays that a design chose for one drop."""
    return {
        column: np.asarray(values, kind).reshape(1, -1)
        for key, (column, kind) in _CHOSEN_ARRAYS.items()
        if np.ndim(values := design.choices.get(key, ""))
    }


def unpacked_choices(chose: str | None, row: Mapping[str, Any]) -> dict[str, Any]:
    """Return a design's choices but τ, from its `chose` and its row of `pilots`."""
    choices = {key: value for key, value in named_choices(chose).items() if key != "tau"}
    for key in [key for key, value in choices.items() if value is None]:
        values = np.array(row[_CHOSEN_ARRAYS[key][0]]).reshape(-1, present_in(row).sum())
        is_vector = len(values) == 1 and key != "clusters"
        choices[key] = values > 0 if key == "clusters" else values[0] if is_vector else values
    return choices


def records(rows: pa.Table) -> list[dict[str, Any]]:
    """Return rows as dicts. Lists become arrays, a hundred times faster than `to_pylist`."""
    columns = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        if pa.types.is_list(column.type):
            lists = (cell.values for cell in column)
            columns[name] = [None if values is None else values.to_numpy() for values in lists]
        else:
            columns[name] = column.to_pylist()
    return [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
