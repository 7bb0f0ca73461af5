"""Settings, designs and whole models in words, made from the table of terms."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import pandas as pd

from pilotcore.designs import BASELINE, BUILT_IN
from pilotcore.networks.propagation import CELL_FREE
from pilotcore.options import suggest
from pipeline.analysis import labels
from pipeline.analysis.results import as_list
from pipeline.analysis.terms import CHOICES, OPTIONS, SCENARIO_NAME, SCORES, TERMS, TOPICS, Term
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.study import keys

Row = Mapping[Any, Any]

_SYMBOLS = "|".join(words.symbol for words in TERMS.values() if words.symbol)
# Finds a symbol before its value, which figures and LaTeX set as a formula.
SYMBOL = re.compile(rf"\b({_SYMBOLS})(?= = \d)")
_MOST_LISTED = 4
_OFF_BY_DEFAULT = ("network.decorrelation_km", "network.breakpoints_km")


def term(key: str) -> Term:
    """Return the words for a setting or a score. A key without any is named as it is typed."""
    if key in keys.DESIGN:
        return Term(_option_words(key.replace(".", " ")))
    if design := labels.owner(key):
        return Term(f"{key.removeprefix(f'{CUSTOM}.{design}.')} of {design}")
    return TERMS.get(key) or SCORES.get(key) or Term(key)


def score_names(y: str | Sequence[str], among: Iterable[str] = SCORES) -> list[str]:
    """Return the argument `y` as a list of scores, or refuse it."""
    names, known = as_list(y), [*among]
    for name in names or [""]:
        if name not in known:
            raise InputError(f"y={name} is not a score here: choose from {', '.join(known)}")
    return names


def score_name(y: str) -> str:
    """Return the argument `y` of a table, which holds one score, or refuse it."""
    first, *others = score_names(y)
    if others:
        raise InputError(
            f"a table holds one score: give y={first!r}, and make a table for each score"
        )
    return first


def capital(text: str) -> str:
    """Capitalise the first letter, and leave the others as they are."""
    return text[:1].upper() + text[1:]


def quantity(key: str) -> str:
    """Name a setting in a sentence: `the pilot length τ`."""
    words = term(key)
    if key in (*TERMS, SCENARIO_NAME):
        return f"the {words.name} {words.symbol}".strip()
    return words.name


def axis_label(key: str) -> str:
    """Name a setting or a score on an axis: `Pilot length τ (symbols)`."""
    words = term(key)
    name = (
        capital(words.name) if key in (*TERMS, *SCORES, *keys.DESIGN, SCENARIO_NAME) else words.name
    )
    label = f"{name} {words.symbol}".strip()
    return f"{label} ({words.unit})" if words.unit else label


def value_name(key: str, row: Row) -> str:
    """Name a row's value where its key is named already, as on an axis: `MR`, `10`."""
    if words := _value_words(key, row):
        return words[0]
    if keys.value_type(key) is tuple and not row[key]:
        return "none"
    return _option_words(labels.text(row[key])) if key in keys.DESIGN else labels.text(row[key])


def setting(key: str, row: Row) -> str:
    """Name a row's value by itself: `MR`, `τ = 10`, `noise power -96 dBm`."""
    words, value = term(key), value_name(key, row)
    if key == SCENARIO_NAME or _value_words(key, row):
        return value
    if words.symbol or key not in TERMS:
        return f"{words.symbol or words.name} = {value}"
    return f"{words.name} {_with_unit(value, words.unit)}"


def design_name(design: str, label: str, renamed: Mapping[str, str]) -> str:
    """Put a label such as `joint per_user` into words, with the user's names in `renamed`."""
    if label in renamed:
        return renamed[label]
    variant = label.removeprefix(design)
    if design not in BUILT_IN:
        return renamed.get(design, design) + variant
    return renamed.get(design, design.replace("_", " ")) + _option_words(variant)


def check_labels(renamed: Mapping[str, str], configs: pd.DataFrame) -> None:
    """Refuse a user's label that names nothing stored, or that two lines would share."""
    if not isinstance(renamed, Mapping):
        raise InputError(f"labels={renamed!r} is not valid: give a dict, as in {{'joint': 'Ours'}}")
    designs = [*configs["design"], *labels.design_labels(configs)]
    values = (value for key in CHOICES if key in configs for value in configs[key].dropna())
    known = dict.fromkeys([*designs, *values])
    for name, text in renamed.items():
        if name not in known:
            raise InputError(
                f"there is no design or value {name} to label: {suggest(str(name), known)}"
            )
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"the label of {name} must be text, as in {name}=Proposed")
    texts = [renamed.get(name, name) for name in known if name in renamed or name in designs]
    if shared := [text for text in texts if texts.count(text) > 1]:
        raise InputError(f"two lines would be named {shared[0]}: give each a label of its own")


def listed(values: Iterable[Any], last_word: str = "or") -> str:
    """List values as in a sentence: `a, b or c`."""
    *first, last = map(labels.text, values)
    return f"{', '.join(first)} {last_word} {last}" if first else last


def model(configs: pd.DataFrame, renamed: Mapping[str, str]) -> dict[str, str]:
    """Return a sentence on each topic. Together they name every setting of these configs."""
    configs = _as_read(configs)
    sentences = {}
    for topic, terms in TOPICS.items():
        # The network's own phrase has the number of BSs.
        named = [key for key in terms if key in configs and key != "C"]
        groups = configs.groupby(named[0], sort=False)
        sentences[topic] = "; or ".join(_in_own_terms(rows, named) for _, rows in groups)
    options = [str(key) for key in configs if labels.owner(str(key))]
    designs = []
    for design, rows in configs.groupby("design", sort=False):
        name, its_options = design_name(str(design), str(design), renamed), _options(rows, options)
        if design == BASELINE and _is_random_in_effect(rows):
            its_options += "; in a cell-free network this is a random assignment, even for τ ≥ K"
        designs.append(f"{name} ({its_options})" if its_options else name)
    sentences["Designs"] = ", ".join(designs)
    named_keys = {*TERMS, *options, "design", CUSTOM, keys.REVISION}
    sentences["Other settings"] = _phrases(
        configs, [key for key in configs if key not in named_keys]
    )
    return {topic: f"{topic}: {text}." for topic, text in sentences.items() if text}


