"""The two power limits, where P = τ · (power of a symbol).

`spectral` is the paper's XᴴX ⪯ P·I. It implies `per_user`, ‖x‖² ≤ P for every pilot.
"""

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint, squared_magnitude
from pilotcore.options import Rule

CONSTRAINT = Rule("per_user", "the power limit that pilots obey", choices=("spectral", "per_user"))

# Wide enough for pilots that were normalised in single precision.
_TOLERANCE = 1e-6


def peak_energy(pilots: Complex, constraint: str) -> Real:
    """Return the least P for which `pilots` [..., cell, symbol, user] meet `constraint`: [...]."""
    if CONSTRAINT.check("constraint", constraint) == "spectral":
        tall = pilots if pilots.shape[-2] >= pilots.shape[-1] else adjoint(pilots)
        energies = np.linalg.eigvalsh(adjoint(tall) @ tall)
    else:
        energies = squared_magnitude(pilots).sum(axis=-2)
    return np.asarray(energies.max(axis=(-2, -1)))


def meets(pilots: Complex, power_limit: float, constraint: str) -> bool:
    """Return whether `pilots` [cell, symbol, user] meet the power limit, up to rounding."""
    limit = power_limit * (1 + _TOLERANCE)
    # Gershgorin's theorem settles it for nearly orthogonal pilots, at a fifth of the cost.
    if constraint == "spectral" and np.abs(adjoint(pilots) @ pilots).sum(axis=-1).max() <= limit:
        return True
    return bool(peak_energy(pilots, constraint) <= limit)
