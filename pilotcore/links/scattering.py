"""Estimates under local scattering, exactly and in O(M²).

The pilot signal has the block Toeplitz covariance Ψ = I + Σ_j R_j ⊗ x_j x_jᴴ. With its whitened
forward and backward predictors f and b, let u_j = R_j(x_jᴴf) and v_j = R_j(x_jᴴb), both M × τ. The
covariance of two users' estimates, A = E ĥ_j ĥ_kᴴ, then follows from its first row and column:

    A[m, n] = A[m − 1, n − 1] + u_j[m] u_k[n]ᴴ − v_j[m − 1] v_k[n − 1]ᴴ

No term exceeds √(β_j β_k), so few digits cancel, however strong a user is.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from pilotcore.arrays import Complex, Indices, Real, adjoint, complex_normal, ratio
from pilotcore.links.link import Link
from pilotcore.links.moments import Drawn, Moments
from pilotcore.links.stations import Stations, pick
from pilotcore.links.toeplitz import BlockToeplitz, spectrum, sum_diagonals, times

_NUMBERS_AT_ONCE = 2**21


@lru_cache(maxsize=1)
def white_noise(seed: tuple[int, ...], rows: int, count: int) -> Complex:
    """Return CN(0, 1) draws [row, draw]. BSs that work alone ask for the same ones."""
    return complex_normal(np.random.default_rng(seed), rows, count)


class _Generators(NamedTuple):
    """The terms from which some users' A follows. u and v are zero at the first antenna."""

    column: Complex  # A[:, 0]: [station, user, antenna]
    entering: Complex  # u[m]: [station, user, τ, antenna]
    leaving: Complex  # v[m − 1]


