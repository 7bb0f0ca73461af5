"""The scores from first principles: all M antennas, dense covariances, and drawn noise.

It shares no code with pilotcore. Gains are over the noise, and users are numbered across cells.
"""

import numpy as np
from scipy import linalg


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


def covariances(network, bs, antennas):
    """[user, M, M], by the trapezoidal rule on the integral."""
    beta = network.snr[bs][network.present][:, None, None]
    if network.angle_rad is None:
        return beta * np.eye(antennas, dtype=complex)
    steps = np.linspace(-8, 8, 200 + int(antennas * network.spread_deg / 3))
    density = np.exp(-(steps**2) / 2)
    angles = (
        network.angle_rad[bs][network.present][:, None] + np.radians(network.spread_deg) * steps
    )
    lags = np.arange(antennas)[:, None]
    rows = [np.exp(1j * np.pi * lags * np.sin(each)) @ density / density.sum() for each in angles]
    return beta * np.array([linalg.toeplitz(row.conj(), row) for row in rows])


def estimators(covariance, x):
    """ĥ_j = filters[j] @ y, for y indexed [antenna, symbol]; and the errors' covariances."""
    antennas, length = covariance.shape[1], len(x)
    psi = np.einsum("jmn,tj,sj->mtns", covariance, x, x.conj()).reshape(antennas * length, -1)
    cross = np.einsum("jmn,tj->jmtn", covariance, x).reshape(len(covariance), -1, antennas)
    filters = hermitian(np.linalg.inv(psi + np.eye(len(psi))) @ cross)
    return filters, covariance - filters @ cross


def nmse(network, pilots, antennas, serves):
    x = pilots.swapaxes(0, 1)[:, network.present]
    error = total = 0
    for bs in np.flatnonzero(serves.any(axis=1)):
        covariance = covariances(network, bs, antennas)
        error += serves[bs] * np.einsum("jmm->j", estimators(covariance, x)[1]).real
        total += serves[bs] * np.einsum("jmm->j", covariance).real
    return error / total


def _at_bs(network, x, bs, served, antennas, receiver, powers, trials, rng):
    """The channels and estimates [trial, M, user], the combiners, and Z."""
    covariance, users = covariances(network, bs, antennas), x.shape[1]
    values, vectors = np.linalg.eigh(covariance)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    channels = (roots @ normal(rng, users, antennas, trials)).T
    received = channels @ x.T + normal(rng, trials, antennas, len(x))
    filters, errors = estimators(covariance, x)
    estimates = (filters @ received.reshape(trials, -1).T).T
    noise = np.eye(antennas) + np.tensordot(powers, errors, 1)
    combiners = estimates[..., served]
    if receiver == "despread":
        combiners = received @ x[:, served].conj()
    elif receiver == "zf":
        combiners = hermitian(np.linalg.pinv(combiners, rcond=1e-9))
    elif receiver == "mmse":
        combiners = np.linalg.solve(estimates * powers @ hermitian(estimates) + noise, combiners)
    return channels, estimates, combiners * abs(x[:, served]).any(axis=0), noise


def se(network, pilots, antennas, receiver, kind, serves, powers, trials=20_000):
    """Without the pre-log factor. `kind` is `uplink`, `downlink` or `instantaneous`."""
    rng, x = np.random.default_rng(0), pilots.swapaxes(0, 1)[:, network.present]
    users = x.shape[1]
    outputs = np.zeros((users, network.cells, users, trials), complex)  # v_kᴴh_j, with E‖v‖² = 1
    rates = np.zeros(users)
    for bs in np.flatnonzero(serves.any(axis=1)):
        served = np.flatnonzero(serves[bs])
        channels, estimates, v, noise = _at_bs(
            network, x, bs, served, antennas, receiver, powers, trials, rng
        )
        v = v / np.sqrt((abs(v) ** 2).sum(axis=1).mean(axis=0) + 1e-300)
        outputs[served, bs] = (hermitian(v) @ channels).transpose(1, 2, 0)
        heard = abs(hermitian(v) @ estimates) ** 2 * powers
        signal = heard[:, range(len(served)), served]
        rest = heard.sum(axis=2) - signal + (v.conj() * (noise @ v)).sum(axis=1).real
        rates[served] = np.log2(1 + signal / (rest + 1e-300)).mean(axis=0)
    if kind == "instantaneous":
        return rates
    for user in range(users):
        own = outputs[user, serves[:, user]]
        wanted = own[:, user].mean(axis=1) * powers[user] ** 0.5
        if kind == "uplink":
            everything = np.einsum("bjr,j,cjr->bc", own, powers, own.conj()) / trials
        else:
            everything = powers @ (abs(outputs[:, :, user]) ** 2).mean(axis=2).sum(axis=1)
        disturbance = everything - np.outer(wanted, wanted.conj()) + np.eye(len(own))
        rates[user] = np.log2(1 + np.vdot(wanted, np.linalg.solve(disturbance, wanted)).real)
    return rates
