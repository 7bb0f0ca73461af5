"""Other readings of a wide table that loads. A right file may look so too, so these only warn."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pilotcore.arrays import Indices, Real
from pipeline.gains import units
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import FILE_COLUMN, NO_GAIN, hinted_role, numbered_role
from pipeline.gains.layouts import POSITIONS, Layout, as_positions, families_in_words, key_for
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import Reading, either


def wide_doubts(sheet: Sheet, layout: Layout, values: Real, settings: GainsFile) -> Iterator[str]:
    """Yield a warning for each other way in which a wide table could be meant."""
    if sheet.header_question:
        yield f"{sheet.header_question}."
    elif not POSITIONS.fullmatch(settings.columns):
        yield from _column_doubts(sheet, layout, settings)
    if "drop" not in layout.roles and (ways := drop_readings(sheet, layout.roles, layout.gains)):
        yield f"all its rows were taken as one drop: {either(*ways)}."
    above, last = values[:, :-1], values[:, -1]
    if len(values) > 1 and above.shape[1] > 2 and np.isfinite(values).all():
        is_mean = np.allclose(above.mean(axis=1), last, rtol=5e-4, atol=0)
        if is_mean and np.ptp(above, axis=1).all():
            row = sheet.rows[-1]
            yield f"row {row} is the mean of the rows above: remove it if it is a summary."


def drop_readings(sheet: Sheet, roles: dict[str, int], gains: Sequence[int]) -> list[Reading]:
    """Return the columns that could number the drops, as they tell rows of one name apart."""
    keys = [sheet.labels(at).codes for at in roles.values()]
    is_named = bool(roles.keys() & {"user", "bs"})

    def are_distinct(*codes: Indices) -> bool:
        joined = np.ravel_multi_index(codes, [column.max() + 1 for column in codes])
        return len(np.unique(joined)) == len(sheet.rows)

    if is_named and are_distinct(*keys):
        return []
    readings: list[Reading] = []
    for at, name in enumerate(sheet.names):
        is_hinted = hinted_role(name) == "drop"
        if at in (*gains, *roles.values()) or (NO_GAIN.search(name) and not is_hinted):
            continue
        codes = sheet.labels(at).codes
        if not 1 < len(sizes := np.bincount(codes)) <= len(codes) / 2:
            continue
        is_even = name == FILE_COLUMN or not np.ptp(sizes)
        if are_distinct(*keys, codes) if is_named else is_hinted and is_even:
            readings.append(({"drop_column": name or at + 1}, "if that tells drops apart"))
    return readings


def _column_doubts(sheet: Sheet, layout: Layout, settings: GainsFile) -> Iterator[str]:
    """Point out columns that were taken but may be no gains, and the reverse."""
    names, gains, sample = sheet.names, layout.gains, sheet.sample(2000)

    def instead(*choices: list[int]) -> str:
        others = [
            ({"columns": key_for(sheet, columns)}, "if only those are gains") for columns in choices
        ]
        return either(*others, ({"columns": as_positions(gains)}, "if all are"))

    families: dict[str, list[int]] = {}
    named = [at for at in gains if numbered_role(names[at]) and re.search(r"\d", names[at])]
    for at in named:
        families.setdefault(re.sub(r"\d+", "*", names[at], count=1), []).append(at)
    stations = {re.findall(r"\d+", names[at])[0] for at in named}
    if len(stations) < len(named) and (
        sets := [family for family in families.values() if len(family) > 1]
    ):
        yield f"{families_in_words(sheet, families.values())}: {instead(*sets[:6])}."
    elif len(named) < len(gains):
        unlike = units.unlike_gains({at: sample.numbers(at) for at in gains}, settings)
        if unlike and (rest := [at for at in gains if at not in unlike]):
            yield f"the numbers of {sheet.titles(unlike)} do not vary as gains do: {instead(rest)}."
    unused = set(range(len(names))) - {*gains, *layout.roles.values()}
    unused = {at for at in unused if names[at] and not NO_GAIN.search(names[at])}
    if unused and not settings.columns:
        numbers = {at: sample.numbers(at) for at in sorted({*gains, *unused})}
        groups, _ = units.by_level(numbers, settings)
        alike = {at for group in groups[:1] for at in group if units.level_of(numbers[at])}
        if alike & set(gains) and (
            more := alike & unused - set(units.unlike_gains(numbers, settings))
        ):
            choice = either(
                ({"columns": as_positions(sorted({*gains, *more}))}, "if they are"),
                ({"columns": as_positions(gains)}, "if not"),
            )
            yield f"the numbers of {sheet.titles(sorted(more))} look like gains too: {choice}."
