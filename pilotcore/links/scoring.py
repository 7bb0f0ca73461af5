"""The one way from pilots to scores:

fading + receiver → each BS's moments → weights over serving BSs → coupling → powers → SE
"""

from collections.abc import Sequence
from functools import cached_property
from importlib import import_module

import numpy as np

from pilotcore.arrays import Complex, Mask, Real, ratio
from pilotcore.links.coupling import Coupling, couple
from pilotcore.links.link import Link
from pilotcore.links.moments import Estimates, Moments, instantaneous_rates, simulated_moments
from pilotcore.links.power_control import POWER_RULES, Allocation
from pilotcore.links.stations import group_stations, serving_mask
from pilotcore.networks.network import Network
from pilotcore.parameters import check_room_for_data

# Each is a module of this name, with a class of this name that follows `Estimates`. Beside it
# stand the receivers that it has closed forms for.
_CLOSED_FORMS = {"uncorrelated": ("mr", "zf"), "scattering": ("mr",)}
FADINGS = tuple(_CLOSED_FORMS)

_NUMBERS_AT_ONCE = 2**20
_ROUNDS = 4  # of powers and combiners in turn
# Under this SINR at full power a user has no signal, and products of its numbers would underflow.
_NO_SIGNAL = 1e-60


def fading_model(name: str) -> type[Estimates]:
    module = import_module(f"{__package__}.{name}")  # late, as SciPy is slow to import
    model: type[Estimates] = getattr(module, name.capitalize())
    return model


def is_simulated(link: Link, fading: str) -> bool:
    return link.capacity_bound != "uatf" or link.receiver not in _CLOSED_FORMS[fading]


