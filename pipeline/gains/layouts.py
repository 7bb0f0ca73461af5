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
from pipeline.gains.content import short_list
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import GAIN_NAMES, NO_GAIN, numbered_role, plain_header
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import FileProblem, as_advice, reading

COLUMN_RANGES = re.compile(r"\d+(-\d+)?(,\d+(-\d+)?)*")  # columns by number, as in `1-3,5`
_COORDINATE = re.compile(r"(?i)((rx|ue|user|pos).?)?([xyz]|lat|lon|(lat|long)itude)(.?\(?m\)?)?")
_MOST_READINGS = 6
_ROW_IS_USER = reading("if a row is a user", axes="[user,bs]")
_ROW_IS_BS = reading("if a row is a BS", axes="[bs,user]")


class Layout(NamedTuple):
    """Which columns of a table hold what."""

    roles: dict[str, int]  # where each column of labels stands
    gains: list[int]
    across: str | None  # what a wide table has a column for, `bs` or `user`. None in a long table


def layout_of(sheet: Sheet, settings: GainsFile) -> Layout:
    """Return which columns hold the gains and the labels, or ask where that is in doubt.

    Here and below, the `free` columns have no role, the `chosen` ones are those of
    `network.columns`, the `named` ones are named like gains, and the `numbered` ones like `AP3`.
    """
    sheet = sheet.sample(20_000).tidied(range(len(sheet.names)), [])
    names = sheet.names
    keyed = {role: _one_column(names, role, key) for role, key in settings.label_columns.items()}
    unkeyed_names = ["" if column in keyed.values() else name for column, name in enumerate(names)]
    roles = headers.roles_in(unkeyed_names) | keyed
    free = [column for column, name in enumerate(names) if name and column not in roles.values()]
    chosen = _columns(names, free, settings.columns) if settings.columns else []
    named = headers.gain_columns(names, free, settings.unit)
    numbered = {
        column: numbered_role(names[column])
        for column in chosen or free
        if numbered_role(names[column])
    }
    if {"bs", "user"} <= roles.keys():
        is_wide = numbered or len(sheet.labels(roles["user"]).labels) == len(sheet.rows)
        if len(chosen) == 1 or (named and not chosen) or not (is_wide or settings.axes):
            return Layout(roles, [_link_column(sheet, chosen, named, free, settings)], None)
    axes = headers.axes_named(settings.axes)
    if axes and sorted(axes) != ["bs", "user"]:
        choice = as_advice(_ROW_IS_USER, _ROW_IS_BS)
        raise FileProblem(f"a table has only the axes bs and user: {choice}")
    has_user_columns = set(numbered.values()) & {"bs", "user"} == {"user"}
    if axes:
        across = axes[-1]
    elif has_user_columns or "bs" in keyed:
        across = "user"
    else:
        across = "bs"
    gains = chosen or [
        column for column in free if numbered.get(column) == across or not sheet.has_header
    ]
    if axes and not gains and axes[0] in numbered.values():
        titles = short_list(names[column] for column in numbered)
        choice = as_advice(reading(axes=f"[{axes[1]},{axes[0]}]"))
        raise FileProblem(f"each of {titles} is a {axes[0]}, so a row is a {axes[1]}: {choice}")
    if not chosen or (len(chosen) == 1 and not numbered and not axes):
        _check_not_long(sheet, roles, gains, chosen or named, free, settings)
    if not COLUMN_RANGES.fullmatch(settings.columns):
        _check_alike(sheet, gains, free, settings)
    if not sheet.has_header and not axes and not keyed.keys() & {"bs", "user"}:
        values = np.array([sheet.numbers(column) for column in gains])
        advice = units.advice_on_numbers(values, "", settings)
        raise FileProblem(
            f"the columns have no names: {as_advice(_ROW_IS_USER, _ROW_IS_BS)}{advice}"
        )
    if across in keyed:
        raise FileProblem(f"each {across} has a column already: leave network.{across}_column out")
    if sheet.has_header and not names[0] and any(sheet.labels(0).labels):  # pandas' index
        roles.setdefault("user" if across == "bs" else "bs", 0)
    used = ("user", "drop", "cell") if across == "bs" else ("bs", "drop")
    return Layout({role: roles[role] for role in used if role in roles}, gains, across)


