"""Telling whether a file's array holds pilots by cell, pilots by user, or pilot indices.

    form      NumPy                         MATLAB
    by cell   [drop, cell, symbol, user]    (user, symbol, cell, drop)
    by user   [drop, symbol, user]          (symbol, user, drop)
    indices   [drop, user]                  (user, drop)

The axis of drops is optional, so one shape can fit two forms.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices

BY_CELL, BY_USER, INDICES = "pilots by cell", "pilots by user", "pilot indices"


class UnfitError(Exception):
    """The file was read, but is not what the study needs."""


class Reading(NamedTuple):
    """One way to understand a file's array."""

    form: str
    values: NDArray[Any]  # in NumPy's order, always with an axis of drops
    has_drops: bool  # or else its one entry serves every drop


def read_form(
    stored: NDArray[Any],
    matlab: bool,
    wanted: tuple[int, int, int | None],
    listed: Indices,
    numbered: int,
) -> Reading:
    """Return the only way in which the array can be read, or raise an `UnfitError`.

    `wanted` is (C, τ, N), and `listed` counts the users of each drop of the gains. `numbered` is
    the length of a vector `drop` beside the array, or 0.
    """
    cells, length, users = wanted
    total = int(listed.max())
    by_cell = by_user = indices = stored
    if matlab:  # which leaves out trailing axes of length 1, and has no vectors
        by_cell = stored.reshape(stored.shape + (1,) * (3 - stored.ndim)).T
        by_user = np.moveaxis(stored, 2, 0) if stored.ndim == 3 else stored
        indices = stored.ravel() if stored.shape in ((1, total), (total, 1)) else stored.T
    forms: list[tuple[str, NDArray[Any], tuple[int, ...]]] = []
    if by_cell.ndim >= 3:  # unequal loads may be padded to any size
        forms.append((BY_CELL, by_cell, (cells, length, users or by_cell.shape[-1])))
    if stored.dtype.kind != "b":
        forms.append((BY_USER, by_user, (length, total)))
    if stored.dtype.kind in ("iuf" if matlab else "iu"):  # MATLAB's numbers are doubles
        forms.append((INDICES, indices, (total,)))
    readings = []
    for form, array, shape in forms:
        if array.shape == shape:
            readings.append(Reading(form, array[None], numbered == 1))
        elif array.shape[1:] == shape:
            readings.append(Reading(form, array, True))
    if not readings:
        # Whole numbers above 1 are likelier indices, whose axis of drops is no pilot length.
        like_indices = stored.dtype.kind != "c" and not (stored % 1).any() and stored.max() > 1
        for form, array, shape in reversed(forms):
            if form != INDICES and not like_indices and array.ndim - len(shape) in (0, 1):
                *outer, symbols, inner = array.shape[-len(shape) :]
                if (*outer, length, inner) == shape:
                    raise UnfitError(
                        f"the pilots have {symbols} symbols, not {length}: set tau={symbols}"
                    )
        raise UnfitError(_no_form_message(stored, matlab, wanted, total))
    form, values, has_drops = _choose(readings, stored.shape, matlab, numbered)
    if form != BY_CELL and not has_drops and listed.min() < total:
        raise UnfitError(
            f"the gains have from {listed.min()} to {total} users in a drop, so one list cannot "
            "serve all drops: add an axis of drops"
        )
    return Reading(form, values.astype(float if form == INDICES else np.complex128), has_drops)


def _choose(
    readings: list[Reading], shape: tuple[int, ...], matlab: bool, numbered: int
) -> Reading:
    """Return the reading that fits the file's content, or raise an error that asks which does."""
    first = readings[0]
    if len(readings) > 1 and matlab and readings[-1].form == INDICES:
        values = readings[-1].values
        if values.min() < 0 or values.max() > max(shape) or (values % 1 > 0).any():
            readings = readings[:-1]
    readings = [reading for reading in readings if len(reading.values) == numbered] or readings
    if len(readings) == 1:
        return readings[0]
    if first.form == BY_CELL:
        # With one cell and one drop, `export` itself writes such shapes.
        is_single = all(len(reading.values) == 1 for reading in readings)
        if is_single or _is_padded(first.values[0]):
            return first
    last = readings[-1]
    fix = "add an axis of drops" if first.form == BY_CELL else "save them as complex numbers"
    raise UnfitError(
        f"the array's shape {shape} fits both {first.form} for every drop, and {last.form} for "
        f"{len(last.values)} drops: for the first, {fix}; for the second, save a vector drop "
        f"beside it, from 0 to {len(last.values) - 1}"
    )


def _is_padded(pilots: NDArray[Any]) -> bool:
    """Tell whether [cell, symbol, user] has one drop's users in several cells, and then zeros."""
    used = np.asarray(pilots.any(axis=1))
    cells, users = used.shape
    return bool(cells > 1 and used.sum() <= users and (used[:, 1:] <= used[:, :-1]).all())


def _no_form_message(
    stored: NDArray[Any], matlab: bool, wanted: tuple[int, int, int | None], total: int
) -> str:
    """Return the message for an array that fits no form."""
    cells, length, users = wanted
    orders = "[drop, user]", "[drop, symbol, user]", "[drop, cell, symbol, user]"
    if matlab:
        orders = "(user, drop)", "(symbol, user, drop)", "(user, symbol, cell, drop)"
    sizes = f"C={cells} tau={length}" + (f" N={users}" if users else "")
    return (
        f"the array is {stored.dtype} {stored.shape}, but it must be integer indices {orders[0]} "
        f"or pilots {orders[1]} with tau={length} and all {total} users, including any that a drop "
        f"leaves out; or pilots {orders[2]} with {sizes}. The axis of drops is optional. Reorder "
        "the array's axes, or set those keys"
    )