def _is_random_in_effect(baselines: pd.DataFrame) -> bool:
    """Say whether each AP draws its users' pilots by itself, with no regard to the other APs."""
    is_drawn = baselines[f"{BASELINE}.assignment"] != "same"
    return bool((is_drawn & (baselines["network"] == CELL_FREE)).any())


def _as_read(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings for a caption, with nulls for the keys that have no effect."""
    files = configs["network.path"].map(lambda path: PurePath(path).name, na_action="ignore")
    # The operation stays beside one serving BS, unless no config has several.
    read = labels.without_unread(configs).assign(operation=configs["operation"])
    read["network.path"] = files
    unread = ["serving", "clusters", "operation"] if (configs["serving"] == 1).all() else []
    unread += [key for key in _OFF_BY_DEFAULT if not configs[key].dropna().astype(bool).any()]
    return read.assign(**dict.fromkeys(unread))


def _value_words(key: str, row: Row) -> tuple[str, str] | None:
    """Return the legend's name and the caption's phrase for a row's value, if it has them."""
    values = dict(term(key).values)
    if row.get("serving") == 1:  # a lone serving BS has no operation to choose
        row = {**row, "operation": None}
    for (other, value), special in term(key).where.items():
        if row.get(other) == value:
            values |= special
    return values.get(row[key])


def station_word(configs: pd.DataFrame) -> str:
    """Return `AP` if all these configs have a cell-free network, and otherwise `BS`."""
    return "AP" if (configs["network"] == CELL_FREE).all() else "BS"


def _in_own_terms(rows: pd.DataFrame, names: Iterable[Any]) -> str:
    """Return what `_phrases` does, but speak of APs in a cell-free network."""
    phrases = _phrases(rows, names)
    if station_word(rows) == "AP":
        return re.sub(r"\bBS", "AP", phrases.replace(" a BS", " an AP"))
    return phrases


def _phrases(rows: pd.DataFrame, names: Iterable[Any]) -> str:
    """Join the phrases for those of the keys `names` that have a value in these rows."""
    return ", ".join(_phrase(rows, key) for key in _with_values(rows, names))


def _with_values(rows: pd.DataFrame, names: Iterable[Any]) -> list[Any]:
    """Return those of the keys `names` that have a value in some row."""
    is_set = pd.notna(rows.to_numpy(object))
    present = set(rows.columns.to_numpy(object)[is_set.any(axis=0)])
    return [key for key in names if key in present]


def _phrase(rows: pd.DataFrame, key: str) -> str:
    """Return a caption's phrase for all the values that a key has in these rows."""
    words = term(key)
    if not words.values:
        values = _values(rows, key)
        if key == "data_power_mw" and (rows["link"] == "downlink").all():
            return _downlink_power(rows, values)
        if words.phrase:
            return words.phrase.format(values)
        return f"{words.name} {_with_unit(values, words.unit)}"
    context = list(dict.fromkeys([key, "operation", "serving", "link"]))
    phrases = []
    for cells in zip(*(rows[name].tolist() for name in context), strict=True):
        row = dict(zip(context, cells, strict=True))
        if pd.notna(row[key]):
            known = _value_words(key, row)
            phrases.append(known[1] if known else setting(key, row))
    phrase = listed(dict.fromkeys(phrases))
    if key == "network":
        return phrase.replace("{C}", _values(rows, "C"))
    is_downlink = set(rows["link"].tolist()) == {"downlink"}
    return phrase.replace("combining", "precoding") if is_downlink else phrase


def _downlink_power(rows: pd.DataFrame, values: str) -> str:
    """Say what `data_power_mw` does in the downlink, where it caps no user's power."""
    if rows["bs_power_mw"].notna().all():
        return f"precoders computed for an uplink power of {values} mW"
    return f"a power budget of {values} mW times the number of users"


def _options(rows: pd.DataFrame, options: list[str]) -> str:
    """List one design's own settings. Those that start with `_` say how to run it."""
    phrases = []
    for key in _with_values(rows, options):
        name = key.rpartition(".")[2]
        if not name.startswith("_"):
            phrase = f"{name} {_values(rows, key)}"
            phrases.append(_option_words(phrase) if key in keys.DESIGN else phrase)
    return ", ".join(phrases)


def _option_words(text: str) -> str:
    """Put the typed settings of a built-in design into words: `per_user` becomes `per-user`."""
    worded = re.sub(r"\w+", lambda word: OPTIONS.get(word[0], word[0]), text)
    return worded.replace("max_", "max. ").replace("=", " = ")


def _values(rows: pd.DataFrame, key: str) -> str:
    """List a key's values. Many numbers are given as a range."""
    values = rows[key].unique()
    values = values[pd.notna(values)]
    if keys.value_type(key) is tuple:
        return listed(value or "none" for value in sorted(values))
    if not pd.api.types.is_numeric_dtype(rows[key]):
        return listed(values)
    if len(values) > _MOST_LISTED:
        return f"{labels.text(values.min())} to {labels.text(values.max())}"
    return listed(sorted(values))


def _with_unit(value: str, unit: str) -> str:
    if value == "none":
        return value
    return f"{value}{unit}" if unit in ("", "°") else f"{value} {unit}"
