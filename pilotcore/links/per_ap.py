"""Max-min power control over every AP's power for every user, in the distributed downlink.

BS b sends user k's precoder with the amplitude u_kb ≥ 0, and Σ_k u_kb² is at most its budget. Give
each BS a price λ_b. The downlink under the one priced budget Σ_b λ_b Σ_k u_kb² ≤ Σ_b λ_b has the
optimum of a virtual uplink, whose BS b has the noise λ_b. So any prices bound the optimum from
above, and any amplitudes within the budgets bound it from below. The prices follow the loads
until the bounds meet.

Arrays are [user k, its BS, user j], as the moments are. Powers are in units of each BS's budget.
"""

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real, ratio, squared_magnitude
from pilotcore.links.coupling import Coupling
from pilotcore.links.power_control import Allocation, max_min

GAP = 1e-3  # between the bounds on the SINR, at which it stops
_MAX_ROUNDS = 400
_PACE, _MOST_LOAD = 1.0, 4.0  # a round multiplies a price by load^pace, for loads up to this
_PERRON_STEPS, _ACTIVE_SET_STEPS = 30, 6
_LEAST_PRICE = 1e-30  # of the highest, so that a BS with power to spare can come back
_ROUNDING = 1e-20  # a coherent term that is this share of the variance is that of another pilot


def best_shares(
    mean: Complex, variance: Real, stations: Indices, budgets: Real, start: Real
) -> tuple[Real, float]:
    """Return the shares with which `max_min` reaches the optimum, and never less than with `start`.

    Shares are [user, its BS]. Also return a gap: the optimum is at most 1 + gap times their SINR.
    `stations` [user, its BS] names each user's BSs, and `budgets` [bs] is in mW. The places that
    pad a user's list have no moments. Every user has a signal with the shares `start`.
    """
    downlink = _Downlink(mean, variance, stations, budgets)
    best = weights = np.sqrt(start / budgets[stations])
    lower, upper = downlink.equalised(best), np.inf
    prices = np.ones(len(budgets)) * (downlink.loads(downlink.gain) > 0)
    paces, last_excess = np.full(len(budgets), _PACE), np.zeros(len(budgets))
    uplink_powers = powers = np.ones(len(start))
    for _ in range(_MAX_ROUNDS):
        weights, most = downlink.virtual_weights(weights, uplink_powers, prices)
        upper, binds = min(upper, most.max()), most <= (1 + GAP) * lower
        if binds.any() and not binds.all():
            # Users whose BSs have power to spare settle slowly, and a bound without them holds too.
            _, most = downlink.virtual_weights(weights, uplink_powers * binds, prices)
            upper = min(upper, most.max())
        if upper <= (1 + GAP) * lower:
            break
        signal, cross = downlink.coupling(weights)
        costs = (prices[stations] * weights**2).sum(axis=1) / prices.sum()
        uplink_powers = _perron_vector((cross + costs[:, None]) / signal[:, None], uplink_powers)
        powers = _perron_vector((cross.T + costs) / signal[:, None], powers)
        amplitudes = weights * np.sqrt(powers / (costs @ powers))[:, None]
        loads = downlink.loads(amplitudes)
        amplitudes /= np.sqrt(np.maximum(loads, 1))[stations]
        if (reached := downlink.lowest_sinr(amplitudes)) > lower:
            best, lower = amplitudes, reached
        # A price that overshoots would swing for ever, so it slows down.
        excess = np.log(loads.clip(1 / _MOST_LOAD, _MOST_LOAD))
        paces = np.where(excess * last_excess < 0, paces / 2, np.minimum(1.2 * paces, _PACE))
        prices, last_excess = prices * np.exp(paces * excess), excess
        prices = np.maximum(prices / prices.max(), _LEAST_PRICE * (prices > 0))
    spent = best**2 * budgets[stations]
    return spent / spent.sum(axis=1, keepdims=True), max(upper / lower - 1, 0)


def _perron_vector(matrix: Real, guess: Real) -> Real:
    """Return the positive eigenvector of a positive matrix, by Noda's inverse iteration.

    Each step works relative to the last vector, whose entries may span thirty decades.
    """
    for _ in range(_PERRON_STEPS):
        relative = matrix * guess / guess[:, None]
        growth = relative.sum(axis=1)  # these bracket the eigenvalue
        if growth.max() <= growth.min() * (1 + GAP / 100):
            break
        shifted = (1 + 1e-9) * np.eye(len(guess)) - relative / growth.max()
        guess = guess * np.linalg.solve(shifted, np.ones(len(guess)))
        guess /= guess.max()
    return guess


