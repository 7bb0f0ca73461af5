"""What a BS's combiners make of every user's channel: in closed form, or from draws.

With each combiner scaled to E‖v_k‖² = 1, mean[k, j] = E v_kᴴh_j and variance[k, j] = Var v_kᴴh_j.
Only this step knows the fading and the receiver.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pilotcore.arrays import Complex, Real, ratio, squared_magnitude
from pilotcore.links.link import Link
from pilotcore.links.receivers import RECEIVERS, Draws
from pilotcore.links.stations import Stations
from pilotcore.networks.network import Network


class Moments(NamedTuple):
    mean: Complex  # [..., served user, user]
    variance: Real  # the same, or what broadcasts to it


class Estimates(Protocol):
    """What some BSs know of the channels under one fading model. `at` picks one of them."""

    stations: Stations

    def __init__(self, networks: Sequence[Network], stations: Stations, link: Link) -> None: ...

    @staticmethod
    def size(users: int, pilot_length: int, antennas: int) -> int:
        """Roughly how many numbers one station holds."""

    @staticmethod
    def span(served: int, pilot_length: int) -> int:
        """The most dimensions that so many users' estimates span."""

    def nmse(self) -> Real:
        """[station, served user]."""

    def estimate(self, received: Complex) -> Complex:
        """From [station, symbol, antenna] to ĥ/√β: [station, served user, antenna]."""

    def exact(self) -> Moments:
        """The moments of the link's receiver, with a leading axis of stations."""

    def draws(self, at: int, seed: int) -> Iterator[tuple[Complex, Complex]]:
        """Some draws at a time, of ĥ_jᴴ [draw, user, antenna] and of what the combiners see."""

    def noise(self, at: int, powers: Real) -> Complex:
        """Z, in the coordinates of the draws."""

    def error(self, at: int, combiners: Complex) -> Real:
        """Σ_draws v_kᴴ Cov(h_j − ĥ_j) v_k: [served user, user]."""


def simulated_moments(source: Estimates, at: int, link: Link, powers: Real, seed: int) -> Moments:
    """The estimation error is independent of the combiner, so its part is added, and not drawn."""
    centre: Complex | None = None
    total = scatter = energy = np.zeros(())
    for _, combiners, response in _outputs(source, at, link, powers, seed):
        # Around the first mean, as a strong user's variance would vanish beside its mean's square.
        centre = response.mean(axis=0) if centre is None else centre
        response -= centre
        total = total + response.sum(axis=0)
        scatter = scatter + _energies(response).T + source.error(at, combiners)
        energy = energy + _energies(combiners).sum(axis=0)
    count = link.realizations
    scale = ratio(np.full(1, float(count)), energy)[:, None]
    shift = np.asarray(total).T / count
    mean = (np.asarray(centre).T + shift).conj() * np.sqrt(scale)
    variance = np.maximum(np.subtract(scatter / count, squared_magnitude(shift)), 0)
    return Moments(mean, variance * scale)


def instantaneous_rates(source: Estimates, at: int, link: Link, powers: Real, seed: int) -> Real:
    """E log(1 + p_k|vᴴĥ_k|² / (Σ_{j≠k} p_j|vᴴĥ_j|² + vᴴZv)), in nats: [served user]."""
    total = np.zeros(source.stations.served.shape[1])
    for draws, combiners, response in _outputs(source, at, link, powers, seed):
        own = (slice(None), draws.served, np.arange(len(draws.served)))
        heard = powers[:, None] * squared_magnitude(response)
        signal, heard[own] = heard[own], 0
        noise = (combiners.conj() * (draws.noise @ combiners)).real.sum(axis=1)
        total += np.log1p(ratio(signal, heard.sum(axis=1) + noise)).sum(axis=0)
    return total / link.realizations


def _outputs(
    source: Estimates, at: int, link: Link, powers: Real, seed: int
) -> Iterator[tuple[Draws, Complex, Complex]]:
    """The draws, their combiners, and ĥ_jᴴv_k: [draw, user, served user]."""
    noise = source.noise(at, powers)
    for estimates, seen in source.draws(at, seed):
        draws = Draws(seen, source.stations.served[at], powers, noise)
        combiners = RECEIVERS[link.receiver](draws)
        yield draws, combiners, estimates @ combiners


def _energies(values: Complex) -> Real:
    """Σ|z|² over the first axis, without a temporary array."""
    parts = np.ascontiguousarray(values).view(np.float64)
    summed = np.einsum("i...,i...->...", parts, parts)
    return np.asarray(summed[..., ::2] + summed[..., 1::2])
