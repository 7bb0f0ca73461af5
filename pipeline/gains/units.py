"""The units of a gains file, noticing numbers that are in another unit, and wording advice."""

import re
import shlex
from collections.abc import Callable, Mapping
from statistics import median_high
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Mask, Real
from pilotcore.networks.propagation import from_db
from pipeline.gains.file_keys import GainsFile

NO_LINK = {"db": -np.inf, "linear": 0.0, "path_loss_db": np.inf}
NO_LINK |= {"over_noise_db": -np.inf, "over_noise": 0.0}
RECEIVED = {"dbm": "db", "watts": "linear"}  # units of received power, and those of their gains


class Reading(NamedTuple):
    """One way to read a file: the `network.*` keys that choose it, and when it is right."""

    keys: Mapping[str, object]
    condition: str = ""


ROW_IS_USER = Reading({"axes": "[user,bs]"}, "if a row is a user")
ROW_IS_BS = Reading({"axes": "[bs,user]"}, "if a row is a BS")
AS_DBM = Reading({"unit": "dbm", "sent_dbm": "POWER"}, "if they are powers received in dBm")
AS_WATTS = Reading({"unit": "watts", "sent_dbm": "POWER"}, "if they are powers received in watts")
OVER_NOISE = Reading({"unit": "over_noise"}, "if they are linear gains over the noise")
OVER_NOISE_DB = Reading({"unit": "over_noise_db"}, "if they are gains over the noise in dB")
_RECEIVED_POWER = r"(rx|rec(eive[dr]?|v)?)[\W_]*(power|pwr|sig|lev)|(?<![a-z])p(ower|wr)?[\W_]*rx"


class FileProblem(Exception):
    """What is wrong with a gains file, where, and the fix. The caller adds the file's name."""


def as_advice(*readings: Reading) -> str:
    """Word the readings as advice, with keys that can be pasted into a shell."""
    choices = []
    for keys, condition in readings:
        words = [shlex.quote(f"network.{key}={value}") for key, value in keys.items()]
        choices.append(" ".join([*words, condition]).strip())
    return "set " + "; or ".join(choices)


def heard(values: Real, unit: str) -> Mask:
    """Return which links exist."""
    return np.asarray(values != NO_LINK[unit])


def strength(values: Real, unit: str) -> Real:
    """Return the values such that a larger one is a stronger link."""
    return -values if unit == "path_loss_db" else values


def to_linear(values: Real, unit: str, noise_dbm: float) -> Real:
    """Return values in `unit` as linear gains."""
    if unit == "linear":
        return values
    if unit == "over_noise":
        return np.asarray(values * from_db(noise_dbm))
    return np.asarray(
        from_db(values + noise_dbm if unit == "over_noise_db" else strength(values, unit))
    )


def power_word(text: str) -> str:
    """Return the word in a text that suggests received powers, or "" if there is none."""
    found = re.search("(?i)dbm|rsrp|rssi?", text)
    if not found and not re.search("(?i)gain(?!s)|loss", text):
        found = re.search(_RECEIVED_POWER, text, re.IGNORECASE)
    return found[0] if found else ""


def look_linear(numbers: Real) -> bool:
    """Return whether none of the numbers is negative, and a few dwarf the rest. Decibels do not."""
    positive = numbers[numbers > 0]
    return bool(numbers.min() >= 0 < len(positive) and positive.mean() > 2 * np.median(positive))


def likely_unit(cells: Real) -> str | None:
    """Return the unit in which a column's numbers are usual for links, if there is one."""
    numbers = cells[np.isfinite(cells) & (cells != 0)]
    if not len(numbers):
        return None
    median, steps = np.median(numbers), np.diff(numbers)
    if 0 < median < 1e-3:
        return "linear"
    is_count = median > 0 and (steps == 1).all()
    if len(numbers) > 3 and (is_count or 0 < np.ptp(numbers) < 0.1):  # an index, or a longitude
        return None
    if -400 < median < -25:
        return "db"
    return "path_loss_db" if 30 < median < 300 else None


def unlike_gains(columns: dict[int, Real], settings: GainsFile) -> list[int]:
    """Return the columns that count, barely vary, or range as widely as coordinates do."""
    markers = [_marker(np.concatenate([[], *columns.values()])), settings.missing]
    spans_db = {}
    for column, cells in columns.items():
        # A count or a coordinate has no gaps, and a few numbers tell nothing.
        has_gaps = not np.isfinite(cells).all() or any(marker in cells for marker in markers)
        if len(cells) > 4 and not has_gaps:
            is_linear = 0 < cells.min() <= cells.max() < 1
            spans_db[column] = np.ptp(10 * np.log10(cells) if is_linear else cells)
    usual = median_high([span for span in spans_db.values() if 0 < span <= 100] or [np.inf])
    unlike = []
    for column, span in spans_db.items():
        barely_varies = span < usual / 8 < np.inf and columns[column].any()
        is_count = span and not np.diff(columns[column], 2).any()
        if barely_varies or is_count or span > max(100, 2 * usual):
            unlike.append(column)
    return unlike


