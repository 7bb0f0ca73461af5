"""The default solver: compiled Newton steps, and Clarabel for what they cannot certify."""

import math

import numpy as np

from pilotcore.arrays import Complex
from pilotcore.kernels.covariance import check_precision
from pilotcore.kernels.newton import make_work
from pilotcore.kernels.successive import iterate, make_forming
from pilotcore.networks.network import Network
from pilotcore.solvers import Update
from pilotcore.solvers.subproblem import subproblems


class NewtonSolver:
    def __init__(self, network: Network, pilot_length: int, power_limit: float) -> None:
        self._network, self._power_limit = network, power_limit
        self._other_snr = power_limit * network.other_snr.reshape(network.cells, -1)
        self._strength = np.sqrt(power_limit * network.own_snr)
        self._steps = np.zeros(network.cells)
        self._forming = make_forming(network.cells, network.users, pilot_length)
        self.work = make_work(network.users, pilot_length)

    def update(self, unit_pilots: Complex) -> Update:
        updated = np.empty_like(unit_pilots)
        nmse_before, step = iterate(
            updated,
            self._steps,
            unit_pilots,
            self._other_snr,
            self._strength,
            self._forming,
            self.work,
        )
        check_precision(nmse_before)
        if not math.isnan(step):
            return Update(updated, nmse_before, step, 0)
        from pilotcore.solvers import conic

        uncertified = np.flatnonzero(np.isnan(self._steps))
        pilots = unit_pilots * math.sqrt(self._power_limit)
        problems = subproblems(self._network, pilots, self._power_limit)
        for cell in uncertified:
            updated[cell] = conic.solve(problems[cell], "clarabel").unit_pilots
        step = np.linalg.norm(updated - unit_pilots, axis=(1, 2)).sum()
        return Update(updated, nmse_before, float(step), len(uncertified))
