"""All cells' pilots optimised together, by L-BFGS with analytic gradients.

Unlike Algorithm 1 this counts the harm that a pilot does to other cells, so some users end up
below full power.
"""

import math
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real, check_precision, complex_normal, ratio
from pilotcore.designs import greedy, joint_link, matching, search
from pilotcore.designs.interface import Design, DesignOptions, Instance, StopReason
from pilotcore.designs.starts import cell_starts
from pilotcore.links.clusters import clusters_of, strongest
from pilotcore.links.link import Link
from pilotcore.networks import fading
from pilotcore.objectives import objective as objectives
from pilotcore.objectives.routes import Case, Route
from pilotcore.options import option
from pilotcore.power import CONSTRAINT

if TYPE_CHECKING:
    from pilotcore.kernels.joint.goals import Goal

# Revision 1 took the compiled objective for every `se` and `fair`, with MR in place of MMSE at
# M ≤ τ. Revision 2 had `search` for a rival in cells only, and revision 3 a weaker `search`.
REVISION = 1

# Each of several starts gets a few iterations, and only the best start goes on.
_STARTS = 4
_SCREENING_ITERATIONS = 30
_NMSE_START_ITERATIONS = 60  # where the result of `nmse` is only a start
# At full power the map onto the limit's set is flat, and no user could learn to be quieter.
_START_SCALE = 0.5
_NOISE = 0.05  # moves a start off an assignment, which is a stationary point

_OBJECTIVES = ("nmse", "se", "fair")  # in the order of the kernel's constants
_STOP_REASONS = (StopReason.MAX_ITERATIONS, StopReason.CONVERGED, StopReason.STALLED)


@dataclass(frozen=True)
class Settings(DesignOptions):
    is_compiled = True

    objective: str = option("nmse", objectives.MEANING, choices=objectives.OBJECTIVES)
    constraint: str = option("spectral", "the power limit", choices=CONSTRAINT.choices)
    max_iterations: int = option(200, "stop after this many iterations", between=(0, 100_000))

    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        if self.objective != "nmse" and not self.uses_objective(link, fading, pilot_length):
            return {"antennas", "data_power_mw", "estimator", "receiver", "coherence"}
        return objectives.reads(self.objective, link, fading)

    def revision(self, link: Link, fading: str, pilot_length: int) -> int | None:
        case = Case(self.objective, link, fading, pilot_length)
        if case.route.kernel:
            return None
        if case.route.has_search_rival:
            return 4
        return 3 if case.is_plain_sum and case.has(receiver="mmse") else 2

    def uses_objective(self, link: Link, fading: str, pilot_length: int) -> bool:
        return not Case(self.objective, link, fading, pilot_length).route.kernel


