"""The best assignment of orthogonal pilots that a local search finds, for the run's objective."""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore.arrays import Indices
from pilotcore.designs import matching
from pilotcore.designs.assignment import assigned, fourier_basis
from pilotcore.designs.interface import Design, DesignOptions, Instance, StopReason
from pilotcore.links.link import Link
from pilotcore.objectives import objective as objectives
from pilotcore.objectives.assignments import Assignments
from pilotcore.objectives.objective import Objective
from pilotcore.options import option

REVISION = 1

MOST_TRIED = 20_000  # with no more distinct assignments than this, it tries them all
_MAX_ROUNDS = 20
_LEAST_DECREASE = 1e-9


@dataclass(frozen=True)
class Settings(DesignOptions):
    objective: str = option("nmse", objectives.MEANING, choices=objectives.OBJECTIVES)

    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        return objectives.reads(self.objective, link, fading)

    def uses_objective(self, link: Link, fading: str, pilot_length: int) -> bool:
        return True


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Search from the assignment of `matching`, and return what the real scorer finds best."""
    network, length = problem.network, problem.pilot_length
    first = network.side_by_side(matching.design(problem, matching.Settings(), rng).pilots)
    start = np.abs(fourier_basis(length).conj().T @ first).argmax(axis=0)
    objective = Objective(network, problem.link, settings.objective, first, rng)
    if not objective.counted.any():
        return assigned(problem, network.padded(start))
    if length > len(start):  # further pilots would stay idle, and only cost time
        length, start = len(start), np.unique(start, return_inverse=True)[1]
    assignments = Assignments(objective, length, problem.power_limit)
    if count_assignments(len(start), length) <= MOST_TRIED:
        found = assignments.best_of(all_assignments(len(start), length))
        path, reason = np.array([found]), StopReason.DIRECT
    else:
        path, reason = local_search(assignments, start)
    path[-1] = assignments.best_of(np.array([path[-1], start]))
    moved = (np.diff(path, axis=0) != 0) @ np.eye(network.cells)[network.cell_of]
    return Design(
        assigned(problem, network.padded(path[-1])).pilots,
        reason,
        assignments.nmse(path),
        np.r_[0, np.sqrt(2 * problem.power_limit * moved).sum(axis=1)],
        trace=objective.trace(assignments.costs(path)),
    )


def local_search(assignments: Assignments, start: Indices) -> tuple[Indices, StopReason]:
    """Move single users and swap pairs while that helps.

    Return the start, and the best assignment met after each round, as [round, user].
    A change touches two pilots only, so a round first scores all of them on those pilots' users.
    """
    current, cost = start, assignments.settle(start)
    best, least, visited = current, cost, {start.tobytes()}
    path = [start]
    for _ in range(_MAX_ROUNDS):
        changes, savings = assignments.neighbours(current)
        before, touched = current, set[int]()
        # The savings are estimates, so the objective also judges some changes that seem to lose.
        promising = max((savings > 0).sum(), assignments.length)
        for change in savings.argsort(kind="stable")[::-1][:promising]:
            user, partner, pilot = changes[change]
            if not touched.isdisjoint((before[user], pilot)):
                continue
            trial = current.copy()
            trial[[user, partner]] = pilot, before[user] if partner != user else pilot
            if trial.tobytes() in visited:
                continue
            (trial_cost,) = assignments.costs(trial[None])
            # Under max-min power the cost shows only the worst pilot, so a change that helps
            # another pilot is taken too.
            helps_a_pilot = assignments.equalises and savings[change] > 0
            if trial_cost < cost - _LEAST_DECREASE or helps_a_pilot:
                current, cost = trial, trial_cost
                touched |= {before[user], pilot}
                visited.add(trial.tobytes())
                if cost < least:
                    best, least = current, cost
        path.append(best)
        if not touched:
            return np.array(path), StopReason.CONVERGED
        cost = assignments.settle(current)
        least = float(assignments.costs(best[None])[0])
    return np.array(path), StopReason.MAX_ITERATIONS


def count_assignments(users: int, pilots: int) -> float:
    """Return in how many ways the users can share the pilots, or infinity above `MOST_TRIED`.

    Assignments that differ only in the pilots' numbers count as one.
    """
    ways = [1] + [0] * min(pilots, users)  # by the number of groups
    for _ in range(users):
        ways = [0] + [groups * ways[groups] + ways[groups - 1] for groups in range(1, len(ways))]
        if sum(ways) > MOST_TRIED:
            return math.inf
    return sum(ways)


def all_assignments(users: int, pilots: int) -> Indices:
    """Return every assignment that `count_assignments` counts: [assignment, user].

    Each user in turn takes a pilot that is in use, or the first free pilot.
    """
    rows = np.zeros((1, 1), np.intp)
    for _ in range(1, users):
        row, pilot = np.nonzero(np.arange(pilots) <= rows.max(axis=1, keepdims=True) + 1)
        rows = np.column_stack([rows[row], pilot])
    return rows
