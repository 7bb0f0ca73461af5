"""Which settings tell configs apart, and in which order they are read.

`configs` is a table with a row for each config and a column for each setting.
"""

from collections.abc import Iterable, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.designs import BUILT_IN
from pilotcore.networks.propagation import CELL_FREE
from pipeline.custom import CUSTOM
from pipeline.study.keys import (
    ANGLE_DIGEST,
    DESIGN,
    DIGEST,
    DRAWN,
    FILE,
    REVISION,
    RULES,
    as_column,
)
from pipeline.study.revision import Revision
from pipeline.study.settings import POINT_KEYS

# A choice is a key whose values are names. Each choice of scenario gets its own panel, while the
# choices of processing may share a panel, as lines.
SCENARIO_NAME = "scenario"  # a column that names many settings which change together
SCENARIO = (SCENARIO_NAME, "network", "fading", "link")
PROCESSING = (
    *("operation", "receiver", "clusters", "weights"),
    *("power_control", "estimator", "capacity_bound"),
)
CHOICES = (*SCENARIO, *PROCESSING)
VARIANT_KEYS = ["design", CUSTOM, *DESIGN]
_PUBLISHED = ("bjornson2017", "demir2021", "ngo2017")
_SORTED_FIRST = ("fading", "power_control", "link", "capacity_bound", "receiver")


def owner(key: str) -> str | None:
    """Return the design that a key belongs to, or None if it belongs to no design."""
    is_own = key in DESIGN or key.startswith(CUSTOM + ".")
    return key.removeprefix(CUSTOM + ".").partition(".")[0] if is_own else None


def group_numbers(rows: pd.DataFrame) -> "pd.Series[int]":
    """Give equal rows the same number. With forty columns, pandas' own grouping is far slower."""
    numbers: dict[Any, int] = {}
    cells = rows.to_numpy(object)
    values = np.where(pd.isna(cells), np.array(None), cells).tolist()
    return pd.Series([numbers.setdefault(tuple(row), len(numbers)) for row in values], rows.index)


def point_numbers(configs: pd.DataFrame, without: Sequence[str] = ()) -> "pd.Series[int]":
    """Give one number to the configs that share their drops and processing, `without` some keys."""
    keys = [key for key in POINT_KEYS if key not in without]
    scorer = configs[REVISION].map(lambda text: Revision.parse(text).of_point)
    return group_numbers(configs[keys].assign(scorer=None if REVISION in without else scorer))


