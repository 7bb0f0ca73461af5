"""The SINR of an assignment, one pilot at a time: estimates → combiners → background → SINR.

Users of one pilot have parallel estimates at a station, so a combiner is one real number for each
station. docs/gradients.md has the formulas. Rows are [user, station], with a BS's sectors together.
"""

import math
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import NEGLIGIBLE, Complex, Indices, Real
from pilotcore.kernels.algebra.matrices import invert
from pilotcore.kernels.algebra.simd import reshaped
from pilotcore.kernels.compilation import Entry, inlined, inlined_sum, kernel

# How a user's stations are weighted. With `NMSE` nothing is combined, and the score is the error.
EQUAL, SPLIT, LSFD, POOLED, NMSE = range(5)
NOBODY, SERVED, EVERYONE = range(3)  # whose estimates a station nulls


class Model(NamedTuple):
    """A drop and its processing."""

    gains: Real  # β
    energies: Real  # of each user's pilot
    weights: Real  # 1 where a station serves the user, or for `SPLIT` and `NMSE` its share
    # If clusters follow the pilots: β of the station's BS, and its negative at the user's own BS.
    claims: Real
    spans: Indices  # [user, (first, end)], outside which the weights are 0
    pools: Indices  # a user for each set of stations that share one solve, if any do
    pilots: Indices  # 0 to τ − 1
    antennas: Real  # [station]
    sectors: int  # stations in a BS
    weighting: int
    nulls: int
    is_downlink: bool
    is_local: bool  # whether a change of pilots leaves the users of other pilots as they are


class State(NamedTuple):
    """An assignment with all that follows from it. Each user has two rows, so a trial is undone."""

    pilot_of: Indices
    members: Indices  # [pilot, place]
    sizes: Indices  # [pilot]
    row: Indices  # the one in use
    powers: Real  # [user]
    antennas: Real  # [station], of which a pool leaves each user fewer
    heard: Real  # √(Mγ): the estimate's length
    variance: Real  # what the user adds to a combiner of length 1, beside that
    spread: Real  # the user's squared combiner, or precoder
    coherent: Real  # [row, user on its pilot]: what that combiner takes of the estimate, squared
    scores: Real  # [row]: the SINR, or the NMSE
    background: Real  # [station]: what is received there, or in the downlink sent
    spare: Real  # [station]: the antennas that zero forcing leaves, m while it is fitted, or 1
    scratch: Real  # [2 + place on a pilot + 1, station]
    matrix: Complex  # room for a pilot's [user, user]
    matrix_scratch: Complex


def make_state(model: Model, powers: Real) -> State:
    (users, stations), length = model.gains.shape, len(model.pilots)
    lists = [np.zeros(shape, np.intp) for shape in (users, (length, users), length, users)]
    antennas = np.ones(stations) if model.nulls == SERVED else model.antennas.copy()
    rows = [np.tile(it, (2, 1)) for it in (0 * model.gains, model.gains, 0 * model.gains)]
    results = np.zeros((2 * users, users)), np.zeros(2 * users), np.zeros(stations)
    room = np.zeros((users + 3, stations)), *(np.zeros((it, users), complex) for it in (users, 2))
    return State._make([*lists, powers, antennas, *rows, *results, np.ones(stations), *room])


@inlined_sum
def dot(left: Real, right: Real) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@inlined
def add(out: Real, factor: float, source: Real) -> None:
    for index in range(len(out)):
        out[index] += factor * source[index]


@inlined
def _estimate(model: Model, state: State, pilot: int) -> None:
    """Write `heard` and `variance` for the users of a pilot."""
    group = state.members[pilot, : state.sizes[pilot]]
    load, rest = state.scratch[0], state.scratch[1]
    load[:] = 1.0
    has_errors = model.nulls != NOBODY  # or else the variance stays β
    # The other users' load is summed from both ends, as a subtraction would lose a small error.
    for user in group:
        variance = state.variance[state.row[user]]
        for at in range(len(load) * has_errors):
            variance[at] = load[at]
        add(load, model.energies[user], model.gains[user])
    for at in range(len(load)):
        load[at], rest[at] = 1 / load[at], 0.0
    for user in group[: len(group) * has_errors][::-1]:
        variance, gains = state.variance[state.row[user]], model.gains[user]
        energy = model.energies[user]
        for at in range(len(load)):
            variance[at] = gains[at] * (variance[at] + rest[at]) * load[at]
            rest[at] += energy * gains[at]
    antennas, is_zf = state.antennas, model.nulls == SERVED
    for at in range(len(load)):
        load[at], rest[at] = math.sqrt(antennas[at] * load[at]), 0.0
    for user in group:
        heard, gains = state.heard[state.row[user]], model.gains[user]
        amplitude = math.sqrt(model.energies[user])
        for at in range(len(load)):
            heard[at] = amplitude * gains[at] * load[at]
        if is_zf:
            own = model.spans[user, 0]
            rest[own] += model.weights[user, own] * heard[own]
    for user in group[: len(group) * is_zf]:
        for at in range(len(load)):
            if not rest[at]:  # the station serves nobody on this pilot
                state.variance[state.row[user], at] = model.gains[user, at]


