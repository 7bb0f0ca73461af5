"""Checking what a design returns: the accepted forms, and what to say of any other."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotcore import power
from pilotcore.arrays import Complex, Real, squared_magnitude
from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, Instance
from pilotcore.links.choices import WrongReturnError, as_array, processing
from pilotcore.networks.network import checked_pilots


def checked(result: Design, problem: Instance) -> Design:
    """Return a design's result with pilots [cell, symbol, user], after checking all that it holds.

    The pilots must have an accepted form, be finite, and meet the power limit.
    """
    network, problem = problem.network, shortened(problem, result.tau)
    pilots = checked_pilots(network, as_pilots(result.pilots, problem))
    if not power.meets(pilots, problem.power_limit, result.constraint):
        excess = power.peak_energy(pilots, result.constraint) / problem.power_limit
        fix = f"scale them to at most power_limit = {problem.power_limit:g} mW"
        if result.tau is not None:
            fix = f"scale them to at most tau · pilot_power_mw = {problem.power_limit:g} mW"
        elif np.isclose(excess, problem.power_limit):
            fix = "multiply pilots of unit norm by power_limit ** 0.5, and not by power_limit"
        raise WrongReturnError(
            f"the pilots have {excess:.7g} times the energy that the {result.constraint} limit "
            f"allows: {fix}"
        )
    errors, steps = np.asarray(result.nmse_trace, float), np.asarray(result.step_trace, float)
    if errors.ndim != 1 or errors.shape != steps.shape or not np.isfinite([errors, steps]).all():
        raise ValueError("nmse_trace and step_trace must be finite, and of the same length")
    try:
        trace = _checked_trace(result.trace, len(errors))
        if result.choices:
            processing(network, network.side_by_side(pilots), problem.unresolved, **result.choices)
    except ValueError as error:
        raise WrongReturnError(str(error)) from None
    # Copies, since a design may go on to use its arrays for the next drop.
    arrays = {key: np.array(value) for key, value in result.choices.items() if np.ndim(value)}
    found: dict[str, Any] = {"nmse_trace": errors, "step_trace": steps, "trace": trace, **arrays}
    return replace(result, pilots=pilots, present=network.present, **found)


def _checked_trace(trace: Any, length: int) -> Real | None:
    """Return a design's trace as an array, or None if it is empty. `length` is that of others."""
    with suppress(ValueError, TypeError, RuntimeError):
        values = np.array([] if trace is None else trace, float)
        if (
            values.ndim == 1
            and not np.isnan(values).any()
            and 0 in (length, len(values), length - len(values))
        ):
            return values if len(values) else None
    raise ValueError(
        "trace must be a list of numbers, one for each iteration, as in any nmse_trace"
    )


def shortened(problem: Instance, tau: Any) -> Instance:
    """Return the problem at a pilot length that a design has chosen, if it has."""
    if tau is None:
        return problem
    if (
        isinstance(tau, bool)
        or not isinstance(tau, int | np.integer)
        or not 1 <= tau <= problem.pilot_length
    ):
        raise WrongReturnError(
            f"a design's tau must be an integer from 1 to the run's tau={problem.pilot_length}, "
            f"not {tau!r}"
        )
    symbol_power = problem.power_limit / problem.pilot_length
    return replace(problem, pilot_length=int(tau), power_limit=tau * symbol_power)


