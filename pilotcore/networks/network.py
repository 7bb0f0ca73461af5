"""One drop of users: the large-scale gains and the noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pilotcore.arrays import Complex, Real


@dataclass(frozen=True, eq=False)
class Network:
    """Linear gains `gain[bs, cell, user]`, and the noise power in mW. BS `c` serves cell `c`.

    A drawn network also has `bs_km[bs]` and `user_km[cell, user]`: positions, as x + iy.

    >>> network = Network(np.full((2, 2, 3), 1e-12), noise_mw=1e-10)
    >>> network.cells, network.users
    (2, 3)
    """

    gain: Real = field(repr=False)
    noise_mw: float
    bs_km: Complex | None = field(default=None, repr=False, kw_only=True)
    user_km: Complex | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if np.iscomplexobj(self.gain):
            raise ValueError("gain must be real: pass power gains, not channel coefficients")
        gain = np.array(self.gain, dtype=np.float64, order="C")
        if gain.ndim != 3 or gain.shape[0] != gain.shape[1] or gain.size == 0:
            raise ValueError(f"gain must be [bs, cell, user] with one BS a cell, not {gain.shape}")
        if not (gain.min() >= 0 and gain.max() < math.inf):
            raise ValueError("gain must be linear, finite and not negative: from dB, 10**(dB/10)")
        if not 0 < self.noise_mw < math.inf:
            raise ValueError(f"noise_mw={self.noise_mw} must be positive: from dBm, 10**(dBm/10)")
        object.__setattr__(self, "gain", _read_only(gain))

    @property
    def cells(self) -> int:
        return int(self.gain.shape[-2])

    @property
    def users(self) -> int:
        """Users in each cell."""
        return int(self.gain.shape[-1])

    @cached_property
    def snr(self) -> Real:
        """β[bs, cell, user]: the gains over the noise, in 1/mW. With these, σ² = 1."""
        return _read_only(self.gain / self.noise_mw)

    @cached_property
    def own_snr(self) -> Real:
        """β[cell, user] to each user's own BS."""
        return _read_only(np.einsum("...ccn->...cn", self.snr).copy())

    @cached_property
    def other_snr(self) -> Real:
        """β[bs, cell, user], with zeros for each BS's own users."""
        return _read_only(self.snr * (1 - np.eye(self.cells))[:, :, None])


class Stack(Network):
    """Drops with the same sizes and noise, along a leading axis that the scores carry through.

    At N = 10 scoring many drops in one call takes under half the time.
    """

    def __init__(self, networks: Sequence[Network]) -> None:
        object.__setattr__(self, "gain", np.array([each.gain for each in networks]))
        object.__setattr__(self, "noise_mw", networks[0].noise_mw)


def checked_pilots(network: Network, pilots: ArrayLike) -> Complex:
    """`pilots` as a finite complex array [cell, symbol, user] that fits `network`."""
    array = np.asarray(pilots, dtype=np.complex128)
    but_symbols = (*network.gain.shape[:-2], network.users)
    if array.shape[:-2] + array.shape[-1:] != but_symbols or array.size == 0:
        raise ValueError(
            f"pilots must be [cell, symbol, user] = ({network.cells}, tau, {network.users}), "
            f"not {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError("pilots must be finite, but hold NaN or infinity")
    return array


def _read_only(array: Real) -> Real:
    # Every design sees the same network, so none may change it for the next.
    array.flags.writeable = False
    return array