@inlined
def _invert(
    model: Model, state: State, group: Indices, user: int, matrix: Complex, is_whole: bool
) -> None:
    """Write (I + PHᵀZ⁻¹H)⁻¹ over a user's stations, and leave the rows of Z⁻¹H in the scratch."""
    first, end = model.spans[user]
    weights = model.weights[user, first:end]
    background, own = state.background[first:end], state.heard[state.row[user], first:end]
    quiet, spare = state.scratch[0, first:end], state.spare[first:end]
    for at in range(len(quiet)):
        quiet[at] = weights[at] * spare[at] / (1 + background[at])
    for other in group[: 0 if is_whole else len(group)]:  # a BS serves a pilot's strongest user
        ours, theirs = model.claims[user, first:end], model.claims[other, first:end]
        for at in range(len(quiet)):
            quiet[at] *= not 0 <= ours[at] < abs(theirs[at])
    for place in range(len(group)):
        heard = state.heard[state.row[group[place]], first:end]
        scaled = state.scratch[2 + place, first:end]
        for at in range(len(quiet)):
            scaled[at] = quiet[at] * heard[at]
        if model.weighting == LSFD and model.sectors > 1:  # a BS adds its sectors by maximum ratio
            for start in range(0, len(quiet), model.sectors):
                overlap, noise = 0.0, NEGLIGIBLE
                for at in range(start, start + model.sectors):
                    overlap += own[at] * heard[at]
                    noise += own[at] ** 2 * (1 + background[at])
                for at in range(start, start + model.sectors):
                    scaled[at] = weights[at] * own[at] * overlap / noise
        for other in range(place + 1):
            overlap = dot(scaled, state.heard[state.row[group[other]], first:end])
            matrix[place, other] = state.powers[group[place]] * overlap + (place == other)
            matrix[other, place] = state.powers[group[other]] * overlap + (place == other)
    invert(matrix, state.matrix_scratch)


@inlined
def _best_combiner(out: Real, scaled: Real, inverse: Complex, place: int, first: int) -> None:
    out[:] = 0.0
    for other in range(len(inverse)):
        add(out, inverse[other, place].real, scaled[2 + other, first : first + len(out)])


@inlined
def _combine(model: Model, state: State, pilot: int) -> None:
    """Write `spread` and `coherent` for the users of a pilot."""
    group = state.members[pilot, : state.sizes[pilot]]
    inverse = reshaped(state.matrix, len(group), len(group))
    for place, user in enumerate(group):
        (first, end), row = model.spans[user], state.row[user]
        combiner, weights = state.scratch[1, first:end], model.weights[user, first:end]
        heard, spread = state.heard[row, first:end], state.spread[row, first:end]
        if model.weighting >= LSFD:
            if place == 0 or len(model.pools) != 1 or len(model.claims):
                _invert(model, state, group, user, inverse, not len(model.claims))
            _best_combiner(combiner, state.scratch, inverse, place, first)
        elif model.weighting == EQUAL:
            for at in range(len(heard)):
                combiner[at] = weights[at] * heard[at]
        else:
            for start in range(0, len(heard), model.sectors):
                energy = 0.0
                for at in range(start, start + model.sectors):
                    energy += heard[at] ** 2
                scale = math.sqrt(weights[start] / energy) if energy > NEGLIGIBLE else 0.0
                for at in range(start, start + model.sectors):
                    combiner[at] = scale * heard[at]
        energy = 1.0 if model.weighting == SPLIT else dot(combiner, combiner)
        scale = 1 / energy if energy > NEGLIGIBLE else 0.0
        for at in range(len(heard)):
            spread[at] = scale * combiner[at] ** 2
        for other in group:
            is_known = other == user and model.weighting == EQUAL
            mean = energy if is_known else dot(combiner, state.heard[state.row[other], first:end])
            state.coherent[row, other] = scale * mean * mean