def as_pilots(returned: Any, problem: Instance) -> Complex:
    """Turn any of the accepted forms into pilots [cell, symbol, user]."""
    array = as_array(returned)
    if array.shape == problem.shape:
        return array
    network, length = problem.network, problem.pilot_length
    users = len(network.cell_of)
    flaw = _flaw(array, type(returned).__name__, problem)
    if flaw and _lists_users_by_pilot(returned, length, users):
        flaw = "not each pilot's users: set indices[users] = pilot for each, and return indices"
    if flaw:
        raise WrongReturnError(
            f"the design must return integer pilot indices [user] = ({users},) from 0 to "
            f"{length - 1}, or pilots [symbol, user] = {length, users}, or pilots "
            f"[cell, symbol, user] = {problem.shape}, {flaw}"
        )
    if array.ndim == 1:
        return assigned(problem, network.padded(array)).pilots
    if problem.power_limit > 2 and np.allclose(squared_magnitude(array).sum(axis=0), 1):
        warnings.warn(
            "the pilots have unit norm, and are scored so: for full power, multiply them by "
            "power_limit ** 0.5",
            stacklevel=1,
        )
    return network.by_cell(array)


def index_flaw(indices: NDArray[Any], length: int, first: int) -> str:
    """Say which index is none of `length` pilots that count from `first`, or return ""."""
    lowest, highest, last = int(indices.min()), int(indices.max()), first + length - 1
    if first <= lowest and highest <= last:
        return ""
    if first == 0 and lowest >= 1 and highest == length:
        return f"the indices run from {lowest} to {highest}: if they count from 1, subtract 1"
    if first == 1 and lowest == 0 and highest < length:
        return f"the indices run from 0 to {highest}: if they count from 0, add 1"
    stray = lowest if lowest < first else highest
    return f"the index {stray} is out of range: give every user one of the tau={length} pilots"


def _flaw(array: NDArray[Any], type_name: str, problem: Instance) -> str:
    """Say why an array is neither indices [user] nor pilots [symbol, user], if it is neither."""
    network, length, kind = problem.network, problem.pilot_length, array.dtype.kind
    users = len(network.cell_of)
    if array.ndim == 0 or kind not in "biufc":
        return f"not {type_name}"
    if kind == "b":
        return "not booleans: turn a mask [pilot, user] into indices with .argmax(axis=0)"
    if array.shape == (users,):
        if kind not in "iu":
            return f"not {array.dtype} {array.shape}: if these are indices, add .astype(int)"
        flaw = index_flaw(array, length, first=0)
        return f"but {flaw}" if flaw else ""
    if array.shape == network.present.shape and kind in "iu":
        hint = "if these are indices [cell, user], return indices[network.present]"
        if array.shape == (length, users):
            hint += ", and if they are pilots, add .astype(float)"
        return f"not integers {array.shape}: {hint}"
    if array.shape == (length, users):
        return _square_flaw(array, problem.power_limit) if length == users else ""
    if array.ndim == 2 and array.shape[1] == users and 1 < len(array) < length:
        return f"not {array.shape}: for shorter pilots, also give tau={len(array)}"
    if array.shape[1:] == (users,) and kind == "f" and not (array % 1).any():
        return f"not {array.dtype} {array.shape}: to score [candidate, user], add .astype(int)"
    if array.shape == (users, length):
        return f"not {array.shape}: if these are pilots [user, symbol], transpose them"
    if array.size == users and users in array.shape:
        return f"not {array.shape}: if these are indices, add .ravel()"
    return f"not {array.shape}"


def _lists_users_by_pilot(returned: Any, length: int, users: int) -> bool:
    """Tell whether `returned` has a group for each pilot, with every user in one group."""
    try:
        groups = list(returned.values() if isinstance(returned, dict) else returned)
        members = sorted(user for group in groups for user in group)
        return 1 < len(groups) <= length and members == list(range(users))
    except (TypeError, ValueError):
        return False


def _square_flaw(pilots: NDArray[Any], power_limit: float) -> str:
    """Say that square pilots are transposed, if only their rows have full power.

    With τ = K the shape cannot show it.
    """
    energy = squared_magnitude(pilots)
    by_row, by_column = energy.sum(axis=1), energy.sum(axis=0)
    if np.allclose(by_row, power_limit) and not np.allclose(by_column, power_limit):
        return "but its rows have full power, and not its columns: transpose [user, symbol]"
    return ""
