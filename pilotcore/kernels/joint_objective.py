"""The cost of all cells' pilots together, and its gradient.

Pilots are held as `stacked` = [Z_1 … Z_C]ᴴ, one row for each user. A gradient G has the shape of
its variable, with d(cost) = Re tr(Gᴴ d(variable)). docs/designs.md has the derivation.
"""

import math
from typing import NamedTuple

from pilotcore.arrays import Complex, Real
from pilotcore.kernels.compilation import kernel, workspace
from pilotcore.kernels.covariance import inverse_covariance
from pilotcore.kernels.matrices import (
    add_to_diagonal,
    assign,
    blend,
    clear,
    energy,
    inner,
    invert,
    multiply,
    multiply_adjoint,
    scale_rows,
    scaled,
    symmetrise,
    write_adjoint,
)

NMSE, SE, FAIR = range(3)


class Goal(NamedTuple):
    snr: Real  # Pβ: [bs, cell·user]
    noise: Real  # Pν: [bs]
    objective: int
    spectral: bool  # or else the per-user limit
    mmse: bool  # or else the despreading estimator


class Memory(NamedTuple):
    stacked: Complex  # [3, C·N, τ]: the pilots, the gradient in them, and scratch
    shrink: Complex  # [C + 1, N, N]: each cell's (I + VᴴV)⁻¹, and scratch
    square: Complex  # [2, τ, τ]: Ω⁻¹, and scratch
    rows: Complex  # [3, N, τ]: Aᴴ, Qᴴ, and scratch
    columns: Complex  # [τ, N]
    leakage: Complex  # [C·N, N]
    spare: Complex


def make_memory(cells: int, length: int, users: int) -> Memory:
    return Memory(
        workspace(3, cells * users, length),
        workspace(cells + 1, users, users),
        workspace(2, length, length),
        workspace(3, users, length),
        workspace(length, users),
        workspace(cells * users, users),
        workspace(2, max(users, length)),
    )


@kernel
def cross_products(out: Complex, left: Complex, right: Complex, goal: Goal, memory: Memory) -> None:
    """out = left · rightᴴ. The per-user limit couples no two users, so it keeps the diagonal."""
    write_adjoint(memory.columns, right)
    multiply(out, left, memory.columns)
    if not goal.spectral:
        for row in range(len(out)):
            for column in range(row):
                out[row, column] = out[column, row] = 0


@kernel
def constrain(free: Complex, goal: Goal, memory: Memory) -> None:
    """Z = 2V(I + VᴴV)⁻¹ in every cell, which maps any V onto the power limit's set."""
    users = memory.shrink.shape[1]
    for cell in range(len(goal.snr)):
        own, shrink = slice(cell * users, (cell + 1) * users), memory.shrink[cell]
        cross_products(shrink, free[own], free[own], goal, memory)
        add_to_diagonal(shrink, 1.0)
        invert(shrink, memory.spare)
        assign(shrink, 2.0, shrink)
        multiply(memory.stacked[0][own], shrink, free[own])


@kernel
def pull_back(gradient: Complex, free: Complex, goal: Goal, memory: Memory) -> None:
    """The chain rule through `constrain`: from the gradient in Z to that in V."""
    users, coupling, term = memory.shrink.shape[1], memory.shrink[-1], memory.rows[2]
    for cell in range(len(goal.snr)):
        own = slice(cell * users, (cell + 1) * users)
        multiply(gradient[own], memory.shrink[cell], memory.stacked[1][own])
        cross_products(coupling, gradient[own], memory.stacked[0][own], goal, memory)
        symmetrise(coupling, 1.0)
        multiply(term, coupling, free[own])
        blend(gradient[own], 1.0, -1.0, term)


