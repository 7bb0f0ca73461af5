"""The units of a gains file, noticing numbers that are in another, and the wording of advice."""

import re
import shlex
from collections.abc import Callable, Mapping
from statistics import median_high

import numpy as np

from pilotcore.arrays import Mask, Real
from pilotcore.networks.propagation import from_db
from pipeline.gains.file_keys import GainsFile

NO_LINK = {"db": -np.inf, "linear": 0.0, "path_loss_db": np.inf, "over_noise_db": -np.inf}
RECEIVED = {"dbm": "db", "watts": "linear"}  # units of received power, and those of their gains

Reading = tuple[Mapping[str, object], str]  # the keys of one way to read a file, and when it holds
MATRIX_READINGS: list[Reading] = [
    ({"axes": "[user,bs]"}, "if a row is a user"),
    ({"axes": "[bs,user]"}, "if a row is a BS"),
]
AS_DBM: Reading = {"unit": "dbm", "sent_dbm": "POWER"}, "if they are powers received in dBm"


class FileProblem(Exception):
    """What is wrong with a gains file, where, and the fix. The caller adds the file's name."""


def either(*readings: Reading) -> str:
    """Word the readings as advice, with keys that can be pasted into a shell."""
    choices = []
    for keys, condition in readings:
        words = [shlex.quote(f"network.{key}={value}") for key, value in keys.items()]
        choices.append(" ".join([*words, condition]).strip())
    return "set " + "; or ".join(choices)


def heard(values: Real, unit: str) -> Mask:
    return np.asarray(values != NO_LINK[unit])


def strength(values: Real, unit: str) -> Real:
    """Return the values such that a larger one is a stronger link."""
    return -values if unit == "path_loss_db" else values


def to_linear(values: Real, unit: str, noise_dbm: float) -> Real:
    """Return values in `unit` as linear gains."""
    if unit == "linear":
        return values
    return np.asarray(
        from_db(values + noise_dbm if unit == "over_noise_db" else strength(values, unit))
    )


def power_word(text: str) -> str:
    """Return the word in it that suggests received powers, if it has one."""
    found = re.search("(?i)dbm|rsrp|rssi?", text)
    return found[0] if found else ""


def level_of(column: Real) -> str | None:
    """Return the unit in which a column's numbers are usual for links, if there is one."""
    if not len(numbers := column[np.isfinite(column) & (column != 0)]):
        return None
    median, steps = np.median(numbers), np.diff(numbers)
    if 0 < median < 1e-3:
        return "linear"
    is_count = median > 0 and (steps == 1).all()
    if len(numbers) > 3 and (is_count or 0 < np.ptp(numbers) < 0.1):  # an index, or a longitude
        return None
    return "db" if -400 < median < -25 else "path_loss_db" if 30 < median < 300 else None


def unlike_gains(columns: dict[int, Real], settings: GainsFile) -> list[int]:
    """Return the columns that count, barely vary, or range as widely as coordinates do."""
    markers = [_marker(np.concatenate([[], *columns.values()])), settings.missing]
    decibels = {  # a count or a coordinate has no gaps, and a few numbers tell nothing
        at: 10 * np.log10(cells) if 0 < cells.min() <= cells.max() < 1 else cells
        for at, cells in columns.items()
        if len(cells) > 4
        and np.isfinite(cells).all()
        and not any(mark in cells for mark in markers)
    }
    spans = {at: np.ptp(cells) for at, cells in decibels.items()}
    usual = median_high([span for span in spans.values() if 0 < span <= 100] or [np.inf])
    return [
        at
        for at, span in spans.items()
        if (span < usual / 8 < np.inf and columns[at].any())
        or span > max(100, 2 * usual)
        or (span and not np.diff(columns[at], 2).any())
    ]


def by_level(columns: dict[int, Real], settings: GainsFile) -> tuple[list[list[int]], bool]:
    """Group the columns that could be gains, and tell whether any lies apart from the most."""
    marker = _marker(np.concatenate([[], *columns.values()]))
    markers = [value for value in (marker, settings.missing) if value is not None]
    numbers = {
        at: cells[np.isfinite(cells) & ~np.isin(cells, markers)] for at, cells in columns.items()
    }
    levels = {at: level_of(cells) for at, cells in numbers.items()}
    silent = [at for at, cells in numbers.items() if not cells.any()]  # BSs that hear nobody
    groups = [
        [at for at in columns if levels[at] == unit] for unit in ("db", "linear", "path_loss_db")
    ]
    if not (groups := sorted(filter(None, groups), key=len, reverse=True)):
        return [], False
    usual = np.concatenate([numbers[at] for at in groups[0]])
    rest = [cells for at, cells in numbers.items() if at not in groups[0] and len(cells)]
    is_mixed = any(
        cells.min() > usual.max()
        or cells.max() < usual.min()
        or abs(np.median(cells) - np.median(usual)) > 40
        for cells in rest
        if cells.any() or usual.min() < 0
    )
    if settings.unit == "over_noise_db" and np.median(usual) > -60:  # these do span all levels
        is_mixed = False
    return [sorted({*group, *silent}) for group in groups], is_mixed


