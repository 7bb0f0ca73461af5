"""The names of designs, points and settings: as they are typed, or in the words of `terms`.

Names are made from values, and are never parsed again. A user's own text is never reworded.
"""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pilotcore.designs import BUILT_IN
from pilotcore.options import suggest
from pipeline.analysis import points
from pipeline.analysis.metrics import Metric
from pipeline.analysis.points import CHOICES, SCENARIO_NAME
from pipeline.analysis.summary import Summary
from pipeline.analysis.terms import OPTIONS, TERMS, Term
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.study.keys import DESIGN, REVISION, RULES, value_type
from pipeline.study.revision import Revision

Row = Mapping[Any, Any]
Renamed = Mapping[str, str] | None  # the user's labels. None asks for a name as it is typed

# Finds a symbol before its value, which figures and LaTeX set as a formula.
SYMBOL = re.compile(rf"\b({'|'.join(it.symbol for it in TERMS.values() if it.symbol)})(?= = \d)")
_MOST_CHOICES = 3  # in the name of a point, before those at their defaults are left out


def text(value: Any) -> str:
    """Return a setting's value as a user would type it."""
    if isinstance(value, bool | np.bool_) or value is None:
        return str(value).lower().replace("none", "null")
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)


def typed(row: Row, keys: Iterable[str]) -> str:
    """Write a row's values of these keys as they would be typed: `tau=10 M=100`."""
    return " ".join(f"{key}={text(row[key]) or '[]'}" for key in keys if pd.notna(row[key]))


def listed(values: Iterable[Any], last_word: str = "or") -> str:
    """List values as in a sentence: `a, b or c`."""
    *first, last = map(text, values)
    return f"{', '.join(first)} {last_word} {last}" if first else last


def capital(words: str) -> str:
    """Capitalise the first letter, and leave the others as they are."""
    return words[:1].upper() + words[1:]


def term(key: str) -> Term:
    """Return the words for a setting. A key without any is named as it is typed."""
    design = points.owner(key)
    if not design:
        return TERMS.get(key, Term(key))
    option = key.removeprefix(CUSTOM + ".").removeprefix(design + ".")
    return Term(
        f"{design} {OPTIONS.get(option, option)}" if key in DESIGN else f"{option} of {design}"
    )


def quantity(key: str) -> str:
    """Name a setting in a sentence: `the pilot length τ`."""
    words = term(key)
    return (
        f"the {words.name} {words.symbol}".strip() if key in (*TERMS, SCENARIO_NAME) else words.name
    )


def axis_label(named: str | Metric) -> str:
    """Name a setting or a metric on an axis: `Pilot length τ (symbols)`."""
    if isinstance(named, Metric):
        label, unit = capital(named.label), named.unit
    else:
        words = term(named)
        label, unit = f"{words.name} {words.symbol}".strip(), words.unit
        label = label if named.startswith(CUSTOM) else capital(label)
    return f"{label} ({unit})" if unit else label


def value_words(key: str, row: Row) -> tuple[str, str] | None:
    """Return the legend's name and the caption's phrase for a row's choice, if it has them."""
    values = dict(term(key).values)
    for (other, value), special in term(key).where.items():
        # A lone serving BS has no operation to choose.
        if row.get(other) == value and (other, row.get("serving")) != ("operation", 1):
            values |= special
    return values.get(row[key])


def value_name(key: str, row: Row, renamed: Mapping[str, str]) -> str:
    """Name a row's value where its key is named already, as on an axis: `MR`, `10`."""
    value = row[key]
    if words := renamed.get(value) or (value_words(key, row) or [""])[0]:
        return words
    if value_type(key) is tuple:
        return listed((value or "none").split(","), "and")
    return OPTIONS.get(value, text(value)) if key in RULES and RULES[key].choices else text(value)