class _Downlink:
    """One drop's moments, as real arrays that keep only the terms that matter."""

    def __init__(self, mean: Complex, variance: Real, stations: Indices, budgets: Real) -> None:
        self._stations, self._cells = stations, len(budgets)
        scale = budgets[stations][..., None]
        self._variance = variance * scale
        # The signal is real for every receiver.
        self.gain = np.maximum(np.einsum("kbk->kb", mean).real, 0) * np.sqrt(scale[..., 0])
        matters = squared_magnitude(mean).sum(axis=1) > _ROUNDING * variance.sum(axis=1)
        np.fill_diagonal(matters, False)
        kept = (~matters).argsort(axis=1, kind="stable")[:, : matters.sum(axis=1).max()]
        others = np.take_along_axis(mean, kept[:, None], axis=2) * np.sqrt(scale)
        others *= np.take_along_axis(matters, kept, axis=1)[:, None]
        # With real amplitudes, a complex interferer is two real ones: [user, its BS, term].
        self._coherent = np.concatenate([others.real, others.imag], axis=2)
        self._interferer = np.tile(kept, 2)

    def loads(self, amplitudes: Real) -> Real:
        """Return the share of each BS's budget that these amplitudes spend."""
        spent = amplitudes.ravel() ** 2
        return np.asarray(np.bincount(self._stations.ravel(), spent, self._cells), float)

    def coupling(self, weights: Real) -> Coupling:
        """Return the virtual uplink's coupling for these weights, without its noise."""
        cross = (weights[:, None] ** 2 @ self._variance)[:, 0]
        coherent = (weights[:, None] @ self._coherent)[:, 0] ** 2
        np.add.at(cross, (np.arange(len(cross))[:, None], self._interferer), coherent)
        return Coupling((weights * self.gain).sum(axis=1) ** 2, cross)

    def lowest_sinr(self, amplitudes: Real) -> float:
        return float(self.coupling(amplitudes).transposed().sinr(np.ones(len(amplitudes))).min())

    def equalised(self, amplitudes: Real) -> float:
        """Return the SINR that all users get, if each one's amplitudes may only be scaled."""
        payers = np.zeros((self._cells, len(amplitudes)))
        np.add.at(payers, (self._stations, np.arange(len(amplitudes))[:, None]), amplitudes**2)
        problem = Allocation(*self.coupling(amplitudes).transposed(), payers, np.ones(self._cells))
        return float(problem.sinr(max_min(problem)).min())

    def virtual_weights(self, previous: Real, powers: Real, prices: Real) -> tuple[Real, Real]:
        """Return each user's weights w ≥ 0 in the virtual uplink, and a bound on its best SINR.

        The `powers` q are scaled to the priced budget. Let wᵀ(D + AAᵀ)w be the disturbance. For any
        y, no weights give more than the SINR q (‖y‖² + Σ_b max(g − Ay, 0)² / D), so the bound holds
        however accurate the weights are.
        """
        powers = powers * (prices.sum() / powers.sum())
        diffuse = self._variance @ powers + prices[self._stations]
        scale = ratio(np.ones(1), np.sqrt(diffuse))
        coherent = self._coherent * np.sqrt(powers)[self._interferer][:, None] * scale[..., None]
        whitened, heard = _non_negative_lsfd(self.gain * scale, coherent, previous > 0)
        most = powers * ((heard**2).sum(axis=1) + (whitened**2).sum(axis=1))
        weights = whitened * scale
        return ratio(weights, weights.max(axis=1, keepdims=True)), most


def _non_negative_lsfd(gain: Real, coherent: Real, active: Mask) -> tuple[Real, Real]:
    """Minimise ‖w − g‖² + ‖Aᵀw‖² over w ≥ 0 for each user. Return max(g − Ay, 0) and y = Aᵀw.

    A step solves for the BSs that are `active`, and then takes those with a positive weight. That
    settles at once from a good guess, but can cycle, so SciPy solves for the users that are left.
    """
    users, places, terms = coherent.shape
    heard, waiting = np.zeros((users, terms, 1)), np.arange(users)
    for _ in range(_ACTIVE_SET_STEPS):
        used, wanted = coherent[waiting] * active[waiting, :, None], gain[waiting, :, None]
        turned = used.swapaxes(1, 2)
        if terms < places:
            heard[waiting] = np.linalg.solve(turned @ used + np.eye(terms), turned @ wanted)
        else:
            heard[waiting] = turned @ np.linalg.solve(used @ turned + np.eye(places), wanted)
        active, before = gain > (coherent @ heard)[..., 0], active
        waiting = np.flatnonzero((active != before).any(axis=1))
        if not len(waiting):
            break
    for user in waiting:
        from scipy.optimize import nnls  # slow to import

        stacked = np.vstack([np.eye(places), coherent[user].T])
        heard[user, :, 0] = nnls(stacked, np.r_[gain[user], np.zeros(terms)])[0] @ coherent[user]
    return np.maximum(gain - (coherent @ heard)[..., 0], 0), heard[..., 0]
