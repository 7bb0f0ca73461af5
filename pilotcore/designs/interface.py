"""What every design is given, and what it returns."""

from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from pilotcore.arrays import Complex, Real
from pilotcore.networks.network import Network


@dataclass(frozen=True)
class Problem:
    network: Network
    pilot_length: int
    power_limit: float  # P = τ · (power of a symbol), mW
    # Only a design that optimises the SE needs the rest.
    antennas: int
    data_power_mw: float
    estimator: str

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the pilots: [cell, symbol, user]."""
        return self.network.cells, self.pilot_length, self.network.users


class StopReason(StrEnum):
    DIRECT = "direct"  # the design does not iterate
    CONVERGED = "converged"  # its own stopping rule was met
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"  # no step improved the objective, though the rule was not met


@dataclass(frozen=True, eq=False)
class Design:
    """The pilots [cell, symbol, user] in √mW, and how they were reached.

    The traces have an entry for the start and one for each iteration, or none for a direct design:
    `nmse_trace` is the mean NMSE, and `step_trace` is Σ_c ‖X_c − X′_c‖_F in √mW, 0 at the start.
    `constraint` is the power limit that the design promises, `spectral` or `per_user`.
    `fallbacks` counts the subproblems that Clarabel solved in Newton's place.
    """

    pilots: Complex = field(repr=False)
    stop_reason: StopReason = StopReason.DIRECT
    nmse_trace: Real = field(default_factory=lambda: np.empty(0), repr=False)
    step_trace: Real = field(default_factory=lambda: np.empty(0), repr=False)
    constraint: str = "per_user"
    fallbacks: int = 0

    @property
    def iterations(self) -> int:
        return max(len(self.nmse_trace) - 1, 0)
