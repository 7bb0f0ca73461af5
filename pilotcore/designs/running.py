"""Running any design: a built-in one, or a user's function in either of its forms."""

import inspect
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from pilotcore.arrays import Seed
from pilotcore.designs.built_in import LINK_KEYWORDS, instance_of, options_of, run_design
from pilotcore.designs.forms import checked
from pilotcore.designs.interface import Design, Instance
from pilotcore.designs.problem import Problem
from pilotcore.links.choices import WrongReturnError, as_array
from pilotcore.links.link import Link
from pilotcore.networks.network import Network
from pilotcore.parameters import ANTENNAS, DATA_POWER_MW, PILOT_LENGTH, PILOT_POWER_MW


def design_pilots(
    design: str | Callable[..., Any],
    network: Network,
    pilot_length: int = PILOT_LENGTH.default,
    *,
    rng: Seed = None,
    pilot_power_mw: float = PILOT_POWER_MW.default,
    antennas: int = ANTENNAS.default,
    data_power_mw: float = DATA_POWER_MW.default,
    estimator: str = Link.estimator,
    **settings: Any,
) -> Design:
    """Run a design on a network. Further keywords are the design's own settings.

    `design` is a built-in name, or your function of a `Problem`, or of `(network, tau,
    power_limit, rng)`. That returns integer pilot indices [user], pilots [symbol, user] or
    [cell, symbol, user], or a `Design`.
    The result's pilots are always [cell, symbol, user].

    `antennas`, `data_power_mw` and `estimator` matter only to a design that optimises for the
    processing. A built-in design and a function of a `Problem` also take the other keywords of
    `uplink_se`, and `link` for the direction.

    >>> from pilotcore import draw_network
    >>> result = design_pilots("successive", draw_network(rng=0), 6, rng=0, max_iterations=5)
    >>> result.pilots.shape, result.iterations, str(result.stop_reason)
    ((4, 6, 10), 5, 'max_iterations')
    """
    is_plain = callable(design) and not takes_problem(design)
    own = inspect.signature(design).parameters if callable(design) and not is_plain else ()
    names = [key for key in settings if key in LINK_KEYWORDS and key not in own and not is_plain]
    keywords = {"antennas": antennas, "data_power_mw": data_power_mw, "estimator": estimator}
    keywords |= {key: settings.pop(key) for key in names}
    instance = instance_of(network, pilot_length, pilot_power_mw, keywords)
    if callable(design):
        return run_function(design, settings, instance, rng)
    return run_design(design, options_of(design, settings), instance, rng)


def takes_problem(function: Callable[..., Any]) -> bool:
    """Return whether a function's first parameter is `problem`, and it is not meant for four."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False
    positional = [it for it in parameters if it.kind <= it.POSITIONAL_OR_KEYWORD]
    needs_more = len(positional) >= 4 and positional[1].default is positional[1].empty
    is_of_four = needs_more or any(it.kind == it.VAR_POSITIONAL for it in parameters)
    return bool(parameters) and parameters[0].name == "problem" and not is_of_four


def run_function(
    function: Callable[..., Any],
    settings: Mapping[str, Any],
    instance: Instance,
    rng: Seed,
    design_seeds: Mapping[str, Seed] = MappingProxyType({}),
) -> Design:
    """Run a user's design with its own settings, and check what it returns."""
    if sees_all := takes_problem(function):
        result = function(Problem.of(instance, rng, design_seeds), **settings)
    else:
        arguments = instance.network, instance.pilot_length, instance.power_limit
        result = function(*arguments, np.random.default_rng(rng), **settings)
    if sees_all and isinstance(result, tuple) and np.ndim(result[0] if result else 0):
        raise WrongReturnError("a tuple is ambiguous: return Design(pilots, power_control=powers)")
    result = result if isinstance(result, Design) else Design(result)
    if sees_all and (array := as_array(result.pilots)).ndim > 1 and array.dtype.kind in "iu":
        raise WrongReturnError(
            f"integers are pilot indices [user], not {array.shape}: return one candidate, or add "
            ".astype(float) if these are pilots"
        )
    if not sees_all and (result.choices or result.tau is not None):
        raise WrongReturnError(
            "only a design that sees the processing may choose clusters, power_control or tau: "
            "write it as a function of one parameter, `problem`"
        )
    return checked(result, instance)
