"""Telling which columns of a sheet hold what, and asking where there are two readings."""

import glob
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from itertools import groupby, permutations
from os.path import commonprefix
from string import digits
from typing import NamedTuple

import numpy as np

from pilotcore.options import suggest
from pipeline.gains import headers, units
from pipeline.gains.content import listed
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import GAIN_NAMES, NO_GAIN, numbered_role, plain
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import FileProblem, Reading, either

POSITIONS = re.compile(r"\d+(-\d+)?(,\d+(-\d+)?)*")
_COORDINATE = re.compile(r"(?i)((rx|ue|user|pos).?)?([xyz]|lat|lon|(lat|long)itude)(.?\(?m\)?)?")
_MOST_READINGS = 6


class Layout(NamedTuple):
    roles: dict[str, int]  # where each column of labels stands
    gains: list[int]
    across: str | None  # what a wide table's columns are: `bs` or `user`


def layout_of(sheet: Sheet, settings: GainsFile) -> Layout:
    """Return which columns hold the gains and the labels, or ask where that is in doubt."""
    sheet = sheet.sample(20_000).tidied(range(len(sheet.names)), [])
    names = sheet.names
    keyed = {role: _one_column(names, role, key) for role, key in settings.label_columns.items()}
    roles = headers.roles_in(
        ["" if at in keyed.values() else name for at, name in enumerate(names)]
    )
    roles |= keyed
    free = [at for at, name in enumerate(names) if name and at not in roles.values()]
    chosen = _columns(names, free, settings.columns) if settings.columns else []
    named = headers.gain_columns(names, free, settings.unit)
    numbered = {at: role for at in chosen or free if (role := numbered_role(names[at]))}
    if {"bs", "user"} <= roles.keys():
        is_wide = numbered or len(sheet.labels(roles["user"]).labels) == len(sheet.rows)
        if len(chosen) == 1 or (named and not chosen) or not (is_wide or settings.axes):
            return Layout(roles, [_link_column(sheet, chosen, named, free, settings)], None)
    axes = headers.axes_named(settings.axes)
    if axes and sorted(axes) != ["bs", "user"]:
        raise FileProblem(f"a table has two axes: {either(*units.MATRIX_READINGS)}")
    has_user_columns = set(numbered.values()) & {"bs", "user"} == {"user"}
    across = axes[-1] if axes else "user" if has_user_columns or "bs" in keyed else "bs"
    gains = chosen or [at for at in free if numbered.get(at) == across or not sheet.has_header]
    if axes and not gains and axes[0] in numbered.values():
        named_ones = listed(names[at] for at in numbered)
        choice = either(({"axes": f"[{axes[1]},{axes[0]}]"}, ""))
        raise FileProblem(f"each of {named_ones} is a {axes[0]}, so a row is a {axes[1]}: {choice}")
    if not chosen or (len(chosen) == 1 and not numbered and not axes):
        _check_not_long(sheet, roles, gains, chosen or named, free, settings)
    if not POSITIONS.fullmatch(settings.columns):
        _check_alike(sheet, gains, free, settings)
    if not sheet.has_header and not axes and not keyed.keys() & {"bs", "user"}:
        advice = units.advice(np.array([sheet.numbers(at) for at in gains]), "", settings)
        raise FileProblem(f"its columns have no names: {either(*units.MATRIX_READINGS)}{advice}")
    if across in keyed:
        raise FileProblem(f"each {across} has a column already: leave network.{across}_column out")
    if sheet.has_header and not names[0] and any(sheet.labels(0).labels):  # pandas' index
        roles.setdefault("user" if across == "bs" else "bs", 0)
    used = ("user", "drop", "cell") if across == "bs" else ("bs", "drop")
    return Layout({role: roles[role] for role in used if role in roles}, gains, across)


def _columns(names: list[str], free: Iterable[int], key: str, name: str = "columns") -> list[int]:
    """Return the columns that a key names: by name, by a pattern, or by their positions."""
    found = [at for at in free if names[at].casefold() == key.casefold()]
    found = found or [at for at in free if fnmatchcase(names[at].casefold(), key.casefold())]
    if not found and POSITIONS.fullmatch(key):
        spans = [[int(end) for end in span.split("-")] for span in key.split(",")]
        if all(1 <= span[0] <= span[-1] <= len(names) for span in spans):
            return sorted({at for span in spans for at in range(span[0] - 1, span[-1])})
    elif not found and not re.search(r"[*?]", key):
        found = [at for at in free if plain(names[at]) == plain(key)]
    if not found:
        hint = suggest(key, [names[at] for at in free], "change it")
        raise FileProblem(f"network.{name}={key} matches none of {listed(names)}: {hint}")
    return found


