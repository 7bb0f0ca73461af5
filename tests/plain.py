"""The scores from first principles: all M antennas, dense covariances, and drawn noise.

It shares no code with pilotcore. Gains are over the noise, and users are numbered across cells.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg


def normal(rng, *shape):
    """Draw independent CN(0, 1) entries."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def hermitian(matrices):
    return matrices.conj().swapaxes(-1, -2)


def covariances(network, bs, antennas):
    """Return one BS's covariances [user, M, M], by the trapezoidal rule on the integral."""
    beta = network.snr[bs][network.present][:, None, None]
    if network.angle_rad is None:
        return beta * np.eye(antennas, dtype=complex)
    steps = np.linspace(-8, 8, 200 + int(antennas * network.spread_deg / 3))
    density = np.exp(-(steps**2) / 2)
    angles = (
        network.angle_rad[bs][network.present][:, None] + np.radians(network.spread_deg) * steps
    )
    lags = np.arange(antennas)[:, None]
    rows = [np.exp(1j * np.pi * lags * np.sin(angle)) @ density / density.sum() for angle in angles]
    return beta * np.array([linalg.toeplitz(row.conj(), row) for row in rows])


def estimators(covariance, x):
    """Return the MMSE filters, and the covariances of their errors.

    The estimate is ĥ_j = filters[j] @ y, for y indexed [antenna, symbol].
    """
    antennas, length = covariance.shape[1], len(x)
    psi = np.einsum("jmn,tj,sj->mtns", covariance, x, x.conj()).reshape(antennas * length, -1)
    cross = np.einsum("jmn,tj->jmtn", covariance, x).reshape(len(covariance), -1, antennas)
    filters = hermitian(np.linalg.inv(psi + np.eye(len(psi))) @ cross)
    return filters, covariance - filters @ cross


def nmse(network, pilots, antennas, serves):
    """Return each user's NMSE over the BSs that `serves` [bs, user] marks."""
    x = pilots.swapaxes(0, 1)[:, network.present]
    error = total = 0
    for bs in np.flatnonzero(serves.any(axis=1)):
        covariance = covariances(network, bs, antennas)
        error += serves[bs] * np.einsum("jmm->j", estimators(covariance, x)[1]).real
        total += serves[bs] * np.einsum("jmm->j", covariance).real
    return np.where(total > 0, error / np.maximum(total, 1e-300), 1)


class AtBs(NamedTuple):
    """What one BS sees in each trial."""

    channels: np.ndarray  # [trial, M, user]
    despread: np.ndarray  # the received signal times each user's pilot: [trial, M, user]
    estimates: np.ndarray  # [trial, M, user]
    errors: np.ndarray  # the covariances of the estimates' errors: [user, M, M]

    def noise(self, powers):
        """Return Z, the covariance of the noise and of all estimation errors."""
        return np.eye(self.errors.shape[1]) + np.tensordot(powers, self.errors, 1)


def simulate(network, pilots, antennas, stations, trials=20_000, seed=0):
    """Draw the channels and the noise at these BSs, and return a dict of their `AtBs`."""
    rng, x = np.random.default_rng(seed), pilots.swapaxes(0, 1)[:, network.present]
    simulation = {}
    for bs in stations:
        covariance = covariances(network, bs, antennas)
        values, vectors = np.linalg.eigh(covariance)
        roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
        channels = np.ascontiguousarray((roots @ normal(rng, x.shape[1], antennas, trials)).T)
        received = np.tensordot(channels, x.T, 1) + normal(rng, trials, antennas, len(x))
        filters, errors = estimators(covariance, x)
        estimates = np.ascontiguousarray((filters @ received.reshape(trials, -1).T).T)
        simulation[bs] = AtBs(channels, np.tensordot(received, x.conj(), 1), estimates, errors)
    return simulation


def _local_combiners(at_bs, served, receiver, powers):
    """Return the combiners that one BS forms by itself: [trial, M, served user]."""
    estimates = at_bs.estimates
    if receiver == "despread":
        return at_bs.despread[..., served]
    if receiver == "zf":
        return hermitian(np.linalg.pinv(estimates[..., served], rcond=1e-9))
    if receiver == "mmse":
        received = estimates * powers @ hermitian(estimates) + at_bs.noise(powers)
        return np.linalg.solve(received, estimates[..., served])
    return estimates[..., served]


def se(network, pilots, simulation, receiver, serves, powers):
    """Return each user's SE without the pre-log factor, for BSs that combine alone.

    The result is a dict by `uplink`, or with one BS a user also `downlink` and `instantaneous`.
    """
    has_pilot = pilots.swapaxes(0, 1)[:, network.present].any(axis=0)
    users, trials = len(powers), len(next(iter(simulation.values())).channels)
    outputs = np.zeros((users, network.cells, users, trials), complex)  # v_kᴴh_j, with E‖v‖² = 1
    rates = {kind: np.zeros(users) for kind in ("uplink", "downlink", "instantaneous")}
    for bs, at_bs in simulation.items():
        served = np.flatnonzero(serves[bs])
        v = _local_combiners(at_bs, served, receiver, powers) * has_pilot[served]
        v = v / np.sqrt((abs(v) ** 2).sum(axis=1).mean(axis=0) + 1e-300)
        outputs[served, bs] = (hermitian(v) @ at_bs.channels).transpose(1, 2, 0)
        heard = abs(hermitian(v) @ at_bs.estimates) ** 2 * powers
        signal = heard[:, range(len(served)), served]
        rest = heard.sum(axis=2) - signal + (v.conj() * (at_bs.noise(powers) @ v)).sum(axis=1).real
        rates["instantaneous"][served] = np.log2(1 + signal / (rest + 1e-300)).mean(axis=0)
    is_one_bs = serves.sum(axis=0).max() == 1
    for user in range(users):
        own = outputs[user, serves[:, user]]
        wanted = own[:, user].mean(axis=1) * powers[user] ** 0.5
        received = {"uplink": np.einsum("bjr,j,cjr->bc", own, powers, own.conj()) / trials}
        if is_one_bs:
            received["downlink"] = powers @ (abs(outputs[:, :, user]) ** 2).mean(axis=2).sum(axis=1)
        for direction, everything in received.items():
            disturbance = everything - np.outer(wanted, wanted.conj()) + np.eye(len(own))
            sinr = np.vdot(wanted, np.linalg.solve(disturbance, wanted)).real
            rates[direction][user] = np.log2(1 + sinr)
    return rates if is_one_bs else {"uplink": rates["uplink"]}


