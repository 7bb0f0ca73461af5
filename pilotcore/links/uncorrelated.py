"""Estimates under uncorrelated Rayleigh fading, in τ dimensions whatever M is.

With Ω = LLᴴ and t_j = β_j L⁻¹x_j, a BS's estimate of any user's channel is W t_j, up to a
conjugate, for one M × τ matrix W of independent CN(0, 1) entries. Its error is independent of it,
with variance β_j − ‖t_j‖² on each antenna.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint, complex_normal, ratio, squared_magnitude
from pilotcore.links.link import Link
from pilotcore.links.moments import Drawn, Moments
from pilotcore.links.receivers import pseudo_inverse
from pilotcore.links.stations import Stations

_NUMBERS_AT_ONCE = 2**21


def covariance(snr: Real, pilots: Complex) -> Complex:
    """I + Σ_j β_j x_j x_jᴴ, from β [..., user] and pilots [..., symbol, user]."""
    return np.asarray(pilots * snr[..., None, :] @ adjoint(pilots) + np.eye(pilots.shape[-2]))


class Uncorrelated:
    def __init__(self, stations: Stations, antennas: int) -> None:
        self.stations, self._antennas = stations, antennas
        others = stations.snr.copy()
        np.put_along_axis(others, stations.served, 0, axis=1)
        # F is summed by itself, as taking strong served users out of Ω would cancel digits.
        self._interference = covariance(others, stations.pilots)
        self._own = stations.of_served(stations.pilots) * np.sqrt(stations.served_snr)[:, None, :]

    def nmse(self) -> Real:
        """diag (I + D^½ Xᴴ F⁻¹ X D^½)⁻¹ keeps its digits where 1 − β xᴴΩ⁻¹x rounds to zero."""
        whitened = np.linalg.solve(np.linalg.cholesky(self._interference), self._own)
        count, _, served = whitened.shape
        # The QR factor of [V; I] is the Cholesky factor of I + VᴴV, found without squaring V.
        identity = np.broadcast_to(np.eye(served), (count, served, served))
        factor = np.linalg.qr(np.concatenate([whitened, identity], axis=-2), mode="r")
        return np.asarray(squared_magnitude(np.linalg.inv(factor)).sum(axis=-1))

    def estimate(self, received: Complex) -> Complex:
        return np.asarray(adjoint(self._inverse @ self._own) @ self._inverse @ received)

    @cached_property
    def _factor(self) -> Complex:
        """L."""
        return np.asarray(np.linalg.cholesky(self._interference + self._own @ adjoint(self._own)))

    @cached_property
    def _inverse(self) -> Complex:
        return np.asarray(np.linalg.inv(self._factor))

    @cached_property
    def _whitened(self) -> Complex:
        """t_j: [station, symbol, user]."""
        stations = self.stations
        return np.asarray(self._inverse @ stations.pilots * stations.snr[:, None, :])

    @cached_property
    def _despread(self) -> Complex:
        """What stands for t_j after despreading, which takes Y x_j, or W Lᴴx_j."""
        return np.asarray(adjoint(self._factor) @ self.stations.pilots)

    def exact(self, link: Link) -> Moments:
        """mean[k, j] = √(M − r) aᴴt_j for a unit vector a, where zero forcing spends r antennas."""
        stations = self.stations
        variance, spent = stations.snr, np.zeros(len(stations.snr))
        directions = self._inverse @ self._own * np.sqrt(stations.served_snr)[:, None, :]
        if link.estimator == "despread":
            directions = stations.of_served(self._despread)
        if link.receiver == "zf":
            directions, basis, rank = pseudo_inverse(directions)
            removed = squared_magnitude(adjoint(basis) @ self._whitened).sum(axis=1)
            variance, spent = np.maximum(variance - removed, 0), spent + rank
            link.check_antennas(int(rank.max()))
        energies = squared_magnitude(directions).sum(axis=1)[..., None]
        scale = np.sqrt(ratio((link.antennas - spent)[:, None, None], energies))
        mean = adjoint(directions) * scale @ self._inverse @ stations.pilots
        mean *= stations.snr[:, None, :]
        # Without a combiner the downlink has nothing to send along.
        return Moments(
            mean, variance[:, None, :] * (energies > 0), link.antennas * energies[..., 0]
        )

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterator[Drawn]:
        length, users = self._whitened.shape[1:]
        if link.receiver == "zf":
            own = self._whitened[at][None, :, self.stations.served[at]]
            link.check_antennas(int(pseudo_inverse(own)[2][0]))
        widest = max(length, self.stations.served.shape[1]) * max(users, length)
        rows = np.ascontiguousarray(adjoint(self._whitened[at]))
        factors = _factors(tuple(seed), count, self._antennas, length)
        for some in np.array_split(factors, min(count * widest // _NUMBERS_AT_ONCE + 1, count)):
            estimates = rows @ some
            is_despread = link.estimator == "despread"
            yield estimates, adjoint(self._despread[at]) @ some if is_despread else estimates

    def noise(self, at: int, powers: Real) -> Complex:
        size = min(self._antennas, self._whitened.shape[1])
        return np.asarray(np.eye(size, dtype=complex) * (1 + self._errors[at] @ powers))

    def error(self, at: int, combiners: Complex) -> Real:
        return np.outer(squared_magnitude(combiners).sum(axis=(0, 1)), self._errors[at])

    @cached_property
    def _errors(self) -> Real:
        known = squared_magnitude(self._whitened).sum(axis=1)
        return np.asarray(np.maximum(self.stations.snr - known, 0))


@lru_cache(maxsize=1)
def _factors(seed: tuple[int, ...], count: int, antennas: int, length: int) -> Complex:
    """Draws of Wᴴ: [draw, symbol, min(M, τ)]. Only WᴴW matters, so for M ≥ τ its Bartlett factor.

    BSs that combine alone share them. Their moments depend on their own draws alone, so that
    biases nothing, and no score depends on how the BSs are numbered.
    """
    rng = np.random.default_rng(seed)
    if antennas < length:
        return np.ascontiguousarray(complex_normal(rng, count, length, antennas))
    factors, index = np.zeros((count, length, length), complex), np.arange(length)
    below = np.tril_indices(length, -1)
    factors[:, *below] = complex_normal(rng, count, len(below[0]))
    factors[:, index, index] = np.sqrt(rng.standard_gamma(antennas - index, (count, length)))
    return factors