def _one_column(names: list[str], role: str, key: str) -> int:
    first, *others = _columns(names, range(len(names)), key, f"{role}_column")
    if others:
        raise FileProblem(f"network.{role}_column={key} matches several columns: name one")
    return first


def key_for(sheet: Sheet, columns: Sequence[int]) -> str:
    """Return the value of `network.columns` that takes these columns and no others."""
    names = [sheet.names[at] for at in columns]
    start = commonprefix(names).rstrip(digits)  # noqa: RUF071
    backwards = [name[len(start) :][::-1] for name in names]
    end = commonprefix(backwards)[::-1].lstrip(digits)  # noqa: RUF071
    key = names[0] if len(names) == 1 else f"{glob.escape(start)}*{glob.escape(end)}"
    if sheet.has_header and key and _columns(sheet.names, range(len(sheet.names)), key) == columns:
        return key
    return as_positions(columns)


def _link_column(
    sheet: Sheet, chosen: list[int], named: list[int], free: list[int], settings: GainsFile
) -> int:
    """Return a long table's column of gains. Among rivals, its name and values must fit."""
    if len(rivals := chosen or named) == 1:
        return rivals[0]
    levels = {at: units.level_of(sheet.numbers(at)) for at in rivals or free}
    fitting = [at for at in named if plain(sheet.names[at]) in GAIN_NAMES[settings.unit]]
    if fitting and not chosen:
        first, name = fitting[0], plain(sheet.names[fitting[0]])
        is_plausible = levels[first] or not any(levels.values()) or "overnoise" in name
        is_alone = not any(levels[at] for at in fitting[1:])
        if is_plausible and (is_alone or name in ("gaindb", "rsrp", "rsrpdbm")):
            return first
    likely = [at for at in levels if levels[at]] or list(levels)
    choice = either(*(({"columns": key_for(sheet, [at])}, "") for at in likely[:_MOST_READINGS]))
    if not rivals:
        raise FileProblem(f"it lacks the column gain_db: {choice if likely else 'add it'}")
    raise FileProblem(f"{listed(sheet.names[at] for at in rivals)} could each be meant: {choice}")


def label_readings(sheet: Sheet, roles: dict[str, int], gains: Sequence[int]) -> list[Reading]:
    """Return the ways to name the missing labels, such that no two rows are the same link."""
    known = {role: at for role, at in roles.items() if role in ("bs", "user", "drop")}
    missing = [role for role in ("bs", "user") if role not in known]
    codes = {at: sheet.labels(at).codes for at in range(len(sheet.names)) if at not in gains}
    repeating = [at for at in codes if 0 < codes[at].max() < len(sheet.rows) - 1]
    hints = {
        at: headers.hinted_role(sheet.names[at]) for at in repeating if at not in known.values()
    }
    options = [at for at in hints if hints[at] or not NO_GAIN.search(sheet.names[at])]
    options.sort(key=lambda at: (not hints[at], codes[at].max()))
    # Last comes a survey whose scans have only their time to tell them apart.
    for wanted, lenient in ((missing, None), ([*missing, "drop"], None), (missing, "drop")):
        readings: list[Reading] = []
        for columns in permutations(options[:_MOST_READINGS], len(wanted)):
            taken = dict(zip(wanted, columns, strict=True))
            if all(hints[at] in (None, role, lenient) for role, at in taken.items()):
                links = np.array([codes[at] for at in (known | taken).values()])
                if taken and np.unique(links, axis=1).shape[1] == len(sheet.rows):
                    keys = {
                        f"{role}_column": sheet.names[at] or at + 1 for role, at in taken.items()
                    }
                    readings.append((keys, ""))
        if readings:
            break
    return readings[:_MOST_READINGS]