class Scattering:
    """The estimates of some BSs of one drop under local scattering, for any pilots.

    `rows` is R_j[0, :]: [station, user, antenna]. `moments.Estimates` describes the methods.
    """

    def __init__(self, stations: Stations, rows: Complex) -> None:
        self.stations, self._rows, self._antennas = stations, rows, rows.shape[2]
        self._spectra = spectrum(rows.conj(), rows)
        self._everyone = np.broadcast_to(np.arange(rows.shape[1]), rows.shape[:2])
        self._pilots = stations.pilots

    @cached_property
    def _covariance(self) -> BlockToeplitz:
        """Ψ, at each BS."""
        count, length, users = self._pilots.shape
        outer = self._pilots[:, :, None] * self._pilots[:, None].conj()
        blocks = self._rows.swapaxes(1, 2) @ outer.reshape(count, -1, users).swapaxes(1, 2)
        blocks = blocks.reshape(count, -1, length, length)
        blocks[:, 0] += np.eye(length)
        return BlockToeplitz(blocks)

    def nmse(self) -> Real:
        """Return each served user's NMSE, 1 − tr A / tr R."""
        known = self._diagonal_sums[..., 0].real
        return 1 - ratio(known, self._antennas * self.stations.served_snr)

    def estimate(self, received: Complex) -> Complex:
        solved = self._covariance.solve(received.swapaxes(1, 2)[..., None])
        scale = ratio(np.ones(1), np.sqrt(self.stations.served_snr))[..., None]
        return np.asarray(self._through(self.stations.served, solved)[:, :, 0] * scale)

    def exact(self, link: Link) -> Moments:
        """Return the moments of maximum ratio: mean tr E ĥ_j ĥ_kᴴ, and variance tr R_j A_k."""
        count, antennas = len(self._rows), self._antennas
        served, sums = self._served_generators, self._diagonal_sums
        entering, leaving = self._steps(self._everyone)
        remaining = antennas - np.arange(antennas)

        def overlap(first: Complex, second: Complex) -> Complex:
            weighted = (first * remaining).reshape(count, first.shape[1], -1)
            flat = second.reshape(count, second.shape[1], -1)
            return np.asarray(weighted.conj() @ flat.swapaxes(1, 2))

        # E ĥ_j[0] ĥ_k[0]*
        filters = self._served_solutions.reshape(count, -1, served.column.shape[1]).swapaxes(1, 2)
        first_antennas = self._first_antennas(self._everyone).reshape(count, filters.shape[2], -1)
        corner = filters @ first_antennas.conj()
        mean = antennas * corner + overlap(served.entering, entering)
        mean = mean - overlap(served.leaving, leaving)
        both_sides = np.where(np.arange(antennas), 2, 1)
        variance = np.maximum((sums * both_sides @ self._rows.swapaxes(1, 2)).real, 0)
        scale = ratio(np.ones(1), sums[..., :1].real)
        return Moments(mean * np.sqrt(scale), variance * scale, sums[..., 0].real)

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterator[Drawn]:
        """Draw the estimates ĥ_j = R_j(x_jᴴw), where w = Ψ⁻¹y is U times white noise."""
        _, length, users = self._pilots.shape
        white = white_noise(tuple(seed), self._antennas * length, count)
        solved = self._covariance.colour(at, white)
        pieces = min(count * users * self._antennas // _NUMBERS_AT_ONCE + 1, count)
        for piece in np.array_split(solved.T.reshape(count, -1, length), pieces):
            despread = adjoint(self._pilots[at]) @ np.ascontiguousarray(piece).swapaxes(1, 2)
            estimates = times(self._spectra[at], despread).conj()
            yield estimates, estimates

    def noise(self, at: int, powers: Real) -> Complex:
        left, right = (factor[at] for factor in self._error_factors)
        antennas = self._antennas
        weighted = (left * powers[:, None, None]).reshape(-1, antennas)
        noise = weighted.T @ right.reshape(-1, antennas)
        sum_diagonals(noise)
        return np.asarray(noise + np.eye(antennas))

    def error(self, at: int, combiners: Complex) -> Real:
        """Return tr(C_j Σ vvᴴ). The sums along C_j's diagonals are moved onto the other matrix."""
        left, right = (factor[at] for factor in self._error_factors)
        vectors = np.ascontiguousarray(combiners.transpose(2, 1, 0))
        scatter = vectors @ adjoint(vectors)
        sum_diagonals(scatter[:, ::-1, ::-1])
        flat = scatter.reshape(len(scatter), -1).view(np.float64)
        at_once = max(2 * _NUMBERS_AT_ONCE // flat.shape[1], 1)
        traces = []
        for first in range(0, len(left), at_once):
            steps = left[first : first + at_once].swapaxes(1, 2) @ right[first : first + at_once]
            traces.append(flat @ steps.reshape(len(steps), -1).view(np.float64).T)
        return np.asarray(np.maximum(np.hstack(traces), 0))

    @cached_property
    def _error_factors(self) -> tuple[Complex, Complex]:
        """Two factors of the error covariance C_j = R_j − A_j: [station, user, 2τ + 2, M].

        C_j is leftᵀ·right, summed along diagonals.
        """
        known = self._generators(self._everyone, self._solutions(self._everyone))
        column = (self._rows.conj() - known.column)[:, :, None]
        column[..., 0] /= 2
        corner = np.zeros_like(column)
        corner[..., 0] = 1
        left = np.concatenate([column, corner, -known.entering, known.leaving], axis=2)
        return left, np.concatenate([corner, column, known.entering, known.leaving], axis=2).conj()

    @cached_property
    def _served_solutions(self) -> Complex:
        return self._solutions(self.stations.served)

    @cached_property
    def _served_generators(self) -> _Generators:
        return self._generators(self.stations.served, self._served_solutions)

    @cached_property
    def _diagonal_sums(self) -> Complex:
        """Σ_m A_k[m + d, m]: [station, served user, d]."""
        served, antennas, size = self._served_generators, self._antennas, self._spectra.shape[-1]
        remaining = antennas - np.arange(antennas)
        entering, leaving = (
            (fft.fft(steps * remaining, size) * fft.fft(steps, size).conj()).sum(axis=2)
            for steps in (served.entering, served.leaving)
        )
        return np.asarray(remaining * served.column + fft.ifft(entering - leaving)[..., :antennas])

    def _first_antennas(self, users: Indices) -> Complex:
        """Return E y h_j[0]*, for each user's first antenna: [station, M, τ, user]."""
        rows, pilots = pick(users, self._rows), self._pilots_of(users)
        return np.asarray(rows.conj().swapaxes(1, 2)[:, :, None] * pilots.swapaxes(1, 2)[:, None])

    def _solutions(self, users: Indices) -> Complex:
        """Return the filters that estimate each user's first antenna."""
        return self._covariance.solve(self._first_antennas(users))

    def _generators(self, users: Indices, solutions: Complex) -> _Generators:
        """Return the terms of these users' A, from their `_solutions`."""
        despread = (solutions * adjoint(self._pilots_of(users))[:, None]).sum(axis=2)
        column = times(pick(users, self._spectra), despread.swapaxes(1, 2))
        return _Generators(column, *self._steps(users))

    def _steps(self, users: Indices) -> tuple[Complex, Complex]:
        """Return the `entering` and `leaving` of `_Generators`."""
        entering, leaving = self._through_predictors(users)
        leaving = np.roll(leaving, 1, axis=-1)
        entering[..., 0] = leaving[..., 0] = 0
        return entering, leaving

    def _through_predictors(self, users: Indices) -> tuple[Complex, Complex]:
        """Return these users' u and v: [station, user, τ, antenna]."""
        covariance = self._covariance
        return self._through(users, covariance.forward), self._through(users, covariance.backward)

    def _through(self, users: Indices, vectors: Complex) -> Complex:
        """Return R_j(x_jᴴw) [station, user, vector, M], for vectors w [station, M, τ, vector]."""
        count, antennas, length, columns = vectors.shape
        by_symbol = np.ascontiguousarray(vectors.transpose(0, 2, 3, 1)).reshape(count, length, -1)
        despread = (self._pilots_of(users).conj() @ by_symbol).reshape(count, -1, columns, antennas)
        return times(pick(users, self._spectra)[:, :, None], despread)

    def _pilots_of(self, users: Indices) -> Complex:
        """Return these users' pilots: [station, user, symbol]."""
        return pick(users, self._pilots.swapaxes(1, 2))
