"""The cost of all cells' pilots together, and its gradient.

Pilots are held as `stacked` = [Z_1 … Z_C]ᴴ, one row for each user. A gradient G has the shape of
its variable, with d(cost) = Re tr(Gᴴ d(variable)). docs/gradients.md has the derivation.
"""

import math

from pilotcore.arrays import Complex
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.covariance import inverse_covariance
from pilotcore.kernels.algebra.matrices import (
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
from pilotcore.kernels.compilation import kernel
from pilotcore.kernels.joint.goals import DESPREAD, FAIR, MR, NMSE, Goal, Memory
from pilotcore.kernels.joint.whitened import add_whitened_station, utility


@kernel
def cross_products(out: Complex, left: Complex, right: Complex, goal: Goal, memory: Memory) -> None:
    """out = left · rightᴴ. Under the per-user limit, which couples no users, only its diagonal."""
    columns = simd.reshaped(memory.rows[4], right.shape[1], len(right))
    write_adjoint(columns, right)
    multiply(out, left, columns)
    if not goal.spectral:
        for row in range(len(out)):
            for column in range(row):
                out[row, column] = out[column, row] = 0


@kernel
def constrain(free: Complex, goal: Goal, memory: Memory) -> None:
    """Map any V onto pilots within the power limit: Z = 2V(I + VᴴV)⁻¹ in every cell.

    V is `free`, and Z is left in `memory.stacked[0]`.
    """
    for cell in range(len(goal.edges) - 1):
        cell_rows = slice(goal.edges[cell], goal.edges[cell + 1])
        users = cell_rows.stop - cell_rows.start
        shrink = simd.reshaped(memory.shrink[cell_rows], users, users)
        cross_products(shrink, free[cell_rows], free[cell_rows], goal, memory)
        add_to_diagonal(shrink, 1.0)
        invert(shrink, memory.spare)
        assign(shrink, 2.0, shrink)
        multiply(memory.stacked[0][cell_rows], shrink, free[cell_rows])


@kernel
def pull_back(gradient: Complex, free: Complex, goal: Goal, memory: Memory) -> None:
    """Turn the gradient in Z into that in V, by the chain rule through `constrain`."""
    for cell in range(len(goal.edges) - 1):
        cell_rows = slice(goal.edges[cell], goal.edges[cell + 1])
        users = cell_rows.stop - cell_rows.start
        shrink = simd.reshaped(memory.shrink[cell_rows], users, users)
        coupling, term = simd.reshaped(memory.small, users, users), memory.rows[2][:users]
        multiply(gradient[cell_rows], shrink, memory.stacked[1][cell_rows])
        cross_products(coupling, gradient[cell_rows], memory.stacked[0][cell_rows], goal, memory)
        symmetrise(coupling, 1.0)
        multiply(term, coupling, free[cell_rows])
        blend(gradient[cell_rows], 1.0, -1.0, term)


@kernel
def rate_cost(leakage: Complex, station: int, goal: Goal) -> float:
    """Return minus the utility of one BS's users, under maximum ratio.

    `leakage[j, k]` comes in as z_jᴴ a_k, and leaves as the cost's gradient in it.
    """
    snr, noise = goal.snr[station], goal.noise[station]
    # aᴴΩa is aᴴz for the MMSE filter. For a = z it is that plus Σ β_j |z_jᴴa|².
    spread = noise if goal.receiver == DESPREAD else 0.0
    cost = 0.0
    for user in range(leakage.shape[1]):
        row = goal.edges[station] + user
        match = leakage[row, user].real
        leakage[row, user] = 0
        disturbance = (noise + spread * snr[row] * match) * match
        for other in range(len(snr)):
            disturbance += (snr[other] + spread) * snr[other] * energy(leakage[other, user])
        sinr = (snr[row] * match) ** 2 / disturbance if disturbance > 0 else 0.0
        slope = own_slope = 0.0
        if sinr > 0:
            value, log_slope = utility(sinr, goal.objective)
            cost -= value
            slope = log_slope / disturbance
            own_slope = slope * (noise + 2 * spread * snr[row] * match) - 2 * log_slope / match
        elif goal.objective == FAIR and snr[row] > 0:
            return math.inf
        for other in range(len(snr)):
            weight = 2 * slope * (snr[other] + spread) * snr[other]
            leakage[other, user] = scaled(weight, leakage[other, user])
        leakage[row, user] = own_slope
    return cost


@kernel
def add_station(station: int, goal: Goal, memory: Memory) -> tuple[float, float]:
    """Add one station's part to the gradient in Z. Returns its cost, and its part of the NMSE."""
    pilots, gradient, term = memory.stacked[0], memory.stacked[1], memory.stacked[2]
    inverse, coupling, snr = memory.square[0], memory.square[1], goal.snr[station]
    links = slice(goal.served_edges[station], goal.served_edges[station + 1])
    served, weights = goal.served[links], goal.weights[links]
    users, length = len(served), len(inverse)
    filters, pull = memory.rows[0][:users], memory.rows[1][:users]
    unfiltered, served_pilots = memory.rows[2][:users], memory.rows[3][:users]
    if not inverse_covariance(inverse, pilots, snr, term, memory.spare):
        return math.inf, math.inf
    error = 0.0
    for user in range(users):
        error += weights[user]
        memory.factors[user] = weights[user] * snr[served[user]]
        for symbol in range(length):
            served_pilots[user, symbol] = pilots[served[user], symbol]
    multiply(filters, served_pilots, inverse)
    scale_rows(pull, memory.factors, filters)
    error -= inner(pull, served_pilots)
    if goal.objective == NMSE:
        cost = error
        assign(pull, -1.0, pull)
        for user in range(users):
            for symbol in range(length):
                gradient[served[user], symbol] += scaled(2.0, pull[user, symbol])
    else:
        if goal.receiver == DESPREAD:
            assign(filters, 1.0, served_pilots)
            clear(inverse)
            add_to_diagonal(inverse, 1.0)
        columns = simd.reshaped(memory.rows[4], length, users)
        leakage = simd.reshaped(memory.leakage, len(pilots), users)
        write_adjoint(columns, filters)
        multiply(leakage, pilots, columns)
        cost = rate_cost(leakage, station, goal)
        multiply_adjoint(unfiltered, leakage, pilots)
        multiply(pull, unfiltered, inverse)
        blend(gradient[served[0] : served[0] + users], 1.0, 1.0, pull)
        multiply(term, leakage, filters)
        blend(gradient, 1.0, 1.0, term)
    if goal.objective == NMSE or goal.receiver == MR:  # every pilot also acts through Ω⁻¹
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
    """Return the cost and the mean NMSE at `free` = [V_1 … V_C]ᴴ, and write the `gradient`.

    The pilots are left in `memory.stacked[0]`.
    """
    constrain(free, goal, memory)
    clear(memory.stacked[1])
    cost = error = 0.0
    for station in range(len(goal.snr)):
        if goal.objective == NMSE or goal.receiver <= MR:
            station_cost, station_error = add_station(station, goal, memory)
        else:
            station_cost, station_error = add_whitened_station(station, goal, memory)
        cost += station_cost
        error += station_error
    pull_back(gradient, free, goal, memory)
    return cost, error / len(free)
