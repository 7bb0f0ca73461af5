"""Estimates under uncorrelated Rayleigh fading, in τ dimensions whatever M is.

With Ω = LLᴴ and t_j = β_j L⁻¹x_j, a BS's estimate of any user's channel is W t_j, up to a
conjugate, for one M × τ matrix W of independent CN(0, 1) entries. Its error is independent of it,
with variance β_j − ‖t_j‖² on each antenna.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from pilotcore.arrays import (
    NEGLIGIBLE,
    Complex,
    Real,
    adjoint,
    complex_normal,
    ratio,
    squared_magnitude,
)
from pilotcore.links.link import Link
from pilotcore.links.moments import Drawn, Moments
from pilotcore.links.receivers import pseudo_inverse
from pilotcore.links.stations import Stations

_NUMBERS_AT_ONCE = 2**21


def covariance(snr: Real, pilots: Complex) -> Complex:
    """Return the covariance of a BS's pilot signal, I + Σ_j β_j x_j x_jᴴ.

    `snr` is β [..., user], and `pilots` is [..., symbol, user].
    """
    return np.asarray(pilots * snr[..., None, :] @ adjoint(pilots) + np.eye(pilots.shape[-2]))


class Uncorrelated:
    """The estimates of some BSs. `moments.Estimates` describes the methods."""

    def __init__(self, stations: Stations, antennas: int) -> None:
        self.stations, self._antennas = stations, antennas
        others = stations.snr.copy()
        np.put_along_axis(others, stations.served, 0, axis=1)
        # F is summed by itself, as taking strong served users out of Ω would cancel digits.
        self._interference = covariance(others, stations.pilots)
        self._served_pilots = (
            stations.of_served(stations.pilots) * np.sqrt(stations.served_snr)[:, None, :]
        )

    def nmse(self) -> Real:
        """Return each served user's NMSE, as diag (I + D^½ Xᴴ F⁻¹ X D^½)⁻¹.

        This form keeps its digits where 1 − β xᴴΩ⁻¹x rounds to zero.
        """
        whitened = np.linalg.solve(np.linalg.cholesky(self._interference), self._served_pilots)
        count, _, served = whitened.shape
        # The QR factor of [V; I] is the Cholesky factor of I + VᴴV, found without squaring V.
        identity = np.broadcast_to(np.eye(served), (count, served, served))
        factor = np.linalg.qr(np.concatenate([whitened, identity], axis=-2), mode="r")
        return np.asarray(squared_magnitude(np.linalg.inv(factor)).sum(axis=-1))

    def estimate(self, received: Complex) -> Complex:
        filters = adjoint(self._inverse @ self._served_pilots) @ self._inverse
        return np.asarray(filters @ received)

    @cached_property
    def _factor(self) -> Complex:
        """The Cholesky factor L of Ω."""
        served = self._served_pilots
        return np.asarray(np.linalg.cholesky(self._interference + served @ adjoint(served)))

    @cached_property
    def _inverse(self) -> Complex:
        """L⁻¹."""
        return np.asarray(np.linalg.inv(self._factor))

    @cached_property
    def _whitened(self) -> Complex:
        """The whitened pilots t_j: [station, symbol, user]."""
        stations = self.stations
        return np.asarray(self._inverse @ stations.pilots * stations.snr[:, None, :])

    @cached_property
    def _despread(self) -> Complex:
        """What stands for t_j after despreading, which takes Y x_j, or W Lᴴx_j."""
        return np.asarray(adjoint(self._factor) @ self.stations.pilots)

    def exact(self, link: Link) -> Moments:
        """Return the moments of maximum ratio or zero forcing, in closed form.

        mean[k, j] = √(M − r) aᴴt_j for a unit vector a, where zero forcing spends r antennas.
        """
        stations = self.stations
        variance, spent = stations.snr, np.zeros(len(stations.snr))
        amplitudes = np.sqrt(stations.served_snr)[:, None, :]
        directions = self._inverse @ self._served_pilots * amplitudes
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
        variance = variance[:, None, :] * (energies > NEGLIGIBLE)
        return Moments(mean, variance, link.antennas * energies[..., 0])

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterator[Drawn]:
        length, users = self._whitened.shape[1:]
        if link.receiver == "zf":
            served = self._whitened[at][None, :, self.stations.served[at]]
            link.check_antennas(int(pseudo_inverse(served)[2][0]))
        widest = max(length, self.stations.served.shape[1]) * max(users, length)
        rows = np.ascontiguousarray(adjoint(self._whitened[at]))
        factors = _factors(tuple(seed), count, self._antennas, length)
        for piece in np.array_split(factors, min(count * widest // _NUMBERS_AT_ONCE + 1, count)):
            estimates = rows @ piece
            if link.estimator == "despread":
                yield estimates, adjoint(self._despread[at]) @ piece
            else:
                yield estimates, estimates

    def noise(self, at: int, powers: Real) -> Complex:
        size = min(self._antennas, self._whitened.shape[1])
        return np.asarray(np.eye(size, dtype=complex) * (1 + self._errors[at] @ powers))

    def error(self, at: int, combiners: Complex) -> Real:
        return np.outer(squared_magnitude(combiners).sum(axis=(0, 1)), self._errors[at])

    @cached_property
    def _errors(self) -> Real:
        """The variance of each estimate's error, β_j − ‖t_j‖²: [station, user]."""
        known = squared_magnitude(self._whitened).sum(axis=1)
        return np.asarray(np.maximum(self.stations.snr - known, 0))


@lru_cache(maxsize=1)
def _factors(seed: tuple[int, ...], count: int, antennas: int, length: int) -> Complex:
    """Draw Wᴴ: [draw, symbol, min(M, τ)].

    Only WᴴW matters, so for M ≥ τ its Bartlett factor is drawn in its place.
    """
    rng = np.random.default_rng(seed)
    if antennas < length:
        return np.ascontiguousarray(complex_normal(rng, count, length, antennas))
    factors, index = np.zeros((count, length, length), complex), np.arange(length)
    below = np.tril_indices(length, -1)
    factors[:, *below] = complex_normal(rng, count, len(below[0]))
    factors[:, index, index] = np.sqrt(rng.standard_gamma(antennas - index, (count, length)))
    return factors
