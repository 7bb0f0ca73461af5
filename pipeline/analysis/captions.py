"""Captions, which name every setting that changes a number."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath

import pandas as pd

from pilotcore.designs import BASELINE
from pilotcore.networks.propagation import CELL_FREE
from pipeline.analysis import names, notes, points
from pipeline.analysis.summary import Summary
from pipeline.analysis.terms import OPTIONS, TERMS, TOPICS
from pipeline.custom import CUSTOM
from pipeline.study.keys import DESIGN, REVISION

_MOST_LISTED = 4
_OFF_BY_DEFAULT = ("network.decorrelation_km", "network.breakpoints_km")


def caption(
    summary: Summary, rows: pd.DataFrame, subject: str, clauses: Sequence[str] = ()
) -> tuple[str, str]:
    """Return a brief caption of some rows, which says what is left out, and the full one."""
    clauses = [*clauses, notes.UNEVEN_DROPS] if notes.uneven(summary, rows) else clauses
    brief = " ".join(f"{names.capital(part)}." for part in (subject, "; ".join(clauses)) if part)
    fewest, most = rows["drops"].min(), rows["drops"].max()
    drops = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
    sentences = [brief, *model(summary.configs_of(rows.index), summary.selection.labels).values()]
    sentences += notes.on_choices(summary, rows, summary.selection.labels)
    sentences += [f"Drops for each design and point: {drops}.", *notes.on_versions(summary)]
    if len(looser := under_looser_limit(rows)):
        designs = names.of_designs(summary.rows, summary.selection.labels)[looser.index]
        groups = looser["tau"].groupby(designs, sort=False)
        where = "; ".join(f"{name} at τ = {names.listed(sorted({*taus}))}" for name, taus in groups)
        sentences.append(
            "These designs meet only the looser per-user power limit, where other designs meet "
            f"the spectral limit: {where}."
        )
    return brief, " ".join(sentences)


def under_looser_limit(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that meet only the per-user limit, at points where others meet the other."""
    # In a cell-free network, an assignment misses the spectral limit only by the accident that two
    # users of one pilot have the same strongest BS.
    is_strict = rows["constraint"] == "spectral"
    is_beside_strict = is_strict.groupby(rows["point"]).transform("any")
    return rows[~is_strict & is_beside_strict & ~points.is_cell_free(rows)]


def model(configs: pd.DataFrame, renamed: Mapping[str, str]) -> dict[str, str]:
    """Return a sentence on each topic. Together they name every setting of these configs."""
    configs, sentences = _as_read(configs), {}
    for topic, terms in TOPICS.items():
        keys = [key for key in terms if key in configs and key != "C"]  # which the network's has
        groups = configs.groupby(keys[0], sort=False)
        sentences[topic] = "; or ".join(_phrases(rows, keys) for _, rows in groups)
    options, designs = [str(key) for key in configs if points.owner(str(key))], []
    for design, rows in configs.groupby("design", sort=False):
        # A key that starts with `_` says how to run the design.
        own = _phrases(rows, [key for key in options if "._" not in key])
        is_drawn = design == BASELINE and (rows[f"{BASELINE}.assignment"] != "same").any()
        if is_drawn and (rows["network"] == CELL_FREE).any():
            own += "; in a cell-free network this is a random assignment, even for τ ≥ K"
        (name,) = names.design_words({"design": design}, [], renamed)
        designs.append(f"{name} ({own})" if own else name)
    sentences["Designs"] = ", ".join(designs)
    others = configs.columns.difference([*TERMS, *options, "design", CUSTOM, REVISION], sort=False)
    sentences["Other settings"] = _phrases(configs, others)
    return {topic: f"{topic}: {text}." for topic, text in sentences.items() if text}


def station_word(configs: pd.DataFrame) -> str:
    """Return `AP` if all these configs have a cell-free network, and otherwise `BS`."""
    return "AP" if (configs["network"] == CELL_FREE).all() else "BS"


def _as_read(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings for a caption, with nulls for the keys that have no effect."""
    files = configs["network.path"].map(lambda path: PurePath(path).name, na_action="ignore")
    # The operation stays beside one serving BS, unless no config has several.
    read = points.without_unread(configs).assign(operation=configs["operation"])
    unread = ["serving", "clusters", "operation"] if (configs["serving"] == 1).all() else []
    unread += [key for key in _OFF_BY_DEFAULT if not configs[key].dropna().astype(bool).any()]
    return read.assign(**{"network.path": files}, **dict.fromkeys(unread))


def _phrases(rows: pd.DataFrame, keys: Iterable[str]) -> str:
    """Join the phrases for those keys that have a value in these rows."""
    is_set, are_aps = rows.notna().any(), station_word(rows) == "AP"
    phrases = {key: _phrase(rows, key) for key in keys if is_set[key]}
    return ", ".join(
        re.sub(r"\bBS", "AP", text.replace(" a BS", " an AP")) if are_aps and key in TERMS else text
        for key, text in phrases.items()
    )


def _phrase(rows: pd.DataFrame, key: str) -> str:
    """Return the phrase for all the values that a key has in these rows."""
    words, is_downlink = names.term(key), key in TOPICS["Data"] and {*rows["link"]} == {"downlink"}
    if words.values:
        found = names.of_values(rows, key, {}, _choice_phrase).values()
        phrase = names.listed(found).replace(
            "combining", "precoding" if is_downlink else "combining"
        )
        return _counted(phrase, "{C}", _values(rows, "C")) if key == "network" else phrase
    values, phrase = _values(rows, key), words.phrase
    if points.owner(key):
        option = key.rpartition(".")[2]
        return f"{OPTIONS.get(option, option) if key in DESIGN else option} {values}"
    if key == "data_power_mw" and is_downlink:  # where it caps no user's power
        phrase = "a power budget of {} mW times the number of users"
        if rows["bs_power_mw"].notna().all():
            phrase = "precoders computed for an uplink power of {} mW"
    if values == "0" and words.zero:
        return words.zero
    return _counted(phrase, "{}", values) or f"{words.name} {names.with_unit(values, words.unit)}"


def _choice_phrase(key: str, row: names.Row, renamed: Mapping[str, str]) -> str:
    return (names.value_words(key, row) or [names.setting(key, row, renamed)])[-1]


def _counted(phrase: str, mark: str, values: str) -> str:
    """Put values into a phrase, in the singular or the plural."""
    return phrase.replace("(s)", "" if values == "1" else "s").replace(mark, values)


def _values(rows: pd.DataFrame, key: str) -> str:
    """List a key's values. Many numbers are given as a range."""
    values = rows[key].dropna().unique().tolist()
    is_number = pd.api.types.is_numeric_dtype(rows[key])
    words = [
        names.value_name(key, {key: it}, {}) for it in (sorted(values) if is_number else values)
    ]
    return (
        f"{words[0]} to {words[-1]}"
        if is_number and len(words) > _MOST_LISTED
        else names.listed(words)
    )
