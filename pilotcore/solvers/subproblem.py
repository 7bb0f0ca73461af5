"""One cell's convex subproblem in Algorithm 1, in plain NumPy.

With Z = X/√P, S = diag √(Pβ) and B = F⁻¹ X′ D^½, eliminating the paper's G leaves

    minimise tr T⁻¹,   T = I + herm(S Zᴴ B) ≻ 0,   subject to ‖Z‖₂ ≤ 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint
from pilotcore.links.uncorrelated import covariance
from pilotcore.networks.network import Network


@dataclass(frozen=True, eq=False)
class Subproblem:
    """One cell's subproblem, in the letters above."""

    strength: Real  # the diagonal of S: [user]
    filters: Complex  # B: [symbol, user]

    def information(self, unit_pilots: Complex) -> Complex:
        """Return the matrix T for these pilots Z."""
        product = self.strength[:, None] * (adjoint(unit_pilots) @ self.filters)
        return np.asarray(np.eye(len(product)) + (product + adjoint(product)) / 2)

    def objective(self, unit_pilots: Complex) -> float:
        """Return tr T⁻¹, or infinity where T is not positive definite."""
        try:
            factor = np.linalg.cholesky(self.information(unit_pilots))
        except np.linalg.LinAlgError:
            return math.inf
        return float(np.linalg.norm(np.linalg.inv(factor)) ** 2)

    def gap(self, unit_pilots: Complex) -> float:
        """Return the most by which the objective can be above its optimum.

        That is ‖G‖_* − Re tr(ZᴴG), with G = B T⁻² S.
        """
        error = np.linalg.inv(self.information(unit_pilots))
        descent = self.filters @ error @ error * self.strength
        return float(np.linalg.norm(descent, "nuc") - np.vdot(unit_pilots, descent).real)


def subproblems(network: Network, pilots: Complex, power_limit: float) -> list[Subproblem]:
    """Return every cell's subproblem, from the previous iteration's pilots X′."""
    weighted = pilots * np.sqrt(network.own_snr)[:, None, :]
    interference = covariance(network.other_link_snr, network.side_by_side(pilots))
    filters = np.linalg.solve(interference, weighted)
    strengths = np.sqrt(power_limit * network.own_snr)
    return [
        Subproblem(strengths[cell, :load], filters[cell, :, :load])
        for cell, load in enumerate(network.loads)
    ]


def own_nmse(network: Network, pilots: Complex) -> float:
    """Return the mean NMSE that Algorithm 1 sees: at the users' own BSs, and blind to angles."""
    busy = network.loads > 0
    weighted = pilots[busy] * np.sqrt(network.own_snr[busy])[:, None, :]
    received = covariance(network.link_snr[busy], network.side_by_side(pilots))
    known = np.vdot(weighted, np.linalg.solve(received, weighted)).real
    return float(1 - known / len(network.cell_of))
