"""The one way from pilots to scores:

clusters → estimates + receiver → moments → weights over serving BSs → coupling → powers → SE
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real, ratio
from pilotcore.links import fractional, per_ap
from pilotcore.links.centralised import combine_centrally, has_shortcut, mmse_rates
from pilotcore.links.choices import Processing, highest_load
from pilotcore.links.clusters import clusters_of
from pilotcore.links.coupling import Coupling, couple
from pilotcore.links.evaluator import Evaluator, as_assignment
from pilotcore.links.fadings import FADINGS
from pilotcore.links.link import Link
from pilotcore.links.moments import (
    Combined,
    DrawStore,
    Estimates,
    Moments,
    Station,
    combine_locally,
    instantaneous_rates,
    served_users,
    simulated_moments,
)
from pilotcore.links.power_control import POWER_RULES, Allocation, equalised
from pilotcore.links.receivers import RECEIVERS
from pilotcore.networks.network import Network
from pilotcore.parameters import check_room_for_data

_ROUNDS = 4  # how often the powers and the combiners alternate
# Under this SINR at full power a user has no signal, and products of its numbers would underflow.
_NO_SIGNAL = 1e-60
_SHARES_ERROR = 5.0  # the most relative error of a BS's load, times the root of the draws
_MARGIN = 1 - 1e-14  # a hair under a BS's budget, so that no rounding of a sum can exceed it


class Scoring:
    """Scores the pilots of drops that have one fading model and equally many BSs and users.

    `pilots` is [drop, symbol, real user], and results are [drop, real user]. A drop's scores do not
    depend on the other drops beside it, but for their rounding where BSs cooperate.

    `serves` [drop, bs, real user] replaces the clusters of `link`. `keep_draws` spends memory to
    save time, where `with_link` will score the same estimates again. `doubts` says, by drop, what
    a caller must tell the user about the SE.
    """

    def __init__(
        self,
        networks: Sequence[Network],
        pilots: Complex,
        link: Link,
        serves: Mask | None = None,
        keep_draws: bool = False,
    ) -> None:
        self._networks, self.link = networks, link.resolved(networks[0].cells)
        self._fading = FADINGS[networks[0].fading]
        self._length, users = pilots.shape[1:]
        if serves is None:
            pairs = zip(networks, pilots, strict=True)
            serves = np.array([clusters_of(network, self.link, sent) for network, sent in pairs])
        self.serves, self._shape = serves, (len(networks), users)
        self.doubts: dict[int, str] = {}
        self._given_powers: Real | None = None
        self._pilots = pilots
        # In cells the general way is as quick, and needs no compiling.
        is_large = self.link.is_cooperative and networks[0].fading == "uncorrelated"
        found = [it for sent in pilots if is_large and (it := as_assignment(sent))]
        self._assignments = found if len(found) == len(pilots) else []
        is_reused = keep_draws or link.power_control in POWER_RULES
        self._store = DrawStore(keeps=is_reused and networks[0].fading != "uncorrelated")

    @cached_property
    def estimates(self) -> list[Estimates]:
        """What the BSs know of the channels, in groups of BSs."""
        drops = self._networks, self._pilots, self.serves
        return list(self._fading.estimates(*drops, self.link.antennas))

    @classmethod
    def of(cls, network: Network, candidates: Complex, chosen: Processing) -> Self:
        """Return the scoring of several pilots [candidate, symbol, user] on one drop."""
        count, (link, serves, powers) = len(candidates), chosen
        scoring = cls([network] * count, candidates, link, np.array([serves] * count))
        scoring._given_powers = None if powers is None else np.array([powers] * count)
        return scoring

    def with_link(self, link: Link) -> Self:
        """Return a scoring of the same estimates, for a `link` with equal antennas and clusters."""
        other = copy.copy(self)
        other.link, other.doubts = link.resolved(self._networks[0].cells), {}
        return other

    def nmse(self) -> Real:
        """Return each user's NMSE: Σ_b β_b NMSE_b / Σ_b β_b over its BSs, or 1 if none hears it."""
        if self._assignments:
            return np.concatenate([it.scores(pilots[None]) for it, pilots in self._evaluators()])
        # By serving BS, so that the order of the sum does not depend on the other drops.
        errors, gains = np.zeros((2, *self._shape, self._most_serving))
        for source in self.estimates:
            places = self._places(*source.stations[:3])
            errors[places], gains[places] = source.nmse(), source.stations.served_snr
        total = gains.sum(axis=2, keepdims=True)
        mean = (ratio(gains, total) * errors).sum(axis=2)
        return np.asarray(np.where(total[..., 0] > 0, mean.clip(0, 1), 1.0))

    def se_and_powers(self, seeds: Sequence[int]) -> tuple[Real, Real]:
        """Return each user's SE in bit/s/Hz and its power in mW. `seeds` has one for each drop."""
        rates, powers, _ = self._rates_and_powers(seeds)
        return (1 - self._length / self.link.coherence) * rates / np.log(2), powers

    def chosen_powers(self, seeds: Sequence[int]) -> Real:
        """Return the powers of the link's rule, in the distributed downlink as [drop, bs, user]."""
        link = self.link
        is_per_bs = link.is_downlink and not link.is_centralised
        if link.power_control not in POWER_RULES and is_per_bs:
            return _MARGIN * self._downlink_split()
        if link.power_control not in POWER_RULES and not link.is_downlink:
            return self._powers_by_formula(None)
        _, powers, shares = self._rates_and_powers(seeds)
        return powers[:, None] * shares if is_per_bs and shares is not None else powers

    def _rates_and_powers(self, seeds: Sequence[int]) -> tuple[Real, Real, Real | None]:
        """Return the rates in nats, the powers, and the shares that `coupling` gives."""
        link = self.link
        link.check_combination(self._networks[0].fading)
        check_room_for_data(self._length, link.coherence)
        if self._networks[0].fading != "uncorrelated":  # otherwise the pilots' rank decides, later
            link.check_antennas(int(self.serves.sum(axis=2).max()))
        powers, coupling, shares = np.full(self._shape, link.data_power_mw), None, None
        if link.is_downlink:  # the precoders are the combiners at full uplink power
            coupling, shares = self.coupling(powers, seeds)
        is_given = self._given_powers is not None
        powers = self._within_budgets(shares) if is_given else self._powers_by_formula(shares)
        if link.power_control in POWER_RULES:
            rates, powers = self._with_power_control(coupling, shares, powers, seeds)
        else:
            rates = self._rates(coupling, powers, seeds)
        return rates, powers, shares

    def _within_budgets(self, shares: Real | None) -> Real:
        """Return the given powers [drop, user]. Only now can a centralised downlink's be checked.

        Simulated shares are not those that the design saw, so powers that their error takes over
        a budget are scaled down.
        """
        link, powers = self.link, np.asarray(self._given_powers)
        if powers.ndim == 3:
            return np.asarray(powers.sum(axis=1))
        if shares is None:
            return powers
        is_exact = link.receiver in self._fading.closed_forms
        slack = 0 if is_exact else _SHARES_ERROR / link.realizations**0.5
        drops = zip(self.serves, shares * powers[:, None], strict=True)
        loads = [highest_load(link, serves, spent, slack) for serves, spent in drops]
        return np.asarray(powers / np.maximum(loads, 1)[:, None])

    def coupling(self, powers: Real, seeds: Sequence[int]) -> tuple[Coupling, Real | None]:
        """Return the coupling of the combiners that are formed for these uplink powers.

        In the downlink, also return each BS's share of a user's power: [drop, bs, user].
        """
        link = self.link
        if self._assignments and link.receiver == "mr" and link.power_control != "max_min_per_ap":
            return self._compiled_coupling(powers)
        moments = self._moments(powers, seeds)
        split = None  # [drop, user, its BS]
        if link.is_centralised or link.weights == "equal":
            split = moments.energy
        elif link.is_downlink:
            split = np.zeros(moments.energy.shape)
            drop, bs, user = np.nonzero(self.serves)
            split[drop, user, self._ranks[drop, bs, user]] = self._downlink_split()[self.serves]
        if split is not None:
            split = ratio(split, split.sum(axis=2, keepdims=True))
            if link.power_control == "max_min_per_ap":
                split = self._best_shares(moments, split)
        coupling = couple(moments, powers, split)
        if split is None or not link.is_downlink:
            return coupling, None
        by_bs = np.take_along_axis(split.swapaxes(1, 2), self._ranks, axis=1) * self.serves
        return coupling.transposed(), by_bs

    def _compiled_coupling(self, powers: Real) -> tuple[Coupling, Real | None]:
        """Return what `coupling` does for assignments, without any array [user, bs, user]."""
        is_split = self.link.is_downlink and not self.link.is_centralised
        powers = self._downlink_split() if is_split else powers
        couplings, shares = zip(
            *(it.coupling(pilots) for it, pilots in self._evaluators(powers)), strict=True
        )
        coupling = Coupling(*map(np.array, zip(*couplings, strict=True)))
        if not self.link.is_downlink:
            return coupling, None
        by_bs = ratio(powers, powers.sum(axis=1, keepdims=True)) if is_split else np.array(shares)
        return coupling.transposed(), by_bs

    def _evaluators(self, powers: Real | None = None) -> Iterator[tuple[Evaluator, Indices]]:
        """Yield each drop's evaluator, with its pilot indices."""
        for drop, it in enumerate(self._assignments):
            case = self._networks[drop], self.link, self.serves[drop], it.basis.shape[1]
            yield (
                Evaluator(*case, it.energies, None if powers is None else powers[drop]),
                it.pilot_of,
            )

    def _best_shares(self, moments: Moments, start: Real) -> Real:
        """Return the shares [drop, user, its BS] of `max_min_per_ap`."""
        shares = start.copy()
        for drop, heard in enumerate(self._heard(couple(moments, np.zeros(self._shape), start))):
            if not heard.any():
                continue
            serves = self.serves[drop]
            stations = (~serves.T).argsort(axis=1, kind="stable")[heard, : self._most_serving]
            mean, variance = (values[drop, heard].compress(heard, axis=2) for values in moments[:2])
            shares[drop, heard], gap = per_ap.best_shares(
                mean,
                variance,
                stations,
                fractional.bs_budgets(self.link, serves),
                start[drop, heard],
            )
            if gap > per_ap.GAP:
                self.doubts[drop] = (
                    f"max_min_per_ap could not certify its powers to {per_ap.GAP:.1%}: they meet "
                    f"every budget, but the optimal SINR may be up to {gap:.2%} higher"
                )
        return shares

    def _heard(self, coupling: Coupling) -> Mask:
        """Mark the users that have a signal: [drop, user]. Power control silences the others."""
        return coupling.signal * self.link.data_power_mw > _NO_SIGNAL

    def _moments(self, powers: Real, seeds: Sequence[int]) -> Moments:
        """Return the moments as [drop, user, its BS, user]. A central combiner counts as one BS.

        Central maximum ratio is no more than the BSs' own with equal weights, and so is exact.
        """
        link, is_exact = self.link, self.link.receiver in self._fading.closed_forms
        outputs = 1 if link.is_centralised and not is_exact else self._most_serving
        shape = (*self._shape, outputs, self._shape[1])
        mean, variance = np.zeros(shape, complex), np.zeros(shape)
        energy = np.zeros((*self._shape, self._most_serving))
        if is_exact:
            for source in self.estimates:
                places = self._places(*source.stations[:3])
                mean[places], variance[places], energy[places] = source.exact(link)
            return Moments(mean, variance, energy)
        for drop, seed in enumerate(seeds):
            for group, draws in self._simulations(drop, powers[drop], seed):
                found, users = simulated_moments(group, draws), served_users(group)
                ranks = self._ranks[drop][[station.bs for station in group]][:, users]
                place = drop, users, 0 if link.is_centralised else ranks[0]
                mean[place], variance[place] = found.mean, found.variance
                np.add.at(energy[drop], (users, ranks), found.energy)
        return Moments(mean, variance, energy)

    def _simulations(
        self, drop: int, powers: Real, seed: int
    ) -> Iterator[tuple[list[Station], Iterator[Combined]]]:
        """Yield each of a drop's groups of BSs that combine as one, with its draws."""
        link, store, group = self.link, self._store, self._stations[drop]
        if link.is_centralised and group:
            yield group, combine_centrally(group, link, powers, seed, store)
        else:
            for station in group:
                yield [station], combine_locally(station, link, powers, seed, store)

    def _rates(self, coupling: Coupling | None, powers: Real, seeds: Sequence[int]) -> Real:
        """Return each user's rate in nats. The coupling is computed if it is needed and None."""
        if self.link.capacity_bound == "uatf":
            return np.log1p((coupling or self.coupling(powers, seeds)[0]).sinr(powers))
        return np.array(list(map(self._instantaneous_rates, range(len(seeds)), powers, seeds)))

    def _instantaneous_rates(self, drop: int, powers: Real, seed: int) -> Real:
        """Return one drop's rates in nats, under the instantaneous bound."""
        link, rates = self.link, np.zeros(len(powers))
        for group, draws in self._simulations(drop, powers, seed):
            if has_shortcut(group, link):
                return mmse_rates(group, link, powers, seed, self._store)
            rates[served_users(group)] = instantaneous_rates(group, draws, powers)
        return rates

    def _powers_by_formula(self, shares: Real | None) -> Real:
        """Return the powers of `full` or `fractional`, from which the other rules start."""
        link = self.link
        has_bs_budgets = link.is_downlink and (link.is_cooperative or link.bs_power_mw)
        if not link.power_exponent and not has_bs_budgets:
            is_sent = self.serves.any(axis=1) | (not link.is_downlink)
            return np.asarray(link.data_power_mw * is_sent)
        if shares is None:
            return self._by_drop(fractional.in_uplink)
        if link.is_centralised:
            return _MARGIN * self._by_drop(fractional.in_centralised_downlink, shares)
        return np.asarray(_MARGIN * self._downlink_split().sum(axis=1))

    def _downlink_split(self) -> Real:
        """Return each BS's power for each user in the distributed downlink: [drop, bs, user]."""
        given = self._given_powers
        return self._by_drop(fractional.in_distributed_downlink) if given is None else given

    def _by_drop(self, formula: Callable[..., Real], *arrays: Real) -> Real:
        """Apply a formula of `fractional` to each drop, with its part of any further `arrays`."""
        drops = zip(self._networks, self.serves, *arrays, strict=True)
        return np.array([formula(network, self.link, *rest) for network, *rest in drops])

    def _with_power_control(
        self, coupling: Coupling | None, shares: Real | None, powers: Real, seeds: Sequence[int]
    ) -> tuple[Real, Real]:
        """Return the rates and powers of a rule that optimises, or of `powers` if those are better.

        Where the combiners or weights depend on the powers, the two alternate.
        """
        link, rule = self.link, POWER_RULES[self.link.power_control]
        has_lsfd = self._most_serving > 1 and not link.is_centralised and link.weights == "optimal"
        adapts = not link.is_downlink and (RECEIVERS[link.receiver].reads_powers or has_lsfd)
        coupling = coupling or self.coupling(powers, seeds)[0]
        heard = self._heard(coupling)
        best_powers = powers * heard  # silencing the rest raises the others' SINRs
        if link.power_control == "max_min_per_ap":
            best_powers *= 0  # they meet the budgets only with their own shares
        best_rates = self._rates(coupling, best_powers, seeds)
        for _ in range(_ROUNDS if adapts else 1):
            powers = np.zeros(self._shape)
            for drop in range(len(powers)):
                powers[drop] = self._allocate(drop, coupling, shares, heard[drop])
            coupling = self.coupling(powers, seeds)[0] if adapts else coupling
            rates = self._rates(coupling, powers, seeds)
            for drop in np.flatnonzero(heard.any(axis=1)).tolist():
                new_sinr = np.expm1(rates[drop, heard[drop]])
                best_sinr = np.expm1(best_rates[drop, heard[drop]])
                if rule.objective(new_sinr) >= rule.objective(best_sinr):
                    best_rates[drop], best_powers[drop] = rates[drop], powers[drop]
        if link.is_max_min and link.capacity_bound == "instantaneous":
            for drop in np.flatnonzero(heard.any(axis=1)).tolist():
                best_powers[drop] = self._equalised(drop, best_powers[drop], seeds[drop])
            best_rates = self._rates(None, best_powers, seeds)
            lowest = np.where(best_powers > 0, best_rates, np.inf).min(axis=1)
            for drop in np.flatnonzero(best_rates.max(axis=1) > 1.01 * lowest + 1e-9).tolist():
                self.doubts[drop] = "max_min could not make the SEs equal: raise realizations"
        return best_rates, best_powers

    def _equalised(self, drop: int, start: Real, seed: int) -> Real:
        """Return the powers that give a drop's users one rate under the instantaneous bound."""
        sends = start > 0

        def in_mw(levels: Real) -> Real:
            powers = np.zeros(len(sends))
            powers[sends] = levels * self.link.data_power_mw
            return powers

        def sinr_of(levels: Real) -> Real:
            return np.expm1(self._instantaneous_rates(drop, in_mw(levels), seed)[sends])

        return in_mw(equalised(sinr_of, start[sends] / self.link.data_power_mw))

    def _allocate(self, drop: int, coupling: Coupling, shares: Real | None, heard: Mask) -> Real:
        """Return one drop's powers in mW by the power rule. Only `heard` users get any."""
        link, powers = self.link, np.zeros(len(heard))
        users = np.flatnonzero(heard & (coupling.signal[drop] > 0))
        if not len(users):
            return powers
        unit, payers, budgets = link.data_power_mw, np.eye(len(users)), np.ones(len(users))
        if shares is not None:
            budgets = fractional.bs_budgets(link, self.serves[drop])
            unit, paying = budgets.sum() / len(heard), shares[drop][:, users].any(axis=1)
            payers, budgets = shares[drop][np.ix_(paying, users)], budgets[paying] / unit
        signal, cross = coupling.signal[drop, users], coupling.cross[drop][np.ix_(users, users)]
        problem = Allocation(unit * signal, unit * cross, payers, budgets)
        margin = _MARGIN if link.is_downlink else 1
        powers[users] = margin * unit * POWER_RULES[link.power_control].allocate(problem)
        return powers

    @cached_property
    def _stations(self) -> list[list[Station]]:
        """Each drop's BSs that serve anyone."""
        found: list[list[Station]] = [[] for _ in self._networks]
        for source in self.estimates:
            for at, drop in enumerate(source.stations.drop):
                found[drop].append(Station(source, at))
        return [sorted(group, key=lambda station: station.bs) for group in found]

    @cached_property
    def _ranks(self) -> Indices:
        """Each BS's position among those that serve a user: [drop, bs, user]."""
        return np.asarray(np.maximum(self.serves.cumsum(axis=1) - 1, 0))

    @cached_property
    def _most_serving(self) -> int:
        """The most BSs that serve any one user."""
        return int(self._ranks.max()) + 1

    def _places(self, drop: Indices, bs: Indices, served: Indices) -> tuple[Indices, ...]:
        """Return where [station, served user] belongs in an array [drop, user, serving BS]."""
        return drop[:, None], served, self._ranks[drop[:, None], bs[:, None], served]
