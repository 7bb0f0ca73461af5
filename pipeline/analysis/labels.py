"""Naming points and designs by the settings in which they differ."""

import json
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.designs import BUILT_IN
from pilotcore.networks.propagation import CELL_FREE
from pipeline.analysis.terms import CHOICES
from pipeline.custom import CUSTOM
from pipeline.study.keys import (
    ANGLE_DIGEST,
    DESIGN,
    DIGEST,
    DRAWN,
    FILE,
    REVISION,
    SYSTEM,
    as_column,
    value_type,
)
from pipeline.study.revision import Revision
from pipeline.study.settings import POINT_KEYS

_SORTED_FIRST = ("fading", "power_control", "link", "capacity_bound", "receiver")
REVISION_KEYS = (
    *("fading", "link", "power_control", "receiver", "serving", "clusters"),
    *("M", "tau", "operation", "capacity_bound"),
)
_MOST_KEYS = 5


def owner(key: str) -> str | None:
    """Return the design that a key belongs to, or None if it belongs to no design."""
    is_own = key in DESIGN or key.startswith(CUSTOM + ".")
    return key.removeprefix(CUSTOM + ".").partition(".")[0] if is_own else None


def point_numbers(configs: pd.DataFrame, pool_seeds: bool = False) -> "pd.Series[int]":
    """Give the configs of each point one number. They share their drops and their processing."""
    model = configs[REVISION].map(lambda text: Revision.parse(text).of_point)
    keys = [key for key in POINT_KEYS if key != "seed" or not pool_seeds]
    return group_numbers(configs[keys].assign(model=model))


def group_numbers(rows: pd.DataFrame) -> "pd.Series[int]":
    """Give equal rows the same number. With forty columns, pandas' own grouping is far slower."""
    numbers: dict[Any, int] = {}
    cells = rows.to_numpy(object)
    values = np.where(pd.isna(cells), np.array(None), cells).tolist()
    return pd.Series([numbers.setdefault(tuple(row), len(numbers)) for row in values], rows.index)


