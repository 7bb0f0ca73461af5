"""Newton against the conic solvers, on the same subproblems from real runs."""

import timeit
from collections import defaultdict
from contextlib import suppress
from functools import partial
from statistics import geometric_mean, mean

from benchmarks.reporting import Target, show
from pilotcore import design_pilots, draw_network, solvers
from pilotcore.solvers import conic
from pilotcore.solvers.subproblem import subproblems

LENGTHS = (6, 10, 16)
_ITERATIONS = (1, 4, 20, 50)  # whose subproblems are solved, each on a drop of its own
_REPEATS = 200
# Chosen anew for each subproblem, so that a peer's rare slow solve does not flatter us.
_BEST = "the faster peer"


def measure() -> list[Target]:
    """Time Newton and its peers on one subproblem, at each pilot length."""
    peers = ["clarabel", "scs"]
    with suppress(ValueError):
        solvers.require("mosek")
        peers.append("mosek")
    rows, speedups = [], []
    for length in LENGTHS:
        seconds, excess = _contest(length, peers)
        for name in seconds:
            ratio = seconds[name] / seconds["newton"]
            rows.append(
                (name, length, f"{1e3 * seconds[name]:.3f}", f"{ratio:,.0f}", f"{excess[name]:.0e}")
            )
        speedups.append(seconds[_BEST] / seconds["newton"])
    show(
        "One subproblem. Newton's time includes forming it; a peer's is the solver's own.\n"
        "The excess is how far the objective is above the certified optimum, at worst.",
        ("solver", "τ", "ms", "× Newton", "excess"),
        rows,
    )
    if "mosek" not in peers:
        print("  MOSEK was not run: it is not installed, or has no licence.")
    return [
        Target(
            "speed-up over the faster peer, geometric mean", geometric_mean(speedups), at_least=1000
        ),
        Target("speed-up at the worst τ", min(speedups), at_least=600),
    ]


def _contest(length: int, peers: list[str]) -> tuple[dict[str, float], dict[str, float]]:
    """Return each solver's mean seconds, and its objective's worst excess over the optimum."""
    seconds, excess = defaultdict(list), defaultdict(list)
    power = 200.0 * length
    for seed, iteration in enumerate(_ITERATIONS):
        network = draw_network(rng=seed)
        before = design_pilots(
            "successive", network, length, rng=seed, max_iterations=iteration - 1
        )
        newton = solvers.make_solver("newton", network, length, power)
        previous = before.pilots / power**0.5
        answers = newton.update(previous).unit_pilots
        for problem, answer in zip(
            subproblems(network, before.pilots, power), answers, strict=True
        ):
            # Timed anew beside each of the peers' solves, so that a busy spell hits all alike.
            taken = timeit.timeit(partial(newton.update, previous), number=_REPEATS)
            seconds["newton"].append(taken / _REPEATS / network.cells)
            least = problem.objective(answer) - problem.gap(answer)
            excess["newton"].append(problem.objective(answer) / least - 1)
            for name in peers:
                solution = conic.solve(problem, name)
                seconds[name].append(solution.seconds)
                excess[name].append(problem.objective(solution.unit_pilots) / least - 1)
            _, winner = min((seconds[name][-1], name) for name in peers)
            seconds[_BEST].append(seconds[winner][-1])
            excess[_BEST].append(excess[winner][-1])
    return (
        {name: mean(values) for name, values in seconds.items()},
        {name: max(values) for name, values in excess.items()},
    )
