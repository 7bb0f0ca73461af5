"""Simulated annealing over assignments. A trial moves one user, or swaps the pilots of two."""

import math
from typing import NamedTuple

from pilotcore.arrays import Indices, Mask, Real
from pilotcore.kernels.assignments.evaluation import (
    POOLED,
    Model,
    State,
    fill_background,
    fill_scores,
    update,
)
from pilotcore.kernels.compilation import Entry, inlined, kernel

NMSE, SE, FAIR, WEAKEST = range(4)  # in the order of `OBJECTIVES`
_TINY, _HUGE = 1e-100, 1e100


class Goal(NamedTuple):
    """What is lowered, and how a trial is made."""

    objective: int
    counted: Mask  # [user]
    rounds: int  # of max-min power control in each trial
    budgets: Real  # of each BS in the downlink, and else of a user
    likeness: Real  # [user, user], of their gains
    changed: Indices  # room for two
    powers: Real  # room for those before a trial


@inlined
def _equalise(model: Model, state: State, goal: Goal, rounds: int) -> None:
    """Move the powers towards those that give all users one SINR, within their budgets."""
    powers, background = state.powers, state.background
    for _ in range(rounds):
        load = _TINY
        for user in range(len(powers)):
            # Damped, or two users that disturb each other would swap their powers for ever.
            wanted = (powers[user] + _TINY) / math.sqrt(state.scores[state.row[user]] + _TINY)
            powers[user] = wanted if goal.counted[user] else 0.0
            load = max(load, 0.0 if model.is_downlink else powers[user] / goal.budgets[0])
        fill_background(model, state)
        for bs in range(len(goal.budgets) if model.is_downlink else 0):
            spent = 0.0
            for at in range(bs * model.sectors, (bs + 1) * model.sectors):
                spent += background[at]
            load = max(load, spent / (goal.budgets[bs] + _TINY))
        for values in (powers, background):
            for at in range(len(values)):
                values[at] *= 1 / load
        fill_scores(model, state, model.pilots)


@inlined
def _cost(model: Model, state: State, goal: Goal, sharpness: int) -> tuple[float, float, int]:
    """Return the cost that is annealed, the one that picks the best, and the weakest user."""
    total, product, lowest, weakest = 0.0, 1.0, math.inf, 0
    for user, row in enumerate(state.row):
        score = state.scores[row] + _TINY
        if goal.counted[user] and score < lowest:
            lowest, weakest = score, user
        if goal.objective == NMSE:
            total += score
        elif goal.objective != WEAKEST and goal.counted[user]:
            product *= 1 + score if goal.objective == SE else math.log1p(score)
            if not _TINY < product < _HUGE:  # one logarithm serves many users
                total, product = total - math.log(product), 1.0
    if goal.objective != WEAKEST:
        return total - math.log(product), total - math.log(product), weakest
    for user, row in enumerate(state.row):
        if goal.counted[user]:
            total += (lowest / (state.scores[row] + _TINY)) ** sharpness
    cost = math.log(total) / sharpness - math.log(lowest)
    return cost, cost if model.weighting == POOLED else -math.log(lowest), weakest


@inlined
def _move(state: State, user: int, pilot: int) -> None:
    old = state.pilot_of[user]
    state.sizes[old] -= 1
    for place in range(state.sizes[old]):
        if state.members[old, place] == user:
            state.members[old, place] = state.members[old, state.sizes[old]]
    state.members[pilot, state.sizes[pilot]], state.pilot_of[user] = user, pilot
    state.sizes[pilot] += 1


@inlined
def _change(state: State, changed: Indices, user: int, partner: int, pilot: int) -> None:
    """Give the user this pilot, and any partner the user's. Their pilots' users change rows."""
    if partner != user:
        _move(state, partner, state.pilot_of[user])
    _move(state, user, pilot)
    for each in changed:
        for member in state.members[each, : state.sizes[each]]:
            state.row[member] += len(state.row) if state.row[member] == member else -len(state.row)


@inlined
def _proposal(state: State, goal: Goal, draws: Real, weakest: int) -> tuple[int, int, int]:
    """Return a user, its new pilot, and who leaves that pilot for it. That may be itself."""
    length, user = len(state.sizes), int(draws[0] * len(state.row))
    if goal.objective == WEAKEST and draws[1] < 0.4:
        old = state.pilot_of[weakest]
        user = state.members[old, int(draws[0] * state.sizes[old])]
    pilot = (state.pilot_of[user] + 1 + int(draws[2] * (length - 1))) % length
    group = state.members[pilot, : state.sizes[pilot]]
    if draws[3] < 0.3 or not len(group):
        return user, pilot, user
    partner = group[int(draws[3] * 1e6) % len(group)]
    for member in group[: len(group) * (draws[3] > 0.6)]:  # a swap of like users changes least
        if goal.likeness[user, member] > goal.likeness[user, partner]:
            partner = member
    return user, pilot, partner


@kernel
def annealing(
    best: Indices, trials: Real, sharpness: int, model: Model, state: State, goal: Goal
) -> float:
    """Anneal from `state`. Write the best assignment that was met, and return its cost.

    A trial is 4 uniform numbers, and the most that the cost may rise. The true rise replaces it.
    """
    _equalise(model, state, goal, 10 * goal.rounds)
    cost, least, weakest = _cost(model, state, goal, sharpness)
    changed, powers = goal.changed, state.powers
    for trial in trials:
        user, pilot, partner = _proposal(state, goal, trial, weakest)
        changed[0], changed[1] = state.pilot_of[user], pilot
        for each in range(len(powers) if goal.rounds else 0):
            goal.powers[each] = powers[each]
        _change(state, changed, user, partner, pilot)
        update(model, state, changed, goal.rounds > 0 or not model.is_local)
        _equalise(model, state, goal, goal.rounds)
        new, merit, new_weakest = _cost(model, state, goal, sharpness)
        is_taken, trial[4] = new - cost < trial[4], new - cost
        if merit < least - 1e-12:
            least = merit
            for each in range(len(best)):
                best[each] = state.pilot_of[each]
        if is_taken:
            cost, weakest = new, new_weakest
            continue
        _change(state, changed, user, partner, changed[0])
        for each in range(len(powers) if goal.rounds else 0):
            powers[each] = goal.powers[each]
    return least


anneal = Entry(annealing)