def group_by_unit(columns: dict[int, Real], settings: GainsFile) -> tuple[list[list[int]], bool]:
    """Group the columns that could be gains by their likely unit, the largest group first.

    Also return whether the numbers of any other column lie far from those of the largest group.
    """
    marker = _marker(np.concatenate([[], *columns.values()]))
    markers = [value for value in (marker, settings.missing) if value is not None]
    numbers = {
        column: cells[np.isfinite(cells) & ~np.isin(cells, markers)]
        for column, cells in columns.items()
    }
    likely_units = {column: likely_unit(cells) for column, cells in numbers.items()}
    deaf_bss = [column for column, cells in numbers.items() if not cells.any()]
    groups = [
        [column for column in columns if likely_units[column] == unit]
        for unit in ("db", "linear", "path_loss_db")
    ]
    groups = sorted(filter(None, groups), key=len, reverse=True)
    if not groups:
        return [], False
    usual = np.concatenate([numbers[column] for column in groups[0]])
    rest = [cells for column, cells in numbers.items() if column not in groups[0] and len(cells)]
    is_mixed = any(
        cells.min() > usual.max()
        or cells.max() < usual.min()
        or abs(np.median(cells) - np.median(usual)) > 40
        for cells in rest
        if cells.any() or usual.min() < 0
    )
    if "over_noise" in settings.unit and np.median(usual) > -60:  # such gains do range so widely
        is_mixed = False
    return [sorted({*group, *deaf_bss}) for group in groups], is_mixed


def _marker(values: Real) -> float | None:
    """Return a number that seems to mark no link, or None.

    A marker is the largest or the smallest number. It lies far from all the others, or it is a
    floor that many weak links share.
    """
    numbers = values[np.isfinite(values)]
    distinct, counts = np.unique(numbers, return_counts=True)
    if len(distinct) < 2:
        return None
    for end in (-1, 0):
        extreme, count, rest = distinct[end], counts[end], np.delete(distinct, end)
        gap = abs(extreme - rest[end])
        if 0 <= rest.min() <= rest.max() < 1:  # linear gains
            is_marker = extreme < 0 or (extreme > 1 and count > 1)
        elif extreme % 1:  # markers are seldom fractions
            is_marker = gap >= 200 and (count > 1 or extreme < 0)
        elif abs(extreme) <= 1:
            is_marker = gap >= 20
        else:
            is_weakest = abs(extreme) > np.abs(rest).max()
            is_floor = is_weakest and count > max(4, len(numbers) / 4) and len(rest) > 8
            has_other_sign = extreme * numbers[np.argmax(numbers != extreme)] < 0
            is_marker = is_floor or (gap >= 40 and (is_weakest or has_other_sign))
        if is_marker:
            return float(extreme)
    return None


def _unit_readings(numbers: Real, name: str) -> list[Reading]:
    """Return the units that most of these numbers could be in. `name` is their column's."""
    least, low, high, most = np.quantile(numbers, [0, 0.1, 0.9, 1])
    losses = Reading({"unit": "path_loss_db"}, "if they are path losses")
    if least >= 0 and (most <= 1 or high < 1e-4):
        plain = [Reading({"unit": "linear"}, "if they are gains"), AS_WATTS]
        return [*plain, OVER_NOISE] if high > 1e-6 else plain
    if look_linear(numbers):
        return [OVER_NOISE]
    if low > 30:
        return [losses]
    if least >= 0:
        return [losses, OVER_NOISE_DB, OVER_NOISE]
    if power_word(name):
        return [Reading(AS_DBM.keys)]
    gains = [Reading({"unit": "db"}, "if they are gains")] if most <= 0 or high < -60 else []
    return [*gains, OVER_NOISE_DB, AS_DBM] if high >= -60 else [*gains, AS_DBM]


def _as_missing(marker: float) -> Reading:
    return Reading({"missing": repr(marker).removesuffix(".0")}, "if that marks no link")


def advice_on_numbers(values: Real, name: str, settings: GainsFile) -> str:
    """Return sentences to end a message, on the marker and the unit that these numbers suggest."""
    numbers = values[np.isfinite(values) & (values != settings.missing)]
    marker = _marker(numbers) if settings.missing is None else None
    if marker is None:
        return _advice_on_unit(numbers, name, settings)
    on_unit = _advice_on_unit(numbers[numbers != marker], name, settings)
    return f". Also {as_advice(_as_missing(marker))}{on_unit}"


