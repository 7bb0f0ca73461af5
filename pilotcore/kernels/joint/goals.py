"""What the joint descent minimises, and the memory that it works in."""

from typing import NamedTuple

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.kernels.compilation import workspace

NMSE, SE, FAIR = range(3)
DESPREAD, MR, ZF, MMSE = range(4)


class Goal(NamedTuple):
    """The network and the objective, as arrays that a kernel can read.

    A station is a BS that serves someone, or one of its sectors. If the objective is a rate, a
    station serves the users of its own cell, so stations and cells then have the same numbers.
    """

    snr: Real  # Pβ: [station, real user]
    served: Indices  # the users of one station after the other
    weights: Real  # each of those links' share in its user's NMSE
    served_edges: Indices  # where each station starts in `served` and `weights`
    edges: Indices  # the row at which each cell starts
    noise: Real  # for a rate, Pν: [station]
    data_power: float  # p/P
    antennas: int
    objective: int  # NMSE, SE or FAIR
    receiver: int  # DESPREAD, MR, ZF or MMSE
    spectral: bool  # or else the per-user limit


class Memory(NamedTuple):
    """The cost's scratch space. `n` is the most users of any cell or station.

    A matrix for fewer users is a view of the start of its array.
    """

    stacked: Complex  # [5, real user, τ]: the pilots, the gradient in them, and scratch
    shrink: Complex  # [real user, n]: each cell's (I + VᴴV)⁻¹, in its users' rows
    square: Complex  # [4, τ, τ]
    rows: Complex  # [6, n, τ], or their adjoints
    small: Complex  # [2, n, n]
    leakage: Complex  # [real user, n]
    factors: Real  # [n]
    spare: Complex


def make_memory(goal: Goal, length: int) -> Memory:
    """Allocate the memory in which the cost is found, for pilots of `length` symbols."""
    rows, loads = goal.snr.shape[1], goal.edges[1:] - goal.edges[:-1]
    most = max(loads.max(), (goal.served_edges[1:] - goal.served_edges[:-1]).max())
    return Memory(
        workspace(5, rows, length),
        workspace(rows, loads.max()),
        workspace(4, length, length),
        workspace(6, most, length),
        workspace(2, loads.max(), loads.max()),
        workspace(rows, loads.max()),
        workspace(most).real.copy(),
        workspace(2, max(most, length)),
    )