def _columns(names: list[str], free: Iterable[int], value: str, key: str = "columns") -> list[int]:
    """Return the columns that a key's value selects: by name, by a pattern, or by number."""
    found = [column for column in free if names[column].casefold() == value.casefold()]
    found = found or [
        column for column in free if fnmatchcase(names[column].casefold(), value.casefold())
    ]
    if not found and COLUMN_RANGES.fullmatch(value):
        spans = [[int(end) for end in span.split("-")] for span in value.split(",")]
        if all(1 <= span[0] <= span[-1] <= len(names) for span in spans):
            return sorted({column for span in spans for column in range(span[0] - 1, span[-1])})
    elif not found and not re.search(r"[*?]", value):
        found = [column for column in free if plain_header(names[column]) == plain_header(value)]
    if not found:
        hint = suggest(value, [names[column] for column in free], "change it")
        raise FileProblem(f"network.{key}={value} matches none of {short_list(names)}: {hint}")
    return found


def _one_column(names: list[str], role: str, value: str) -> int:
    """Return the column that `network.<role>_column` selects."""
    first, *others = _columns(names, range(len(names)), value, f"{role}_column")
    if others:
        raise FileProblem(f"network.{role}_column={value} matches several columns: name one")
    return first


def key_for(sheet: Sheet, columns: Sequence[int]) -> str:
    """Return the value of `network.columns` that takes these columns and no others."""
    names = [sheet.names[column] for column in columns]
    start = commonprefix(names).rstrip(digits)  # noqa: RUF071
    backwards = [name[len(start) :][::-1] for name in names]
    end = commonprefix(backwards)[::-1].lstrip(digits)  # noqa: RUF071
    key = names[0] if len(names) == 1 else f"{glob.escape(start)}*{glob.escape(end)}"
    if sheet.has_header and key and _columns(sheet.names, range(len(sheet.names)), key) == columns:
        return key
    return as_ranges(columns)


def _link_column(
    sheet: Sheet, chosen: list[int], named: list[int], free: list[int], settings: GainsFile
) -> int:
    """Return a long table's column of gains. Among rivals, its name and values must fit."""
    rivals = chosen or named
    if len(rivals) == 1:
        return rivals[0]
    likely_units = {column: units.likely_unit(sheet.numbers(column)) for column in rivals or free}
    fitting = [
        column for column in named if plain_header(sheet.names[column]) in GAIN_NAMES[settings.unit]
    ]
    if fitting and not chosen:
        first, name = fitting[0], plain_header(sheet.names[fitting[0]])
        is_plausible = likely_units[first] or not any(likely_units.values()) or "overnoise" in name
        is_alone = not any(likely_units[column] for column in fitting[1:])
        if is_plausible and (is_alone or name in ("gaindb", "rsrp", "rsrpdbm")):
            return first
    likely = [column for column in likely_units if likely_units[column]] or list(likely_units)
    keys = [key_for(sheet, [column]) for column in likely[:_MOST_READINGS]]
    choice = as_advice(*(reading(columns=key) for key in keys))
    if not rivals:
        raise FileProblem(f"the table lacks the column gain_db: {choice if likely else 'add it'}")
    titles = short_list(sheet.names[column] for column in rivals)
    raise FileProblem(f"{titles} could each hold the gains: {choice}")


def label_readings(sheet: Sheet, roles: dict[str, int], gains: Sequence[int]) -> list[str]:
    """Return the ways to name the missing labels, such that no two rows are the same link."""
    known = {role: column for role, column in roles.items() if role in ("bs", "user", "drop")}
    missing = [role for role in ("bs", "user") if role not in known]
    codes = {
        column: sheet.labels(column).codes
        for column in range(len(sheet.names))
        if column not in gains
    }
    hints = {column: headers.hinted_role(sheet.names[column]) for column in codes}
    # A label repeats and varies, unless there is only one BS.
    hints = {
        column: hint
        for column, hint in hints.items()
        if column not in known.values()
        and (codes[column].any() or hint == "bs")
        and (codes[column].max() < len(sheet.rows) - 1 or hint == "user")
    }
    candidates = [
        column for column in hints if hints[column] or not NO_GAIN.search(sheet.names[column])
    ]
    candidates.sort(key=lambda column: (not hints[column], codes[column].max()))
    # Last comes a survey whose scans have only their time to tell them apart.
    for wanted, as_user in ((missing, None), ([*missing, "drop"], None), (missing, "drop")):
        readings: list[str] = []
        for columns in permutations(candidates[:_MOST_READINGS], len(wanted)):
            taken = dict(zip(wanted, columns, strict=True))
            if all(
                hints[column] in (None, role, as_user if role == "user" else None)
                for role, column in taken.items()
            ):
                links = np.array([codes[column] for column in (known | taken).values()])
                if taken and np.unique(links, axis=1).shape[1] == len(sheet.rows):
                    keys = {
                        f"{role}_column": sheet.names[column] or column + 1
                        for role, column in taken.items()
                    }
                    readings.append(reading("", **keys))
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
    likely = named or [column for column in free if units.likely_unit(sheet.numbers(column))]
    if not named and (len(likely) != 1 or settings.axes):
        return
    repeats = [
        column for column in free if 1 < len(sheet.labels(column).labels) < len(sheet.rows) / 2
    ]
    has_labels = any(
        column not in likely and not NO_GAIN.search(sheet.names[column]) for column in repeats
    )
    coordinates = [column for column in free if _COORDINATE.fullmatch(sheet.names[column])]
    readings = label_readings(sheet, roles, likely)
    if not readings and len(coordinates) > 1:
        readings = label_readings(sheet.joined(coordinates), roles, likely)
    if not sheet.has_header or (readings and settings.columns):
        readings += [_ROW_IS_USER] if sheet.has_header else [_ROW_IS_USER, _ROW_IS_BS]
    if readings:
        hint = ""
        if not sheet.has_header:
            hint = ". If the columns are bs, user and gain_db, you can add that header instead"
        raise FileProblem(
            f"the table does not name its BSs and users: {as_advice(*readings)}{hint}"
        )
    if named and (not settings.columns or (has_labels and "user" not in roles)):
        role = "user" if "bs" in roles else "bs"
        single = f". For a single BS, {as_advice(_ROW_IS_USER)}" if settings.columns else ""
        raise FileProblem(
            f"the table lacks the column {role}: add it, or name it in "
            f"network.{role}_column{single}"
        )


