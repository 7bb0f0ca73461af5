"""The built-in designs, and the one way to run a design and check what it returns.

A design is a module with `design(problem, settings, rng)`, a `Settings` class and a `REVISION`.
Raise the revision with any change that alters its pilots: stored rows are then computed again.
"""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from pilotcore import power
from pilotcore.arrays import Seed
from pilotcore.designs.forms import WrongReturnError, as_pilots
from pilotcore.designs.interface import Design, DesignOptions, Problem
from pilotcore.links.link import Link
from pilotcore.networks.network import Network, checked_pilots
from pilotcore.options import suggest
from pilotcore.parameters import ANTENNAS, DATA_POWER_MW, PILOT_LENGTH, PILOT_POWER_MW

_NAMES = (
    *("orthogonal", "successive", "joint", "fp", "matching", "smart", "random"),
    *("reuse", "greedy", "file", "random_assignment", "worst_first", "colouring", "search"),
)
BUILT_IN = {name: import_module(f"{__name__}.{name}") for name in _NAMES}
BASELINE = "orthogonal"
SOURCE_PAPER_DESIGN = "successive"  # the source paper's own design
# Where `BASELINE` was not run, the baseline is the first of these designs that was.
PLAINEST_FIRST = (
    "random_assignment",
    "reuse",
    "greedy",
    "worst_first",
    "colouring",
    "random",
    "smart",
    "matching",
    "successive",
    "fp",
    "joint",
)
# A later key counts towards a `config_id` only away from its default. Never add to these.
FIRST_RELEASES_KEYS = (
    *("orthogonal.assignment", "orthogonal.symmetric", "fp.max_iterations"),
    *("successive.solver", "successive.start", "successive.delta", "successive.max_iterations"),
    *("joint.objective", "joint.constraint", "joint.max_iterations"),
)
# The keywords of `design_pilots` that set a field of `Link`.
_LINK_KEYWORDS = {"link" if name == "direction" else name: name for name in Link.rules()}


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

    `design` is a built-in name, or your function `(network, tau, power_limit, rng, **settings)`.
    That returns integer pilot indices [user], or pilots [symbol, user] or [cell, symbol, user].
    The result's pilots are always [cell, symbol, user].

    `antennas`, `data_power_mw` and `estimator` matter only to a design that optimises for the
    processing. A built-in design also takes the other keywords of `uplink_se`, and `link` for the
    direction.

    >>> from pilotcore import draw_network
    >>> result = design_pilots("successive", draw_network(rng=0), 6, rng=0, max_iterations=5)
    >>> result.pilots.shape, result.iterations, str(result.stop_reason)
    ((4, 6, 10), 5, 'max_iterations')
    """
    length = PILOT_LENGTH.check("pilot_length", pilot_length)
    power_limit = length * PILOT_POWER_MW.check("pilot_power_mw", pilot_power_mw)
    link = Link(antennas, data_power_mw, estimator=estimator)
    if callable(design):
        problem = Problem(network, length, power_limit, link)
        return run_design(lambda *arguments: design(*arguments, **settings), None, problem, rng)
    if design not in BUILT_IN:
        raise ValueError(f"unknown design {design}: {suggest(design, BUILT_IN)}")
    keywords = {name: settings.pop(key) for key, name in _LINK_KEYWORDS.items() if key in settings}
    link = replace(link, **keywords)
    link.check_all_read(network.cells)
    link = link.resolved(network.cells)
    link.check_combination("uncorrelated")
    design_keys = BUILT_IN[design].Settings.rules()
    if unknown := [key for key in settings if key not in design_keys]:
        hint = suggest(unknown[0], [*design_keys, *_LINK_KEYWORDS])
        raise ValueError(f"unknown option {unknown[0]}: {hint}")
    options = BUILT_IN[design].Settings.from_mapping(settings)
    return run_design(design, options, Problem(network, length, power_limit, link), rng)


def run_design(
    design: str | Callable[..., Any], options: DesignOptions | None, problem: Problem, rng: Seed
) -> Design:
    """Run a design, and check what it returns.

    `design` is a built-in name, which needs `options`, or a user's function that has its settings
    filled in.
    """
    generator = np.random.default_rng(rng)
    if callable(design):
        result = design(problem.network, problem.pilot_length, problem.power_limit, generator)
    else:
        result = BUILT_IN[design].design(problem, options, generator)
    is_from_user = callable(design) or problem.file_pilots is not None
    return _checked(result if isinstance(result, Design) else Design(result), problem, is_from_user)


def _checked(result: Design, problem: Problem, is_from_user: bool) -> Design:
    """Return the result with pilots [cell, symbol, user], after checking all that it holds.

    The pilots must have an accepted form, be finite, and meet the power limit.
    """
    pilots = checked_pilots(problem.network, as_pilots(result.pilots, problem))
    if not power.meets(pilots, problem.power_limit, result.constraint):
        excess = power.peak_energy(pilots, result.constraint) / problem.power_limit
        fix = f"scale them to at most power_limit = {problem.power_limit:g} mW"
        if np.isclose(excess, problem.power_limit):
            fix = "multiply pilots of unit norm by power_limit ** 0.5, and not by power_limit"
        # A user's scaling is wrong on every drop, but a built-in design may fail on one alone.
        raise (WrongReturnError if is_from_user else ValueError)(
            f"the pilots have {excess:.7g} times the energy that the {result.constraint} limit "
            f"allows: {fix}"
        )
    errors, steps = np.asarray(result.nmse_trace, float), np.asarray(result.step_trace, float)
    if errors.ndim != 1 or errors.shape != steps.shape or not np.isfinite([errors, steps]).all():
        raise ValueError("nmse_trace and step_trace must be finite, and of the same length")
    return replace(result, pilots=pilots, nmse_trace=errors, step_trace=steps)
