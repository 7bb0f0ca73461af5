"""One iteration of fractional programming. Every vector is held as its adjoint, a 1 × τ row."""

import math
from typing import NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.kernels.algebra import simd
from pilotcore.kernels.algebra.covariance import inverse_covariance, total_step
from pilotcore.kernels.algebra.matrices import (
    add_to_diagonal,
    assign,
    blend,
    clear,
    distance,
    inner,
    invert,
    multiply,
    multiply_adjoint,
    scale_rows,
    trace,
)
from pilotcore.kernels.compilation import Entry, kernel, workspace

# η never falls under this share of tr A, so that A + ηI can be inverted at any rank.
_LEAST_PENALTY = 1e-13
_MAX_PASSES = 60


class Memory(NamedTuple):
    """What an iteration works in, and hands on to the next one."""

    stacked: Complex  # [2, real user, τ]: each user's √β μᴴ, and scratch
    filter_sums: Complex  # [C, τ, τ]: each BS's Σ μμᴴ
    square: Complex  # [2, τ, τ]
    user_snr: Complex  # [1, C]: one user's gains to all BSs
    rows: Complex  # [3, 1, τ]
    spare: Complex
    penalties: Real  # each user's last η, which is where the next search starts


def make_memory(cells: int, length: int, rows: int) -> Memory:
    """Allocate the memory of an iteration, for pilots of `length` symbols and `rows` users."""
    return Memory(
        workspace(2, rows, length),
        workspace(cells, length, length),
        workspace(2, length, length),
        workspace(1, cells),
        workspace(3, 1, length),
        workspace(2, length),
        np.zeros(rows),
    )


@kernel
def update_filters(pilots: Complex, snr: Real, edges: Indices, memory: Memory) -> float:
    """Set each user's filter μ_k = √β_k Ω⁻¹ z_k, and return the mean NMSE of `pilots`."""
    inverse = memory.square[0]
    wanted, scratch = memory.stacked[0], memory.stacked[1]
    for bs in range(len(snr)):
        cell_rows = slice(edges[bs], edges[bs + 1])
        if not inverse_covariance(inverse, pilots, snr[bs], scratch, memory.spare):
            return math.inf
        multiply(scratch[cell_rows], pilots[cell_rows], inverse)
        scale_rows(wanted[cell_rows], snr[bs][cell_rows], scratch[cell_rows])
        multiply_adjoint(memory.filter_sums[bs], scratch[cell_rows], wanted[cell_rows])
    return 1 - inner(wanted, pilots) / len(pilots)


@kernel
def refine(pilot: Complex, inverse: Complex, least: float, rows: Complex) -> float:
    """Correct a pilot to norm 1 in place, without inverting a matrix again.

    The pilot comes in as z = H·w, where H = (A + ηI)⁻¹ is `inverse`. It leaves as the z of norm 1
    for a nearby η + h, with h ≥ `least`. That z is the fixed point of z = H·w − h·H·z. Return h.
    """
    first, slope, before = rows[0], rows[1], rows[2]
    assign(first, 1.0, pilot)
    change = 0.0
    for _ in range(_MAX_PASSES):
        assign(before, 1.0, pilot)
        multiply(slope, before, inverse)
        assign(pilot, 1.0, first)
        blend(pilot, 1.0, -change, slope)
        correction = max(0.5 * (inner(pilot, pilot) - 1) / inner(pilot, slope), least - change)
        blend(pilot, 1.0, -correction, slope)
        change += correction
        if distance(pilot, before) < 1e-7:  # which leaves the objective right to about 1e-14
            break
    return change


@kernel
def best_pilot(
    pilot: Complex, harm: Complex, wanted: Complex, penalty: float, memory: Memory
) -> float:
    """Write the best pilot for one user, given all filters, into `pilot`.

    It is z = (A + ηI)⁻¹w, where A is `harm` and w is `wanted`, with the least η ≥ 0 for which
    ‖z‖ ≤ 1. The search for η starts at `penalty`. Return η.
    """
    inverse, slope = memory.square[1], memory.rows[1]
    if not inner(wanted, wanted) > 1e-200:
        clear(pilot)
        return 0.0
    least = _LEAST_PENALTY * trace(harm)
    for _ in range(_MAX_PASSES):
        penalty = max(penalty, least)
        assign(inverse, 1.0, harm)
        add_to_diagonal(inverse, penalty)
        invert(inverse, memory.spare)
        multiply(pilot, wanted, inverse)
        multiply(slope, pilot, inverse)
        size = inner(pilot, pilot)
        # Newton's step on 1/‖z‖ = 1, which is nearly linear in η (Moré and Sorensen).
        change = max((math.sqrt(size) - 1) * size / inner(pilot, slope), least - penalty)
        if abs(change) * trace(inverse) < 0.5:
            penalty += refine(pilot, inverse, least - penalty, memory.rows)
            break
        penalty += change
    assign(pilot, min(1.0, 1 / math.sqrt(inner(pilot, pilot))), pilot)
    return penalty


@kernel
def fp_iteration(
    updated: Complex, pilots: Complex, snr: Real, edges: Indices, memory: Memory
) -> tuple[float, float]:
    """Write the next pilots into `updated`. Return the mean NMSE of `pilots`, and the step."""
    error = update_filters(pilots, snr, edges, memory)
    cells, harm = len(snr), memory.square[0]
    filter_sums = simd.reshaped(memory.filter_sums, cells, harm.size)
    for user in range(len(pilots)):
        for bs in range(cells):
            memory.user_snr[0, bs] = snr[bs, user]
        multiply(simd.reshaped(harm, 1, harm.size), memory.user_snr, filter_sums)
        row = slice(user, user + 1)
        memory.penalties[user] = best_pilot(
            updated[row], harm, memory.stacked[0][row], memory.penalties[user], memory
        )
    return error, total_step(updated, pilots, edges)


iterate = Entry(fp_iteration)