def setting(key: str, row: Row, renamed: Mapping[str, str]) -> str:
    """Name a row's value by itself: `MR`, `τ = 10`, `noise power -96 dBm`."""
    words, value = term(key), value_name(key, row, renamed)
    if key == SCENARIO_NAME or row[key] in renamed or value_words(key, row):
        return value
    if words.symbol or key not in TERMS:
        return f"{words.symbol or words.name} = {value}"
    return f"{words.name} {with_unit(value, words.unit)}"


def with_unit(value: str, unit: str) -> str:
    return value if value == "none" else f"{value}{'' if unit in ('', '°') else ' '}{unit}"


def of_values(
    rows: pd.DataFrame, key: str, renamed: Mapping[str, str], name: Any = setting
) -> dict[Any, str]:
    """Name each value of a key, with numbers in ascending order.

    A value that rows name differently gets all those names.
    """
    found: dict[Any, dict[str, None]] = {}
    context = [it for it in dict.fromkeys([key, "operation", "serving", "link"]) if it in rows]
    # In plain Python, as a caption asks this for every key, and pandas is slow on small tables.
    columns = (rows[it].to_numpy(object, na_value=None) for it in context)  # type: ignore[call-overload]
    cases = [case for case in dict.fromkeys(zip(*columns, strict=True)) if case[0] is not None]
    if pd.api.types.is_any_real_numeric_dtype(rows[key]):
        cases.sort(key=lambda case: case[0])
    for row in (dict(zip(context, case, strict=True)) for case in cases):
        found.setdefault(row[key], {})[name(key, row, renamed)] = None
    return {value: " or ".join(names) for value, names in found.items()}


def design_words(row: Row, keys: Iterable[str], renamed: Renamed) -> list[str]:
    """Return the parts of a variant's name: its design, and its values of these keys."""
    design = row["design"]
    is_worded = renamed is not None and design in BUILT_IN
    words = [(renamed or {}).get(design, design.replace("_", " ") if is_worded else design)]
    for key in (key for key in keys if pd.notna(row[key])):
        option, value = key.rpartition(".")[2], text(row[key])
        if key in DESIGN and isinstance(row[key], str):  # such a value says enough
            words.append(value_name(key, row, {}) if is_worded else value)
        else:
            words.append(
                f"{OPTIONS.get(option, option)} = {value}" if is_worded else f"{option}={value}"
            )
    return words


def of_designs(
    configs: pd.DataFrame, renamed: Renamed = None, hidden: Sequence[str] = ()
) -> "pd.Series[str]":
    """Name each row's design, with what tells it from its variants: `joint se`, `mine rate=2`.

    The keys `hidden` are left out, for a figure that has them on an axis or on panels.
    """
    configs = with_exact_options(configs)
    keys = [key for key in points.option_keys(configs) if key not in hidden]
    versions = configs[REVISION].map(lambda text: str(Revision.parse(text).of_design))
    variants, named = points.group_numbers(configs[points.VARIANT_KEYS]), versions.isna()
    if versions.groupby(variants).nunique().max() > 1:  # which needs a name only at one point
        point = configs["point"] if "point" in configs else points.point_numbers(configs)
        rivals = versions.groupby([variants, point]).transform("nunique")
        named = rivals.groupby(variants).transform("max") > 1
    if configs[REVISION].map(lambda text: Revision.parse(text).of_point).nunique() > 1:
        twins = configs[REVISION].groupby([variants, points.point_numbers(configs, [REVISION])])
        named |= twins.transform("nunique") > 1  # scored before and after a correction
    rows, names = (
        configs[["design", *keys]].assign(**{REVISION: configs[REVISION].where(named)}),
        [],
    )
    for row in rows.to_dict("records"):
        as_typed, in_words = (design_words(row, [*keys, REVISION], it) for it in (None, renamed))
        names.append((renamed or {}).get(" ".join(as_typed), " ".join(in_words)))
    return pd.Series(names, configs.index)


