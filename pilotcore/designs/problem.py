"""What a user's design is given: one drop, its processing, and the means to score on it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from pilotcore.arrays import Complex, Real, Seed
from pilotcore.designs.assignment import fourier_basis
from pilotcore.designs.built_in import LINK_KEYWORDS, instance_of, options_of, run_design
from pilotcore.designs.forms import as_pilots, checked, index_flaw, shortened
from pilotcore.designs.interface import Design, Instance
from pilotcore.links.choices import CHOICES, Processing, processing, shares_by_rule
from pilotcore.links.fadings import is_simulated
from pilotcore.links.scoring import Scoring
from pilotcore.networks.network import Network, checked_pilots
from pilotcore.objectives import closed_form
from pilotcore.options import suggest
from pilotcore.parameters import PILOT_LENGTH, PILOT_POWER_MW

_NUMBERS_AT_ONCE = 2**19  # of the moments of the candidates that are scored together


class Problem:
    """One drop with its processing, on which a design can score pilots, clusters and powers.

    The keywords are those of `design_pilots`. `power_limit` is a pilot's largest energy, `users` is
    K, and `settings` has the processing by key, as in `settings["M"]`.

    The methods take whatever a design may return as `pilots`. An integer array is always indices,
    and [candidate, user] scores many at once. `choices` are `clusters`, `serving`, `power_control`,
    `power_exponent` and `tau`, as in `Design`.

    >>> problem = Problem(Network(np.ones((1, 1, 2)), 1.0), 2, pilot_power_mw=0.5)
    >>> problem.nmse([[0, 1], [0, 0]]).round(3).tolist()
    [[0.5, 0.5], [0.667, 0.667]]
    """

    def __init__(
        self,
        network: Network,
        tau: int = PILOT_LENGTH.default,
        *,
        rng: Seed = None,
        pilot_power_mw: float = PILOT_POWER_MW.default,
        **keywords: Any,
    ) -> None:
        instance = instance_of(network, tau, pilot_power_mw, keywords)
        if keywords:
            name = next(iter(keywords))
            raise ValueError(f"unknown keyword {name}: {suggest(name, LINK_KEYWORDS)}")
        self._begin(instance, rng, {})

    @classmethod
    def of(cls, instance: Instance, rng: Seed, design_seeds: Mapping[str, Seed]) -> Self:
        """Return the problem of a run, which seeds each built-in design as given."""
        problem = cls.__new__(cls)
        problem._begin(instance, rng, design_seeds)
        return problem

    def _begin(self, instance: Instance, rng: Seed, design_seeds: Mapping[str, Seed]) -> None:
        self._instance, self._design_seeds = instance, design_seeds
        self._unresolved = asked = instance.unresolved
        self.network, self.tau = instance.network, instance.pilot_length
        self.power_limit, self.users = instance.power_limit, len(self.network.cell_of)
        self.rng = np.random.default_rng(rng)
        # A generator of its own leaves `rng` as a function of four arguments gets it.
        self._seed = int(np.random.Generator(self.rng.bit_generator.jumped()).integers(2**63))  # type: ignore[attr-defined]
        keys = instance.link.as_dict() | {"operation": asked.operation, "weights": asked.weights}
        keys |= {"tau": self.tau, "pilot_power_mw": self.power_limit / self.tau}
        keys |= {"M": keys["antennas"], "link": keys.pop("direction")}
        keys |= {"C": self.network.cells, "K": self.users, "fading": self.network.fading}
        self.settings: Mapping[str, Any] = MappingProxyType(keys)

    def se(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's SE in bit/s/Hz, as a run scores it.

        A simulation uses the same draws in every call, and never those of the stored score.
        """
        return self._scores(pilots, choices, self._se)

    def nmse(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's NMSE, as a run scores it."""
        return self._scores(pilots, choices, lambda *given: self._scoring(*given).nmse())

    def approximate_se(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's SE from the closed form of `search`, which is `se` if it is exact."""

        def approximate(candidates: Complex, chosen: Processing) -> Real:
            if self.network.fading == "uncorrelated" and not is_simulated(
                chosen.link, "uncorrelated"
            ):
                return self._se(candidates, chosen)
            return np.array(
                [closed_form.se(self.network, it, chosen, self._seed) for it in candidates]
            )

        return self._scores(pilots, choices, approximate)

    def gradient(
        self, pilots: Any, objective: str = "se", **choices: Any
    ) -> tuple[float, Any, Real]:
        """Return the closed form's value, and its gradients in the pilots and in the data powers.

        Larger is better: the value is the sum SE for `se`, the sum of its logarithms for `fair`, a
        smoothed lowest SE for `weakest`, and minus the sum NMSE for `nmse`. For complex pilots,
        d value = Re Σ conj(by_pilots) · d pilots. Each gradient has the shape of what was given.
        """
        candidates, is_many, choices = self._candidates(pilots, choices, within_limit=False)
        if is_many:
            raise ValueError("gradient takes one set of pilots: call it for each candidate")
        chosen = processing(self.network, candidates[0], self._unresolved, **choices)
        value, by_pilots, by_powers = closed_form.gradient(
            self.network, candidates[0], chosen, self._seed, objective
        )
        if by_powers.ndim == 2 and np.ndim(choices.get("power_control", "")) < 2:
            shares = shares_by_rule(self.network, chosen.link, chosen.serves)
            by_powers = (by_powers * shares).sum(axis=0)
        given = np.asarray(pilots.pilots if isinstance(pilots, Design) else pilots)
        by_pilots = self.network.by_cell(by_pilots) if given.ndim == 3 else by_pilots
        return value, by_pilots.real if given.dtype.kind == "f" else by_pilots, by_powers

    def design(self, name: str, *, rng: Seed = None, **keywords: Any) -> Design:
        """Return a built-in design's result, with the choices among the keywords.

        Other keywords are the design's options, which otherwise have their defaults. Without `rng`,
        every call gives the same result: in a study, that of the design's row with these options.
        """
        choices = {key: keywords.pop(key) for key in CHOICES if key in keywords}
        tau = keywords.pop("tau", None)
        instance = shortened(self._instance, tau)
        # A design reads only the link, where any pilots will do.
        pilots = np.eye(instance.pilot_length, self.users, dtype=complex)
        link = processing(self.network, pilots, self._unresolved, **choices).link
        seed = self._design_seeds.get(name, self._seed) if rng is None else rng
        result = run_design(name, options_of(name, keywords), replace(instance, link=link), seed)
        return replace(result, tau=tau, **choices)

    def _candidates(
        self, pilots: Any, choices: dict[str, Any], within_limit: bool = True
    ) -> tuple[Complex, bool, dict[str, Any]]:
        """Return pilots [candidate, symbol, user], whether many were given, and the choices."""
        if isinstance(pilots, Design):
            pilots, choices = pilots.pilots, {"tau": pilots.tau} | pilots.choices | choices
        instance, array = shortened(self._instance, choices.pop("tau", None)), np.asarray(pilots)
        if array.dtype.kind in "iu" and array.shape[1:] == (self.users,) and len(array):
            if flaw := index_flaw(array, instance.pilot_length, first=0):
                raise ValueError(flaw)
            basis = np.sqrt(instance.power_limit) * fourier_basis(instance.pilot_length)
            return basis[:, array].swapaxes(0, 1), True, choices
        by_cell = checked_pilots(self.network, as_pilots(pilots, instance))
        by_cell = checked(Design(by_cell), instance).pilots if within_limit else by_cell
        return self.network.side_by_side(by_cell)[None], False, choices

    def _scores(
        self, pilots: Any, choices: dict[str, Any], score: Callable[[Complex, Processing], Real]
    ) -> Real:
        """Score the candidates, several at once where they have the same clusters."""
        candidates, is_many, choices = self._candidates(pilots, choices)
        found: list[Real] = []
        while len(candidates):
            chosen = processing(self.network, candidates[0], self._unresolved, **choices)
            size = self.users * max(self.users * chosen.link.serving, self.network.cells * self.tau)
            count = 1 if chosen.link.clusters == "per_pilot" else max(_NUMBERS_AT_ONCE // size, 1)
            found.append(score(np.ascontiguousarray(candidates[:count]), chosen))
            candidates = candidates[count:]
        return np.concatenate(found) if is_many else np.asarray(found[0][0])

    def _scoring(self, candidates: Complex, chosen: Processing) -> Scoring:
        return Scoring.of(self.network, candidates, chosen)

    def _se(self, candidates: Complex, chosen: Processing) -> Real:
        return self._scoring(candidates, chosen).se_and_powers([self._seed] * len(candidates))[0]
