"""`max_min_per_ap` on a drop of `ngo2017`, against bisection over cone programs."""

import time

import cvxpy as cp
import numpy as np

import pipeline
from benchmarks.reporting import Target, in_turns, show
from pilotcore import Network, design_pilots, downlink_se
from pilotcore.arrays import Complex, Real
from pilotcore.links.per_ap import GAP

_LENGTH, _PILOT_MW, _BUDGET_MW = 20, 100.0, 200.0


def _sinr(network: Network, pilots: Complex, rule: str) -> float:
    """Score a drop from its pilots on, and return the lowest SINR."""
    keys = {"clusters": "all", "bs_power_mw": _BUDGET_MW, "power_exponent": 1.0}
    se = downlink_se(network, pilots, 1, power_control=rule, **keys)
    return float(2 ** (np.nanmin(se) / (1 - _LENGTH / 200)) - 1)


def _bisection(snr: Real, shares_pilot: Real, low: float) -> tuple[float, float, int]:
    """Return the SINR, Clarabel's own seconds and its calls, for Ngo et al.'s cone programs.

    As in their paper, each AP's total amplitude is a variable, which keeps the cones small.
    """
    energy, (aps, users) = _LENGTH * _PILOT_MW, snr.shape
    known = np.sqrt(_BUDGET_MW * energy * snr**2 / (1 + energy * snr @ shares_pilot))
    u, total = cp.Variable((aps, users), nonneg=True), cp.Variable(aps)
    root = cp.Parameter(nonneg=True)
    limits = [cp.norm(u, axis=1) <= total, total <= 1]
    for k in range(users):
        coherent = [known[:, k] @ u[:, j] for j in np.flatnonzero(shares_pilot[k]) if j != k]
        diffuse = cp.multiply(np.sqrt(_BUDGET_MW * snr[:, k]), total)
        limits.append(root * cp.norm(cp.hstack([*coherent, diffuse, 1])) <= known[:, k] @ u[:, k])
    problem, seconds, calls = cp.Problem(cp.Minimize(0), limits), 0.0, 0
    high = 4 * low  # the optimum is about twice the SINR of `max_min`
    while high > (1 + GAP) * low:
        middle = (low * high) ** 0.5
        root.value = middle**0.5
        data, chain, _ = problem.get_problem_data("CLARABEL")
        started = time.perf_counter()
        status = str(chain.solve_via_data(problem, data).status)
        seconds, calls = seconds + time.perf_counter() - started, calls + 1
        low, high = (middle, high) if status.endswith("Solved") else (low, middle)
    return low, seconds, calls


def measure() -> list[Target]:
    """Time both ways on three drops, and compare their answers."""
    rows, speed_ups, differences = [], [], []
    for number, network in enumerate(pipeline.training_networks(3, model="ngo2017")):
        pilots = design_pilots("worst_first", network, _LENGTH, pilot_power_mw=_PILOT_MW, rng=0)
        drop, sent = (network, pilots.pilots), network.side_by_side(pilots.pilots)
        ours = in_turns({"": lambda _, drop=drop: _sinr(*drop, "max_min_per_ap")}, 20)[""]
        shares_pilot = np.abs(sent.conj().T @ sent) > 1
        theirs, seconds, calls = _bisection(network.link_snr, shares_pilot, _sinr(*drop, "max_min"))
        sinr = _sinr(*drop, "max_min_per_ap")
        rows.append(
            (number, f"{ours:.3f}", f"{seconds:.1f}", calls, f"{sinr:.4f}", f"{theirs:.4f}")
        )
        speed_ups.append(seconds / ours)
        differences.append(abs(sinr / theirs - 1))
    header = ("drop", "ours, s", "Clarabel, s", "programs", "our SINR", "its SINR")
    show("Max-min over every AP's powers in ngo2017", header, rows)
    return [
        Target("bisection with Clarabel over max_min_per_ap", np.mean(speed_ups), at_least=200),
        Target("their SINRs' largest difference", max(differences), at_most=GAP),
    ]
