"""The units of a gains file, and noticing numbers that are in another."""

import re
from collections.abc import Callable

import numpy as np

from pilotcore.arrays import Mask, Real
from pilotcore.networks.propagation import from_db
from pipeline.gains.options import GainsFile

_NO_LINK = {"db": -np.inf, "linear": 0.0, "path_loss_db": np.inf, "over_noise_db": -np.inf}
DBM_KEYS = "network.unit=dbm and network.sent_dbm"


class FileProblem(Exception):
    """What is wrong with a gains file, where, and the fix. The caller adds the file's name."""


def no_link(unit: str) -> float:
    return _NO_LINK[unit]


def heard(values: Real, unit: str) -> Mask:
    return np.asarray(values != _NO_LINK[unit])


def strength(values: Real, unit: str) -> Real:
    """In the order of the gains."""
    return -values if unit == "path_loss_db" else values


def to_linear(values: Real, unit: str, noise_dbm: float) -> Real:
    if unit == "linear":
        return values
    return np.asarray(
        from_db(values + noise_dbm if unit == "over_noise_db" else strength(values, unit))
    )


def named_unit(name: str) -> str | None:
    """The unit that a column's or a variable's name gives away."""
    plain = re.sub(r"[\W_]+", "", name.casefold())
    if "overnoise" in plain and "db" in plain:
        return "over_noise_db"
    return "dbm" if re.search("dbm|rsrp|rss", plain) else None


def advice(values: Real, name: str, settings: GainsFile) -> str:
    """The keys that these numbers seem to need besides their layout's, to end a message."""
    numbers = values[np.isfinite(values) & (values != settings.missing)]
    if not len(numbers) or settings.unit != GainsFile.unit:
        return ""
    keys = []
    if settings.missing is None and (marker := _marker(numbers)) is not None:
        keys, numbers = (
            [f"network.missing={marker:g} if that marks no link"],
            numbers[numbers != marker],
        )
    unit = named_unit(name)
    if unit is None and numbers.max() > 0:
        unit = (
            "over_noise_db"
            if numbers.min() < 0
            else "linear"
            if numbers.max() <= 1
            else "path_loss_db"
        )
    if unit is None or unit == "dbm":
        keys.append(DBM_KEYS + " if they are received powers" * (unit is None))
    else:
        keys.append(f"network.unit={unit}")
    return f". Its numbers also seem to need {', and '.join(keys)}"


def _marker(numbers: Real) -> float | None:
    """A round number that lies far from all the others."""
    for extreme in (numbers.max(), numbers.min()):
        rest = numbers[numbers != extreme]
        if extreme % 1 == 0 and len(rest) and np.abs(rest - extreme).min() >= 40:
            return float(extreme)
    return None


def converted(
    values: Real, name: str, settings: GainsFile, blanks_allowed: bool, place: Callable[[int], str]
) -> tuple[Real, str]:
    """The values with one mark for no link, and their unit, which is never `dbm`.

    Refuses what is no gain in the unit. `place` names the place of a flat index in the file.
    """
    unit = "db" if settings.unit == "dbm" else settings.unit
    absent = (values == settings.missing) | (np.isnan(values) & blanks_allowed)
    given = values.ravel()
    values = np.where(absent, _NO_LINK[unit], values - (settings.sent_dbm or 0))
    flat, real = values.ravel(), ~absent.ravel()

    def refuse_any(wrong: Mask, cause: str) -> None:
        if (wrong := wrong & real).any():
            index = int(wrong.argmax())
            raise FileProblem(f"{place(index)}: the value {given[index]:g} {cause}")

    if (implied := named_unit(name)) and settings.unit == GainsFile.unit and implied == "dbm":
        raise FileProblem(f"{name} holds received powers, not gains: set {DBM_KEYS}")
    refuse_any(np.isnan(flat), f"is not a number: write {_NO_LINK[unit]:g} where there is no link")
    if not real.any():
        return values, unit
    least, most = flat[real].min(), flat[real].max()
    if unit == "over_noise_db":
        refuse_any(flat > 300, "dB is no gain: if it marks no link, set network.missing to it")
    elif unit == "linear":
        refuse_any(flat < 0, "is negative, but network.unit=linear: for dB set network.unit=db")
        refuse_any(flat > 1, "is above 1: for path losses in dB set network.unit=path_loss_db")
    elif least >= 0 and most <= 1:
        refuse_any(real, "and all others look linear, not like dB: set network.unit=linear")
    elif unit == "path_loss_db":
        refuse_any(flat < 0, "is a negative path loss: for gains in dB set network.unit=db")
    elif least >= 0 and not implied:
        refuse_any(flat > 0, "and all others look like path losses: set network.unit=path_loss_db")
    else:
        hint = advice(given, name, settings).replace(" also", "")
        hint = hint or ": if it marks no link, set network.missing to it"
        refuse_any(flat > 0, f"would be a gain above 0 dB{hint}")
    return values, unit
