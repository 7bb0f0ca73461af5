"""Naming points and designs by the settings in which they differ."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.designs import BUILT_IN
from pipeline.plan import DIGEST, REVISION
from pipeline.settings import CUSTOM, DESIGN, DRAWN, FILE, SYSTEM

# What designs must share to be compared. A file counts by its content, as in `config_id`.
_IDENTITY = [*SYSTEM, *DRAWN, DIGEST]


def point_numbers(configs: pd.DataFrame) -> "pd.Series[int]":
    """The same number for configs that have the same drops and are scored alike."""
    model = configs[REVISION].str.partition(".")[0]
    return configs.groupby([model, *_IDENTITY], dropna=False, sort=False).ngroup()


def varying(configs: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """The keys with several values, among the configs that use them."""
    return [key for key in keys if configs[key].nunique() > 1]


def point_keys(configs: pd.DataFrame) -> list[str]:
    """The settings that tell the points apart."""
    keys = varying(configs, _IDENTITY)
    if DIGEST in keys:
        # Names are easier to read than digests, wherever they are enough.
        names = varying(configs, FILE)
        enough = names and configs.groupby(names, dropna=False)[DIGEST].nunique().max() == 1
        keys = [*(key for key in keys if key != DIGEST), *names, *([] if enough else [DIGEST])]
    return keys


def option_keys(configs: pd.DataFrame) -> list[str]:
    """The designs' own settings that take several values."""
    keys = [str(key) for key in configs if key in DESIGN or str(key).startswith(CUSTOM + ".")]
    own = {key: configs["design"].isin(configs["design"][configs[key].notna()]) for key in keys}
    return [key for key in keys if configs[key][own[key]].nunique(dropna=False) > 1]


def text(value: Any) -> str:
    """A setting's value as a user would type it."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def describe(row: Mapping[Any, Any], keys: Iterable[str]) -> str:
    return " ".join(f"{key}={text(row[key])}" for key in keys if pd.notna(row[key]))


def design_labels(configs: pd.DataFrame, hidden: str = "") -> "pd.Series[str]":
    """Each row's design, with whatever tells it from its variants: `joint se`, `mine rate=2`.

    The key `hidden` is left out, for a figure that has it on an axis.
    """
    keys = [key for key in option_keys(configs) if key != hidden]
    point = configs.groupby(["design", CUSTOM, *DESIGN], dropna=False)[REVISION]
    several_revisions = point.transform("nunique") > 1
    names = []
    for row, show_revision in zip(configs.to_dict("records"), several_revisions, strict=True):
        words = [row["design"]]
        for key in keys:
            if pd.notna(value := row[key]):
                speaks_for_itself = key in DESIGN and isinstance(value, str)
                words.append(value if speaks_for_itself else f"{key.split('.')[-1]}={text(value)}")
        names.append(" ".join(words + [f"revision={row[REVISION]}"] * show_revision))
    return pd.Series(names, index=configs.index)


def in_reading_order(table: pd.DataFrame) -> pd.DataFrame:
    """By point, then baseline, then design. Defaults come before other choices."""
    rules = SYSTEM | DRAWN | DESIGN
    orders = {key: rule.choices for key, rule in rules.items() if rule.choices}
    orders["design"] = tuple(BUILT_IN)

    def sortable(column: "pd.Series[Any]") -> "pd.Series[Any]":
        if column.name in orders:
            order = orders[str(column.name)]
            return column.map(
                lambda each: f"{order.index(each):03}" if each in order else str(each)
            )
        if column.name in rules and isinstance(rules[str(column.name)].default, bool):
            return column.ne(rules[str(column.name)].default)
        return column.map(text) if column.dtype == object else column

    keys = [*_IDENTITY, "design", *option_keys(table), REVISION]
    table = table.sort_values(keys, key=sortable, ignore_index=True)
    first_row = table.reset_index().groupby("config_id")["index"].min()
    groups = pd.DataFrame(
        {"point": point_numbers(table), "baseline": table["baseline_id"].map(first_row)}
    )
    return table.loc[groups.sort_values(["point", "baseline"]).index].reset_index(drop=True)
