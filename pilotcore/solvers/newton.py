"""The default solver: compiled Newton steps, and Clarabel for what they cannot certify."""

import math

import numpy as np

from pilotcore.arrays import Complex, check_precision
from pilotcore.kernels.compilation import workspace
from pilotcore.kernels.successive.iteration import Cells, iterate
from pilotcore.kernels.successive.newton import Work, make_work
from pilotcore.networks.network import Network
from pilotcore.solvers import Update
from pilotcore.solvers.subproblem import subproblems


class NewtonSolver:
    """Solves all cells' subproblems in one kernel call for each group of equally loaded cells."""

    def __init__(self, network: Network, pilot_length: int, power_limit: float) -> None:
        self._network, self._power_limit = network, power_limit
        self._other_snr, self._loads = power_limit * network.other_link_snr, network.loads.copy()
        self._steps = np.zeros(network.cells)
        first_rows = self._loads.cumsum() - self._loads
        stacked = workspace(2, len(network.cell_of), pilot_length)
        self.groups: list[tuple[Cells, Work]] = []
        for load, numbers in network.by_load:
            strength = np.sqrt(power_limit * network.own_snr[numbers, :load], order="C")
            inverse = workspace(pilot_length, pilot_length)
            columns = workspace(3, pilot_length, load)
            cells = Cells(numbers.copy(), first_rows[numbers], strength, stacked, inverse, columns)
            self.groups.append((cells, make_work(load, pilot_length)))

    def update(self, unit_pilots: Complex) -> Update:
        updated = np.zeros(unit_pilots.shape, complex)
        error = step = 0.0
        for group in self.groups:
            group_error, group_step = iterate(
                updated, self._steps, unit_pilots, self._loads, self._other_snr, *group
            )
            error, step = error + group_error, step + group_step
        check_precision(math.isfinite(error))
        nmse_before = error / self._other_snr.shape[1]
        if not math.isnan(step):
            return Update(updated, nmse_before, step, 0)
        from pilotcore.solvers import conic

        uncertified = np.flatnonzero(np.isnan(self._steps))
        pilots = unit_pilots * math.sqrt(self._power_limit)
        problems = subproblems(self._network, pilots, self._power_limit)
        for cell in uncertified:
            answer = conic.solve(problems[cell], "clarabel").unit_pilots
            updated[cell, :, : answer.shape[1]] = answer
        step = float(np.linalg.norm(updated - unit_pilots, axis=(1, 2)).sum())
        return Update(updated, nmse_before, step, len(uncertified))
