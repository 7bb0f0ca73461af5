"""The Newton kernel along whole runs: its flop rate, and its growth with N and C."""

import math
import time
import timeit
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.peers import LENGTHS
from benchmarks.reporting import Target, show
from pilotcore import draw_network, interior_point_cost
from pilotcore.arrays import complex_normal
from pilotcore.designs.starts import semi_unitary
from pilotcore.kernels.successive import hessian, newton
from pilotcore.solvers.newton import NewtonSolver

_ITERATIONS = 50
_TURNS = 5


@dataclass(frozen=True)
class Cost:
    """The mean cost of one subproblem: its time, Newton steps and Hessian products."""

    seconds: float
    steps: float
    products: float


def _mean_cost(cells: int, users: int, length: int, seeds: range) -> Cost:
    """Run Algorithm 1 on one drop for each seed, and return a subproblem's mean cost."""
    seconds, counts = 0.0, np.zeros(2)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        solver = NewtonSolver(draw_network(cells, users, rng=rng), length, 200.0 * length)
        pilots = semi_unitary((cells, length, users), rng, real=False)
        solver.update(pilots)  # the first call of a process loads the kernel
        ((_, work),) = solver.groups
        work.counts[:] = 0
        started = time.perf_counter()
        for _ in range(_ITERATIONS):
            pilots = solver.update(pilots).unit_pilots
        seconds += time.perf_counter() - started
        counts += work.counts
    solved = len(seeds) * _ITERATIONS * cells
    return Cost(seconds / solved, *counts[[newton.STEPS, newton.HESSIAN_PRODUCTS]] / solved)


def _seconds_in_turns(cases: dict[int, tuple[int, int, int, int]]) -> dict[int, float]:
    """Return a subproblem's mean seconds in each case, which is (C, N, τ, drops a turn).

    The cases take turns, so that a busy spell of the machine hits all alike.
    """
    seconds = dict.fromkeys(cases, 0.0)
    for turn in range(_TURNS):
        for key, (cells, users, length, drops) in cases.items():
            seeds = range(turn * drops, (turn + 1) * drops)
            seconds[key] += _mean_cost(cells, users, length, seeds).seconds / _TURNS
    return seconds


def flop_rate() -> list[Target]:
    """Show the kernel's flop rate beside that of BLAS. There is no target."""
    rows = []
    for length in LENGTHS:
        cost = _mean_cost(4, 10, length, range(40))
        flops = _flops(4, 10, length, cost)
        numbers = (
            1e6 * cost.seconds,
            cost.steps,
            cost.products,
            flops / 1e6,
            flops / cost.seconds / 1e9,
        )
        rows.append((f"Newton, τ={length}", *(f"{number:.3g}" for number in numbers)))
    for size, count in ((10, 2000), (1000, 1)):
        left, right = complex_normal(np.random.default_rng(0), 2, count, size, size)
        out = np.empty_like(left)
        seconds = min(timeit.repeat(partial(np.matmul, left, right, out=out), number=1, repeat=7))
        rate = 8 * size**3 * count / seconds / 1e9
        rows.append((f"BLAS, {size}×{size} complex", "", "", "", "", f"{rate:.3g}"))
    header = ("", "µs", "steps", "Hessian products", "Mflop", "Gflop/s")
    show("A subproblem along whole runs, beside BLAS on the same core", header, rows)
    return []


def _flops(cells: int, users: int, length: int, cost: Cost) -> float:
    """Return the flops of one subproblem.

    This undercounts: it has the products and eliminations, but no polar passes or line-search
    retries.
    """
    rank = min(length, users)
    square, thin = users**3, rank * users**2
    forming = length**2 * (cells * users + length + users) + length * users**2 + square
    reflecting = 6 * users**2 * (length - users / 2) if length > users else 0
    at_each_point = thin + 5 * square + (thin + square) * (rank < users)
    product = 8 * thin if hessian.has_low_rank.py_func(rank, users) else 5 * square
    moving = cost.steps * (square + thin) + cost.products * product
    return 8 * (forming + reflecting + (cost.steps + 1) * at_each_point + moving)


def with_users() -> list[Target]:
    """Time a subproblem as N grows, beside the growth that the paper's Lemma 1 allows."""
    rows, targets, sizes = [], [], (5, 10, 20, 40)
    for name, share in (("τ = 10", 0), ("τ = 0.6N", 0.6), ("τ = N", 1), ("τ = 1.6N", 1.6)):
        lengths = {users: round(share * users) or 10 for users in sizes}
        ours = _seconds_in_turns({n: (4, n, lengths[n], max(1, 1600 // n**2)) for n in sizes})
        by_lemma = interior_point_cost(40, lengths[40]) / interior_point_cost(10, lengths[10])
        ratio = ours[40] / ours[10]
        rows.append(
            (name, *(f"{1e6 * ours[n]:,.0f}" for n in sizes), f"{ratio:.0f}", f"{by_lemma:,.0f}")
        )
        targets.append(Target(f"N=40 over N=10, {name}", ratio, at_most=150))
    header = ("", *(f"N={users}" for users in sizes), "40 over 10", "by Lemma 1")
    show("Growth with N: µs a subproblem, at C=4", header, rows)
    return targets


def with_cells() -> list[Target]:
    """Time an iteration of all cells as C grows."""
    sizes = (4, 9, 16, 36, 64)
    seconds = _seconds_in_turns({cells: (cells, 10, 10, 64 // cells) for cells in sizes})
    seconds = {cells: cells * taken for cells, taken in seconds.items()}
    show(
        "Growth with C: ms an iteration of all cells, at N = τ = 10",
        [f"C={cells}" for cells in sizes],
        [[f"{1e3 * taken:.2f}" for taken in seconds.values()]],
    )
    exponent = math.log(seconds[64] / seconds[16], 4)
    return [Target("exponent of C, from 16 to 64", exponent, at_most=2)]