def _check_alike(sheet: Sheet, gains: list[int], free: list[int], settings: GainsFile) -> None:
    """Ask which columns hold a wide table's gains, unless all of `gains` are of one kind."""
    names, examined = sheet.names, gains or free
    families = _families(names, examined) if sheet.has_header else []
    bs_numbers = [tuple(re.findall(r"\d+", names[column])) for column in gains]
    has_bs_twice = len(families) > 1 and len(set(bs_numbers)) < len(bs_numbers)
    not_gains = set()
    if sheet.has_header:
        not_gains = {column for column in examined if NO_GAIN.search(names[column])}
        if gains and not settings.columns and not has_bs_twice and not not_gains:
            return
    # The names leave a doubt, so the numbers decide.
    not_gains |= {column for column in examined if sheet.is_text(column)}
    candidates = gains if len(not_gains) < len(gains) else free
    numbers = {column: sheet.numbers(column) for column in candidates}
    groups, is_mixed = units.group_by_unit(numbers, settings)
    unlike = set(units.unlike_gains(numbers, settings))
    is_repeated = len({names[column] for column in gains}) < len(gains)
    is_doubled = has_bs_twice and not settings.columns and (unlike or is_repeated)
    could_all_be_gains = gains and not is_mixed and not not_gains
    if could_all_be_gains and not is_doubled:
        return
    # Offer each family, and each group of one unit, without the columns that are no gains.
    large_families = [family for family in families if len(family) > 1]
    likely = [
        family for family in large_families if any(set(family) <= set(group) for group in groups)
    ]
    # A BS that hears little barely varies either, but it is named like the others.
    unlike -= {
        column for family in large_families if not set(family) <= unlike for column in family
    }
    ordered = [*likely, *groups] if len(large_families) > 1 else [*groups, *likely]
    excluded = not_gains | unlike
    offered = [[column for column in group if column not in excluded] for group in ordered]
    offered = [group for group in offered if group]
    keys = list(dict.fromkeys(key_for(sheet, group) for group in offered))
    readings = [reading(columns=key) for key in keys[:_MOST_READINGS]]
    cause = f"none of the columns {short_list(names)} is named like a BS"
    if gains:
        odd = [column for column in gains if not offered or column not in offered[0]]
        cause = f"not all the columns are alike (see {sheet.titles(odd or gains)})"
    if not readings or could_all_be_gains:
        readings.append(reading("if all are gains", columns=as_ranges(examined)))
    if sheet.has_header and not gains and not groups:
        readings.append(reading("if that row is a title", header_row=0))
    raise FileProblem(f"{cause}: {as_advice(*readings)}")


def _families(names: list[str], columns: list[int]) -> list[list[int]]:
    """Group the columns whose names differ only in numbers, or in a last capital letter."""
    families: dict[tuple[str, int], list[int]] = {}
    for column in columns:
        pattern = re.sub(r"\d+|(?<=[ _])[A-Z]$", "*", names[column])
        # Under a header of two rows, each family has the same names.
        families.setdefault((pattern, names[:column].count(names[column])), []).append(column)
    return list(families.values())


def as_ranges(columns: Sequence[int]) -> str:
    """Return columns as ranges that count from 1, such as `1-3,5-5`."""
    runs = [list(run) for _, run in groupby(enumerate(columns), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0][1] + 1}-{run[-1][1] + 1}" for run in runs)