class _Descent(NamedTuple):
    """Where one run of the compiled L-BFGS ended."""

    cost: float
    free: Complex  # V, stacked
    unit_pilots: Complex  # Z, stacked
    trace: Real  # [iteration, (NMSE, step, cost)]
    stop_reason: StopReason


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Optimise with the compiled objective if it fits the processing, or else by `joint_link`."""
    route = _route(problem, settings)
    if route.kernel:
        return _by_kernel(problem, settings, rng)
    rivals = []
    if route.has_search_rival:
        rivals.append(search.design(problem, search.Settings("weakest"), rng))
    if route.has_nmse_rival:
        iterations = min(settings.max_iterations, _NMSE_START_ITERATIONS)
        for_nmse = replace(settings, objective="nmse", max_iterations=iterations)
        rivals.append(_by_kernel(problem, for_nmse, rng))
    rivals.append(matching.design(problem, matching.Settings(), rng))
    return joint_link.descend(
        problem, settings.objective, settings.constraint, settings.max_iterations, rivals, rng
    )


def _route(problem: Instance, settings: Settings) -> Route:
    return Case(
        settings.objective, problem.link, problem.network.fading, problem.pilot_length
    ).route


def _by_kernel(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Run the compiled descent from one or more starts, and return the best pilots."""
    from pilotcore.kernels.algebra import covariance
    from pilotcore.kernels.joint import descent, goals

    network, length = problem.network, problem.pilot_length
    amplitude = math.sqrt(problem.power_limit)
    goal = make_goal(problem, settings)
    memory = goals.make_memory(goal, length)
    history = descent.make_history(len(network.cell_of), length)

    def descend(free: Complex, iterations: int) -> _Descent:
        reached, trace = np.empty_like(free), np.zeros((iterations + 1, 3))
        done, state, cost = descent.descend(free, reached, trace, goal, memory, history)
        check_precision(math.isfinite(trace[0, 0]))
        return _Descent(cost, free, reached, trace[: done + 1], _STOP_REASONS[state])

    def random_start() -> Complex:
        return covariance.stack(network, _START_SCALE * cell_starts(problem, rng))

    def stacked(assignment: Design) -> Complex:
        return covariance.stack(network, assignment.pilots / amplitude)

    def start_near(free: Complex) -> Complex:
        return _START_SCALE * free + _NOISE / math.sqrt(length) * complex_normal(rng, *free.shape)

    rival = None
    if len(goal.served) > len(network.cell_of):  # a step costs too much to screen several starts
        starts = [start_near(stacked(greedy.design(problem, greedy.Settings(), rng)))]
    elif goal.receiver in (goals.ZF, goals.MMSE):
        rival = stacked(matching.design(problem, matching.Settings(), rng))
        starts = [start_near(rival), random_start()]
    else:
        starts = [random_start() for _ in range(_STARTS)]
    screening = min(_SCREENING_ITERATIONS, settings.max_iterations)
    leader = min((descend(start, screening) for start in starts), key=attrgetter("cost"))
    best = descend(leader.free, settings.max_iterations - (len(leader.trace) - 1))
    best = best._replace(trace=np.concatenate([leader.trace, best.trace[1:]]))
    if length >= network.users:
        # Orthogonal pilots are a stationary point, so they are a rival and not a start. With
        # enough symbols they are the optimum, which a descent would only creep towards.
        if rival is None:
            rival = stacked(matching.design(problem, matching.Settings(), rng))
        best = min(best, descend(rival, min(screening, 1)), key=attrgetter("cost"))
    return Design(
        amplitude * covariance.unstack(network, best.unit_pilots),
        best.stop_reason,
        best.trace[:, 0],
        amplitude * best.trace[:, 1],
        settings.constraint,
        trace=objectives.as_reported(
            settings.objective, best.trace[:, 2], len(network.cell_of), problem.link, length
        ),
    )


def make_goal(problem: Instance, settings: Settings) -> "Goal":
    """Turn a problem into the arrays that the compiled objective reads."""
    from pilotcore.kernels.algebra import covariance
    from pilotcore.kernels.joint import goals

    network, link, power = problem.network, problem.link, problem.power_limit
    kernel = _route(problem, settings).kernel
    for_nmse = kernel == "nmse"
    if kernel == "zf":
        link.check_antennas(min(problem.pilot_length, network.users))
    receivers = {"despread": goals.DESPREAD, "zf": goals.ZF, "mmse": goals.MMSE}
    serves = strongest(network, 1)
    if for_nmse and link.is_cooperative:
        # Clusters that depend on the pilots are those of the start.
        start = greedy.design(problem, greedy.Settings(), np.random.default_rng(0))
        serves = clusters_of(network, link, network.side_by_side(start.pilots))
    busy = serves.any(axis=1)
    serves, snr = serves[busy], network.link_snr[busy]
    heard = snr.sum(axis=1)
    noise = (link.data_power_mw * heard + 1) / (link.antennas * link.data_power_mw)
    weights = snr * serves
    if for_nmse and network.link_angle is not None:
        # Each sector of an array is nearly an uncorrelated BS with gains of its own.
        levels, widths = fading.sectors(network.correlation(link.antennas)[busy])
        by_sector = snr[:, None] * levels.swapaxes(1, 2)
        serves, snr = serves.repeat(len(widths), axis=0), by_sector.reshape(-1, snr.shape[1])
        weights = (by_sector * widths[:, None]).reshape(snr.shape) * serves
    unheard = weights.sum(axis=0) == 0  # such a user's NMSE is 1, at whichever station
    weights = np.where(unheard, serves, weights)
    return goals.Goal(
        np.ascontiguousarray(power * snr),
        np.nonzero(serves)[1].copy(),
        ratio(weights, weights.sum(axis=0))[serves],
        np.concatenate([[0], serves.sum(axis=1).cumsum()]),
        covariance.cell_edges(network),
        power * noise,
        link.data_power_mw / power,
        link.antennas,
        _OBJECTIVES.index(settings.objective),
        receivers.get(kernel or "", goals.MR),
        settings.constraint == "spectral",
    )
