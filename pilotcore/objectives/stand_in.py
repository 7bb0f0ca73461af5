"""The chain of `links` in closed form: filters → moments → weights → coupling → SINR.

A station is a BS, or under scattering one sector of its array, which is nearly an uncorrelated BS
with gains of its own. Arrays are [bs, sector, user], after any axes of a batch. docs/gradients.md
has the formulas. Adding `0 * array` broadcasts to that array's shape, also for a traced array.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from pilotcore.arrays import Indices, Mask, Real, adjoint, ratio
from pilotcore.links.coupling import Coupling, optimal_weights
from pilotcore.links.link import Link
from pilotcore.links.moments import Moments
from pilotcore.links.receivers import RECEIVERS
from pilotcore.objectives.tape import Array, plain, solve, squared_magnitude, traced

TINY = 1e-100  # keeps quotients finite for a user without a pilot or a gain
_POOLING_ROUNDS = 12


class Evaluated(NamedTuple):
    """What a stand-in finds for some pilots and powers."""

    sinr: Array  # [user]
    errors: Array  # the variance of each estimate's error: [bs, sector, user]
    spread: Array  # what each user adds to the `background` of others: [bs, sector, user]
    coupling: Coupling | None = None  # for the same filters and weights, where there is one


@dataclass(frozen=True, eq=False)
class StandIn:
    """A differentiable model of the processing, which stands in for the real scorer.

    It covers one drop, or a batch of groups of its users.
    """

    link: Link
    pilot_length: int
    is_pooled: bool  # whether the large-system limit of MMSE combining stands in
    snr: Real  # β: [bs, sector, user]
    antennas: Real  # of each sector
    serves: Mask  # [bs, user]
    shares: Real  # of a user's downlink power, at each BS: [bs, user]
    loads: Indices  # how many users each BS serves: [bs]
    background: Any = 0.0  # what users outside a group add to each station: [bs, sector, 1]
    effective_antennas: Real | None = None  # m of the pooled form: [bs, sector, 1]
    nulling: float = 1e6  # how much more a pilot that zero forcing nulls weighs than all others

    @property
    def is_downlink(self) -> bool:
        """Whether it models the downlink. The pooled form models the uplink in its place."""
        return self.link.is_downlink and not self.is_pooled

    def evaluate(self, pilots: Array, powers: Array) -> Evaluated:
        """Return the SINRs for pilots [symbol, user] in √mW, and data powers [user] in mW."""
        x, p = _at_stations(pilots, 2), _at_stations(powers, 1)
        filters = _filters(x, self.snr)  # β_j Ω⁻¹x_j estimates user j
        errors = self.snr - _known(x, filters, self.snr)
        if self.is_pooled:
            return self._pooled(x, filters, errors, p)
        uplink_powers = self.link.data_power_mw if self.is_downlink else p
        filters, variance, spent = self._receiver(x, filters, errors, uplink_powers)
        mean, energy = self._moments(pilots, filters, self.antennas - spent)
        noise = 1 + self.background + (variance * p).sum(-1, keepdims=True)
        weights = self._weights(mean, energy, noise, powers)
        heard = squared_magnitude((mean * weights.reshape(*weights.shape, 1)).sum(-2))
        # Each user's combiner or precoder at each station, with ‖v‖² = 1 in all.
        spread = self._by_station(energy * squared_magnitude(weights).reshape(*weights.shape, 1))
        diffuse = _flat(spread).swapaxes(-1, -2) @ _flat(variance + 0 * self.snr)
        identity = np.eye(heard.shape[-1])
        signal, cross = (heard * identity).sum(-1), heard * (1 - identity) + diffuse
        if self.is_downlink:
            outside = (variance * self.background).sum((-3, -2))
            cross, spread = cross.swapaxes(-1, -2), spread * p
        else:
            outside, spread = (plain(spread) * self.background).sum((-3, -2)), variance * p
        received = (cross * powers.reshape(*powers.shape[:-1], 1, -1)).sum(-1)
        scale = 1 + plain(outside)
        coupling = Coupling(plain(signal) / scale, plain(cross) / scale[..., None])
        return Evaluated(powers * signal / (received + scale), errors, spread, coupling)

    def nmse(self, errors: Array) -> Array:
        """Return each user's NMSE over its serving BSs, from the `errors` of `evaluate`."""
        weights = self.antennas * self.serves[..., None, :]
        total = (self.snr * weights).sum((-3, -2))
        return (errors * weights).sum((-3, -2)) * ratio(np.ones(1), total) + (total == 0)

    def errors(self, pilots: Array) -> Array:
        """Return the `errors` of `evaluate` alone."""
        x = _at_stations(pilots, 2)
        return self.snr - _known(x, _filters(x, self.snr), self.snr)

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
        pairs, snr, own_snr = self._pairs, self._pair_snr, self._own_snr
        antennas = (antennas + 0 * self.snr[..., :1])[pairs[:-3]][..., 0]
        chosen = filters[pairs] * own_snr
        *batch, length, _ = pilots.shape
        heard = (chosen.conj().reshape(*batch, -1, length) @ pilots).reshape(*snr.shape)
        energy = squared_magnitude(chosen).sum(-1) + (squared_magnitude(heard) * snr).sum(-1)
        return (heard * (snr * antennas[..., None])).sum(-2), energy * antennas

    def _weights(self, mean: Array, energy: Array, noise: Array, powers: Array) -> Array:
        """Return the weights of each user's BSs [user, its BS], scaled to give ‖v‖² = 1."""
        link, total = self.link, energy.sum(-1) + TINY
        if total.shape[-1] == 1 or link.is_centralised or link.weights == "equal":
            return total.sum(-1, keepdims=True) ** -0.5 + 0 * plain(total)
        if self.is_downlink:
            return total**-0.5 * self.shares[(*self._pairs[:-3], self._pairs[-1])] ** 0.5
        # Large-scale fading decoding is optimal, so the change of its weights does not count.
        pair_noise = (plain(noise) + 0 * self.snr[..., :1])[self._pairs[:-3]][..., 0]
        disturbed = (plain(energy) * pair_noise).sum(-1)
        scale = (disturbed + TINY) ** -0.5
        whitened = (plain(mean) * scale[..., None]).reshape(-1, *mean.shape[-3:])
        moments = Moments(whitened, np.zeros(whitened.shape), scale)
        weights = optimal_weights(moments, plain(powers).reshape(len(whitened), -1))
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
        return Evaluated(explained / (1 - explained), errors, errors * p)

    def refitted(self, pilots: Array, powers: Real) -> Self:
        """Return a copy whose effective antennas fit these pilots and powers.

        They are the fixed point of m_b = M_b / (1 + tr S_b Θ S_bᴴ).
        """
        if not self.is_pooled:
            return self
        x = _at_stations(pilots, 2)
        filters = _filters(x, self.snr)
        errors = self.snr - _known(x, filters, self.snr)
        left, right = self._pool_factors(x, filters, errors, _at_stations(powers, 1))
        if self.effective_antennas is None:
            effective, rounds = self.antennas / 2 + 0 * self.snr[..., :1], _POOLING_ROUNDS
        else:  # the last fit is a good start
            effective, rounds = self.effective_antennas, _POOLING_ROUNDS // 4
        for _ in range(rounds):
            gram = adjoint(self._in_pools(left * effective[..., None])) @ self._in_pools(right)
            through = self._in_pools(right) @ np.linalg.inv(gram + np.eye(gram.shape[-1]))
            traces = (through.reshape(right.shape) * left.conj()).real.sum((-2, -1))
            effective = self.antennas / (1 + traces[..., None])
        return replace(self, effective_antennas=effective)

    def of_groups(self, members: Indices, spread: Real) -> Self:
        """Return a batch of small networks, one for each row of users that share a pilot.

        `spread` is that of the whole drop, and stays as it is for all other users.
        """

        def taken(values: Any) -> Any:
            return np.ascontiguousarray(np.moveaxis(values[..., members], -2, 0))

        inside = taken(spread).sum(-1, keepdims=True)
        background = np.maximum(spread.sum(-1, keepdims=True) - inside, 0)
        arrays = {name: taken(getattr(self, name)) for name in ("snr", "serves", "shares")}
        return replace(self, background=background, **arrays)

    def repeated(self, count: int) -> Self:
        """Return a batch of so many copies, each of which is to get pilots of its own."""

        def copies(values: Any) -> Any:
            return np.broadcast_to(values, (count, *values.shape))

        snr, serves, shares = copies(self.snr), copies(self.serves), copies(self.shares)
        return replace(self, snr=snr, serves=serves, shares=shares)

    def _pool_factors(
        self, x: Array, filters: Array, errors: Array, p: Array
    ) -> tuple[Array, Array]:
        """Return L and R with S_bᴴS_b = LᴴR, as [bs, sector, symbol, user]."""
        noise = 1 + self.background + (errors * p).sum(-1, keepdims=True)
        scale = (p + TINY) ** 0.5 * noise**-0.5 * self.snr
        scale = scale.reshape(*scale.shape[:-1], 1, -1)
        return x * scale, filters * scale

    def _in_pools(self, factors: Array) -> Array:
        """Stack the stations that combine together: all of them, or each BS's sectors."""
        *batch, stations, _, _, users = factors.shape
        return factors.reshape(*batch, 1 if self.link.is_cooperative else stations, -1, users)

    @cached_property
    def _pairs(self) -> tuple[Any, ...]:
        """An index of [bs, sector, symbol, user] that gives [user, its BS, sector, symbol]."""
        *batch, _, users = self.serves.shape
        most = max(int(self.serves.sum(-2).max()), 1)
        stations = (~self.serves).swapaxes(-1, -2).argsort(-1, kind="stable")[..., :most]
        leading = [np.arange(size)[:, None, None] for size in batch]
        return *leading, stations, slice(None), slice(None), np.arange(users)[:, None]

    @cached_property
    def _pair_snr(self) -> Real:
        """Every user's β at each user's stations: [user k, its BS, sector, user j]."""
        return np.asarray(self.snr[self._pairs[:-3]])

    @cached_property
    def _own_snr(self) -> Real:
        """β_k at its own stations, and 0 in the places that pad its list of BSs."""
        return np.asarray((self.snr * self.serves[..., None, :])[..., None, :][self._pairs])

    def _by_station(self, values: Array) -> Array:
        """Turn [user, its BS, sector] into [bs, sector, user]."""
        index = (*self._pairs[:-2], self._pairs[-1])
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


def _at_stations(array: Array, kept_axes: int) -> Array:
    """Give an array axes for the BS and the sector, before its last `kept_axes`."""
    return array.reshape(*array.shape[:-kept_axes], 1, 1, *array.shape[-kept_axes:])


def _flat(array: Array) -> Array:
    """Merge the axes of BSs and sectors into one of stations."""
    return array.reshape(*array.shape[:-3], -1, array.shape[-1])
