"""Warnings of other ways to read a wide table. They refuse nothing, as the file may be right."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pilotcore.arrays import Indices, Real
from pipeline.gains import units
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import FILE_COLUMN, NO_GAIN, hinted_role, numbered_role
from pipeline.gains.layouts import COLUMN_RANGES, Layout, as_ranges, families_in_words, key_for
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import Reading, as_advice


def wide_doubts(sheet: Sheet, layout: Layout, values: Real, settings: GainsFile) -> Iterator[str]:
    """Yield a warning for each other way in which a wide table could be meant."""
    if sheet.header_question:
        yield f"{sheet.header_question}."
    elif not COLUMN_RANGES.fullmatch(settings.columns):
        yield from _column_doubts(sheet, layout, settings)
    if "drop" not in layout.roles:
        readings = drop_readings(sheet, layout.roles, layout.gains)
        if readings:
            yield f"all the rows were taken as one drop: {as_advice(*readings)}."
    above, last = values[:, :-1], values[:, -1]
    if len(values) > 1 and above.shape[1] > 2 and np.isfinite(values).all():
        is_mean = np.allclose(above.mean(axis=1), last, rtol=5e-4, atol=0)
        if is_mean and np.ptp(above, axis=1).all():
            row = sheet.rows[-1]
            yield f"row {row} is the mean of the rows above: remove it if it is a summary."


def drop_readings(sheet: Sheet, roles: dict[str, int], gains: Sequence[int]) -> list[Reading]:
    """Return a reading for each column that could number the drops of a wide table.

    If the rows are named, such a column tells the rows of one name apart. Otherwise it must be
    named like a drop, and split the rows evenly.
    """
    label_codes = [sheet.labels(column).codes for column in roles.values()]
    is_named = bool(roles.keys() & {"user", "bs"})

    def are_distinct(*codes: Indices) -> bool:
        joined = np.ravel_multi_index(codes, [of_rows.max() + 1 for of_rows in codes])
        return len(np.unique(joined)) == len(sheet.rows)

    if is_named and are_distinct(*label_codes):
        return []
    readings: list[Reading] = []
    for column, name in enumerate(sheet.names):
        is_hinted = hinted_role(name) == "drop"
        if column in (*gains, *roles.values()) or (NO_GAIN.search(name) and not is_hinted):
            continue
        codes = sheet.labels(column).codes
        sizes = np.bincount(codes)
        if not 1 < len(sizes) <= len(codes) / 2:
            continue
        if is_named:
            could_be_drop = are_distinct(*label_codes, codes)
        else:
            could_be_drop = is_hinted and (name == FILE_COLUMN or not np.ptp(sizes))
        if could_be_drop:
            readings.append(
                Reading({"drop_column": name or column + 1}, "if that column names the drop")
            )
    return readings


def _column_doubts(sheet: Sheet, layout: Layout, settings: GainsFile) -> Iterator[str]:
    """Warn of columns that were taken but may be no gains, and of the reverse."""
    names, gains, sample = sheet.names, layout.gains, sheet.sample(2000)

    def only_or_all(*subsets: list[int]) -> str:
        readings = [
            Reading({"columns": key_for(sheet, subset)}, "if only those are gains")
            for subset in subsets
        ]
        return as_advice(*readings, Reading({"columns": as_ranges(gains)}, "if all are gains"))

    families: dict[str, list[int]] = {}
    numbered = [
        column
        for column in gains
        if numbered_role(names[column]) and re.search(r"\d", names[column])
    ]
    for column in numbered:
        families.setdefault(re.sub(r"\d+", "*", names[column], count=1), []).append(column)
    bs_numbers = {re.findall(r"\d+", names[column])[0] for column in numbered}
    large_families = [family for family in families.values() if len(family) > 1]
    if len(bs_numbers) < len(numbered) and large_families:
        choice = only_or_all(*large_families[:6])
        yield f"{families_in_words(sheet, families.values())}: {choice}."
    elif len(numbered) < len(gains):
        unlike = units.unlike_gains({column: sample.numbers(column) for column in gains}, settings)
        rest = [column for column in gains if column not in unlike]
        if unlike and rest:
            choice = only_or_all(rest)
            yield f"the numbers of {sheet.titles(unlike)} do not vary as gains do: {choice}."
    overlooked = _overlooked_gains(sample, layout, settings)
    if overlooked:
        choice = as_advice(
            Reading({"columns": as_ranges(sorted({*gains, *overlooked}))}, "if they are gains"),
            Reading({"columns": as_ranges(gains)}, "if not"),
        )
        yield f"the numbers of {sheet.titles(overlooked)} look like gains too: {choice}."


def _overlooked_gains(sheet: Sheet, layout: Layout, settings: GainsFile) -> list[int]:
    """Return the columns that were not taken, though their numbers are like the gains."""
    unused = {
        column for column, name in enumerate(sheet.names) if name and not NO_GAIN.search(name)
    }
    unused -= {*layout.gains, *layout.roles.values()}
    if settings.columns or not unused:
        return []
    numbers = {column: sheet.numbers(column) for column in sorted({*layout.gains, *unused})}
    groups, _ = units.group_by_unit(numbers, settings)
    largest = groups[0] if groups else []
    alike = {column for column in largest if units.likely_unit(numbers[column])}
    if alike.isdisjoint(layout.gains):
        return []
    return sorted((alike & unused) - set(units.unlike_gains(numbers, settings)))
