"""Annealing over the assignments of one drop, in stages of falling temperature."""

import math

import numpy as np

from pilotcore.arrays import Indices, Real, ratio
from pilotcore.links.evaluator import Evaluator
from pilotcore.objectives.objective import OBJECTIVES, Objective

_STAGES, _PROBES = 20, 200
_EQUALISING_ROUNDS = 4
# Trials for each user. Small networks take those of 40 users, since their trials cost little.
_TRIALS, _LSFD_TRIALS, _POOLED_TRIALS, _LEAST_USERS = 450, 250, 80, 40
# From the first stage to the last: the temperature over the upper quartile of the probes' rises,
# and the exponent with which a sum of SINRs stands for the lowest.
_TEMPERATURES, _SHARPNESS = np.geomspace(0.04, 0.002, _STAGES), np.geomspace(2, 48, _STAGES)


class Annealer:
    """Lowers an objective on the scores of an evaluator. A cost is a sum, or −log(lowest SINR)."""

    def __init__(self, objective: Objective, evaluator: Evaluator) -> None:
        from pilotcore.kernels.assignments import annealing, evaluation

        self._evaluator, self._anneal = evaluator, annealing.anneal
        model, equalises = evaluator.model, objective.frees_powers and objective.name == "weakest"
        roots = np.sqrt(ratio(model.gains, model.gains.sum(axis=1, keepdims=True)))
        self._goal = annealing.Goal(
            OBJECTIVES.index(objective.name),
            objective.counted,
            _EQUALISING_ROUNDS * equalises,
            objective.budgets if model.is_downlink else np.full(1, objective.link.data_power_mw),
            roots @ roots.T,
            np.zeros(2, np.intp),
            np.zeros(len(roots)),
        )
        fewer = {evaluation.LSFD: _LSFD_TRIALS, evaluation.POOLED: _POOLED_TRIALS}
        self._trials = fewer.get(model.weighting, _TRIALS) * max(len(roots), _LEAST_USERS)
        self._sharpness = _SHARPNESS
        if model.weighting == evaluation.POOLED:  # whose weakest user may not be the true one
            self._sharpness = np.full(_STAGES, 1 if objective.link.is_downlink else 8)

    def costs(self, assignments: Indices) -> Real:
        """Return the cost of each of [assignment, user]."""
        return np.array(
            [self._stage(it, np.zeros((0, 5)), self._sharpness[-1])[0] for it in assignments]
        )

    def run(self, start: Indices, effort: float, rng: np.random.Generator) -> Indices:
        """Return the start, and the best assignment after each stage: [stage, user]."""
        probes = rng.random((_PROBES, 5)) * [1, 1, 1, 1, 0]  # which take no step uphill
        (least,), path, current = self.costs(start[None]), [start], start
        self._stage(start, probes, 8)
        scale = np.quantile(np.r_[probes[probes[:, 4] > 1e-12, 4], 0], 0.75)
        for temperature, sharpness in zip(scale * _TEMPERATURES, self._sharpness, strict=True):
            trials = rng.random((math.ceil(effort * self._trials / _STAGES), 5))
            trials[:, 4] = -temperature * np.log1p(-trials[:, 4])
            _, best = self._stage(current, trials, sharpness)
            current = self._evaluator.state.pilot_of.copy()
            (cost,) = self.costs(best[None])  # anew, as the stage held what it had fitted
            path.append(best if cost < least else path[-1])
            least = min(least, cost)
        return np.array(path)

    def _stage(self, start: Indices, trials: Real, sharpness: float) -> tuple[float, Indices]:
        """Return the least cost that some trials meet, and its assignment."""
        evaluator, best = self._evaluator, start.copy()
        evaluator.scores(start[None])
        arguments = evaluator.model, evaluator.state, self._goal
        return self._anneal(best, trials, round(sharpness), *arguments), best
