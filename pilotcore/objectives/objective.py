"""The cost of pilots under a run's own processing, by the stand-in and by the real scorer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pilotcore.arrays import Complex, Mask, Real
from pilotcore.links import fractional
from pilotcore.links.choices import shares_by_rule
from pilotcore.links.clusters import clusters_of
from pilotcore.links.evaluator import Evaluator, sector_gains
from pilotcore.links.fadings import is_simulated
from pilotcore.links.link import Link
from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.scoring import Scoring
from pilotcore.networks.network import Network
from pilotcore.objectives import tape
from pilotcore.objectives.routes import Case
from pilotcore.objectives.stand_in import TINY, StandIn
from pilotcore.objectives.tape import Array

OBJECTIVES = ("nmse", "se", "fair", "weakest")
MEANING = "total NMSE, total SE, the sum of log SE, or the lowest SE"
SHARPEST = 50  # the exponent with which a sum of SINRs stands for the lowest

_JUDGING_DRAWS = 30
_FEW_FINALISTS, _CONTROLLED_FINALISTS = 32, 512
_LOAD_SHARPNESS = 40


def reads(objective: str, link: Link, fading: str) -> set[str]:
    """Return the fields of `Link` that an objective depends on, and `fading` for the angles."""
    if objective != "nmse":
        return {"fading", *Link.rules()} - {"realizations"}
    fields = {"serving", "clusters", "fading"}
    return fields if fading == "uncorrelated" else fields | {"antennas"}


def stand_in_for(
    network: Network, link: Link, serves: Mask, length: int, is_pooled: bool
) -> StandIn:
    """Return the stand-in of a drop, which leaves out the BSs that serve nobody."""
    snr, antennas = sector_gains(network, link.antennas)
    busy = serves.any(axis=1)
    shares, loads = shares_by_rule(network, link, serves)[busy], serves[busy].sum(axis=1)
    return StandIn(
        link, length, is_pooled, snr[busy], antennas[:, None], serves[busy], shares, loads
    )


def as_reported(name: str, sums: Real, users: int, link: Link, length: int) -> Real:
    """Turn costs that are summed over so many users into what a design's `trace` shows.

    That is the sum NMSE, the sum SE, the sum of its logarithms, or the smoothed lowest SE.
    """
    data_share = (1 - length / link.coherence) / np.log(2)
    if name == "fair":
        return np.asarray(users * np.log(max(data_share, TINY)) - sums)
    if name == "weakest":
        return np.asarray(data_share * np.logaddexp(0, -sums))
    return sums if name == "nmse" else np.asarray(-data_share * sums)


class Objective:
    """What a design lowers on one drop. Pilots are [symbol, user], in √mW.

    Clusters that depend on the pilots are those of `start`. Call `refresh` before the first
    `cost`, and `hold_powers` before an `evaluator`.
    """

    def __init__(
        self, network: Network, link: Link, name: str, start: Complex, rng: np.random.Generator
    ) -> None:
        case = Case(name, link, network.fading, len(start))
        self.name, self._route = case.goal, case.route
        self._network, self.link = network, replace(link, realizations=_JUDGING_DRAWS)
        self._seed = int(rng.integers(2**63))  # the result is scored on other draws
        serves = self._serves = clusters_of(network, link, start)
        self._busy, self.budgets = serves.any(axis=1), fractional.bs_budgets(link, serves)
        self.stand_in = stand_in_for(network, link, serves, len(start), self._route.is_pooled)
        # No pilot helps a user that none of its BSs hears, so the cost leaves it out.
        self.counted = np.asarray((network.link_snr * serves).any(axis=0))
        self.powers = np.full(len(self.counted), link.data_power_mw)

    @property
    def frees_powers(self) -> bool:
        """Whether the data powers are variables beside the pilots."""
        return self._route.powers == "free"

    @property
    def needs_refresh(self) -> bool:
        """Whether the cost holds something fixed that `refresh` must fit to new pilots."""
        return self.name != "nmse" and (self._route.is_pooled or self._route.powers == "held")

    @property
    def most_finalists(self) -> int | None:
        """How many candidates the real scorer judges in about a second, or None for any number."""
        link, fading = self.link, self._network.fading
        is_slow = is_simulated(link, fading) or link.power_control == "max_min_per_ap"
        if fading != "uncorrelated" or (self.name != "nmse" and is_slow):
            return _FEW_FINALISTS
        if self.name != "nmse" and link.power_control in POWER_RULES:
            return _CONTROLLED_FINALISTS
        is_inexact = link.clusters == "per_pilot" or (link.is_downlink and link.is_centralised)
        return None if is_inexact else _FEW_FINALISTS

    def hold_powers(self, pilots: Complex) -> None:
        """Take the data powers that the link's rule gives these pilots, unless they are free."""
        link = self.link
        is_full_downlink = link.is_downlink and link.power_control == "full"
        has_formula = link.power_control == "fractional" or is_full_downlink
        is_held = self._route.powers == "held"
        if (is_held or has_formula) and link.is_downlink == self.stand_in.is_downlink:
            self.powers = self._scoring(pilots).se_and_powers([self._seed])[1][0]

    def refresh(self, pilots: Complex, powers: Real | None = None) -> None:
        """Fit to these pilots what the cost holds fixed: powers, shares and effective antennas."""
        stand_in = self.stand_in
        self.hold_powers(pilots)
        if self.link.is_centralised and stand_in.is_downlink:
            spread = stand_in.evaluate(pilots, np.ones(len(self.counted))).spread.sum(axis=1)
            stand_in = replace(stand_in, shares=spread)
        self.stand_in = stand_in.refitted(pilots, self.powers if powers is None else powers)

    def evaluator(self, power_limit: float, length: int, name: str) -> Evaluator:
        """Return the compiled NMSE or SINR, for assignments of so many pilots at full power."""
        stand_in, powers = self.stand_in, self.powers
        if stand_in.is_downlink and not self.link.is_centralised:
            powers = np.zeros(self._serves.shape)
            powers[self._busy] = stand_in.shares * self.powers
        case = self._network, self.link, self._serves, length, power_limit
        evaluator = Evaluator(*case, None if name == "nmse" else powers, stand_in.is_pooled)
        # The weakest user is often one that has lost its BSs to a neighbour on its pilot.
        if name == "weakest" and stand_in.is_pooled and self.link.clusters == "per_pilot":
            evaluator.follow_pilots(self._network)
        return evaluator

    def powers_of(self, free: Array) -> Array:
        """Map unconstrained numbers [user] onto data powers within their limits."""
        levels = tape.exp(tape.squared_magnitude(free) * -1.0)
        if not self.stand_in.is_downlink:
            return levels * self.link.data_power_mw
        loads = (levels * (self.stand_in.shares / self.budgets[self._busy, None])).sum(-1) + TINY
        top = tape.plain(loads).max()
        # A norm of high order stands for the largest load, and is smooth.
        total = ((loads / top) ** _LOAD_SHARPNESS).sum(-1)
        return levels * (total ** (-1 / _LOAD_SHARPNESS) / top)

    def cost(self, sinr: Array, sharpness: float = SHARPEST) -> Array:
        """Return the cost of these SINRs: a mean over the users, or log(Σ SINR^−s)/s."""
        counted = self.counted
        if self.name != "weakest":
            rates = tape.log1p(sinr + (TINY + ~counted))
            terms = rates if self.name == "se" else tape.log(rates)
            return (terms * (-1.0 * counted)).sum(-1) / len(counted)
        lowest = tape.plain(sinr)[counted].min() + TINY
        total = ((lowest / (sinr + (TINY + ~counted * lowest))) ** sharpness * counted).sum(-1)
        return tape.log(total) / sharpness - np.log(lowest)

    def trace(self, costs: Real) -> Real:
        """Return some of the costs as a design's `trace`."""
        sums = costs if self.name == "weakest" else costs * len(self.counted)
        return as_reported(
            self.name, sums, self.counted.sum(), self.link, self.stand_in.pilot_length
        )

    def best_of(self, finalists: Sequence[Complex]) -> int:
        """Return which pilots the real scorer finds best."""
        return int(np.argmin([self._scored(pilots) for pilots in finalists]))

    def _scored(self, pilots: Complex) -> float:
        """Return the real scorer's counterpart of the cost."""
        if self.name == "nmse":
            return float(self._scoring(pilots).nmse().mean())
        se = self._scoring(pilots).se_and_powers([self._seed])[0][0, self.counted] + TINY
        if self.name == "weakest":
            return -float(se.min())
        return -float((se if self.name == "se" else np.log(se)).mean())

    def _scoring(self, pilots: Complex) -> Scoring:
        """Return the real scorer for these pilots."""
        link = replace(self.link, coherence=2 * len(pilots))
        return Scoring([self._network], np.array([pilots], complex), link)