def _check_not_long(
    sheet: Sheet,
    roles: dict[str, int],
    gains: list[int],
    named: list[int],
    free: list[int],
    settings: GainsFile,
) -> None:
    """Ask for the labels' columns, where a table seems to have a row for each link."""
    if sheet.has_header and gains and not settings.columns:
        return
    likely = named or [at for at in free if units.level_of(sheet.numbers(at))]
    if not named and (len(likely) != 1 or settings.axes):
        return
    repeats = [at for at in free if 1 < len(sheet.labels(at).labels) < len(sheet.rows) / 2]
    has_labels = any(at not in likely and not NO_GAIN.search(sheet.names[at]) for at in repeats)
    place = [at for at in free if _COORDINATE.fullmatch(sheet.names[at])]
    readings = label_readings(sheet, roles, likely)
    if not readings and len(place) > 1:
        readings = label_readings(sheet.joined(place), roles, likely)
    if not sheet.has_header or (readings and settings.columns):
        readings.append(({"axes": "[user,bs]"}, "if a row is a user"))
    if readings:
        hint = "" if sheet.has_header else ". With bs, user and gain_db, you can add that header"
        raise FileProblem(f"if a row is a link, name its BS and user: {either(*readings)}{hint}")
    if named and (not settings.columns or (has_labels and "user" not in roles)):
        role = "user" if "bs" in roles else "bs"
        single = (
            f". For a single BS, {either(units.MATRIX_READINGS[0])}" if settings.columns else ""
        )
        raise FileProblem(
            f"it lacks the column {role}: add it, or name it in network.{role}_column{single}"
        )


def _check_alike(sheet: Sheet, gains: list[int], free: list[int], settings: GainsFile) -> None:
    """Ask which columns hold a wide table's gains, unless all of `gains` are of one kind."""
    names, families = sheet.names, dict[tuple[str, int], list[int]]()
    for at in (gains or free) if sheet.has_header else []:
        pattern = re.sub(r"\d+|(?<=[ _])[A-Z]$", "*", names[at])
        # Under a header of two rows, each family has the same names.
        families.setdefault((pattern, names[:at].count(names[at])), []).append(at)
    stations = [re.findall(r"\d+", names[at]) for at in gains]
    twice = len(families) > 1 and len(set(map(tuple, stations))) < len(stations)
    others = [at for at in gains or free if sheet.has_header and NO_GAIN.search(names[at])]
    if sheet.has_header and gains and not settings.columns and not twice and not others:
        return
    others += [at for at in gains or free if at not in others and sheet.is_text(at)]
    candidates = gains if gains and len(others) < len(gains) else free
    numbers = {at: sheet.numbers(at) for at in candidates}
    groups, is_mixed = units.by_level(numbers, settings)
    unlike = set(units.unlike_gains(numbers, settings))
    is_repeated = len({names[at] for at in gains}) < len(gains)
    is_doubled = twice and not settings.columns and (unlike or is_repeated)
    if gains and not is_mixed and not others and not is_doubled:
        return
    sets = [family for family in families.values() if len(family) > 1]
    likely = [group for group in sets if any(set(group) <= set(level) for level in groups)]
    # A BS that hears little barely varies either, but it is named like the others.
    unlike -= {at for family in sets if not set(family) <= unlike for at in family}
    ordered = [*likely, *groups] if len(sets) > 1 else [*groups, *likely]
    offered = [[at for at in group if at not in {*others, *unlike}] for group in ordered]
    offered = [group for group in offered if group]
    keys = list(dict.fromkeys(key_for(sheet, group) for group in offered))
    readings: list[Reading] = [({"columns": key}, "") for key in keys[:_MOST_READINGS]]
    cause = f"no BS is known among its columns {listed(names)}"
    if len(sets) > 1:
        cause = families_in_words(sheet, sets)
    elif gains:
        odd = [at for at in gains if not offered or at not in offered[0]]
        cause = f"not all its columns are alike (see {sheet.titles(odd or gains)})"
    if not readings or (gains and not is_mixed and not others):
        readings.append(({"columns": as_positions(gains or free)}, "if all are gains"))
    if sheet.has_header and not gains and not groups:
        readings.append(({"header_row": 0}, "if that row is a title"))
    raise FileProblem(f"{cause}: {either(*readings)}")


def families_in_words(sheet: Sheet, families: Iterable[list[int]]) -> str:
    """Say which families of like-named columns a table has."""
    spans = (
        " to ".join(dict.fromkeys(sheet.names[at] for at in (family[0], family[-1])))
        for family in families
    )
    return f"its columns come in families ({listed(spans)})"


def as_positions(columns: Sequence[int]) -> str:
    runs = [list(run) for _, run in groupby(enumerate(columns), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0][1] + 1}-{run[-1][1] + 1}" for run in runs)
