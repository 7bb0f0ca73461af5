"""Warnings of other ways to read a wide table. They refuse nothing, as the file may be right."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pilotcore.arrays import Indices, Real
from pipeline.gains import units
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import FILE_COLUMN, NO_GAIN, hinted_role, numbered_role
from pipeline.gains.layouts import COLUMN_RANGES, Layout, as_ranges, key_for
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import as_advice, reading


def wide_doubts(sheet: Sheet, layout: Layout, values: Real, settings: GainsFile) -> Iterator[str]:
    """Yield a warning for each other way in which a wide table could be meant."""
    if sheet.header_question:
        yield f"{sheet.header_question}."
    elif not COLUMN_RANGES.fullmatch(settings.columns):
        for rivals in _rival_columns(sheet.sample(2000), layout, settings):
            disputed = sorted(set(rivals[0]) ^ set(layout.gains))
            are_fewer = disputed[0] in layout.gains
            keys = [key_for(sheet, rival) if are_fewer else as_ranges(rival) for rival in rivals]
            as_read = reading("if all are as they were read", columns=as_ranges(layout.gains))
            choice = as_advice(*(reading(columns=key) for key in keys), as_read)
            verdict = "may be no gains" if are_fewer else "look like gains too"
            yield f"the numbers of {sheet.titles(disputed)} {verdict}: {choice}."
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


def drop_readings(sheet: Sheet, roles: dict[str, int], gains: Sequence[int]) -> list[str]:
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
    readings: list[str] = []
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
                reading("if that column names the drop", drop_column=name or column + 1)
            )
    return readings


def _rival_columns(sheet: Sheet, layout: Layout, settings: GainsFile) -> Iterator[list[list[int]]]:
    """Yield the sets of columns that could be the gains instead: first fewer, and then more."""
    names, gains = sheet.names, layout.gains
    numbered = [
        column
        for column in gains
        if numbered_role(names[column]) and re.search(r"\d", names[column])
    ]
    families: dict[str, list[int]] = {}
    for column in numbered:
        families.setdefault(re.sub(r"\d+", "*", names[column], count=1), []).append(column)
    bs_numbers = {re.findall(r"\d+", names[column])[0] for column in numbered}
    large_families = [family for family in families.values() if 1 < len(family) < len(gains)]
    if len(bs_numbers) < len(numbered) and large_families:
        yield large_families[:6]
    elif len(numbered) < len(gains):
        unlike = units.unlike_gains({column: sheet.numbers(column) for column in gains}, settings)
        if 0 < len(unlike) < len(gains):
            yield [[column for column in gains if column not in unlike]]
    unused = {column for column, name in enumerate(names) if name and not NO_GAIN.search(name)}
    unused -= {*gains, *layout.roles.values()}
    if settings.columns or not unused:
        return
    numbers = {column: sheet.numbers(column) for column in sorted({*gains, *unused})}
    groups, _ = units.group_by_unit(numbers, settings)
    largest = groups[0] if groups else []
    alike = {column for column in largest if units.likely_unit(numbers[column])}
    overlooked = (alike & unused) - set(units.unlike_gains(numbers, settings))
    if overlooked and not alike.isdisjoint(gains):
        yield [sorted({*gains, *overlooked})]
