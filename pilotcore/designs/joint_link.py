"""`joint` for any processing: L-BFGS on the stand-in of `objectives`, judged by the scorer."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real, complex_normal
from pilotcore.designs.interface import Design, Instance, StopReason
from pilotcore.objectives import tape
from pilotcore.objectives.objective import SHARPEST, Objective
from pilotcore.objectives.tape import Array, Traced
from pilotcore.power import meets

_SHARPNESS = (2, 10, SHARPEST)  # of `weakest`, in turn
_HELD_ITERATIONS = 30  # between two calls of `Objective.refresh`
_MEMORY = 30  # steps that L-BFGS remembers
# The descent has converged when so many steps lower the cost by so little, in nats.
_PATIENCE, _LEAST_DECREASE = 10, 3e-4
# At full power the map onto the limit's set is flat, and no user could learn to be quieter.
_START_SCALE, _START_POWER = 0.5, 0.7
_NOISE = 0.05  # moves a start off an assignment, which is a stationary point


class _Iterate(NamedTuple):
    """One point on a descent's path."""

    pilots: Complex
    nmse: float
    cost: float


def within_limit(free: Array, problem: Instance, constraint: str) -> Array:
    """Map any V onto pilots [symbol, user] within the power limit: 2√P V (I + VᴴV)⁻¹."""
    scale, cells = 2 * math.sqrt(problem.power_limit), problem.network.cell_of
    if constraint == "per_user":
        return free * (scale / (tape.squared_magnitude(free).sum(0) + 1))
    turned = free.conj().swapaxes(0, 1)
    gram = (turned @ free) * (cells[:, None] == cells) + np.eye(len(cells))
    return tape.solve(gram, turned).conj().swapaxes(0, 1) * scale


class _Descent:
    """A run of SciPy's L-BFGS, which can be continued, and the `path` that it took.

    The variables are V, and then those of the data powers where these are free.
    """

    def __init__(
        self, problem: Instance, objective: Objective, constraint: str, free: Complex
    ) -> None:
        self._problem, self._objective = problem, objective
        self._constraint, self._shape = constraint, free.shape
        levels = np.full(free.shape[1] if objective.frees_powers else 0, _START_POWER)
        self._variables = np.concatenate([free.ravel().view(float), levels])
        self.path: list[_Iterate] = []

    def run(self, iterations: int, sharpness: float) -> bool:
        """Refresh what the objective holds, and descend. Return whether it converged early."""
        from scipy.optimize import minimize  # slow to import

        pilots, powers = self._decoded(*self._split(self._variables))
        if self._objective.needs_refresh:
            self._objective.refresh(pilots, powers if self._objective.frees_powers else None)
        if not self.path:
            self.cost_and_gradient(self._variables, sharpness)
            self.path.append(self._last)
        if not iterations:
            return False
        first = len(self.path)

        def record(_: Real) -> None:
            self.path.append(self._last)
            recent = self.path[first:][-1 - _PATIENCE :]
            if len(recent) > _PATIENCE and recent[0].cost - recent[-1].cost < _LEAST_DECREASE:
                raise StopIteration

        result = minimize(
            self.cost_and_gradient,
            self._variables,
            (sharpness,),
            "L-BFGS-B",
            jac=True,
            callback=record,
            options={"maxiter": iterations, "maxcor": _MEMORY, "ftol": 1e-9, "gtol": 1e-9},
        )
        self._variables = result.x
        return bool(result.nit < iterations)

    def cost_and_gradient(self, variables: Real, sharpness: float) -> tuple[float, Real]:
        """Return the cost and its gradient, and keep this point for `run` to record."""
        free, levels = map(Traced, self._split(variables))
        pilots, powers = self._decoded(free, levels)
        stand_in = self._objective.stand_in
        evaluated = stand_in.evaluate(pilots, powers)
        cost = self._objective.cost(evaluated.sinr, sharpness)
        nmse = stand_in.nmse(tape.plain(evaluated.errors)).mean()
        self._last = _Iterate(pilots.value, nmse, float(cost.value))
        in_free, in_levels = tape.gradients(cost, free, levels)
        return float(cost.value), np.concatenate([in_free.ravel().view(float), in_levels])

    def _split(self, variables: Real) -> tuple[Any, Any]:
        """Return V [symbol, user], and the variables of the data powers."""
        size = 2 * math.prod(self._shape)
        return variables[:size].view(complex).reshape(self._shape), variables[size:]

    def _decoded(self, free: Array, levels: Array) -> tuple[Array, Array]:
        """Return the pilots and the data powers that the variables stand for."""
        objective = self._objective
        powers = objective.powers_of(levels) if objective.frees_powers else objective.powers
        return within_limit(free, self._problem, self._constraint), powers


def descend(
    problem: Instance,
    name: str,
    constraint: str,
    iterations: int,
    rivals: list[Design],
    rng: np.random.Generator,
) -> Design:
    """Descend on the objective `name`, from near the first of the `rivals`.

    Return whichever the scorer finds best: the descent's result, or a rival that meets
    `constraint`.
    """
    network, amplitude = problem.network, math.sqrt(problem.power_limit)
    start = network.side_by_side(rivals[0].pilots)
    objective = Objective(network, problem.link, name, start, rng)
    if not objective.counted.any():
        return Design(0 * rivals[0].pilots, constraint=constraint)
    objective.refresh(start)
    noise = _NOISE / math.sqrt(len(start)) * complex_normal(rng, *start.shape)
    descent = _Descent(problem, objective, constraint, _START_SCALE / amplitude * start + noise)
    stages = _SHARPNESS if objective.name == "weakest" else (SHARPEST,)
    runs = max(iterations // (len(stages) * _HELD_ITERATIONS), 1) if objective.needs_refresh else 1
    stage_iterations = np.array_split(range(iterations), len(stages))
    for sharpness, stage in zip(stages, stage_iterations, strict=True):
        for steps in np.array_split(stage, runs):
            has_converged = descent.run(len(steps), sharpness)
            if has_converged:
                break
    path = np.array([iterate.pilots for iterate in descent.path])
    squared_steps = tape.squared_magnitude(np.diff(path, axis=0)).sum(axis=1)  # [step, user]
    moved = np.sqrt(squared_steps @ np.eye(network.cells)[network.cell_of])
    result = Design(
        network.by_cell(path[-1]),
        StopReason.CONVERGED if has_converged else StopReason.MAX_ITERATIONS,
        np.array([iterate.nmse for iterate in descent.path]),
        np.r_[0, moved.sum(axis=1)],
        constraint,
        trace=objective.trace(np.array([iterate.cost for iterate in descent.path])),
    )
    allowed = [rival for rival in rivals if meets(rival.pilots, problem.power_limit, constraint)]
    finalists = [result, *allowed]
    pilots = [network.side_by_side(finalist.pilots) for finalist in finalists]
    best = finalists[objective.best_of(pilots)]
    is_for_objective = best is result or (best is rivals[0] and objective.name == "weakest")
    return replace(best, constraint=constraint, trace=best.trace if is_for_objective else None)
