"""The stand-in for any pilots, clusters and data powers: its SE, and its gradients.

It holds fixed all that a rule chooses: the clusters, the powers, and how BSs share a user's power.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real
from pilotcore.links.choices import Processing
from pilotcore.links.evaluator import Evaluator, as_assignment
from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.scoring import Scoring
from pilotcore.networks.network import Network
from pilotcore.objectives import tape
from pilotcore.objectives.objective import OBJECTIVES, SHARPEST, stand_in_for
from pilotcore.objectives.routes import Case
from pilotcore.objectives.stand_in import TINY, StandIn
from pilotcore.objectives.tape import Array, Traced

_POWER_DRAWS = 30  # of a simulation that finds a rule's powers


def se(network: Network, pilots: Complex, chosen: Processing, seed: int) -> Real:
    """Return each user's SE for pilots [symbol, user]."""
    if not chosen.serves.any():
        return np.zeros(pilots.shape[1])
    if it := as_assignment(pilots):
        return of_assignments(network, pilots, chosen, seed, it.energies)(it.pilot_of[None]).ravel()
    stand_in, powers = _fitted(network, pilots, chosen, seed)
    return np.asarray(_evaluated(stand_in, pilots, powers, chosen.serves)[0])


def of_assignments(
    network: Network, pilots: Complex, chosen: Processing, seed: int, energies: Real | float
) -> Callable[[Indices], Real]:
    """Return the compiled SE of indices [assignment, user], at the powers that `pilots` get."""
    is_pooled, powers = _pooling_and_powers(network, pilots, chosen, seed)
    link, length = chosen.link, len(pilots)
    scores = Evaluator(network, link, chosen.serves, length, energies, powers, is_pooled).scores
    data_share = (1 - length / link.coherence) / math.log(2)
    return lambda assignments: data_share * np.log1p(scores(assignments))


def serves_all_assignments(network: Network, chosen: Processing, length: int) -> bool:
    """Return whether the clusters and powers that the closed form reads are the same for all."""
    link, has_rule = chosen.link, chosen.link.power_control in POWER_RULES
    if Case("se", link, network.fading, length).route.is_pooled:
        if link.is_downlink or chosen.powers is not None or link.power_control == "full":
            return True
    elif link.is_downlink and link.is_centralised:
        return False
    return not has_rule and link.clusters != "per_pilot"


def gradient(
    network: Network, pilots: Complex, chosen: Processing, seed: int, objective: str
) -> tuple[float, Complex, Real]:
    """Return an objective's value, and its gradients in the pilots and in the powers.

    In the distributed downlink the powers are [bs, user].
    """
    if objective not in OBJECTIVES:
        raise ValueError(f"objective={objective} is not valid: choose from {', '.join(OBJECTIVES)}")
    if not chosen.serves.any():
        raise ValueError("these clusters serve nobody, so there is no gradient: serve some user")
    stand_in, powers = _fitted(network, pilots, chosen, seed)
    variables = Traced(pilots), Traced(powers)
    rates, errors = _evaluated(stand_in, *variables, chosen.serves)
    counted = (network.link_snr * chosen.serves).any(axis=0)  # no choice here helps the others
    if objective == "nmse":
        value = stand_in.nmse(errors).sum(-1) * -1.0
    elif objective == "weakest":
        lowest = tape.plain(rates)[counted].min() + TINY
        value = ((lowest / (rates[counted] + TINY)) ** SHARPEST).sum(-1) ** (-1 / SHARPEST) * lowest
    else:
        value = (tape.log(rates[counted] + TINY) if objective == "fair" else rates).sum(-1)
    by_pilots, by_powers = tape.gradients(value, *variables)
    if chosen.link.is_downlink and stand_in.is_pooled:  # which reads no power of the downlink
        by_powers = np.zeros_like(powers if chosen.powers is None else chosen.powers)
    return float(value.value), by_pilots, by_powers


def _fitted(
    network: Network, pilots: Complex, chosen: Processing, seed: int
) -> tuple[StandIn, Real]:
    """Return the stand-in that fits these pilots, and the data powers that were given or chosen."""
    link, serves, _ = chosen
    is_pooled, powers = _pooling_and_powers(network, pilots, chosen, seed)
    stand_in = stand_in_for(network, link, serves, len(pilots), is_pooled)
    if link.receiver == "zf":  # which spends an antenna on each dimension that it inverts
        ranks = [np.linalg.matrix_rank(pilots * served) for served in stand_in.serves]
        is_full = np.equal(ranks, len(pilots))
        stand_in = replace(stand_in, loads=np.where(is_full, stand_in.loads, ranks), nulling=1e8)
    return stand_in.refitted(pilots, powers), powers


def _pooling_and_powers(
    network: Network, pilots: Complex, chosen: Processing, seed: int
) -> tuple[bool, Real]:
    """Return whether the pooled form stands in, and the data powers that the closed form takes."""
    link, _, powers = chosen
    is_pooled = Case("se", link, network.fading, len(pilots)).route.is_pooled
    if link.is_downlink and is_pooled:  # the uplink at full power stands in
        powers = np.full(pilots.shape[1], link.data_power_mw)
    elif powers is None:
        quick = chosen._replace(link=replace(link, realizations=_POWER_DRAWS))
        powers = Scoring.of(network, pilots[None], quick).chosen_powers([seed])[0]
    return is_pooled, powers


def _evaluated(stand_in: StandIn, pilots: Array, powers: Array, serves: Mask) -> tuple[Array, Any]:
    """Return each user's SE, and the `errors` of the estimates."""
    link = stand_in.link
    if len(powers.shape) == 2:
        by_bs = (powers * serves)[serves.any(axis=1)] + TINY
        powers = by_bs.sum(0)
        stand_in = replace(stand_in, shares=by_bs / powers)
    evaluated = stand_in.evaluate(pilots, powers)
    data_share = (1 - stand_in.pilot_length / link.coherence) / math.log(2)
    return tape.log1p(evaluated.sinr) * (data_share * serves.any(axis=0)), evaluated.errors
