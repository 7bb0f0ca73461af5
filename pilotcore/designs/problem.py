"""What a user's design is given: one drop, its processing, and the means to score on it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Complex, Indices, Real, Seed
from pilotcore.designs.assignment import assigned
from pilotcore.designs.built_in import LINK_KEYWORDS, instance_of, options_of, run_design
from pilotcore.designs.forms import as_pilots, checked, index_flaw, shortened
from pilotcore.designs.interface import Design, Instance
from pilotcore.links.choices import CHOICES, Processing, as_array, processing, shares_by_rule
from pilotcore.links.evaluator import Evaluator
from pilotcore.links.fadings import is_simulated
from pilotcore.links.scoring import Scoring
from pilotcore.networks.network import Network, checked_pilots
from pilotcore.objectives import closed_form
from pilotcore.options import suggest
from pilotcore.parameters import PILOT_LENGTH, PILOT_POWER_MW, check_room_for_data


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
        self._compiled: dict[str, tuple[Any, Callable[[Indices], Real] | None]] = {}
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

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what was compiled, which is no part of a design that captures a problem."""
        return vars(self) | {"_compiled": {}}

    def se(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's SE in bit/s/Hz, as a run scores it.

        A simulation uses the same draws in every call, and never those of the stored score.
        """
        return self._scores("se", pilots, choices)

    def nmse(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's NMSE, as a run scores it."""
        return self._scores("nmse", pilots, choices)

    def approximate_se(self, pilots: Any, **choices: Any) -> Real:
        """Return each user's SE from the closed form of `search`, which is `se` if it is exact."""
        return self._scores("approximate_se", pilots, choices)

    def gradient(
        self, pilots: Any, objective: str = "se", **choices: Any
    ) -> tuple[float, Any, Real]:
        """Return the closed form's value, and its gradients in the pilots and in the data powers.

        Larger is better: the value is the sum SE for `se`, the sum of its logarithms for `fair`, a
        smoothed lowest SE for `weakest`, and minus the sum NMSE for `nmse`. For complex pilots,
        d value = Re Σ conj(by_pilots) · d pilots. Each gradient has the shape of what was given.
        """
        given, instance, choices = self._opened(pilots, choices)
        if self._are_indices(given) and given.ndim == 2:
            raise ValueError("gradient takes one set of pilots: call it for each candidate")
        sent = self.network.side_by_side(checked_pilots(self.network, as_pilots(given, instance)))
        chosen = processing(self.network, sent, self._unresolved, **choices)
        value, by_pilots, by_powers = closed_form.gradient(
            self.network, sent, chosen, self._seed, objective
        )
        if by_powers.ndim == 2 and np.ndim(choices.get("power_control", "")) < 2:
            shares = shares_by_rule(self.network, chosen.link, chosen.serves)
            by_powers = (by_powers * shares).sum(axis=0)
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

    def _opened(
        self, pilots: Any, choices: dict[str, Any]
    ) -> tuple[NDArray[Any], Instance, dict[str, Any]]:
        """Return the pilots as an array, the problem at their length, and the other choices."""
        if isinstance(pilots, Design):
            pilots, choices = pilots.pilots, {"tau": pilots.tau} | pilots.choices | choices
        array = as_array(pilots)
        if array.dtype == object:
            raise ValueError(
                f"cannot score this {type(pilots).__name__}: give one Design, one array of pilots, "
                "or integer indices [candidate, user]"
            )
        return array, shortened(self._instance, choices.pop("tau", None)), choices

    def _are_indices(self, array: NDArray[Any]) -> bool:
        is_whole = array.ndim in (1, 2) and array.shape[-1] == self.users and array.size > 0
        return is_whole and array.dtype.kind in "iu"

    def _scores(self, name: str, pilots: Any, choices: dict[str, Any]) -> Real:
        """Return what the method of this name does."""
        array, instance, choices = self._opened(pilots, choices)
        if not self._are_indices(array):
            sent = self.network.side_by_side(checked(Design(array), instance).pilots)
            return self._in_general(name, sent, choices)
        if flaw := index_flaw(array, instance.pilot_length, first=0):
            raise ValueError(flaw)
        indices = array.reshape(-1, self.users)
        # What was compiled last is kept. Arrays count by content, as a design may change them.
        arrays = {name: as_array(it) for name, it in choices.items() if it is not None}
        key = [
            instance.pilot_length,
            *((name, it.dtype, it.shape, it.tobytes()) for name, it in arrays.items()),
        ]
        known, compiled = self._compiled.get(name, (None, None))
        if known != key:
            compiled = self._compile(name, _pilots_of(indices[0], instance), instance, choices)
            self._compiled[name] = key, compiled
        if compiled:
            return compiled(indices).reshape(array.shape)
        found = [self._in_general(name, _pilots_of(it, instance), choices) for it in indices]
        return np.reshape(found, array.shape)

    def _compile(
        self, name: str, first: Complex, instance: Instance, choices: dict[str, Any]
    ) -> Callable[[Indices], Real] | None:
        """Return a compiled score for all assignments, if the clusters and powers allow one."""
        network, length, limit = self.network, instance.pilot_length, instance.power_limit
        link, serves, _ = chosen = processing(network, first, self._unresolved, **choices)
        if name == "nmse":
            is_exact = network.fading == "uncorrelated" and link.clusters != "per_pilot"
            return Evaluator(network, link, serves, length, limit).scores if is_exact else None
        check_room_for_data(length, link.coherence)
        # The scorer refuses zero forcing where an assignment has too many pilots for a BS.
        is_plain = link.estimator == "mmse" and (link.receiver != "zf" or link.antennas > length)
        fits = is_plain if self._is_exact(chosen) else name == "approximate_se"
        if fits and closed_form.serves_all_assignments(network, chosen, length):
            return closed_form.of_assignments(network, first, chosen, self._seed, limit)
        return None

    def _is_exact(self, chosen: Processing) -> bool:
        fading = self.network.fading
        return fading == "uncorrelated" and not is_simulated(chosen.link, fading)

    def _in_general(self, name: str, pilots: Complex, choices: dict[str, Any]) -> Real:
        """Score any pilots [symbol, user]."""
        chosen = processing(self.network, pilots, self._unresolved, **choices)
        if name == "approximate_se" and not self._is_exact(chosen):
            return closed_form.se(self.network, pilots, chosen, self._seed)
        scoring = Scoring.of(self.network, pilots[None], chosen)
        return np.ravel(
            scoring.nmse() if name == "nmse" else scoring.se_and_powers([self._seed])[0]
        )


def _pilots_of(indices: Indices, instance: Instance) -> Complex:
    """Return the pilots [symbol, user] that a run gives these indices."""
    return np.asarray(assigned(instance, indices[None]).pilots[0])