def _marker(values: Real) -> float | None:
    """Return a number that seems to mark no link: one far from all others, or a crowded floor."""
    numbers = values[np.isfinite(values)]
    for extreme in (numbers.max(), numbers.min()) if len(numbers) else ():
        if not len(rest := numbers[numbers != extreme]):
            break
        gap, count = np.abs(rest - extreme).min(), len(numbers) - len(rest)
        if 0 <= rest.min() <= rest.max() < 1:
            is_marker = extreme < 0 or (extreme > 1 and count > 1)
        elif extreme % 1:
            is_marker = gap >= 200 and (count > 1 or extreme < 0)
        elif abs(extreme) <= 1:
            is_marker = gap >= 20
        else:
            is_weakest = abs(extreme) > np.abs(rest).max()
            is_floor = is_weakest and count > max(4, len(numbers) / 4) and len(np.unique(rest)) > 8
            is_marker = is_floor or (gap >= 40 and (is_weakest or extreme * rest[0] < 0))
        if is_marker:
            return float(extreme)
    return None


def _unit_readings(numbers: Real, name: str) -> list[Reading]:
    least, most = numbers.min(), numbers.max()
    if least >= 0 and most <= 1:
        watts = {"unit": "watts", "sent_dbm": "POWER"}, "if they are powers received in watts"
        return [({"unit": "linear"}, "if they are gains"), watts]
    over_noise = {"unit": "over_noise_db"}, "if they are gains over the noise"
    if least >= 0:
        losses = {"unit": "path_loss_db"}, "if they are path losses"
        return [losses] if least > 30 else [losses, over_noise]
    if power_word(name):
        return [(AS_DBM[0], "")]
    return [over_noise if most > 0 else ({"unit": "db"}, "if they are gains"), AS_DBM]


def _as_missing(marker: float) -> Reading:
    return {"missing": repr(marker).removesuffix(".0")}, "if that marks no link"


def advice(values: Real, name: str, settings: GainsFile) -> str:
    """Return the keys that these numbers seem to need besides their layout's, to end a message."""
    numbers, said = values[np.isfinite(values) & (values != settings.missing)], ""
    if settings.missing is None and (marker := _marker(numbers)) is not None:
        numbers, said = numbers[numbers != marker], f". Also {either(_as_missing(marker))}"
    if len(numbers) and settings.unit == GainsFile.unit:
        said += f". For its numbers, {either(*_unit_readings(numbers, name))}"
    return said


def converted(
    file_values: Real,
    name: str,
    settings: GainsFile,
    blanks_allowed: bool,
    place: Callable[[int], str],
) -> tuple[Real, str, tuple[str, ...]]:
    """Return the values as gains with one mark for no link, their unit, and any doubts.

    Refuses what is no gain in the unit. `place` names the place of a flat index in the file.
    """
    unit, sent_dbm = RECEIVED.get(settings.unit, settings.unit), settings.sent_dbm or 0
    marked = file_values == settings.missing
    if settings.missing is not None and abs(settings.missing) < 3e38 and not marked.any():
        marked = file_values == float(np.float32(settings.missing))  # as single precision stored it
    absent = marked | (np.isnan(file_values) & blanks_allowed)
    values = (
        file_values / from_db(sent_dbm - 30) if settings.unit == "watts" else file_values - sent_dbm
    )
    values, doubts = np.where(absent, NO_LINK[unit], values), list[str]()

    def refuse_any(wrong: Mask, cause: str) -> None:
        if (wrong := wrong & ~absent).any():
            index = int(wrong.argmax())
            raise FileProblem(f"{place(index)}: the value {file_values.flat[index]:.12g} {cause}")

    refuse_any(np.isnan(values), f"is not a number: write {NO_LINK[unit]:g} where there is no link")
    if not (np.isfinite(values) & (strength(values, unit) > 0)).any():  # or the unit is at fault
        refuse_any(np.isposinf(strength(values, unit)), "is no gain: set network.missing to it")
    if not len(numbers := file_values[~absent & np.isfinite(file_values)]):
        return values, unit, ()
    is_settled = marked.any() or settings.missing == -np.inf
    if not is_settled and (marker := _marker(numbers)) is not None:
        rest = numbers[numbers != marker]
        more = advice(rest, name, settings).partition(". For")[2]
        choice = either(_as_missing(marker), ({"missing": "-inf"}, "if nothing does"))
        if more:
            choice += f". For{more}"
        # A weak marker is nearly no link anyway. A strong one would decide its user's cell.
        is_weak = abs(marker) > np.abs(rest).max() and marker * np.median(rest) > 0
        if settings.missing is not None or not (is_weak or unit == "over_noise_db"):
            refuse_any(file_values == marker, f"is unlike all others: {choice}")
        doubts.append(f"the value {marker:.12g} was taken for a link: {choice}.")
    elif not is_settled and settings.missing is not None:
        doubts.append(f"no value equals network.missing={settings.missing:.12g}.")
    readings = _unit_readings(numbers, name)
    fix = either(*(reading for reading in readings if reading[0]["unit"] != settings.unit))
    if settings.unit in RECEIVED and settings.unit in [keys["unit"] for keys, _ in readings]:
        fix = "it is above the power sent, so check network.sent_dbm and network.missing"
    if power_word(name) and settings.unit == GainsFile.unit:
        raise FileProblem(f"{name} holds received powers, not gains: {fix}")
    if unit == "over_noise_db":
        refuse_any(values > 300, "dB is no gain: if it marks no link, set network.missing to it")
    elif unit == "linear":
        refuse_any((values < 0) | (values > 1), f"is no linear gain from 0 to 1: {fix}")
    elif numbers.min() >= 0 and numbers.max() <= 1:
        refuse_any(np.isfinite(file_values), f"and all others look linear, not like dB: {fix}")
    else:
        refuse_any(strength(values, unit) > 0, f"would be a gain above 0 dB: {fix}")
    return values, unit, tuple(doubts)
