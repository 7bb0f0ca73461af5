"""Local scattering at a uniform linear array, with half-wavelength spacing and broadside along x.

A link's covariance is Toeplitz, so its first row stands for it.
"""

import math
from functools import lru_cache

import numpy as np

from pilotcore.arrays import Complex, Real

_SECTORS = 16  # four times as many lower the designed NMSE by only 1% more


def local_scattering(angle_rad: Real, spread_deg: float, antennas: int) -> Complex:
    """r[d] = E exp(iπd sin(θ + δ)), for a normal δ: [..., antenna].

    By the Jacobi–Anger expansion the integral is Σ_n J_n(πd) exp(inθ − n²σ²/2), which holds at
    endfire and for any spread. Even orders make the real part, and odd ones the imaginary part.

    >>> local_scattering(np.array(0.0), 10, 2).real.round(4).tolist()
    [1.0, 0.8639]
    """
    terms = _damped_bessel(spread_deg, antennas)
    phases = np.multiply.outer(angle_rad, np.arange(len(terms)))
    even, odd = np.cos(phases[..., ::2]) @ terms[::2], np.sin(phases[..., 1::2]) @ terms[1::2]
    return np.asarray(even + 1j * odd)


@lru_cache(maxsize=4)
def _damped_bessel(spread_deg: float, antennas: int) -> Real:
    """2 J_n(πd) exp(−n²σ²/2), halved for n = 0, for all orders that matter: [n, d]."""
    sigma = math.radians(spread_deg)
    reach = math.pi * antennas + 20 * antennas ** (1 / 3) + 20  # beyond it J_n is under 1e-17
    orders = np.arange(int(min(9 / sigma, reach)) + 2)
    # J_n is a Fourier coefficient. SciPy's own would take a hundred times as long.
    points = 2 ** math.ceil(math.log2(reach + len(orders)))
    wave = 1j * math.pi * np.sin(2 * math.pi * np.arange(points) / points)
    bessel = [np.fft.fft(np.exp(lag * wave))[orders].real / points for lag in range(antennas)]
    damping = np.where(orders, 2, 1) * np.exp(-0.5 * (orders * sigma) ** 2)
    return np.ascontiguousarray((bessel * damping).T)


def toeplitz(first_row: Complex) -> Complex:
    """The Hermitian matrix with R[m, n] = first_row[n − m]."""
    index = np.arange(first_row.shape[-1])
    lags = index - index[:, None]
    entries = first_row[..., np.abs(lags)]
    return np.asarray(np.where(lags >= 0, entries, entries.conj()))


def sectors(first_rows: Complex) -> tuple[Real, Real]:
    """The DFT nearly diagonalises a Toeplitz matrix. This is that diagonal, in a few sectors.

    Returns its mean in each, [..., sector], and each one's share of the array, [sector].
    """
    antennas = first_rows.shape[-1]
    tapered = first_rows * (1 - np.arange(antennas) / antennas)
    diagonal = np.maximum(2 * np.fft.fft(tapered).real - first_rows[..., :1].real, 0)
    edges = np.linspace(0, antennas, min(_SECTORS, antennas) + 1).round().astype(int)
    widths = np.diff(edges)
    return np.add.reduceat(diagonal, edges[:-1], axis=-1) / widths, widths / antennas
