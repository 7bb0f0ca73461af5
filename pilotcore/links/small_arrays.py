"""Estimates under local scattering at a few antennas, where dense matrices are the quickest.

With Ψ = LLᴴ and T_j = L⁻¹(R_j ⊗ x_j), the estimate ĥ_j is T_jᴴ times white noise.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pilotcore.arrays import Complex, Real, adjoint, ratio
from pilotcore.links.link import Link
from pilotcore.links.moments import Drawn, Moments
from pilotcore.links.scattering import white_noise
from pilotcore.links.stations import Stations, pick
from pilotcore.links.toeplitz import check_accuracy
from pilotcore.networks.fading import toeplitz


class SmallArrays:
    """The estimates of some BSs of one drop, from their whole covariance matrices.

    `rows` is R_j[0, :]: [station, user, antenna]. `moments.Estimates` describes the methods.
    """

    def __init__(self, stations: Stations, rows: Complex) -> None:
        self.stations, pilots = stations, stations.pilots
        count, self._users, self._antennas = rows.shape
        self._covariances = toeplitz(rows)  # [station, user, antenna, antenna]
        # E y h_jᴴ: [station, antenna, symbol, user, antenna]
        cross = self._covariances.swapaxes(1, 2)[:, :, None] * pilots[:, None, :, :, None]
        cross = cross.reshape(count, -1, self._users, self._antennas)
        size = cross.shape[1]
        received = cross.swapaxes(2, 3).reshape(count, -1, self._users) @ adjoint(pilots)
        received = received.reshape(count, size, size) + np.eye(size)
        check_accuracy(np.finfo(float).eps * np.abs(received))
        self._inverse = np.linalg.inv(np.linalg.cholesky(received))
        self._whitened = self._inverse @ cross.reshape(count, size, -1)
        self._by_user = self._whitened.reshape(cross.shape).swapaxes(1, 2)  # T_j
        self._known = adjoint(self._by_user) @ self._by_user  # E ĥ_j ĥ_jᴴ
        self._energy = pick(stations.served, np.einsum("skmm->sk", self._known).real)

    def nmse(self) -> Real:
        return 1 - ratio(self._energy, self._antennas * self.stations.served_snr)

    def estimate(self, received: Complex) -> Complex:
        white = self._inverse @ received.swapaxes(1, 2).reshape(len(received), -1, 1)
        scale = ratio(np.ones(1), np.sqrt(self.stations.served_snr))[..., None]
        estimates = adjoint(pick(self.stations.served, self._by_user)) @ white[:, None]
        return np.asarray(estimates[..., 0] * scale)

    def exact(self, link: Link) -> Moments:
        """Return the moments of maximum ratio: mean tr T_jᴴT_k, and variance tr R_j T_kᴴT_k."""
        known = pick(self.stations.served, self._known)
        mean = _flat(pick(self.stations.served, self._by_user)) @ adjoint(_flat(self._by_user))
        variance = np.maximum((_flat(known) @ adjoint(_flat(self._covariances))).real, 0)
        scale = ratio(np.ones(1), self._energy)[..., None]
        return Moments(mean * np.sqrt(scale), variance * scale, self._energy)

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterator[Drawn]:
        white = white_noise(tuple(seed), self._whitened.shape[1], count)
        estimates = (adjoint(white) @ self._whitened[at]).reshape(count, self._users, -1)
        yield estimates, estimates

    def noise(self, at: int, powers: Real) -> Complex:
        summed = (powers @ self._errors[at]).reshape(self._antennas, -1)
        return np.asarray(summed + np.eye(self._antennas))

    def error(self, at: int, combiners: Complex) -> Real:
        vectors = combiners.transpose(2, 1, 0)
        scatter = (vectors @ adjoint(vectors)).reshape(len(vectors), -1)
        return np.asarray(np.maximum((scatter @ adjoint(self._errors[at])).real, 0))

    @cached_property
    def _errors(self) -> Complex:
        """The error covariances C_j, flattened: [station, user, antenna · antenna]."""
        return _flat(self._covariances - self._known)


def _flat(matrices: Complex) -> Complex:
    """Turn each matrix of [station, user, row, column] into a vector."""
    return matrices.reshape(*matrices.shape[:2], -1)