@inlined
def fill_background(model: Model, state: State) -> None:
    rows, background = state.spread if model.is_downlink else state.variance, state.background
    background[:] = 0.0
    for user in range(len(state.row)):
        add(background, state.powers[user], rows[state.row[user]])


@inlined
def _count_spare_antennas(model: Model, state: State) -> None:
    """Take from each BS an antenna for every pilot on which it has a combiner."""
    spare, last_pilot = state.spare, state.scratch[0]
    for at in range(len(spare)):
        spare[at], last_pilot[at] = model.antennas[at], -1
    for pilot in range(len(state.sizes)):
        for user in state.members[pilot, : state.sizes[pilot]]:
            at = model.spans[user, 0]
            if state.spread[state.row[user], at] and last_pilot[at] != pilot:
                spare[at], last_pilot[at] = max(spare[at] - 1, 1), pilot


@inlined
def fill_scores(model: Model, state: State, pilots: Indices) -> None:
    """Write the `scores` of the users of some pilots."""
    rows, powers, spare, spans = state.row, state.powers, state.spare, model.spans
    for pilot in pilots:
        group = state.members[pilot, : state.sizes[pilot]]
        for user in group:
            first, end, row = spans[user, 0], spans[user, 1], rows[user]
            if model.weighting == NMSE:
                errors = state.variance[row, first:end]
                state.scores[row] = dot(errors, model.weights[user, first:end])
                continue
            if model.is_downlink:
                noise = 1 + dot(state.variance[row], state.background)
            else:
                noise = 1 + dot(state.spread[row, first:end], state.background[first:end])
            for other in group:
                owner, source = (other, user) if model.is_downlink else (user, other)
                gain = spare[spans[owner, 0]] * state.coherent[rows[owner], source]
                noise += 0.0 if other == user else powers[other] * gain
            state.scores[row] = powers[user] * spare[first] * state.coherent[row, user] / noise


@inlined
def update(model: Model, state: State, pilots: Indices, is_whole: bool) -> None:
    """Follow a change on some pilots. Unless `is_whole`, the background and all others stay.

    Other pilots keep their combiners. Where those are optimal, that errs only in second order.
    """
    for pilot in pilots:
        _estimate(model, state, pilot)
    if model.weighting != NMSE:
        if is_whole and not model.is_downlink:
            fill_background(model, state)
        for pilot in pilots:
            _combine(model, state, pilot)
        if is_whole and model.is_downlink:
            fill_background(model, state)
        if model.nulls == SERVED:
            _count_spare_antennas(model, state)
    fill_scores(model, state, model.pilots if is_whole else pilots)


@kernel
def _fit_antennas(model: Model, state: State, rounds: int) -> None:
    """Find the pools' effective antennas, the fixed point of m = M / (1 + tr SΘSᴴ)."""
    antennas, traces = state.spare, state.scratch[-1]
    for at in range(len(antennas)):
        antennas[at], state.antennas[at] = model.antennas[at] / 2, 1.0
    for pilot in model.pilots:
        _estimate(model, state, pilot)
    fill_background(model, state)
    for _ in range(rounds):
        traces[:] = 0.0
        for leader in model.pools:
            first, end = model.spans[leader]
            combiner, total = state.scratch[1, first:end], traces[first:end]
            for pilot in model.pilots:
                group = state.members[pilot, : state.sizes[pilot]]
                inverse = reshaped(state.matrix, len(group), len(group))
                _invert(model, state, group, leader, inverse, True)
                for place, user in enumerate(group):
                    _best_combiner(combiner, state.scratch, inverse, place, first)
                    heard, power = state.heard[state.row[user], first:end], state.powers[user]
                    for at in range(len(total)):
                        total[at] += power * heard[at] * combiner[at]
        for at in range(len(antennas)):
            antennas[at] = model.antennas[at] / (1 + traces[at] / antennas[at])
    for at in range(len(antennas)):
        antennas[at], state.antennas[at] = 1.0, antennas[at]


@kernel
def assignment_scores(
    out: Real, assignments: Indices, model: Model, state: State, refits: int
) -> None:
    """Write the scores of each of [assignment, user]. `state` is left at the last one."""
    for index, assignment in enumerate(assignments):
        state.sizes[:] = 0
        for user, pilot in enumerate(assignment):
            state.pilot_of[user], state.row[user] = pilot, user
            state.members[pilot, state.sizes[pilot]] = user
            state.sizes[pilot] += 1
        if refits:
            _fit_antennas(model, state, refits)
        update(model, state, model.pilots, index == 0 or not model.is_local)
        for user in range(len(assignment)):
            out[index, user] = state.scores[user]


evaluate = Entry(assignment_scores)
