"""The units of a gains file, noticing numbers that are in another unit, and wording advice."""

import re
import shlex
from collections.abc import Callable
from statistics import median_high

import numpy as np

from pilotcore.arrays import Mask, Real
from pilotcore.networks.propagation import from_db
from pipeline.gains.file_keys import GainsFile

NO_LINK = {"db": -np.inf, "linear": 0.0, "path_loss_db": np.inf}
NO_LINK |= {"over_noise_db": -np.inf, "over_noise": 0.0}
RECEIVED = {"dbm": "db", "watts": "linear"}  # units of received power, and those of their gains
MEANINGS = {
    "db": "gains in dB",
    "dbm": "received powers in dBm",
    "watts": "received powers in watts",
    "linear": "linear gains",
    "path_loss_db": "path losses in dB",
    "over_noise_db": "gains over the noise in dB",
    "over_noise": "linear gains over the noise",
}
_LIMITS = {  # the least and the most that a gain can be
    "db": (-np.inf, 0),
    "linear": (0, 1),
    "path_loss_db": (0, np.inf),
    "over_noise_db": (-np.inf, 300),
    "over_noise": (0, np.inf),
}
_RECEIVED_POWER = r"(rx|rec(eive[dr]?|v)?)[\W_]*(power|pwr|sig|lev)|(?<![a-z])p(ower|wr)?[\W_]*rx"


class FileProblem(Exception):
    """What is wrong with a gains file, where, and the fix. The caller adds the file's name."""


def reading(condition: str = "", **keys: object) -> str:
    """Word one way to read a file: its keys, ready to paste into a shell, and when it is right."""
    words = [shlex.quote(f"network.{key}={value}") for key, value in keys.items()]
    return " ".join([*words, condition]).strip()


def as_advice(*readings: str) -> str:
    """Offer a choice of readings."""
    return "set " + "; or ".join(readings)


def offer_units(*units: str) -> str:
    """Offer a choice of units."""
    sent = {unit: {"sent_dbm": "POWER"} if unit in RECEIVED else {} for unit in units}
    return as_advice(
        *(reading(f"if they are {MEANINGS[unit]}", unit=unit, **sent[unit]) for unit in units)
    )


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


def _possible_units(numbers: Real, name: str) -> list[str]:
    """Return the units that most of these numbers could be in. `name` is their column's."""
    least, low, high, most = np.quantile(numbers, [0, 0.1, 0.9, 1])
    if least >= 0 and (most <= 1 or high < 1e-4):
        return ["linear", "watts", "over_noise"] if high > 1e-6 else ["linear", "watts"]
    if look_linear(numbers):
        return ["over_noise"]
    if least >= 0 or low > 30:
        return ["path_loss_db"] if low > 30 else ["path_loss_db", "over_noise_db", "over_noise"]
    if power_word(name):
        return ["dbm"]
    if high < -60:
        return ["db", "dbm"]
    return ["db", "over_noise_db", "dbm"] if most <= 0 else ["over_noise_db", "dbm"]


def _as_missing(marker: float) -> str:
    return reading("if that marks no link", missing=repr(marker).removesuffix(".0"))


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
    return f". For the unit, {offer_units(*_possible_units(numbers, name))}"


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
        choice = as_advice(_as_missing(marker), reading("if no number does", missing="-inf"))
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
    least, most = _LIMITS[unit]
    impossible = (values < least) | (values > most) | np.isposinf(strength(values, unit))
    possible_units = _possible_units(numbers[numbers != marker], name)
    fix = offer_units(*(other for other in possible_units if other != settings.unit))
    if impossible.any() and settings.unit in possible_units:
        key = "sent_dbm" if settings.unit in RECEIVED else "unit"
        fix = (
            f"{impossible.sum():,} of {len(numbers):,} values are out of range, so correct the "
            f"file, or check network.{key} and network.missing"
        )
    if power_word(name) and settings.unit == GainsFile.unit:
        raise FileProblem(f"{name} holds received powers, not gains: {fix}")
    if unit in ("db", "path_loss_db") and numbers.min() >= 0 and numbers.max() <= 1:
        refuse_any(np.isfinite(file_values), f"and all others look linear, not like dB: {fix}")
    flaw = f"is outside {least:g} to {most:g}, the range of {MEANINGS[unit]}"
    if settings.unit in RECEIVED:
        flaw = "is not between no power and the sent power"
    refuse_any(impossible, f"{flaw}: {fix}")
    return values, unit, tuple(doubts)