def _advice_on_unit(numbers: Real, name: str, settings: GainsFile) -> str:
    """Return a sentence that offers units for these numbers, unless the user has chosen one."""
    if not len(numbers) or settings.unit != GainsFile.unit:
        return ""
    return f". For the unit, {as_advice(*_unit_readings(numbers, name))}"


def converted(
    file_values: Real,
    name: str,
    settings: GainsFile,
    blanks_allowed: bool,
    place: Callable[[int], str],
) -> tuple[Real, str, tuple[str, ...]]:
    """Return a file's values as gains, with their unit and any doubts. Refuse what is no gain.

    Received powers are divided by the power sent, and a missing link becomes `NO_LINK`. `place`
    words where a flat index lies in the file.
    """
    unit, sent_dbm = RECEIVED.get(settings.unit, settings.unit), settings.sent_dbm or 0
    marked = file_values == settings.missing
    if settings.missing is not None and abs(settings.missing) < 3e38 and not marked.any():
        marked = file_values == float(np.float32(settings.missing))  # as single precision stored it
    absent = marked | (np.isnan(file_values) & blanks_allowed)
    if settings.unit == "watts":
        values = file_values / from_db(sent_dbm - 30)
    else:
        values = file_values - sent_dbm
    values[absent] = NO_LINK[unit]
    doubts: list[str] = []

    def refuse_any(wrong: Mask, cause: str) -> None:
        wrong = wrong & ~absent
        if wrong.any():
            index = int(wrong.argmax())
            raise FileProblem(f"{place(index)}: the value {file_values.flat[index]:.12g} {cause}")

    refuse_any(np.isnan(values), f"is not a number: write {NO_LINK[unit]:g} where there is no link")
    if not (np.isfinite(values) & (strength(values, unit) > 0)).any():  # or the unit is at fault
        refuse_any(np.isposinf(strength(values, unit)), "is not a gain: set network.missing to it")
    numbers = file_values[~absent & np.isfinite(file_values)]
    if not len(numbers):
        return values, unit, ()
    is_settled = marked.any() or settings.missing == -np.inf
    marker = None if is_settled else _marker(numbers)
    if marker is not None:
        rest = numbers[numbers != marker]
        choice = as_advice(_as_missing(marker), Reading({"missing": "-inf"}, "if no number does"))
        # A second marker would mislead the advice on the unit.
        second = _marker(rest) if settings.missing is None else None
        choice += _advice_on_unit(rest[rest != second], name, settings)
        # A weak marker is nearly no link anyway. A strong one would decide its user's cell.
        is_weak = abs(marker) > np.abs(rest).max() and marker * np.median(rest) > 0
        if settings.missing is not None or not (is_weak or unit == "over_noise_db"):
            refuse_any(file_values == marker, f"is unlike all others: {choice}")
        doubts.append(f"the value {marker:.12g} was taken for a link: {choice}.")
    elif not is_settled and settings.missing is not None:
        doubts.append(f"no value equals network.missing={settings.missing:.12g}.")
    readings = _unit_readings(numbers[numbers != marker], name)
    fix = as_advice(*(reading for reading in readings if reading.keys["unit"] != settings.unit))
    too_strong = strength(values, unit) > (1 if unit == "linear" else 0)
    if too_strong.any() and settings.unit in [keys["unit"] for keys, _ in readings]:
        count, key = too_strong.sum(), "sent_dbm" if settings.unit in RECEIVED else "unit"
        fix = (
            f"{count:,} of {len(numbers):,} values {'exceeds' if count == 1 else 'exceed'} the "
            f"sent power, so correct the file, or check network.{key} and network.missing"
        )
    if power_word(name) and settings.unit == GainsFile.unit:
        raise FileProblem(f"{name} holds received powers, not gains: {fix}")
    if unit == "over_noise_db":
        fix = fix if look_linear(numbers) else "if it marks no link, set network.missing to it"
        refuse_any(values > 300, f"dB is not a gain: {fix}")
    elif unit == "over_noise":
        refuse_any((values < 0) | np.isinf(values), f"is not a linear gain over the noise: {fix}")
    elif unit == "linear":
        refuse_any((values < 0) | too_strong, f"is not a linear gain from 0 to 1: {fix}")
    elif numbers.min() >= 0 and numbers.max() <= 1:
        refuse_any(np.isfinite(file_values), f"and all others look linear, not like dB: {fix}")
    else:
        refuse_any(too_strong, f"would be a gain above 0 dB: {fix}")
    return values, unit, tuple(doubts)
