"""The objective on assignments of orthogonal pilots: many at once, and one pilot at a time."""

import math
from typing import Any

import numpy as np

from pilotcore.arrays import Indices, Mask, Real
from pilotcore.objectives.objective import Objective
from pilotcore.objectives.stand_in import TINY, Evaluated, StandIn

_NUMBERS_AT_ONCE = 2**17
_EQUALISING_ROUNDS, _POOLED_ROUNDS = 8, 2  # a round of the pooled form is a whole evaluation
_SCREENING_SHARPNESS = 10


class Assignments:
    """Scores assignments of orthogonal pilots.

    An assignment [user] gives each user's pilot, which it sends at full power.
    """

    def __init__(self, objective: Objective, length: int, power_limit: float) -> None:
        self._objective, self.length, self._amplitude = objective, length, math.sqrt(power_limit)
        # Under max-min control, every assignment is judged at powers that equalise its SINRs.
        self.equalises = objective.frees_powers and objective.name == "weakest"
        self._powers, self._spread, self._level = objective.powers, np.zeros(0), 1.0

    def pilots(self, assignments: Indices) -> Any:
        """Return real pilots [..., symbol, user]. No score depends on the basis."""
        return self._amplitude * (assignments[..., None, :] == np.arange(self.length)[:, None])

    def costs(self, assignments: Indices) -> Real:
        """Return the objective for each of [assignment, user]."""
        objective, found = self._objective, []
        if objective.name == "nmse":
            return self.nmse(assignments)
        for batch in self._in_batches(assignments, self.length * assignments.shape[1]):
            stand_in, pilots = objective.stand_in.repeated(len(batch)), self.pilots(batch)
            powers = np.tile(self._powers, (len(batch), 1))
            evaluated, _ = self._evaluated(stand_in, pilots, powers, objective.counted)
            found.append(objective.cost(evaluated))
        return np.concatenate(found)

    def nmse(self, assignments: Indices) -> Real:
        """Return the mean NMSE for each of [assignment, user]."""
        found = []
        for batch in self._in_batches(assignments, self.length * assignments.shape[1]):
            stand_in = self._objective.stand_in.repeated(len(batch))
            found.append(stand_in.nmse(stand_in.errors(self.pilots(batch))).mean(axis=-1))
        return np.concatenate(found)

    def best_of(self, assignments: Indices) -> Indices:
        """Return the row of [assignment, user] that the real scorer finds best.

        Where the scorer is slow, it sees only the assignments that the objective ranks first.
        """
        objective, most = self._objective, self._objective.most_finalists
        if most and len(assignments) > most:
            assignments = assignments[self.costs(assignments).argsort(kind="stable")[:most]]
        if most:
            return np.asarray(assignments[objective.best_of(self.pilots(assignments))])
        batches = self._in_batches(assignments, self.length * assignments.shape[1])
        costs = np.concatenate([objective.scored(self.pilots(batch)) for batch in batches])
        return np.asarray(assignments[costs.argmin()])

    def settle(self, assignment: Indices) -> float:
        """Make this the assignment whose `neighbours` are asked for, and return its cost."""
        objective, pilots = self._objective, self.pilots(assignment)
        if objective.name == "nmse":
            self._spread = 0 * objective.stand_in.snr
            return float(self.costs(assignment[None])[0])
        if objective.stand_in.is_pooled:
            objective.refresh(pilots, self._powers)
        evaluated, self._powers = self._evaluated(
            objective.stand_in, pilots, self._powers, objective.counted
        )
        self._spread = evaluated.spread
        self._level = evaluated.sinr[objective.counted].min() + TINY
        return float(self.costs(assignment[None])[0])

    def neighbours(self, assignment: Indices) -> tuple[Indices, Real]:
        """Return each move and swap as (user, partner, new pilot), and its estimated saving.

        A user that moves alone is its own partner. Users on other pilots are held as they are.
        """
        users, on_pilot = len(assignment), assignment == np.arange(self.length)[:, None]
        mover, pilot = np.nonzero(~on_pilot.T)
        first, second = np.nonzero(assignment[:, None] < assignment)
        user, partner = np.r_[mover, first], np.r_[mover, second]
        pilot = np.r_[pilot, assignment[second]]
        changes = np.column_stack([user, partner, pilot])
        alone = np.eye(users, dtype=bool)
        flipped = alone[user] | alone[partner]
        old_groups, new_groups = on_pilot[assignment[user]] ^ flipped, on_pilot[pilot] ^ flipped
        costs = self._group_costs(np.concatenate([on_pilot, old_groups, new_groups]))
        now, left, joined = np.split(costs, [self.length, self.length + len(changes)])
        return changes, now[assignment[user]] + now[pilot] - left - joined

    def _group_costs(self, groups: Mask) -> Real:
        """Return the summed terms of the users in each of [group, user], if they share a pilot."""
        packed = np.ascontiguousarray(np.packbits(groups, axis=1))
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, distinct, inverse = np.unique(keys, return_index=True, return_inverse=True)
        costs, sizes = np.zeros(len(distinct)), groups[distinct].sum(axis=1)
        for size in set(sizes.tolist()) - {0}:
            members = np.nonzero(groups[distinct[sizes == size]])[1].reshape(-1, size)
            batches = self._in_batches(members, size)
            costs[sizes == size] = np.concatenate([self._member_costs(batch) for batch in batches])
        return costs[inverse]

    def _member_costs(self, members: Indices) -> Real:
        """Return the summed terms of groups of one size, given as users [group, member]."""
        objective = self._objective
        stand_in = objective.stand_in.of_groups(members, self._spread)
        pilots = np.full((len(members), 1, members.shape[1]), self._amplitude)
        if objective.name == "nmse":
            return np.asarray(stand_in.nmse(stand_in.errors(pilots)).sum(axis=-1))
        counted = objective.counted[members]
        sinr = self._evaluated(stand_in, pilots, self._powers[members], counted)[0].sinr
        sinr = np.maximum(sinr, 1e-20 * self._level)
        terms = objective.terms(sinr, counted, _SCREENING_SHARPNESS, self._level)
        return np.asarray(terms.sum(axis=-1))

    def _evaluated(
        self, stand_in: StandIn, pilots: Real, powers: Real, counted: Mask
    ) -> tuple[Evaluated, Real]:
        """Evaluate at these powers, or under max-min control at those that give all one SINR."""
        evaluated = stand_in.evaluate(pilots, powers)
        if not self.equalises:
            return evaluated, powers
        coupling, sinr = evaluated.coupling, evaluated.sinr
        for _ in range(_EQUALISING_ROUNDS if coupling else _POOLED_ROUNDS):
            # Damped, or two users that disturb each other would swap their powers for ever.
            wanted = counted * (powers + TINY) * (sinr + TINY) ** -0.7
            powers = self._objective.at_limit(wanted, stand_in)
            sinr = coupling.sinr(powers) if coupling else stand_in.evaluate(pilots, powers).sinr
        return evaluated._replace(sinr=sinr), powers

    def _in_batches(self, rows: Indices, numbers: int) -> list[Indices]:
        """Cut rows that each take so many numbers at every station, so that they stay in cache."""
        stations = math.prod(self._objective.stand_in.snr.shape[:2])
        most = max(_NUMBERS_AT_ONCE // (numbers * max(stations, rows.shape[1])), 1)
        return [rows[first : first + most] for first in range(0, len(rows), most)]
