"""The chain of `links` in closed form: filters → moments → weights → coupling → SINR.

A station is a BS, or under scattering one sector of its array, which is nearly an uncorrelated BS
with gains of its own. Arrays are [bs, sector, user]. docs/gradients.md has the formulas.
Adding `0 * array` broadcasts to that array's shape, also for a traced array.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pilotcore.arrays import Indices, Mask, Real, adjoint, ratio
from pilotcore.links.coupling import optimal_weights
from pilotcore.links.evaluator import POOLING_ROUNDS
from pilotcore.links.link import Link
from pilotcore.links.moments import Moments
from pilotcore.links.receivers import RECEIVERS
from pilotcore.objectives.tape import Array, plain, solve, squared_magnitude, traced

TINY = 1e-100  # keeps quotients finite for a user without a pilot or a gain


class Evaluated(NamedTuple):
    """What a stand-in finds for some pilots and powers."""

    sinr: Array  # [user]
    errors: Array  # the variance of each estimate's error: [bs, sector, user]
    spread: Array = None  # each user's combiner or precoder, squared: [bs, sector, user]


@dataclass(frozen=True, eq=False)
class StandIn:
    """A differentiable model of the processing, which stands in for the real scorer."""

    link: Link
    pilot_length: int
    is_pooled: bool  # whether the large-system limit of MMSE combining stands in
    snr: Real  # β: [bs, sector, user]
    antennas: Real  # of each sector
    serves: Mask  # [bs, user]
    shares: Real  # of a user's downlink power, at each BS: [bs, user]
    loads: Indices  # how many users each BS serves: [bs]
    effective_antennas: Real | None = None  # m of the pooled form: [bs, sector, 1]
    nulling: float = 1e6  # how much more a pilot that zero forcing nulls weighs than all others

    @property
    def is_downlink(self) -> bool:
        """Whether it models the downlink. The pooled form models the uplink in its place."""
        return self.link.is_downlink and not self.is_pooled

    def evaluate(self, x: Array, p: Array) -> Evaluated:
        """Return the SINRs for pilots `x` [symbol, user] in √mW, and data powers `p` in mW."""
        filters = _filters(x, self.snr)  # β_j Ω⁻¹x_j estimates user j
        errors = self.snr - _known(x, filters, self.snr)
        if self.is_pooled:
            return self._pooled(x, filters, errors, p)
        uplink_powers = self.link.data_power_mw if self.is_downlink else p
        filters, variance, spent = self._receiver(x, filters, errors, uplink_powers)
        mean, energy = self._moments(x, filters, self.antennas - spent)
        noise = 1 + (variance * p).sum(-1, keepdims=True)
        weights = self._weights(mean, energy, noise, p)
        heard = squared_magnitude((mean * weights.reshape(*weights.shape, 1)).sum(-2))
        # Each user's combiner or precoder at each station, with ‖v‖² = 1 in all.
        spread = self._by_station(energy * squared_magnitude(weights).reshape(*weights.shape, 1))
        diffuse = _flat(spread).swapaxes(-1, -2) @ _flat(variance + 0 * self.snr)
        identity = np.eye(heard.shape[-1])
        signal, cross = (heard * identity).sum(-1), heard * (1 - identity) + diffuse
        cross = cross.swapaxes(0, 1) if self.is_downlink else cross
        return Evaluated(p * signal / ((cross * p).sum(-1) + 1), errors, spread)

    def nmse(self, errors: Array) -> Array:
        """Return each user's NMSE over its serving BSs, from the `errors` of `evaluate`."""
        weights = self.antennas * self.serves[..., None, :]
        total = (self.snr * weights).sum((-3, -2))
        return (errors * weights).sum((-3, -2)) * ratio(np.ones(1), total) + (total == 0)

    def _receiver(
        self, x: Array, filters: Array, errors: Array, powers: Array
    ) -> tuple[Array, Array, Any]:
        """Return the combiners' filters, the variance of vᴴh_j, and the antennas spent on nulls."""
        receiver, snr, length = RECEIVERS[self.link.receiver], self.snr, self.pilot_length
        if self.link.estimator == "despread":
            return x + 0 * snr[..., None, :], snr, 0
        if self.link.receiver == "mr":
            return filters, snr, 0
        if self.link.receiver == "mmse":
            if not self.is_downlink:
                # This filter is the best one, so its own change does not count.
                x, powers = plain(x), plain(powers)
            unknown = errors if self.is_downlink else plain(errors)
            noise = (1 + (unknown * powers).sum(-1, keepdims=True)) / (self.antennas - length)
            return _filters(x, snr + snr**2 * powers / noise), errors, length
        served, loads = self.serves[..., None, :], self.loads[:, None, None]
        spent = np.minimum(loads, length)
        if receiver.reads_powers:
            served_errors = (errors * served * powers).sum(-1, keepdims=True)
            noise = 1 + served_errors * receiver.counts_errors
            weights = snr**2 * served * powers * np.maximum(self.antennas - spent, 1) / noise
        else:
            # With more users than symbols the pseudo-inverse weighs them by their gains.
            sizes = np.where(loads > length, snr**2, 1.0) * served
            last = np.minimum(length, sizes.shape[-1]) - 1
            least = np.sort(sizes)[..., ::-1][..., last, None]
            energy = squared_magnitude(plain(x)).sum(-2).max(-1, keepdims=True) + TINY
            level = 1 / energy + (snr * ~served).sum(-1, keepdims=True)
            weights = (
                self.nulling * level * sizes / np.where((loads > length) & (least > 0), least, 1)
            )
        filters = _filters(x, snr + weights)
        return filters, errors + _known(x, filters, snr), np.minimum(spent, self.antennas - 1)

    def _moments(self, pilots: Array, filters: Array, antennas: Real) -> tuple[Array, Array]:
        """Return E v_kᴴh_j [user k, its BS, user j], and E‖v_k‖² [user, its BS, sector]."""
        (stations, users), snr = self._pairs, self._pair_snr
        antennas = np.broadcast_to(antennas, (*self.snr.shape[:2], 1))[stations, :, 0]
        own_snr = self.snr[stations, :, users] * self.serves[stations, users, None]
        chosen = filters[stations, :, :, users] * own_snr[..., None]
        heard = (chosen.conj().reshape(-1, pilots.shape[0]) @ pilots).reshape(*snr.shape)
        energy = squared_magnitude(chosen).sum(-1) + (squared_magnitude(heard) * snr).sum(-1)
        return (heard * (snr * antennas[..., None])).sum(-2), energy * antennas

    def _weights(self, mean: Array, energy: Array, noise: Array, powers: Array) -> Array:
        """Return the weights of each user's BSs [user, its BS], scaled to give ‖v‖² = 1."""
        link, total = self.link, energy.sum(-1) + TINY
        if total.shape[-1] == 1 or link.is_centralised or link.weights == "equal":
            return total.sum(-1, keepdims=True) ** -0.5 + 0 * plain(total)
        if self.is_downlink:
            return total**-0.5 * self.shares[self._pairs] ** 0.5
        # Large-scale fading decoding is optimal, so the change of its weights does not count.
        disturbed = (plain(energy) * plain(noise)[self._pairs[0], :, 0]).sum(-1)
        scale = (disturbed + TINY) ** -0.5
        whitened = (plain(mean) * scale[..., None])[None]
        moments = Moments(whitened, np.zeros(whitened.shape), scale)
        weights = optimal_weights(moments, plain(powers)[None])
        weights = weights.reshape(scale.shape).conj() * scale
        return (total * np.abs(weights) ** 2 + TINY).sum(-1, keepdims=True) ** -0.5 * weights

    def _pooled(self, x: Array, filters: Array, errors: Array, p: Array) -> Evaluated:
        """Evaluate the large-system limit of MMSE combining.

        1/(1 + SINR_k) = Θ_kk, with Θ = (I + Σ_b m_b S_bᴴS_b)⁻¹ over the stations of a pool.
        """
        left, right = self._pool_factors(x, filters, errors, p)
        assert self.effective_antennas is not None
        weighted = self._in_pools(left * self.effective_antennas[..., None])
        gram = weighted.conj().swapaxes(-1, -2) @ self._in_pools(right)
        identity = np.eye(gram.shape[-1])
        # 1 − Θ_kk is taken as (ΘG)_kk, which keeps its digits for a weak user.
        explained = (solve(gram + identity, gram).real * identity).sum(-1)
        counts = True if self.link.is_cooperative else self.serves  # [pool, user]
        explained = (explained * counts).sum(-2)
        return Evaluated(explained / (1 - explained), errors)

    def refitted(self, x: Array, powers: Real) -> Self:
        """Return a copy whose effective antennas fit these pilots and powers.

        They are the fixed point of m_b = M_b / (1 + tr S_b Θ S_bᴴ).
        """
        if not self.is_pooled:
            return self
        filters = _filters(x, self.snr)
        errors = self.snr - _known(x, filters, self.snr)
        left, right = self._pool_factors(x, filters, errors, powers)
        if self.effective_antennas is None:
            effective, rounds = self.antennas / 2 + 0 * self.snr[..., :1], POOLING_ROUNDS
        else:  # the last fit is a good start
            effective, rounds = self.effective_antennas, POOLING_ROUNDS // 4
        for _ in range(rounds):
            gram = adjoint(self._in_pools(left * effective[..., None])) @ self._in_pools(right)
            through = self._in_pools(right) @ np.linalg.inv(gram + np.eye(gram.shape[-1]))
            traces = (through.reshape(right.shape) * left.conj()).real.sum((-2, -1))
            effective = self.antennas / (1 + traces[..., None])
        return replace(self, effective_antennas=effective)

    def _pool_factors(
        self, x: Array, filters: Array, errors: Array, p: Array
    ) -> tuple[Array, Array]:
        """Return L and R with S_bᴴS_b = LᴴR, as [bs, sector, symbol, user]."""
        noise = 1 + (errors * p).sum(-1, keepdims=True)
        scale = (p + TINY) ** 0.5 * noise**-0.5 * self.snr
        scale = scale.reshape(*scale.shape[:-1], 1, -1)
        return x * scale, filters * scale

    def _in_pools(self, factors: Array) -> Array:
        """Stack the stations that combine together: all of them, or each BS's sectors."""
        stations, _, _, users = factors.shape
        return factors.reshape(1 if self.link.is_cooperative else stations, -1, users)

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """An index of [bs, user] that gives [user, its BS]. BSs that do not serve it pad a list."""
        most = max(int(self.serves.sum(axis=0).max()), 1)
        stations = (~self.serves).T.argsort(axis=1, kind="stable")[:, :most]
        return stations, np.arange(len(stations))[:, None]

    @cached_property
    def _pair_snr(self) -> Real:
        """Every user's β at each user's stations: [user k, its BS, sector, user j]."""
        return np.asarray(self.snr[self._pairs[0]])

    def _by_station(self, values: Array) -> Array:
        """Turn [user, its BS, sector] into [bs, sector, user]."""
        index = self._pairs[0], slice(None), self._pairs[1]
        whole = np.zeros(self.snr.shape)
        whole[index] = plain(values)
        return traced(whole, (values, lambda gradient: gradient[index]))


def _filters(x: Array, weights: Array) -> Array:
    """Return (I + Σ_j weights_j x_j x_jᴴ)⁻¹ X at each station: [bs, sector, symbol, user]."""
    weighted = x * weights.reshape(*weights.shape[:-1], 1, -1)
    return solve(weighted @ x.conj().swapaxes(-1, -2) + np.eye(x.shape[-2]), x)


def _known(x: Array, filters: Array, snr: Real) -> Array:
    """Return the variance of each estimate, β_j² x_jᴴ filters_j."""
    return (x.conj() * filters).sum(-2).real * snr**2


def _flat(array: Array) -> Array:
    """Merge the axes of BSs and sectors into one of stations."""
    return array.reshape(-1, array.shape[-1])