def fractional_powers(beta, serves, exponent, kind, shares=None):
    """Return the powers as fractions of the limit: [user], or [bs, user] if `distributed`.

    `kind` is `uplink`, or else the downlink's operation: `distributed` or `centralised`.
    """
    users = serves.shape[1]
    claim = [beta[serves[:, k], k].sum() ** exponent for k in range(users)]
    if kind == "distributed":
        raised = beta**exponent * serves
        return raised / np.maximum(raised.sum(axis=1, keepdims=True), 1e-300)
    powers = np.zeros(users)
    for k in range(users):
        own = np.flatnonzero(serves[:, k])
        if kind == "uplink":
            powers[k] = claim[k] / max(claim[j] for b in own for j in np.flatnonzero(serves[b]))
        elif shares[:, k].any():
            largest = shares.max(axis=0) ** 0.5
            loads = [sum(claim[j] * largest[j] for j in np.flatnonzero(serves[b])) for b in own]
            powers[k] = claim[k] / largest[k] / max(loads)
    return powers


def cooperative_outputs(simulation, receiver, serves, powers, central):
    """Return unscaled combiners [trial, bs, M, user], channels and estimates likewise, and Z."""
    channels, _, estimates, errors = zip(*simulation.values(), strict=True)
    channels, estimates = np.stack(channels, axis=1), np.stack(estimates, axis=1)
    trials, users = len(channels), len(powers)
    combiners = np.zeros_like(estimates)
    for k in range(users):
        own = np.flatnonzero(serves[:, k])
        for group in [own] if central and len(own) else own[:, None]:
            stacked = estimates[:, group].reshape(trials, -1, users)
            v = stacked[..., [k]]
            if receiver != "mr":
                counted = powers * (serves[group].any(axis=0) | (receiver == "mmse"))
                matrix = stacked * counted @ hermitian(stacked) + np.eye(stacked.shape[1])
                if receiver != "rzf":
                    matrix += linalg.block_diag(
                        *(np.tensordot(counted, errors[b], 1) for b in group)
                    )
                v = np.linalg.solve(matrix, v)
            combiners[..., k][:, group] = v.reshape(trials, len(group), -1)
    noises = np.array([at_bs.noise(powers) for at_bs in simulation.values()])
    return combiners, channels, estimates, noises


def cooperative_se(network, simulation, receiver, kind, serves, limit, exponent, given=None):
    """Return each user's SE without the pre-log factor, for several serving BSs.

    `simulation` must have every BS.
    `kind` is the operation, and then `optimal`, `equal`, `instantaneous` or `downlink`.
    `given` powers replace the fractional ones: [user], or [bs, user] in the distributed downlink.
    """
    (operation, scored), beta = kind.split(), network.snr[:, network.present]
    powers = np.full(beta.shape[1], float(limit))
    if scored != "downlink":
        powers = (
            limit * fractional_powers(beta, serves, exponent, "uplink") if given is None else given
        )
    v, channels, estimates, noise = cooperative_outputs(
        simulation, receiver, serves, powers, operation == "centralised"
    )
    trials = len(channels)
    if scored == "instantaneous":
        heard = abs((hermitian(v) @ estimates).sum(axis=1)) ** 2 * powers
        signal = np.einsum("rkk->rk", heard)
        rest = heard.sum(axis=2) - signal + np.einsum("rbmk,bmn,rbnk->rk", v.conj(), noise, v).real
        return np.log2(1 + signal / (rest + 1e-300)).mean(axis=0)
    outputs = hermitian(v) @ channels
    energy = (abs(v) ** 2).sum(axis=2).mean(axis=0) + 1e-300 * serves
    if scored == "downlink":
        budget = limit * beta.shape[1] / len(beta)
        shares, spent = energy / (energy.sum(axis=0) + 1e-300), given
        if given is None:
            spent = budget * fractional_powers(beta, serves, exponent, operation, shares)
        spent = spent * shares if operation == "centralised" else spent
        sent = np.einsum("rbkj,bk->rkj", outputs, (spent / (energy + ~serves)) ** 0.5)
        signal = abs(np.einsum("rkk->k", sent) / trials) ** 2
        return np.log2(1 + signal / ((abs(sent) ** 2).mean(axis=0).sum(axis=0) - signal + 1))
    rates = []
    for k, own in enumerate(serves.T):
        heard = outputs[:, own, k]
        wanted = heard[:, :, k].mean(axis=0) * powers[k] ** 0.5
        disturbance = np.einsum("rbj,j,rcj->bc", heard, powers, heard.conj()) / trials
        disturbance += np.diag(energy[own, k]) - np.outer(wanted, wanted.conj())
        w = np.linalg.solve(disturbance, wanted) if scored == "optimal" else np.ones(len(wanted))
        rates.append(
            np.log2(1 + abs(np.vdot(w, wanted)) ** 2 / (np.vdot(w, disturbance @ w).real + 1e-300))
        )
    return np.array(rates)
