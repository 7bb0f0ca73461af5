"""One BS's rates under zero forcing or MMSE, and their gradient, from its whitened estimates T.

With filters A, and Π the projection on what the receiver removes,

    SINR_k = |a_kᴴt_k|² / (ν‖a_k‖² + Σ_{j≠k} |a_kᴴt_j|²),   ν = (P/p + Σ_j Pβ_j − tr ΠTTᴴ)/(M − r).

docs/gradients.md has the derivation, in the same letters.
"""

import math

from pilotcore.arrays import Complex
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.covariance import received_covariance
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    energy,
    inner,
    inverse_factor,
    invert,
    multiply,
    multiply_adjoint,
    scale_columns,
    scale_rows,
    scaled,
    solve_definite,
    symmetrise,
    write_adjoint,
)
from pilotcore.kernels.compilation import kernel
from pilotcore.kernels.joint.goals import FAIR, MMSE, ZF, Goal, Memory

_RIDGE = 1e-12  # keeps zero forcing defined where own users' estimates become dependent


@kernel
def utility(sinr: float, objective: int) -> tuple[float, float]:
    """Return log(1 + SINR), or its logarithm for `fair`, and its derivative in log SINR."""
    rate = math.log1p(sinr)
    if objective == FAIR:
        return math.log(rate), sinr / (1 + sinr) / rate
    return rate, sinr / (1 + sinr)


@kernel
def whiten(station: int, goal: Goal, memory: Memory) -> bool:
    """Whiten a BS's estimates. Leave L⁻¹ in `square[0]`, and the rows t_jᴴ in `stacked[3]`."""
    pilots, rows, snr = memory.stacked[0], memory.stacked[3], goal.snr[station]
    inverse, received = memory.square[0], memory.square[1]
    received_covariance(received, pilots, snr, memory.stacked[2])
    if not inverse_factor(inverse, received, memory.spare):
        return False
    write_adjoint(received, inverse)
    multiply(rows, memory.stacked[2], received)
    return True


@kernel
def zero_force(filters: Complex, served: Complex, served_rows: Complex, memory: Memory) -> bool:
    """Write the zero-forcing filters for the served users' estimates O into `filters`.

    A = (O⁺)ᴴ. Leaves Π in `square[2]`, and J = (OᴴO)⁻¹ or (OOᴴ)⁻¹ for `pull_through_inverse`.
    """
    length, users = served.shape
    gram = simd.reshaped(memory.small, min(length, users), min(length, users))
    if length >= users:
        multiply(gram, served_rows, served)
    else:
        multiply(gram, served, served_rows)
    for step in range(len(gram)):
        gram[step, step] = gram[step, step].real * (1 + _RIDGE) + 1e-100
    if not invert(gram, memory.spare):
        return False
    if length >= users:
        multiply(filters, served, gram)
    else:
        multiply(filters, gram, served)
    multiply(memory.square[2], filters, served_rows)
    return True


@kernel
def pull_through_inverse(
    pull: Complex, filters: Complex, served: Complex, removed_slope: float, memory: Memory
) -> None:
    """Turn `pull`, the gradient in A, into the gradient in O, in place.

    `removed_slope` is the cost's slope in tr ΠTTᴴ, which depends on O too.
    """
    length, users = served.shape
    inverse = simd.reshaped(memory.small, min(length, users), min(length, users))
    first = simd.reshaped(memory.rows[4], length, users)
    second = simd.reshaped(memory.rows[5], length, users)
    if length >= users:  # (I − Π)(GJ + 2·slope·TTᴴA) − AGᴴA
        small = simd.reshaped(memory.small[1], users, users)
        multiply(first, pull, inverse)
        multiply(second, memory.square[1], filters)
        blend(first, 1.0, 2 * removed_slope, second)
        multiply(second, memory.square[2], first)
        multiply_adjoint(small, pull, filters)
        multiply(pull, filters, small)
        blend(pull, -1.0, 1.0, first)
        blend(pull, 1.0, -1.0, second)
    else:  # Y − 2 herm(YAᴴ)O, with Y = JG
        square, filter_rows = memory.square[3], memory.rows[3][:users]
        multiply(first, inverse, pull)
        multiply(square, first, filter_rows)
        symmetrise(square, 1.0)
        multiply(pull, square, served)
        blend(pull, -2.0, 1.0, first)