def varying(configs: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Return the keys with several values, among the configs that use them."""
    return [key for key in keys if configs[key].nunique() > 1]


def settles(configs: pd.DataFrame, causes: list[str], key: str) -> bool:
    """Say whether the values of the keys `causes` determine the value of `key`."""
    return group_numbers(configs[causes]).max() == group_numbers(configs[[*causes, key]]).max()


def in_step(configs: pd.DataFrame, key: str, other: str) -> bool:
    """Say whether two keys only ever change together."""
    # Values are numbered as they first appear, so such keys get the same numbers.
    first, second = (configs[each].factorize(use_na_sentinel=False)[0] for each in (key, other))
    return np.array_equal(first, second)


def point_keys(configs: pd.DataFrame) -> list[str]:
    """Return the settings that tell the points apart."""
    keys = varying(configs, POINT_KEYS)
    if configs["N"].notna().any() and configs["N"].isna().any() and "network" not in keys:
        keys = [key for key in POINT_KEYS if key in (*keys, "N", "K")]
    for key in POINT_KEYS:  # an optional key may be unset at one point and set at another
        is_partly_set = key not in keys and configs[key].nunique(dropna=False) > 1
        if is_partly_set and not settles(configs, keys, key):
            keys.append(key)
    if DIGEST not in keys:
        return keys
    names = varying(configs, FILE)  # which are easier to read, wherever they are enough
    digest = [] if settles(configs, names, DIGEST) else [DIGEST]
    return [key for key in keys if key not in (DIGEST, ANGLE_DIGEST)] + names + digest


def leading_keys(configs: pd.DataFrame, keys: Iterable[str]) -> list[str]:
    """Return the keys that do not follow from those before them.

    A key follows one that it moves in step with, as under `N=${tau}`. It also follows the choices
    if they settle its value, as a model settles its sizes.
    """
    leading: list[str] = []
    for key in keys:
        chosen = [other for other in leading if other in CHOICES]
        follows = any(in_step(configs, key, other) for other in leading)
        if not follows and not (chosen and settles(configs, chosen, key)):
            leading.append(key)
    return leading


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


def without_unread(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings with nulls for the keys of cooperation that a config does not read."""
    is_cooperative = configs["serving"].fillna(0) != 1
    adds_outputs = is_cooperative & (configs["operation"] == "distributed")
    return configs.assign(
        serving=configs["serving"].where(configs["clusters"] == "strongest"),
        operation=configs["operation"].where(is_cooperative),
        weights=configs["weights"].where(adds_outputs & (configs["link"] == "uplink")),
    )


def is_cell_free(configs: pd.DataFrame) -> "pd.Series[bool]":
    """Say for each config whether its network is cell-free, or several BSs serve each user."""
    return (configs["network"] == CELL_FREE) | (configs["serving"] != 1)


def in_reading_order(configs: pd.DataFrame, without: Sequence[str] = ()) -> pd.DataFrame:
    """Sort by model and point, and then by design. Defaults come before other choices."""
    orders: dict[Any, tuple[Any, ...]] = {"design": tuple(BUILT_IN)}
    for key, rule in RULES.items():
        orders[key] = (rule.default,) if isinstance(rule.default, bool) else rule.choices

    def sortable(column: "pd.Series[Any]") -> "pd.Series[Any]":
        if order := orders.get(column.name):
            return column.map(
                lambda value: f"{order.index(value):03}" if value in order else str(value)
            )
        return column.map(str) if column.dtype == object else column

    point = (key for key in dict.fromkeys([*_SORTED_FIRST, *POINT_KEYS]) if key not in without)
    swept = [key for key in point if configs[key].nunique(dropna=False) > 1]
    keys = ["cell_free", *swept, "design", *option_keys(configs), REVISION]
    marked = configs.assign(cell_free=configs["network"] == CELL_FREE)
    return configs.loc[marked.sort_values(keys, key=sortable).index]


def scenario_names(configs: pd.DataFrame) -> "pd.Series[str] | None":
    """Name each row's scenario, if several keys of the propagation only ever change together.

    A scenario with the propagation of a published one gets that one's name, and the others get
    numbers. Return None if there are no such scenarios, or if the keys themselves name them better.
    """
    from pipeline.study.sweep import Sweep  # slow to import

    pairs = permutations(varying(configs, DRAWN), 2)
    together = list({key for key, other in pairs if in_step(configs, key, other)})
    if not together:
        return None
    numbers = group_numbers(configs[together])
    names = numbers.map(lambda number: f"scenario {number + 1}")
    # A scenario keeps its name in a smaller area, and under a key that is swept besides.
    swept = [key for key in DRAWN if configs[key].groupby(numbers).nunique().min() > 1]
    compared = configs[
        [key for key in ("network", *DRAWN) if key not in ("network.side_km", *swept)]
    ]
    for name in _PUBLISHED:
        (point,) = Sweep([f"network={name}"]).points()
        published = pd.Series({key: as_column(point[str(key)]) for key in compared})
        matches = (compared.eq(published) | compared.isna()).all(axis=1)
        names = names.mask(matches & (numbers[matches].nunique() == 1), name)
    # A number says less than the kind of network, or than the keys themselves. It is only better
    # than a choice such as the fading, which would be taken for all that differs.
    choices = [key for key in CHOICES if key in configs and in_step(configs, key, together[0])]
    is_published = names.isin(_PUBLISHED)
    is_telling = is_published.all() if "network" in choices else is_published.any() or choices
    return names if is_telling else None
