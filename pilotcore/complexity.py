"""The paper's Lemma 1: the operations that an interior-point method needs at most."""

import math

from pilotcore.options import Rule
from pilotcore.parameters import PILOT_LENGTH, USERS

_ACCURACY = Rule(1e-8, "the ε of an ε-solution", (1e-300, 1))


def interior_point_cost(
    users: int, pilot_length: int, accuracy: float = _ACCURACY.default
) -> float:
    """Return the operations that an interior-point method may need for one subproblem.

    That is ln(1/ε) √(4N + τ) α m, with m = (2N + τ)N variables, and
    α = Σk³ + mΣk² + m² over the three LMI sizes k = N + τ, 2N and N. Expanded, it has the term
    Nτ(3τ + 2m) where the paper prints Nmτ(mτ + 2). The other terms agree.

    >>> f"{interior_point_cost(10, 10):.2e}"
    '1.47e+10'
    """
    users = USERS.check("users", users)
    pilot_length = PILOT_LENGTH.check("pilot_length", pilot_length)
    sizes = (users + pilot_length, 2 * users, users)
    variables = (2 * users + pilot_length) * users
    alpha = sum(size**3 + variables * size**2 for size in sizes) + variables**2
    steps = -math.log(_ACCURACY.check("accuracy", accuracy)) * math.sqrt(sum(sizes))
    return float(steps * alpha * variables)