def with_exact_options(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the configs with JSON for a user's key whose values look alike, as 1 and 1.0 do."""
    for key in (key for key in configs.columns if key.startswith(CUSTOM + ".")):
        rows, name = configs[[key, CUSTOM]].dropna(), key.split(".", 2)[2]
        exact = [json.dumps(json.loads(custom)[name]) for custom in rows[CUSTOM]]
        if len(set(exact)) > min(len(set(rows[key])), len(set(map(text, rows[key])))):
            configs = configs.assign(**{key: pd.Series(exact, rows.index)})
    return configs


def of_point(
    summary: Summary, row: Row, renamed: Renamed, keys: Sequence[str] | None = None
) -> str:
    """Name a row's point by these keys, or else by τ and those that were swept."""
    if renamed is None:
        return typed(row, summary.typed_keys)
    keys = list(dict.fromkeys(["tau", *summary.swept_keys])) if keys is None else keys
    if sum(key in CHOICES for key in summary.swept_keys) > _MOST_CHOICES:
        keys = [key for key in keys if key == "receiver" or not is_default_choice(key, row)]
    sizes = ("K" if key == "N" and pd.isna(row[key]) else key for key in keys)
    return ", ".join(setting(it, row, renamed) for it in dict.fromkeys(sizes) if pd.notna(row[it]))


def is_default_choice(key: str, row: Row) -> bool:
    """Say whether a key is a choice of scenario or processing, and has its default in this row."""
    return key in CHOICES and key in RULES and row[key] == RULES[key].default


def of_baseline(summary: Summary, renamed: Renamed) -> str:
    """Name the baseline as it was asked for, whether a design or settings such as `tau=20`."""
    baseline = summary.selection.baseline
    design = design_words(baseline, [], renamed) if "design" in baseline else []
    keys = [key for key in baseline if key != "design"]
    if renamed is None:
        return " ".join([*design, *(f"{key}={text(baseline[key])}" for key in keys)])
    settings = ", ".join(setting(key, baseline, renamed) for key in keys)
    return " at ".join(filter(None, [*design, settings]))


def of_first_baseline(summary: Summary) -> str:
    """Name the baseline in words. Where several fit a row, name the first, which figures use."""
    renamed, table = summary.selection.labels, summary.table
    several = table[table.duplicated("config_id", keep=False)]
    if several.empty:
        return of_baseline(summary, renamed)
    ids = several["baseline_id"][several["config_id"] == several["config_id"].iloc[0]]
    first, keys = summary.results.configs.loc[ids.iloc[0]], keys_between(summary, ids)
    settings = ", ".join(setting(key, dict(first), renamed) for key in keys if pd.notna(first[key]))
    return f"{of_baseline(summary, renamed)} ({settings or 'the first that fits'})"


def keys_between(summary: Summary, config_ids: Any) -> list[str]:
    """Return the keys that tell some configs apart."""
    configs = summary.results.configs.loc[config_ids]
    return [*points.point_keys(configs), *points.option_keys(configs)] or [REVISION]


def checked_labels(renamed: Renamed, configs: pd.DataFrame) -> Mapping[str, str]:
    """Return a user's labels. Refuse one that names nothing stored, or that lines would share."""
    if not renamed:
        return {}
    if not isinstance(renamed, Mapping):
        raise InputError(f"labels={renamed!r} is not valid: give a dict, as in {{'joint': 'Ours'}}")
    designs = [*configs["design"], *of_designs(configs)]
    values = (value for key in CHOICES if key in configs for value in configs[key].dropna())
    known = dict.fromkeys([*designs, *values])
    for name, label in renamed.items():
        if name not in known:
            hint = suggest(str(name), known)
            raise InputError(f"there is no design or value {name} to label: {hint}")
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"the label of {name} must be text, as in {name}=Proposed")
    labels = [renamed.get(name, name) for name in known if name in renamed or name in designs]
    if shared := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"two lines would be named {shared[0]}: give each a label of its own")
    return renamed
