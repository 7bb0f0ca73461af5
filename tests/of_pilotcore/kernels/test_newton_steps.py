"""Each step of Newton's method against the formulas of docs/solver.md, in plain NumPy."""

import numpy as np
import pytest
from scipy import linalg

from pilotcore.arrays import adjoint, complex_normal
from pilotcore.kernels.compilation import Entry
from pilotcore.kernels.successive import hessian, newton, newton_model
from pilotcore.kernels.successive.newton_model import ERROR, MULTIPLIER, K, W, Y
from pilotcore.solvers.subproblem import Subproblem

# A kernel that Python calls directly would be compiled again in every run of the tests.
descend = Entry(newton.descend)
newton_direction = Entry(newton.newton_direction)
line_search = Entry(newton.line_search)


def herm(matrix):
    return (matrix + adjoint(matrix)) / 2


def skew(matrix):
    return (matrix - adjoint(matrix)) / 2


class Case:
    """A subproblem with τ ≤ N, and its model `distance` away from the optimum."""

    def __init__(self, length, users, distance, seed=0):
        self.rng = np.random.default_rng(seed)
        self.strength = self.rng.uniform(0.5, 3, users)
        self.reduced = np.ascontiguousarray(complex_normal(self.rng, length, users))
        self.problem = Subproblem(self.strength, self.reduced)
        self.work, self.users = newton.make_work(users, length), users
        self.model, self.scratch = self.work.model, self.work.scratch
        self.optimum = linalg.polar(self.reduced / self.strength)[0]
        assert descend(self.optimum, self.reduced, self.strength, self.work)
        self.unitary = self.optimum @ linalg.expm(distance * self.turn())
        self.value = newton_model.evaluate(
            self.model, self.unitary, self.reduced, self.strength, self.work.spare
        )
        newton_model.differentiate(self.model, self.strength)
        newton_model.quick_multiplier(self.model, self.unitary, 1e-12, self.scratch)

    def turn(self):
        turn = skew(complex_normal(self.rng, self.users, self.users))
        return np.ascontiguousarray(turn / np.linalg.norm(turn))

    def along(self, turn):
        return self.problem.objective(self.unitary @ linalg.expm(turn))

    def curved(self, turn):
        out = np.empty_like(turn)
        hessian.hessian_product(out, self.model, turn, self.strength, self.scratch)
        return out


shapes = pytest.mark.parametrize(("length", "users"), [(1, 1), (2, 7), (5, 6), (6, 6)])


@shapes
def test_value_and_gradient(length, users):
    case = Case(length, users, 0.1)
    error = np.linalg.inv(case.problem.information(case.unitary))
    assert case.value == pytest.approx(case.problem.objective(case.unitary))
    assert np.allclose(case.model[Y], adjoint(case.unitary) @ case.reduced)
    assert np.allclose(case.model[[ERROR, W]], [error, error @ error])
    turn = case.turn()
    slope = (case.along(1e-6 * turn) - case.along(-1e-6 * turn)) / 2e-6
    assert slope == pytest.approx(-np.vdot(skew(case.model[K]), turn).real, rel=1e-5)


@shapes
def test_hessian_is_the_second_derivative_at_the_optimum(length, users):
    case = Case(length, users, 0)
    turn = case.turn()
    second = (case.along(1e-3 * turn) - 2 * case.value + case.along(-1e-3 * turn)) / 1e-6
    assert np.vdot(turn, case.curved(turn)).real == pytest.approx(second, rel=2e-3)


@pytest.mark.parametrize(("length", "users"), [(1, 2), (2, 7), (6, 10)])
def test_the_low_rank_product_equals_the_dense_one(length, users):
    case = Case(length, users, 0.1)
    assert hessian.has_low_rank(length, users)
    projector = adjoint(case.unitary) @ case.unitary
    case.model[MULTIPLIER] = projector @ case.model[MULTIPLIER] @ projector
    turn, out = case.turn(), case.turn()
    hessian.factorise(case.work.factors, case.model, case.unitary, case.reduced, case.scratch)
    hessian.low_rank_hessian_product(
        out, case.model, case.work.factors, turn, case.strength, case.scratch
    )
    assert np.allclose(out, case.curved(turn))


@shapes
def test_multipliers_and_preconditioner(length, users):
    case = Case(length, users, 0.1)
    y, error, w, k = case.model[[Y, ERROR, W, K]]
    assert np.allclose(case.model[MULTIPLIER], herm(k @ adjoint(case.unitary) @ case.unitary))
    newton_model.definite_multiplier(case.model, 0.0, case.scratch)
    left, singular, right = np.linalg.svd(k)
    multiplier = (left * singular @ adjoint(left) + adjoint(right) * singular @ right) / 2
    assert np.allclose(case.model[MULTIPLIER], multiplier)
    own = np.outer(np.diag(error), np.diag(y @ w @ adjoint(y)))
    own += np.outer(np.diag(w), np.diag(y @ error @ adjoint(y)))
    half = (case.strength[:, None] ** 2 * own / 4 + np.diag(multiplier)[:, None] / 2).real
    hessian.preconditioner(case.work.weights, case.model, case.strength)
    assert np.allclose(case.work.weights, 1 / (half + half.T))


@shapes
@pytest.mark.parametrize("distance", [0.3, 1e-2, 1e-3])
@pytest.mark.parametrize("definite", [False, True])
def test_the_cheap_certificate_exceeds_the_svds_which_exceeds_the_true_gap(
    length, users, distance, definite
):
    for seed in range(5):
        case = Case(length, users, distance, seed)
        if definite:
            newton_model.definite_multiplier(case.model, 1e-12, case.scratch)
        cheap = newton_model.certified_gap(case.model, case.scratch, case.work.spare)
        exact = case.problem.gap(case.unitary)
        assert case.value - case.problem.objective(case.optimum) <= exact + 1e-13
        assert 0 < exact <= cheap + 1e-13
        assert distance > 1e-3 or cheap < 3 * exact + 1e-10


@shapes
def test_a_newton_step_near_the_optimum_closes_most_of_the_gap(length, users):
    case = Case(length, users, 0.02)
    arguments = (case.unitary, case.reduced, case.strength, case.value)
    descent, before = skew(case.model[K]), case.problem.gap(case.unitary)
    slope = newton_direction(*arguments, case.work)
    assert slope == pytest.approx(np.vdot(descent, case.work.search[0]).real)
    reached = line_search(*arguments, slope, case.work)
    assert reached == pytest.approx(case.problem.objective(case.unitary))
    assert np.allclose(case.unitary @ adjoint(case.unitary), np.eye(length))
    assert case.problem.gap(case.unitary) < 0.05 * before


@shapes
def test_the_safe_start_is_feasible(length, users):
    case = Case(length, users, 0)
    newton.safe_start(case.unitary, case.reduced, case.strength)
    assert np.allclose(linalg.polar(case.unitary)[0], linalg.polar(case.reduced / case.strength)[0])
    assert np.isfinite(case.problem.objective(linalg.polar(case.unitary)[0]))