class Scoring:
    """Drops with one fading and equally many BSs and users. Arrays are [drop, real user].

    `pilots` is [drop, symbol, real user]. A drop's scores do not depend on the others beside it.
    `serves` [drop, bs, real user] replaces `link.serving`.
    """

    def __init__(
        self, networks: Sequence[Network], pilots: Complex, link: Link, serves: Mask | None = None
    ) -> None:
        self._networks, self._link = networks, link
        self._model = fading_model(networks[0].fading)
        self._length, users = pilots.shape[1:]
        if serves is None:
            serves = np.array([serving_mask(each, link.serving) for each in networks])
        self._serves, self._shape = serves, (len(networks), users)
        at_once = max(_NUMBERS_AT_ONCE // self._model.size(users, self._length, link.antennas), 1)
        self.estimates = [
            self._model(networks, stations, link)
            for stations in group_stations(networks, pilots, serves, at_once)
        ]

    def nmse(self) -> Real:
        """Σ_b β_b NMSE_b / Σ_b β_b over a user's serving BSs, and 1 if none of them hears it."""
        # By serving BS, so that the order of the sum does not depend on the other drops.
        errors, gains = np.zeros((2, *self._shape, self._most_serving))
        for each in self.estimates:
            places = self._places(each)
            errors[places], gains[places] = each.nmse(), each.stations.served_snr
        total = gains.sum(axis=2, keepdims=True)
        mean = (ratio(gains, total) * errors).sum(axis=2)
        return np.asarray(np.where(total[..., 0] > 0, mean.clip(0, 1), 1.0))

    def se_and_powers(self, seeds: Sequence[int]) -> tuple[Real, Real]:
        """In bit/s/Hz and mW. `seeds` has each drop's, for a link that is simulated."""
        link = self._link
        link.check_combination(self._networks[0].fading)
        check_room_for_data(self._length, link.coherence)
        powers = np.full(self._shape, link.data_power_mw)
        if link.power_control == "full":
            rates = self._rates(None, powers, seeds)
        else:
            rates, powers = self._controlled(powers, seeds)
        return (1 - self._length / link.coherence) * rates / np.log(2), powers

    def _controlled(self, powers: Real, seeds: Sequence[int]) -> tuple[Real, Real]:
        """Where the coupling depends on the powers, the two take turns, and the best is kept."""
        link, rule = self._link, POWER_RULES[self._link.power_control]
        adapts = link.direction == "uplink" and (link.receiver == "mmse" or self._most_serving > 1)
        coupling = self._coupling(powers, seeds)
        heard = coupling.signal * link.data_power_mw > _NO_SIGNAL
        best_rates, best_powers = self._rates(coupling, powers, seeds), powers * heard
        if not heard.all():  # silencing them raises the others' SINRs
            best_rates = self._rates(coupling, best_powers, seeds)
        for _ in range(_ROUNDS if adapts else 1):
            powers = np.array(
                [self._allocate(drop, coupling, heard[drop]) for drop in range(len(heard))]
            )
            coupling = self._coupling(powers, seeds) if adapts else coupling
            rates = self._rates(coupling, powers, seeds)
            for drop in np.flatnonzero(heard.any(axis=1)):
                new, old = (np.expm1(each[drop, heard[drop]]) for each in (rates, best_rates))
                if rule.objective(new) >= rule.objective(old):
                    best_rates[drop], best_powers[drop] = rates[drop], powers[drop]
        return best_rates, best_powers

    def _allocate(self, drop: int, coupling: Coupling, heard: Mask) -> Real:
        link, network, powers = self._link, self._networks[drop], np.zeros(len(heard))
        limit = link.data_power_mw
        users = np.flatnonzero(heard & (coupling.signal[drop] > 0))
        if not len(users):
            return powers
        group, budget = np.arange(len(users)), np.ones(len(users))
        if link.direction == "downlink":
            cells, group = np.unique(network.cell_of[users], return_inverse=True)
            budget = network.loads[cells].astype(float)
        signal, cross = coupling.signal[drop, users], coupling.cross[drop][np.ix_(users, users)]
        problem = Allocation(limit * signal, limit * cross, group, budget)
        # A hair under the limit, so that no rounding of a sum can exceed it.
        margin = 1 - 1e-14 * (link.direction == "downlink")
        powers[users] = margin * limit * POWER_RULES[link.power_control].allocate(problem)
        return powers

    def _rates(self, coupling: Coupling | None, powers: Real, seeds: Sequence[int]) -> Real:
        """In nats."""
        if self._link.capacity_bound == "uatf":
            return np.log1p((coupling or self._coupling(powers, seeds)).sinr(powers))
        rates = np.zeros(self._shape)
        for each in self.estimates:
            for at, drop in enumerate(each.stations.drop):
                found = instantaneous_rates(each, at, self._link, powers[drop], seeds[drop])
                rates[drop, each.stations.served[at]] = found
        return rates

    def _coupling(self, powers: Real, seeds: Sequence[int]) -> Coupling:
        shape = (*self._shape, self._most_serving, self._shape[1])
        moments = Moments(np.zeros(shape, complex), np.zeros(shape))
        for each in self.estimates:
            places = self._places(each)
            if self._link.receiver in _CLOSED_FORMS[self._networks[0].fading]:
                moments.mean[places], moments.variance[places] = each.exact()
                continue
            for at, drop in enumerate(each.stations.drop):
                place = drop, places[1][at], places[2][at]
                found = simulated_moments(each, at, self._link, powers[drop], seeds[drop])
                moments.mean[place], moments.variance[place] = found
        coupling = couple(moments, powers)
        return coupling.transposed() if self._link.direction == "downlink" else coupling

    @cached_property
    def _ranks(self) -> np.ndarray:
        """Each BS's position among those that serve a user: [drop, bs, user]."""
        return np.asarray(self._serves.cumsum(axis=1) - 1)

    @cached_property
    def _most_serving(self) -> int:
        return max(int(self._ranks[:, -1].max()) + 1, 1)

    def _places(self, estimates: Estimates) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where [station, served user] belongs in an array [drop, user, serving BS]."""
        drop, bs, served = estimates.stations[:3]
        return drop[:, None], served, self._ranks[drop[:, None], bs[:, None], served]