def varying(configs: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Return the keys with several values, among the configs that use them."""
    return [key for key in keys if configs[key].nunique() > 1]


def without_unread(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings with nulls for the keys of cooperation that a config does not read."""
    is_cooperative = configs["serving"].fillna(0) != 1
    adds_outputs = is_cooperative & (configs["operation"] == "distributed")
    return configs.assign(
        serving=configs["serving"].where(configs["clusters"] == "strongest"),
        operation=configs["operation"].where(is_cooperative),
        weights=configs["weights"].where(adds_outputs & (configs["link"] == "uplink")),
    )


def point_keys(configs: pd.DataFrame) -> list[str]:
    """Return the settings that tell the points apart."""
    keys = varying(configs, POINT_KEYS)
    if configs["N"].notna().any() and configs["N"].isna().any() and "network" not in keys:
        keys = [key for key in POINT_KEYS if key in (*keys, "N", "K")]
    for key in POINT_KEYS:  # an optional key may be unset at one point and set at another
        is_partly_set = key not in keys and configs[key].nunique(dropna=False) > 1
        if is_partly_set and not _settles(configs, keys, key):
            keys.append(key)
    if ANGLE_DIGEST in keys and DIGEST in keys:
        keys.remove(ANGLE_DIGEST)
    if DIGEST in keys:
        # Names are easier to read than digests, wherever they are enough.
        names = varying(configs, FILE)
        enough = bool(names) and configs.groupby(names, dropna=False)[DIGEST].nunique().max() == 1
        keys = [key for key in keys if key != DIGEST] + names
        if not enough:
            keys.append(DIGEST)
    return keys


def leading_keys(configs: pd.DataFrame, keys: Sequence[str], choices: Sequence[str]) -> list[str]:
    """Return the keys that do not follow from those before them.

    A key follows one that it moves in step with, as under `N=${tau}`. It also follows the `choices`
    if they settle its value, as a model settles its sizes.
    """
    leading: list[str] = []
    for key in keys:
        chosen = [other for other in leading if other in choices]
        follows = any(in_step(configs, key, other) for other in leading)
        if not follows and not (chosen and _settles(configs, chosen, key)):
            leading.append(key)
    return leading


def in_step(configs: pd.DataFrame, key: str, other: str) -> bool:
    """Say whether two keys only ever change together."""
    return _settles(configs, [other], key) and _settles(configs, [key], other)


def _settles(configs: pd.DataFrame, causes: list[str], key: str) -> bool:
    """Say whether the values of the keys `causes` determine the value of `key`."""
    return group_numbers(configs[causes]).max() == group_numbers(configs[[*causes, key]]).max()


def option_keys(configs: pd.DataFrame) -> list[str]:
    """Return the designs' own settings that take several values."""
    # In NumPy, as every table and figure asks this many times, and pandas is slow on small columns.
    keys = [str(key) for key in configs.columns.tolist() if owner(str(key))]
    designs, several = configs["design"].to_numpy(object), []
    for key, values in zip(keys, configs[keys].to_numpy(object).T, strict=True):
        is_set = pd.notna(values)
        # Where a design has the key in some rows only, leaving it unset is one more value.
        is_partly_set = not set(designs[is_set]).isdisjoint(designs[~is_set])
        if is_partly_set or len(set(values[is_set])) > 1:
            several.append(key)
    return several


def text(value: Any) -> str:
    """Return a setting's value as a user would type it."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def describe(row: Mapping[Any, Any], keys: Iterable[str]) -> str:
    """Write a row's values of these keys as they would be typed: `tau=10 M=100`."""
    values = {key: text(row[key]) for key in keys if pd.notna(row[key])}
    return " ".join(
        f"{key}={'[]' if value_type(key) is tuple and not value else value}"
        for key, value in values.items()
    )


def choices_first(keys: Sequence[str]) -> list[str]:
    """Order keys: τ, then the choices of scenario and processing, and then all others."""
    return [key for key in dict.fromkeys(["tau", *CHOICES, *keys]) if key in keys]


def worth_naming(row: Mapping[Any, Any], keys: Sequence[str], leading: Sequence[str]) -> list[str]:
    """Return the keys that a row's heading should name.

    These are all `keys` if they are few. Otherwise they are the `leading` keys, and those whose
    value is not the default of the row's network.
    """
    if len(keys) <= _MOST_KEYS:
        return list(keys)
    usual = network_defaults(row["network"] if "network" in keys else SYSTEM["network"].default)
    usual = usual | {"network": SYSTEM["network"].default}
    return [key for key in keys if key in leading or key not in usual or row[key] != usual[key]]


@cache
def network_defaults(network: str) -> dict[str, Any]:
    """Return the settings that `network=NAME` gives, as columns hold them."""
    from pipeline.study.sweep import Sweep  # slow to import, and rarely needed

    point = Sweep([f"network={network}"]).points()[0]
    return {key: as_column(value) for key, value in point.items()}


def design_labels(configs: pd.DataFrame, hidden: Sequence[str] = ()) -> "pd.Series[str]":
    """Name each row's design, with what tells it from its variants: `joint se`, `mine rate=2`.

    The keys `hidden` are left out, for a figure that has them on an axis or on panels.
    """
    configs = lookalikes_as_json(configs)
    keys = [key for key in option_keys(configs) if key not in hidden]
    variants = group_numbers(configs[["design", CUSTOM, *DESIGN]]).to_numpy()
    # A built-in design's revision may depend on the processing. Such revisions are no variants.
    is_built_in = configs[CUSTOM].isna()
    processings = group_numbers(configs[list(REVISION_KEYS)]).where(is_built_in, 0).to_numpy()
    versions = configs[REVISION].map(lambda text: str(Revision.parse(text).of_design))
    several_revisions = versions.groupby([variants, processings]).transform("nunique") > 1
    names = []
    rows = configs[["design", REVISION, *keys]].to_dict("records")
    for row, show_revision in zip(rows, several_revisions, strict=True):
        words = [row["design"]]
        for key in keys:
            if pd.notna(row[key]):
                words.append(option_word(key, row[key]))
        if show_revision:
            words.append(f"revision={row[REVISION]}")
        names.append(" ".join(words))
    return pd.Series(names, index=configs.index)


def lookalikes_as_json(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the configs with JSON for a user's key whose values look alike, as 1 and 1.0 do."""
    for key in (key for key in configs.columns if key.startswith(CUSTOM + ".")):
        rows, name = configs[[key, CUSTOM]].dropna(), key.split(".", 2)[2]
        exact = [json.dumps(json.loads(custom)[name]) for custom in rows[CUSTOM]]
        if len(set(exact)) > min(len(set(rows[key])), len(set(map(text, rows[key])))):
            configs = configs.assign(**{key: pd.Series(exact, rows.index)})
    return configs


def option_word(key: str, value: Any) -> str:
    """Name the value of a design's own key in a label: `se`, or `rate=2` if it needs its key."""
    if key in DESIGN and isinstance(value, str):
        return value
    return f"{key.split('.')[-1]}={text(value)}"


def in_reading_order(table: pd.DataFrame, pool_seeds: bool) -> pd.DataFrame:
    """Sort by model and point, then baseline, then design. Defaults come before other choices."""
    orders: dict[Any, tuple[Any, ...]] = {"design": tuple(BUILT_IN)}
    for key, rule in (SYSTEM | DRAWN | DESIGN).items():
        orders[key] = (rule.default,) if isinstance(rule.default, bool) else rule.choices

    def sortable(column: "pd.Series[Any]") -> "pd.Series[Any]":
        if order := orders.get(column.name):
            return column.map(
                lambda value: f"{order.index(value):03}" if value in order else str(value)
            )
        return column.map(text) if column.dtype == object else column

    point = [
        key
        for key in dict.fromkeys([*_SORTED_FIRST, *POINT_KEYS])
        if key != "seed" or not pool_seeds
    ]
    point = [key for key in point if table[key].nunique(dropna=False) > 1]
    keys = ["cell_free", *point, "design", *option_keys(table), REVISION]
    table = table.assign(cell_free=table["network"] == CELL_FREE)
    table = table.sort_values(keys, key=sortable, ignore_index=True).drop(columns="cell_free")
    first_row = table.reset_index().groupby("config_id")["index"].min()
    baselines = table["baseline_id"].map(first_row)
    order = np.lexsort((baselines, point_numbers(table, pool_seeds)))
    return table.iloc[order].reset_index(drop=True)
