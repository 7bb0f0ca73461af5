"""Local scattering at a uniform linear array, with half-wavelength spacing and broadside along x.

A link's covariance is Toeplitz, so its first row stands for it.
"""

import math
from functools import lru_cache

import numpy as np

from pilotcore.arrays import Complex, Real

SECTORS = 16  # of an array, at most. Four times as many lower the designed NMSE by only 1% more


def local_scattering(angle_rad: Real, spread_deg: float, antennas: int) -> Complex:
    """Return the first row of the covariance at each angle θ: [..., antenna].

    It is r[d] = E exp(iπd sin(θ + δ)), for a normal δ.

    By the Jacobi–Anger expansion the integral is Σ_n J_n(πd) exp(inθ − n²σ²/2), which holds at
    endfire and for any spread. Even orders make the real part, and odd ones the imaginary part.

    >>> local_scattering(np.array(0.0), 10, 2).real.round(4).tolist()
    [1.0, 0.8639]
    """
    terms = _damped_bessel(spread_deg, antennas)
    phases = np.multiply.outer(angle_rad, np.arange(len(terms)))
    even, odd = np.cos(phases[..., ::2]) @ terms[::2], np.sin(phases[..., 1::2]) @ terms[1::2]
    return np.asarray(even + 1j * odd)


def with_elevation(
    angle_rad: Real,
    elevation_rad: Real,
    spread_deg: float,
    elevation_spread_deg: float,
    antennas: int,
) -> Complex:
    """Return the first row of the covariance, with a spread in elevation too: [..., antenna].

    It is r[d] = E exp(iπd sin(φ + δ) cos(θ + ε)), for independent normal δ and ε.

    The exponent is the mean of two such as in `local_scattering`, at the angles φ ± θ. Their series
    multiply to Σ J_m(πd/2) J_n(πd/2) exp(ipφ + iqθ), with p = m + n and q = m − n.

    >>> flat = with_elevation(np.array(0.3), np.array(0.0), 10, 0, 4)
    >>> bool(np.allclose(flat, local_scattering(np.array(0.3), 10, 4)))
    True
    """
    in_azimuth = _damping(spread_deg, antennas)
    in_elevation = _damping(elevation_spread_deg, antennas)
    bessel = _bessel((len(in_azimuth) + len(in_elevation)) // 2, antennas, math.pi / 2)
    rows = np.zeros((angle_rad.size, antennas), complex)
    for parity, wave, unit in ((0, np.cos, 1), (1, np.sin, 1j)):
        p, q = np.arange(parity, len(in_azimuth), 2), np.arange(parity, len(in_elevation), 2)
        azimuths = wave(np.outer(angle_rad, p)) * in_azimuth[p]
        elevations = np.cos(np.outer(elevation_rad, q)) * in_elevation[q]
        m, n = (p + q[:, None]) // 2, (p - q[:, None]) // 2
        signs = np.where((n < 0) & (n % 2 == 1), -1, 1)
        for lag in range(antennas):
            terms = bessel[m, lag] * bessel[np.abs(n), lag] * signs
            rows[:, lag] += unit * np.einsum("lp,lp->l", elevations @ terms, azimuths)
    return rows.reshape(*angle_rad.shape, antennas)


@lru_cache(maxsize=4)
def _damped_bessel(spread_deg: float, antennas: int) -> Real:
    """Return the terms of the series in `local_scattering`, without their phases: [n, d]."""
    damping = _damping(spread_deg, antennas)
    return np.ascontiguousarray(_bessel(len(damping), antennas, math.pi) * damping[:, None])


def _damping(spread_deg: float, antennas: int) -> Real:
    """Return 2 exp(−n²σ²/2), halved for n = 0, for all orders n that matter."""
    sigma = math.radians(spread_deg)
    orders = np.arange(int(min(9 / sigma if sigma else math.inf, _reach(antennas))) + 2)
    return np.asarray(np.where(orders, 2, 1) * np.exp(-0.5 * (orders * sigma) ** 2))


def _reach(antennas: int) -> float:
    """Return the order beyond which J_n(πd) is under 1e-17."""
    return float(math.pi * antennas + 20 * antennas ** (1 / 3) + 20)


@lru_cache(maxsize=4)
def _bessel(orders: int, antennas: int, scale: float) -> Real:
    """Return J_n(scale · d): [n, d]. As Fourier coefficients they take 1% of SciPy's time."""
    points = 2 ** math.ceil(math.log2(_reach(antennas) + orders))
    wave = 1j * scale * np.sin(2 * math.pi * np.arange(points) / points)
    by_lag = [np.fft.fft(np.exp(lag * wave))[:orders].real / points for lag in range(antennas)]
    return np.transpose(by_lag)


def toeplitz(first_row: Complex) -> Complex:
    """Return the Hermitian matrix with R[m, n] = first_row[n − m]."""
    index = np.arange(first_row.shape[-1])
    lags = index - index[:, None]
    entries = first_row[..., np.abs(lags)]
    return np.asarray(np.where(lags >= 0, entries, entries.conj()))


def sectors(first_rows: Complex) -> tuple[Real, Real]:
    """Split an array into angular sectors, each of which is nearly an uncorrelated array.

    The DFT nearly diagonalises a Toeplitz matrix. Return that diagonal's mean in each sector,
    [..., sector], and each sector's share of the array, [sector].
    """
    antennas = first_rows.shape[-1]
    tapered = first_rows * (1 - np.arange(antennas) / antennas)
    diagonal = np.maximum(2 * np.fft.fft(tapered).real - first_rows[..., :1].real, 0)
    edges = np.linspace(0, antennas, min(SECTORS, antennas) + 1).round().astype(int)
    widths = np.diff(edges)
    return np.add.reduceat(diagonal, edges[:-1], axis=-1) / widths, widths / antennas
