"""Rules for the data powers. All work on one matrix, whatever the receiver and the direction.

To add one, write its function and list it in POWER_RULES, with the objective that it raises.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Real

_MAX_STEPS = 200
_SUM_STEPS, _PRICE_STEPS = 60, 10
_EQUALISING_STEPS, _REMEMBERED_STEPS, _EQUAL = 60, 5, 1e-6


class Allocation(NamedTuple):
    """A problem of power control: the SINRs, and the budgets that the powers draw on.

    SINR = p · signal / (cross p + 1), with every signal above 0, and p in units of the limit.
    """

    signal: Real
    cross: Real
    shares: Real  # [budget, user]: the part of a user's power that each budget pays, as a BS does
    budget: Real

    def load(self, powers: Real) -> Real:
        """Return the share of each budget that is spent."""
        return self.shares @ powers / self.budget

    def at_limit(self, powers: Real) -> Real:
        """Scale the powers until the tightest budget is met. Scaling up raises every SINR."""
        return np.asarray(powers / self.load(powers).max())

    def sinr(self, powers: Real) -> Real:
        return powers * self.signal / (self.cross @ powers + 1)


def max_min(problem: Allocation) -> Real:
    """Return the powers that maximise the lowest SINR.

    It bisects on the common SINR γ, which the powers (I/γ − cross/signal)⁻¹(1/signal) give all
    users. Any powers at the limit bracket the optimum between their least and greatest SINR.
    """
    best = problem.at_limit(1 / problem.signal)
    sinr = problem.sinr(best)
    low, high, reached = sinr.min(), sinr.max(), sinr.min()
    for _ in range(_MAX_STEPS):
        if high <= low * (1 + 1e-9):
            break
        target = np.sqrt(low) * np.sqrt(high)
        # Relative to the best powers so far, as the powers themselves may span thirty decades.
        needed = target / (best * problem.signal)
        matrix = np.eye(len(best)) - needed[:, None] * problem.cross * best
        powers = best * np.linalg.solve(matrix, needed)
        if powers.min() > 0 and problem.load(powers).max() <= 1:
            low = target
        else:
            high = target
        if powers.min() > 0:
            powers = problem.at_limit(powers)
            sinr = problem.sinr(powers)
            low, high = max(low, sinr.min()), min(high, sinr.max())
            if sinr.min() > reached:
                best, reached = powers, sinr.min()
    return best


def equalised(sinr_of: Callable[[Real], Real], start: Real) -> Real:
    """Return the uplink powers, at most 1, that maximise the lowest of any SINRs `sinr_of(powers)`.

    It repeats p ← p · SINR^−0.8 and scales to the limit, until all SINRs are equal. Anderson's
    extrapolation from the last few steps halves their number. It never ends under `start`.
    """
    powers, best, reached = start, start, -np.inf
    steps: list[Real] = []
    errors: list[Real] = []
    for _ in range(_EQUALISING_STEPS):
        sinr = sinr_of(powers)
        if sinr.min() > reached:
            best, reached = powers, sinr.min()
        if sinr.min() <= 0 or sinr.max() <= sinr.min() * (1 + _EQUAL):
            break
        error = np.log(sinr) - np.log(sinr).mean()
        level = np.log(powers) - 0.8 * error
        steps = [*steps[-_REMEMBERED_STEPS:], level - level.max()]
        errors = [*errors[-_REMEMBERED_STEPS:], error]
        mix = np.linalg.lstsq(np.diff(errors, axis=0).T, error, rcond=1e-8)[0]
        level -= (mix @ np.diff(steps, axis=0)).clip(-1, 1)
        powers = np.exp(level - level.max())
    return best


def max_product(problem: Allocation) -> Real:
    """Return the powers that maximise the product of the SINRs.

    This is a primal-dual interior-point method on Σ log(cross p + 1) − Σ log p, which is convex in
    log p.
    """
    cross, powers = problem.cross, np.full(len(problem.signal), 0.5)
    powers /= max(problem.load(2 * powers).max(), 1)
    prices, barrier = np.ones(len(problem.budget)), 1.0

    def merit(powers: Real) -> float:
        slack = -np.log(problem.load(powers))
        if slack.min() <= 0:
            return np.inf
        return float(np.log((cross @ powers + 1) / powers).sum() - barrier * np.log(slack).sum())

    for _ in range(_MAX_STEPS):
        load = problem.load(powers)
        slack, share = -np.log(load), problem.shares * powers / (load * problem.budget)[:, None]
        harm = cross * powers / (cross @ powers + 1)[:, None]
        caused = harm.sum(axis=0)
        gap = prices @ slack / len(slack)
        residual = np.abs(caused - 1 + prices @ share).max()
        if gap < 1e-10 and residual < 1e-7:
            break
        barrier = max(0.1 * gap, min(0.01 * residual, gap), 1e-11)
        gradient = caused - 1 + barrier / slack @ share
        hessian = share.T * (prices / slack - prices) @ share
        hessian += np.diag(caused + prices @ share + 1e-12) - harm.T @ harm
        move = -np.linalg.solve(hessian, gradient)
        length, before = min(1.0, 3 / max(np.abs(move).max(), 1e-300)), merit(powers)
        allowed = before + 1e-13 * (abs(before) + len(powers))  # rounding
        while merit(powers * np.exp(length * move)) > allowed and length > 1e-12:
            length /= 2
        if length <= 1e-12:
            break
        growth = share @ move
        wanted = (barrier + prices * growth) / slack
        powers = powers * np.exp(length * move)
        prices = np.maximum(prices + length * (wanted - prices), 0.01 * prices)
    return problem.at_limit(powers)


def max_sum(problem: Allocation) -> Real:
    """Return powers at a local maximum of the sum SE.

    From full power it repeats p ← u/(crossᵀ(u/d) + price), where u = SINR/(1 + SINR) and d is the
    SINR's denominator.
    """
    shares, pays = problem.shares, problem.shares > 0
    best = powers = problem.at_limit(np.ones(len(problem.signal)))
    most, prices = -np.inf, np.zeros(len(shares))
    if pays.sum(axis=0).max() > 1:
        price_steps = _PRICE_STEPS  # budgets that overlap need several to agree on their prices
    elif pays.sum(axis=1).max() > 1:
        price_steps = 1
    else:
        price_steps = 0  # each user has a budget to itself, which only caps its power
    for _ in range(_SUM_STEPS):
        disturbance = problem.cross @ powers + 1
        sinr = powers * problem.signal / disturbance
        total = np.log1p(sinr).sum()
        if abs(total - most) <= 1e-7 * total:
            break
        if total > most:
            best, most = powers, total
        wanted = sinr / (1 + sinr)
        harm = (wanted / disturbance) @ problem.cross + 1e-100
        for _ in range(price_steps):
            # A Newton step on each price, for 1/load = 1, which is nearly linear in it.
            cost = harm + prices @ shares
            load = problem.load(wanted / cost)
            slope = problem.load(wanted / cost**2) + 1e-300
            prices = np.maximum(prices + load * (load - 1) / slope, 0)
        powers = wanted / (harm + prices @ shares)
        overload = np.maximum((problem.load(powers)[:, None] * pays).max(axis=0), 1)
        powers = problem.at_limit(powers / overload)
    return best


class PowerRule(NamedTuple):
    """A rule for the data powers, and the objective that it raises."""

    allocate: Callable[[Allocation], Real]
    objective: Callable[[Real], float]  # of the SINRs


POWER_RULES = {
    "max_min": PowerRule(max_min, np.min),
    "max_min_per_ap": PowerRule(max_min, np.min),  # on the shares that `per_ap` finds
    "max_product": PowerRule(max_product, lambda sinr: np.log(np.maximum(sinr, 1e-300)).sum()),
    "max_sum": PowerRule(max_sum, lambda sinr: np.log1p(sinr).sum()),
}
