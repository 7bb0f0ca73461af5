"""The best assignment of orthogonal pilots that annealing finds, for the run's objective."""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore.arrays import Indices
from pilotcore.designs import matching
from pilotcore.designs.assignment import assigned, fourier_basis
from pilotcore.designs.interface import Design, DesignOptions, Instance, StopReason
from pilotcore.links.link import Link
from pilotcore.objectives import objective as objectives
from pilotcore.objectives.annealer import Annealer
from pilotcore.objectives.objective import Objective
from pilotcore.options import option

REVISION = 2

MOST_TRIED = 20_000  # with no more distinct assignments than this, it tries them all


@dataclass(frozen=True)
class Settings(DesignOptions):
    is_compiled = True

    objective: str = option("nmse", objectives.MEANING, choices=objectives.OBJECTIVES)
    effort: float = option(1.0, "multiplies the number of trials", between=(0.01, 1000))

    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        return objectives.reads(self.objective, link, fading)


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Search from the assignment of `matching`, and return what the real scorer finds best."""
    network, length, limit = problem.network, problem.pilot_length, problem.power_limit
    first = network.side_by_side(matching.design(problem, matching.Settings(), rng).pilots)
    start = np.abs(fourier_basis(length).conj().T @ first).argmax(axis=0)
    objective = Objective(network, problem.link, settings.objective, first, rng)
    if not objective.counted.any():
        return assigned(problem, network.padded(start))
    if objective.name != "nmse":
        objective.hold_powers(first)
    annealer = Annealer(objective, objective.evaluator(limit, length, objective.name))
    if count_assignments(len(start), length) <= MOST_TRIED:
        finalists = all_assignments(len(start), length)
        finalists = finalists[annealer.costs(finalists).argsort(kind="stable")]
        path, reason = finalists[:1].copy(), StopReason.DIRECT
    else:
        path, reason = annealer.run(start, settings.effort, rng), StopReason.CONVERGED
        finalists = path[-1:]
    finalists = np.vstack([finalists[: objective.most_finalists], start])
    basis = math.sqrt(limit) * np.eye(length)  # no score depends on the basis
    path[-1] = finalists[objective.best_of([basis[:, it] for it in finalists])]
    moved = (np.diff(path, axis=0) != 0) @ np.eye(network.cells)[network.cell_of]
    return Design(
        assigned(problem, network.padded(path[-1])).pilots,
        reason,
        objective.evaluator(limit, length, "nmse").scores(path).mean(axis=1),
        np.r_[0, np.sqrt(2 * limit * moved).sum(axis=1)],
        trace=objectives.as_reported(
            objective.name, annealer.costs(path), objective.counted.sum(), problem.link, length
        ),
    )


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
