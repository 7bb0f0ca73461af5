"""Saying what was read from a gains file, and what in the file is not plausible."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pilotcore.arrays import Real
from pipeline.gains import units
from pipeline.gains.content import Gains
from pipeline.gains.from_array import SUM_PATHS, orders_of
from pipeline.gains.units import MEANINGS, offer_units

_MISTAKEN_FOR = {"db": ("dbm", "over_noise_db"), "linear": ("watts", "over_noise")}
_PLAUSIBLE_SNR_DB = (-20, 65)  # for the median user, at one antenna
_STRONGEST_GAIN_DB = -70  # for the median user. Above it, received powers are likelier
_STRONGEST_MARKED_DB = -85  # the same, where a number marks no link, as in receivers' logs
_LEAST_SPREAD_DB = 3  # the standard deviation over all links. Shadowing alone gives more
_DROPS_LOOKED_AT = 20


def review(gains: Gains, unit: str, noise_dbm: float, data_power_mw: float) -> list[str]:
    """Return a line that says what was read, and then a warning for each doubt."""
    (drops, cells), positions = gains.loads.shape, np.arange(len(gains.cell_of))
    own_gain = units.to_linear(gains.values[gains.cell_of, positions], gains.unit, noise_dbm)
    snr_db = 10 * np.log10(own_gain[own_gain > 0] * data_power_mw) - noise_dbm
    is_heard = units.heard(gains.values, gains.unit)
    deaf_bss = int((~is_heard.any(axis=1)).sum())
    unheard = int(gains.users_listed.sum() - is_heard.any(axis=0).sum())
    users = f"{_range_in_words(gains.loads.sum(axis=1))} users"
    facts = [
        _counted(cells, "BS"),
        f"{users} in each of {drops:,} drops" if drops > 1 else users,
        f"{_range_in_words(gains.loads)} users per BS",
        _counted(int(is_heard.size - is_heard.sum()), "missing link"),
    ]
    if len(snr_db):
        facts.append(f"an SNR at the own BS of {_range_in_words(snr_db.round())} dB")
    if deaf_bss:
        facts.append(f"{_counted(deaf_bss, 'BS')} hearing nobody")
    if unheard:
        fate = "" if gains.names_cells else " left out"
        facts.append(f"{_counted(unheard, 'position')} that no BS hears{fate}")
    summary = f"Read {gains.path} as {gains.layout} of {MEANINGS[unit]}: {', '.join(facts)}."
    summary += f" Took {gains.taken}."
    if gains.passed_over:
        summary += f" Ignored {'; '.join(gains.passed_over)}."
    lookalike = next(_lookalikes(gains, unit, own_gain, snr_db), None)
    doubts = [*gains.doubts, lookalike, *_axis_doubts(gains)]
    return [summary, *(f"warning: {doubt}" for doubt in doubts if doubt)]


def _lookalikes(gains: Gains, unit: str, own_gain: Real, snr_db: Real) -> Iterator[str]:
    """Say what the numbers look like, if not like gains in `unit`. The likeliest comes first."""
    numbers = gains.values[units.heard(gains.values, gains.unit)]
    median = np.median(snr_db) if len(snr_db) else -np.inf
    keys = "network.sent_dbm" if unit in units.RECEIVED else "network.unit"
    fix = f"check {keys}, network.missing and noise_dbm"
    instead = _MISTAKEN_FOR.get(unit, ())
    received = offer_units(*instead[:1])
    if median < _PLAUSIBLE_SNR_DB[0]:
        yield f"a median SNR of {median:.0f} dB is implausibly low: {fix}."
    is_too_high = median > _PLAUSIBLE_SNR_DB[1]
    spread_db = np.std(numbers if gains.unit.endswith("db") else 10 * np.log10(numbers))
    is_flat = gains.values.size >= 12 and len(numbers) > 4 and spread_db < _LEAST_SPREAD_DB
    is_small = numbers.min() >= 0 and np.median(numbers) < 1
    is_in_doubt = unit == "over_noise_db" or (unit == "path_loss_db" and is_too_high)
    if is_in_doubt and (units.look_linear(numbers) or (is_flat and is_small)):
        yield f"the numbers look linear, not like dB: {offer_units('over_noise')}."
    if is_flat and unit == "over_noise" and np.std(numbers) > _LEAST_SPREAD_DB:
        yield f"the numbers vary little, as dB would: {offer_units('over_noise_db')}."
    if is_flat and (is_too_high or (unit == "over_noise_db" and numbers.min() < 0 < numbers.max())):
        yield (
            f"the gains vary by only {spread_db:.2g} dB, so the numbers look like the real and "
            "imaginary parts of channels, or their magnitudes: if so, save each link's mean |h|²."
        )
    if is_too_high:
        fix = offer_units(*instead) if instead else fix
        yield f"a median SNR of {median:.0f} dB is implausibly high: {fix}."
    if _is_ranked(gains):
        yield f"the numbers come strongest first, as a link's paths do. {SUM_PATHS}."
    strongest_db = _STRONGEST_MARKED_DB if gains.has_marker else _STRONGEST_GAIN_DB
    if unit == "db" and np.median(own_gain) > 10 ** (strongest_db / 10):
        yield f"most users have a gain above {strongest_db} dB, which is high: {received}."
    if unit in ("db", "linear") and not re.search("(?i)gain(?!s)", gains.taken):
        inside = "power" if "power" in gains.taken.lower() else units.power_word(gains.taken)
        if unit == "db":
            inside = inside or units.power_word(" ".join(gains.passed_over))
        if word := inside or (unit == "db" and units.power_word(Path(gains.path).name)):
            where = "the file" if inside else "the file's name"
            yield f"{where} says {word}, but its numbers were taken as gains: {received}."


def _is_ranked(gains: Gains) -> bool:
    """Return whether the first drop's gains fall from each BS to the next, or from each user."""
    places = gains.places[gains.drop_of == 0]
    strength = units.strength(gains.values[:, places.argsort()], gains.unit)
    falls = [(by[:-1] >= by[1:]).all() and (by[0] > by[-1]).all() for by in (strength, strength.T)]
    return any(falls) and min(strength.shape) > 2 and strength.size >= 20  # or it may be chance


