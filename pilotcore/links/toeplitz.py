"""Toeplitz and block Toeplitz matrices, applied and inverted without being formed."""

import numpy as np
from scipy import fft

from pilotcore.arrays import Complex, Real, adjoint, check_precision, squared_magnitude

# On the predictors' residual, in units of the noise. The NMSE's error is about 1,000 times less.
_TOLERANCE = 1e-3


def spectrum(column: Complex, row: Complex) -> Complex:
    """Return the eigenvalues of a circulant matrix whose corner is this Toeplitz matrix."""
    size = column.shape[-1]
    ring = np.zeros((*column.shape[:-1], fft.next_fast_len(2 * size - 1)), complex)
    ring[..., :size], ring[..., :-size:-1] = column, row[..., 1:]
    return np.asarray(fft.fft(ring))


def times(spectra: Complex, vectors: Complex) -> Complex:
    """Multiply Toeplitz matrices, given as their `spectrum`, by vectors along the last axis."""
    transformed = fft.fft(vectors, spectra.shape[-1])
    transformed *= spectra
    return np.asarray(fft.ifft(transformed, overwrite_x=True)[..., : vectors.shape[-1]])


def sum_diagonals(matrices: Complex) -> None:
    """Replace every diagonal by its running sums, in place."""
    for row in range(1, matrices.shape[-1]):
        matrices[..., row, 1:] += matrices[..., row - 1, :-1]


class BlockToeplitz:
    """Definite matrices Ψ[m, n] = Γ[n − m]. `blocks` is Γ: [matrix, lag, τ, τ].

    Block vectors are [matrix, M, τ, column]. `forward` and `backward` are the whitened predictors.
    """

    def __init__(self, blocks: Complex) -> None:
        from pilotcore.kernels.links.levinson import recurse  # slow to import

        self._blocks, self._lags, self._recurse = blocks, blocks.shape[1], recurse
        sides = (np.moveaxis(side, 1, -1) for side in (adjoint(blocks), blocks))
        self._spectra = np.ascontiguousarray(np.moveaxis(spectrum(*sides), -1, 1))
        no_draws = np.empty((self._lags * blocks.shape[2], 0), complex)
        found = np.array([recurse(matrix, no_draws)[0] for matrix in blocks])
        self.forward, self.backward = found.swapaxes(0, 1).reshape(2, *blocks.shape)
        shifted = np.roll(self.backward, 1, axis=1)
        shifted[:, 0] = 0
        self._factors = self._transformed(self.forward), self._transformed(shifted)
        # Ψf must vanish after its first block, and Ψb before its last.
        residuals = self.times(self.forward)[:, 1:], self.times(self.backward)[:, :-1]
        check_accuracy(np.abs(residuals))

    def times(self, vectors: Complex) -> Complex:
        """Return Ψ times the block vectors."""
        return self._restored(self._spectra @ self._transformed(vectors))

    def solve(self, vectors: Complex) -> Complex:
        """Return Ψ⁻¹ times the vectors, by the Gohberg–Semencul formula.

        One refinement wins back the digits that the formula cancels.
        """
        first = self._inverse_times(vectors)
        return first + self._inverse_times(vectors - self.times(first))

    def colour(self, at: int, white: Complex) -> Complex:
        """Turn white noise [M·τ, draw] into draws with the covariance Ψ⁻¹ of the matrix `at`."""
        return self._recurse(self._blocks[at], white)[1]

    def _inverse_times(self, vectors: Complex) -> Complex:
        transformed = self._transformed(vectors)
        plus, minus = (
            factor @ self._transformed(self._restored(adjoint(factor) @ transformed))
            for factor in self._factors
        )
        return self._restored(plus - minus)

    def _transformed(self, vectors: Complex) -> Complex:
        """Return the FFT of block vectors along the antennas, padded to the circulant's size."""
        return np.asarray(fft.fft(np.ascontiguousarray(vectors), self._spectra.shape[1], axis=1))

    def _restored(self, transformed: Complex) -> Complex:
        """Undo `_transformed`."""
        return np.asarray(fft.ifft(transformed, axis=1, overwrite_x=True)[:, : self._lags])


def inverse_factors(rows: Complex) -> Complex:
    """Return the triangular U with Ψ⁻¹ = UUᴴ, for definite Toeplitz Ψ with these first rows.

    This is Levinson's recursion, for all matrices at once. Column i is the whitened backward
    predictor of order i, and the forward predictor is its mirror image.
    """
    count, size = rows.shape
    columns, errors = np.zeros((count, size, size), complex), np.empty((count, size))
    columns[:, 0, 0], errors[:, 0] = 1, rows[:, 0].real
    for order in range(1, size):
        backward = columns[:, order - 1, :order]
        reflection = np.einsum("cm,cm->c", rows[:, 1 : order + 1], backward) / errors[:, order - 1]
        columns[:, order, 1 : order + 1] = backward
        columns[:, order, :order] -= reflection[:, None] * backward[:, ::-1].conj()
        errors[:, order] = errors[:, order - 1] * (1 - squared_magnitude(reflection))
    check_precision(errors.min() > 0)
    columns *= errors[:, :, None] ** -0.5
    return columns.swapaxes(1, 2)


def check_accuracy(residuals: Real) -> None:
    """Raise unless these errors are small beside the noise."""
    check_precision(residuals.max(initial=0) < _TOLERANCE)
