"""What a BS's combiners make of every user's channel: in closed form, or from draws.

With each combiner scaled to E‖v_k‖² = 1, mean[k, j] = E v_kᴴh_j and variance[k, j] = Var v_kᴴh_j.
Only this step knows the fading and the receiver.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from pilotcore.arrays import Complex, Indices, Real, ratio, squared_magnitude
from pilotcore.links.link import Link
from pilotcore.links.receivers import RECEIVERS, Draws
from pilotcore.links.stations import Stations

# The estimates ĥ_jᴴ [draw, user, antenna], and what the combiners see in their place.
Drawn = tuple[Complex, Complex]
KEPT_BYTES = 448 * 2**20  # of draws. Others are drawn again, so memory has a ceiling
DRAWS_AT_ONCE = 100  # in a block, which has a seed of its own


class Moments(NamedTuple):
    """The mean and variance of every user's channel, as seen through every combiner."""

    mean: Complex  # [..., served user, user]
    variance: Real  # of the mean's shape, or one that broadcasts to it
    energy: Real  # E‖v_k‖² before the scaling: [..., served user]


class Estimates(Protocol):
    """What some BSs know of the channels under one fading model.

    `at` is the position of one BS in `stations`.
    """

    stations: Stations

    def nmse(self) -> Real:
        """Return each served user's NMSE: [station, served user]."""

    def estimate(self, received: Complex) -> Complex:
        """Return ĥ/√β [station, served user, antenna], from [station, symbol, antenna]."""

    def exact(self, link: Link) -> Moments:
        """Return the moments of a receiver that has a closed form, with an axis of stations."""

    def draws(self, at: int, link: Link, seed: Sequence[int], count: int) -> Iterable[Drawn]:
        """Draw so many estimates, in pieces that fit in memory."""

    def noise(self, at: int, powers: Real) -> Complex:
        """Return Z = I + Σ_j p_j Cov(h_j − ĥ_j), in the coordinates of the draws."""

    def error(self, at: int, combiners: Complex) -> Real:
        """Return Σ_draws v_kᴴ Cov(h_j − ĥ_j) v_k: [served user, user]."""


class Station(NamedTuple):
    """One BS of one drop."""

    estimates: Estimates
    at: int  # its position in `estimates.stations`

    @property
    def bs(self) -> int:
        return int(self.estimates.stations.bs[self.at])

    @property
    def served(self) -> Indices:
        """The users that this BS serves."""
        return np.asarray(self.estimates.stations.served[self.at])


class DrawStore:
    """Hands out draws, and `keeps` them for later receivers and rounds while there is room."""

    def __init__(self, keeps: bool) -> None:
        self._room = KEPT_BYTES if keeps else 0
        self._kept: dict[tuple[Station, tuple[int, ...], int], list[Drawn]] = {}

    def draws(
        self, station: Station, link: Link, seed: tuple[int, ...], count: int
    ) -> Iterator[Drawn]:
        """Yield `count` draws of a BS's estimates in pieces, from the store if it has them.

        BSs that serve a user together need draws of their own, or their errors would add up. BSs
        that work alone share one set, so that no score depends on how they are numbered.
        """
        if link.is_cooperative:
            seed = (*seed, 1 + station.bs)
        if (station, seed, count) in self._kept:
            yield from self._kept[station, seed, count]
            return
        pieces: list[Drawn] = []
        for piece in station.estimates.draws(station.at, link, seed, count):
            self._room -= piece[0].nbytes
            pieces = [*pieces, piece] if self._room >= 0 else []
            yield piece
        if pieces:
            self._kept[station, seed, count] = pieces


class Combined(NamedTuple):
    """Some draws of the combiners of a group of BSs, for all users that they serve together."""

    response: Complex  # ĥ_jᴴv_k: [draw, user, served user]
    combiners: Sequence[Complex]  # each BS's part of them: [draw, antenna, its served user]


def seeds_and_counts(
    seed: int, link: Link, most: int = DRAWS_AT_ONCE
) -> Iterator[tuple[tuple[int, int], int]]:
    """Cut the realizations into blocks, and yield each one's seed and size."""
    for first in range(0, link.realizations, most):
        yield (seed, first), min(most, link.realizations - first)


