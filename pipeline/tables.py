"""The result tables' columns. docs/results.md describes each one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline.plan import DIGEST, REVISION
from pipeline.settings import CUSTOM, DESIGN, DRAWN, FILE, SYSTEM

_INTEGER, _FLOAT, _TEXT = pa.int64(), pa.float64(), pa.string()
_TYPES = {bool: pa.bool_(), int: _INTEGER, float: _FLOAT, str: _TEXT, tuple: _TEXT}

# The columns that `config_id` stands for.
SETTINGS = {
    "design": _TEXT,
    **{key: _TYPES[type(rule.default)] for key, rule in (SYSTEM | DRAWN | FILE | DESIGN).items()},
    DIGEST: _TEXT,
    CUSTOM: _TEXT,
    REVISION: _TEXT,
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
        "fallbacks": _INTEGER,
        "constraint": _TEXT,
        "nmse_bound": _FLOAT,
        "se_bound": _FLOAT,
        "drop_label": _TEXT,
        **SETTINGS,
    },
    "users": {
        "cell": _INTEGER,
        "user": _INTEGER,
        **dict.fromkeys(("gain_db", "nmse", "se", "pilot_power_mw"), _FLOAT),
        **dict.fromkeys(("x_km", "y_km", "bs_x_km", "bs_y_km"), _FLOAT),
        **dict.fromkeys(("cell_label", "user_label"), _TEXT),
    },
    "iterations": {"iteration": _INTEGER, "nmse": _FLOAT, "step": _FLOAT},
    "pilots": dict.fromkeys(("real", "imag"), pa.list_(_FLOAT)),
}
SCHEMAS = {name: pa.schema(KEYS | columns) for name, columns in _OWN_COLUMNS.items()}

# Some rows of one table: an array for each column, all of one length.
Rows = Mapping[str, Any]


def build(name: str, config: Mapping[str, Any], pieces: Sequence[Rows]) -> pa.Table:
    """The table `name` for one config's drops. Columns that neither argument has are null."""
    length = sum(len(rows["drop"]) for rows in pieces)
    columns = []
    for column in SCHEMAS[name]:
        if column.name in pieces[0]:
            joined = np.concatenate([rows[column.name] for rows in pieces])
            columns.append(_lists(joined) if joined.ndim == 2 else pa.array(joined, column.type))
        else:
            columns.append(pa.repeat(pa.scalar(config.get(column.name), column.type), length))
    return pa.Table.from_arrays(columns, schema=SCHEMAS[name])


def _lists(matrix: Any) -> pa.Array:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, matrix.ravel())
