"""Estimates under local scattering, where all pilots are pairwise parallel or orthogonal.

Ψ then falls apart into one M × M Toeplitz matrix for each pilot, which takes O(M²τ) in place of
O(M²τ³). Within its pilot a user is as in `scattering`, with a pilot of one symbol.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft

from pilotcore.arrays import Complex, Indices, adjoint, ratio, squared_magnitude
from pilotcore.links.evaluator import Assignment
from pilotcore.links.link import Link
from pilotcore.links.moments import Drawn, Moments
from pilotcore.links.scattering import Scattering, white_noise
from pilotcore.links.stations import Stations, pick
from pilotcore.links.toeplitz import check_accuracy, inverse_factors, spectrum, times

_NUMBERS_AT_ONCE = 2**21
_CACHED_NUMBERS = 2**16  # transforms of this many run in the processor's cache


class Assigned(Scattering):
    """The estimates of some BSs of one drop, whose users share orthogonal pilots.

    `rows` is R_j[0, :]: [station, user, antenna].
    """

    def __init__(self, stations: Stations, rows: Complex, assignment: Assignment) -> None:
        super().__init__(stations, rows)
        self._basis, self._pilot_of, amplitudes = assignment
        self._pilots = np.broadcast_to(amplitudes, (len(rows), 1, len(amplitudes)))
        self._members = np.arange(self._basis.shape[1])[:, None] == self._pilot_of
        self._received = self._members * squared_magnitude(amplitudes) @ rows  # Ψ[0, :] by pilot
        self._received[..., 0] += 1
        self._backward = np.empty_like(self._received)
        self._first_solutions = np.empty_like(rows)
        for at in range(len(rows)):
            factors = inverse_factors(self._received[at])
            self._backward[at] = factors[..., -1]
            first_antennas = rows[at].conj() * amplitudes[:, None]
            self._first_solutions[at] = self._solve(at, factors, first_antennas)
        # Ψb must vanish before its last entry.
        spectra = spectrum(self._received.conj(), self._received)
        check_accuracy(np.abs(times(spectra, self._backward)[..., :-1]))

    def estimate(self, received: Complex) -> Complex:
        despread = (adjoint(self._basis) @ received)[:, self._pilot_of]
        solved = [
            self._solve(at, inverse_factors(rows), despread[at])
            for at, rows in enumerate(self._received)
        ]
        estimates = times(self._spectra, np.array(solved) * adjoint(self._pilots))
        scale = ratio(np.ones(1), np.sqrt(self.stations.served_snr))[..., None]
        return pick(self.stations.served, estimates) * scale

    def exact(self, link: Link) -> Moments:
        moments = super().exact(link)
        same_pilot = self._pilot_of[self.stations.served][..., None] == self._pilot_of
        return moments._replace(mean=moments.mean * same_pilot)

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterator[Drawn]:
        factors, (users, antennas) = inverse_factors(self._received[at]), self._rows.shape[1:]
        white = white_noise(tuple(seed), len(factors) * antennas, count)
        solved = (factors @ white.reshape(len(factors), antennas, count)).transpose(2, 0, 1)
        filters = self._spectra[at] * adjoint(self._pilots[at])
        step = max(_CACHED_NUMBERS // filters.size, 1)
        pieces = min(count * users * antennas // _NUMBERS_AT_ONCE + 1, count)
        for piece in np.array_split(solved, pieces):
            estimates = np.empty((len(piece), users, antennas), complex)
            for first in range(0, len(piece), step):
                by_pilot = fft.fft(piece[first : first + step], filters.shape[1])
                transformed = by_pilot[:, self._pilot_of]
                transformed *= filters
                filtered = fft.ifft(transformed, overwrite_x=True)[..., :antennas]
                np.conjugate(filtered, out=estimates[first : first + step])
            yield estimates, estimates

    def _solve(self, at: int, factors: Complex, vectors: Complex) -> Complex:
        """Apply each user's Ψ⁻¹ to its vector [user, antenna], with one step of refinement."""

        def inverse_times(right: Complex) -> Complex:
            out = np.empty_like(right)
            for factor, members in zip(factors, self._members, strict=True):
                out[members] = (right[members].conj() @ factor).conj() @ factor.T
            return out

        rows, solved = self._received[at], inverse_times(vectors)
        residual = vectors - times(spectrum(rows.conj(), rows)[self._pilot_of], solved)
        return solved + inverse_times(residual)

    def _solutions(self, users: Indices) -> Complex:
        return pick(users, self._first_solutions).swapaxes(1, 2)[:, :, None]

    def _through_predictors(self, users: Indices) -> tuple[Complex, Complex]:
        backward = pick(self._pilot_of[users], self._backward)[:, :, None]
        filters = (pick(users, self._spectra) * self._pilots_of(users).conj())[:, :, None]
        return times(filters, backward[..., ::-1].conj()), times(filters, backward)