def _axis_doubts(gains: Gains) -> Iterator[str]:
    """Warn if too few users are strongest at their own BS, as when two axes are swapped."""
    if not gains.names_cells or len(gains.values) == 1:
        return
    strength = units.strength(gains.values, gains.unit)
    own_strength = strength[gains.cell_of, np.arange(len(gains.cell_of))]
    share = float((own_strength >= strength.max(axis=0)).mean())
    found = f"only {share:.0%} of the users are strongest at their own BS"
    better, other_share = _best_order(gains, strength) if gains.equal_load else ({}, 0.0)
    no_cells = ""
    if gains.axes:
        orders = [order for order in orders_of(len(gains.axes)) if "cell" not in order]
        no_cells = f" If no axis is of cells, {units.as_advice(*orders)}."
    if other_share > share + 0.1 or other_share > 0.99 > share:
        order = ",".join(better.get(axis, axis) for axis in gains.axes)
        fix = f"network.axes=[{order}]" if order else "the columns' names exchanged"
        yield f"{found}. Axes may be swapped: with {fix} it is {other_share:.0%}.{no_cells}"
    elif share < 0.5:
        yield f"{found}. Check the order of the axes, and which BS serves which cell.{no_cells}"


def _best_order(gains: Gains, strength: Real) -> tuple[dict[str, str], float]:
    """Find the order of axes in which most users are strongest at their own BS.

    Return what each axis would have to be, and that share of the users.
    """
    array = strength.reshape(len(strength), *gains.loads.shape, -1)
    names, shares = ("bs", "drop", "cell", "user"), []
    for order in itertools.permutations(range(4)):
        other = array.transpose(order)[:, :_DROPS_LOOKED_AT]
        movable = order[1] == 1 or ("drop" in gains.axes and len(gains.loads) > 1)
        if movable and other.shape[0] == other.shape[2] > 1:
            share = (np.einsum("cdcn->dcn", other) >= other.max(axis=0)).mean()
            shares.append(({names[old]: new for old, new in zip(order, names, strict=True)}, share))
    return max(
        shares,
        key=lambda candidate: (candidate[1], sum(old == new for old, new in candidate[0].items())),
    )


def _counted(count: int, thing: str) -> str:
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def _range_in_words(values: np.ndarray) -> str:
    least, most = (f"{int(end):,}" for end in (values.min(), values.max()))
    return least if least == most else f"{least} to {most}"