@kernel
def rate_cost(leakage: Complex, bs: int, goal: Goal) -> float:
    """−Σ log(1 + SINR), or −Σ log log(1 + SINR) for `fair`, over the users of one BS.

    `leakage[j, k]` comes in as z_jᴴ a_k, and leaves as the cost's gradient in it.
    """
    snr, noise, users = goal.snr[bs], goal.noise[bs], leakage.shape[1]
    # aᴴΩa is aᴴz for the MMSE filter. For a = z it is that plus Σ β_j |z_jᴴa|².
    spread = 0.0 if goal.mmse else noise
    cost = 0.0
    for user in range(users):
        own = bs * users + user
        match = leakage[own, user].real
        leakage[own, user] = 0
        disturbance = (noise + spread * snr[own] * match) * match
        for other in range(len(snr)):
            disturbance += (snr[other] + spread) * snr[other] * energy(leakage[other, user])
        sinr = (snr[own] * match) ** 2 / disturbance if disturbance > 0 else 0.0
        slope = own_slope = 0.0
        if sinr > 0:
            rate = math.log1p(sinr)
            cost -= math.log(rate) if goal.objective == FAIR else rate
            pull = sinr / (1 + sinr) / (rate if goal.objective == FAIR else 1.0)
            slope = pull / disturbance
            own_slope = slope * (noise + 2 * spread * snr[own] * match) - 2 * pull / match
        elif goal.objective == FAIR and snr[own] > 0:
            return math.inf
        for other in range(len(snr)):
            weight = 2 * slope * (snr[other] + spread) * snr[other]
            leakage[other, user] = scaled(weight, leakage[other, user])
        leakage[own, user] = own_slope
    return cost


@kernel
def add_base_station(bs: int, goal: Goal, memory: Memory) -> tuple[float, float]:
    """Add one BS's part to the gradient in Z. Returns its cost, and its users' total NMSE."""
    pilots, gradient, term = memory.stacked[0], memory.stacked[1], memory.stacked[2]
    inverse, coupling = memory.square[0], memory.square[1]
    filters, pull, unfiltered = memory.rows[0], memory.rows[1], memory.rows[2]
    users, snr = len(filters), goal.snr[bs]
    own = slice(bs * users, (bs + 1) * users)
    if not inverse_covariance(inverse, pilots, snr, term, memory.spare):
        return math.inf, math.inf
    multiply(filters, pilots[own], inverse)
    scale_rows(pull, snr[own], filters)
    error = users - inner(pull, pilots[own])
    if goal.objective == NMSE:
        cost = error
        assign(pull, -1.0, pull)
        blend(gradient[own], 1.0, 2.0, pull)
    else:
        if not goal.mmse:
            assign(filters, 1.0, pilots[own])
            clear(inverse)
            add_to_diagonal(inverse, 1.0)
        write_adjoint(memory.columns, filters)
        multiply(memory.leakage, pilots, memory.columns)
        cost = rate_cost(memory.leakage, bs, goal)
        multiply_adjoint(unfiltered, memory.leakage, pilots)
        multiply(pull, unfiltered, inverse)
        blend(gradient[own], 1.0, 1.0, pull)
        multiply(term, memory.leakage, filters)
        blend(gradient, 1.0, 1.0, term)
    if goal.objective == NMSE or goal.mmse:  # every pilot also acts through Ω⁻¹
        multiply_adjoint(coupling, filters, pull)
        symmetrise(coupling, 1.0)
        multiply(term, pilots, coupling)
        scale_rows(term, snr, term)
        blend(gradient, 1.0, -2.0, term)
    return cost, error


@kernel
def cost_and_gradient(
    gradient: Complex, free: Complex, goal: Goal, memory: Memory
) -> tuple[float, float]:
    """The cost and the mean NMSE at `free` = [V_1 … V_C]ᴴ. Leaves the pilots in `stacked[0]`."""
    constrain(free, goal, memory)
    clear(memory.stacked[1])
    cost = error = 0.0
    for bs in range(len(goal.snr)):
        own_cost, own_error = add_base_station(bs, goal, memory)
        cost += own_cost
        error += own_error
    pull_back(gradient, free, goal, memory)
    return cost, error / len(free)