@kernel
def whitened_rate_cost(
    leakage: Complex, filters: Complex, noise: float, station: int, goal: Goal, memory: Memory
) -> tuple[float, float]:
    """Return the cost of one BS's users, and its slope in ν.

    `leakage[j, k]` comes in as t_jᴴa_k and leaves as the gradient in it. `factors[k]` becomes
    twice the slope in ‖a_k‖².
    """
    cost = noise_slope = 0.0
    for user in range(leakage.shape[1]):
        row = goal.edges[station] + user
        match = leakage[row, user]
        leakage[row, user] = 0
        size = disturbance = 0.0
        for symbol in range(len(filters)):
            size += energy(filters[symbol, user])
        for other in range(len(leakage)):
            disturbance += energy(leakage[other, user])
        disturbance += noise * size
        sinr = energy(match) / disturbance if disturbance > 0 else 0.0
        slope = own_slope = 0.0
        if sinr > 0:
            value, log_slope = utility(sinr, goal.objective)
            cost -= value
            slope, own_slope = log_slope / disturbance, -log_slope / energy(match)
        elif goal.objective == FAIR and goal.snr[station, row] > 0:
            return math.inf, 0.0
        for other in range(len(leakage)):
            leakage[other, user] = scaled(2 * slope, leakage[other, user])
        leakage[row, user] = scaled(2 * own_slope, match)
        memory.factors[user] = 2 * slope * noise
        noise_slope += slope * size
    return cost, noise_slope


@kernel
def add_whitened_station(station: int, goal: Goal, memory: Memory) -> tuple[float, float]:
    """Add one BS's part to the gradient in Z. Returns its cost, and its users' total NMSE."""
    if not whiten(station, goal, memory):
        return math.inf, math.inf
    term, rows, row_gradient = memory.stacked[2], memory.stacked[3], memory.stacked[4]
    scatter, projection, square = memory.square[1], memory.square[2], memory.square[3]
    cell = slice(goal.edges[station], goal.edges[station + 1])
    snr, length, users = goal.snr[station], len(scatter), cell.stop - cell.start
    served = simd.reshaped(memory.rows[0], length, users)
    filters = simd.reshaped(memory.rows[1], length, users)
    filter_rows, leakage = memory.rows[3][:users], simd.reshaped(memory.leakage, len(rows), users)
    error = float(users)
    for user in range(cell.start, cell.stop):
        if snr[user] > 0:
            error -= inner(rows[user : user + 1], rows[user : user + 1]) / snr[user]
    write_adjoint(served, rows[cell])
    multiply_adjoint(scatter, rows, rows)
    heard = 1 / goal.data_power
    for user in range(len(snr)):
        heard += snr[user]
    if goal.receiver == MMSE:
        spare_antennas = goal.antennas - length
        noise = max(heard - inner(rows, rows), 1 / goal.data_power) / spare_antennas
        assign(square, 1.0, scatter)
        add_to_diagonal(square, noise)
        assign(filters, 1.0, served)
        solved = solve_definite(square, filters, memory.spare)
    else:
        spare_antennas = goal.antennas - min(length, users)
        solved = zero_force(filters, served, rows[cell], memory)
        noise = max(heard - inner(projection, scatter), 1 / goal.data_power) / spare_antennas
    if not solved:
        return math.inf, error
    multiply(leakage, rows, filters)
    cost, noise_slope = whitened_rate_cost(leakage, filters, noise, station, goal, memory)
    removed_slope = -noise_slope / spare_antennas
    write_adjoint(filter_rows, filters)
    multiply(row_gradient, leakage, filter_rows)
    if goal.receiver == ZF:
        multiply(term, rows, projection)
        blend(row_gradient, 1.0, 2 * removed_slope, term)
        pull = simd.reshaped(memory.rows[2], length, users)
        scaled_filters = simd.reshaped(memory.rows[4], length, users)
        multiply_adjoint(pull, rows, leakage)
        scale_columns(scaled_filters, filters, memory.factors)
        blend(pull, 1.0, 1.0, scaled_filters)
        pull_through_inverse(pull, filters, served, removed_slope, memory)
        write_adjoint(filter_rows, pull)
        blend(row_gradient[cell], 1.0, 1.0, filter_rows)
    else:  # the MMSE filter maximises the SINR, so a change in it does not count
        blend(row_gradient, 1.0, 2 * removed_slope, rows)
    # Back through T = L⁻¹Zb.
    multiply_adjoint(square, rows, row_gradient)
    symmetrise(square, 1.0)
    multiply(term, rows, square)
    scale_rows(row_gradient, snr, row_gradient)
    blend(row_gradient, 1.0, -1.0, term)
    multiply(term, row_gradient, memory.square[0])
    blend(memory.stacked[1], 1.0, 1.0, term)
    return cost, error