def combine_locally(
    station: Station, link: Link, powers: Real, seed: int, store: DrawStore
) -> Iterator[Combined]:
    """Simulate the combiners that one BS forms by itself."""
    (source, at), receiver, served = station, RECEIVERS[link.receiver], station.served
    counted: Any = served if receiver.is_partial else slice(None)
    counted_powers = np.zeros_like(powers)
    counted_powers[counted] = powers[counted]
    noise = source.noise(at, counted_powers) if receiver.counts_errors else None
    places = np.arange(len(served)) if receiver.is_partial else served
    for block in seeds_and_counts(seed, link):
        for estimates, seen in store.draws(station, link, *block):
            noise = np.eye(seen.shape[2], dtype=complex) if noise is None else noise
            combiners = receiver.combine(Draws(seen[:, counted], places, powers[counted], noise))
            yield Combined(estimates @ combiners, [combiners])


def simulated_moments(group: Sequence[Station], draws: Iterable[Combined]) -> Moments:
    """Return the moments of a group of BSs that combine as one. `energy` is [its BS, served user].

    The estimation error is independent of the combiner, so its part is added, and not drawn.
    """
    users, columns = _served_by(group)
    centre: Complex | None = None
    count, total, scatter = 0, np.zeros(()), np.zeros(())
    energy = np.zeros((len(group), len(users)))
    for response, combiners in draws:
        # Around the first mean, as a strong user's variance would vanish beside its mean's square.
        centre = response.mean(axis=0) if centre is None else centre
        response -= centre
        count, total = count + len(response), total + response.sum(axis=0)
        scatter = scatter + _energies(response).T
        for row, (source, at) in enumerate(group):
            scatter[columns[row]] += source.error(at, combiners[row])
            energy[row, columns[row]] += _energies(combiners[row]).sum(axis=0)
    scale = ratio(np.full(1, float(count)), energy.sum(axis=0))[:, None]
    shift = np.asarray(total).T / count
    mean = (np.asarray(centre).T + shift).conj() * np.sqrt(scale)
    variance = np.maximum(np.subtract(scatter / count, squared_magnitude(shift)), 0)
    return Moments(mean, variance * scale, energy / count)


def instantaneous_rates(group: Sequence[Station], draws: Iterable[Combined], powers: Real) -> Real:
    """Return each served user's mean rate given the estimates, in nats.

    That is E log(1 + p_k|vᴴĥ_k|² / (Σ_{j≠k} p_j|vᴴĥ_j|² + vᴴZv)).
    """
    users, columns = _served_by(group)
    noises = [source.noise(at, powers) for source, at in group]
    count, total, diagonal = 0, np.zeros(len(users)), (slice(None), users, np.arange(len(users)))
    for response, combiners in draws:
        heard = powers[:, None] * squared_magnitude(response)
        signal, heard[diagonal] = heard[diagonal], 0
        disturbance = heard.sum(axis=1)
        for noise, served, vectors in zip(noises, columns, combiners, strict=True):
            disturbance[:, served] += (vectors.conj() * (noise @ vectors)).real.sum(axis=1)
        count += len(response)
        total += np.log1p(ratio(signal, disturbance)).sum(axis=0)
    return total / count


def served_users(group: Sequence[Station]) -> Indices:
    """Return the users that any BS of a group serves, in ascending order."""
    return np.unique(np.concatenate([station.served for station in group]))


def _served_by(group: Sequence[Station]) -> tuple[Indices, list[Indices]]:
    """Return a group's users, and where each BS's own stand among them."""
    users = served_users(group)
    return users, [users.searchsorted(station.served) for station in group]


def _energies(values: Complex) -> Real:
    """Return Σ|z|² over the first axis, without a temporary array."""
    parts = np.ascontiguousarray(values).view(np.float64)
    summed = np.einsum("i...,i...->...", parts, parts)
    return np.asarray(summed[..., ::2] + summed[..., 1::2])
