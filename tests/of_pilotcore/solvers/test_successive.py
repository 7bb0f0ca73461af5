"""Algorithm 1, and its solvers against each other."""

import sys

import cvxpy as cp
import numpy as np
import pytest
from support import spread_network

import pilotcore
from pilotcore import Network, StopReason, design_pilots, draw_network, solvers
from pilotcore.arrays import adjoint
from pilotcore.designs.starts import semi_unitary
from pilotcore.solvers import conic, newton
from pilotcore.solvers.subproblem import subproblems


def one_update(network, length, previous):
    """Return each cell's subproblem with Newton's answer to it."""
    power = 200.0 * length
    update = solvers.make_solver("newton", network, length, power).update(previous)
    assert update.fallbacks == 0
    return list(
        zip(subproblems(network, previous * power**0.5, power), update.unit_pilots, strict=True)
    )


def assert_certified(network, length, previous):
    """Check one update's gaps by NumPy's SVD, not the kernel's certificate, and return it."""
    solved = one_update(network, length, previous)
    for problem, answer in solved:
        assert np.linalg.norm(answer, 2) <= 1 + 1e-10
        assert problem.gap(answer) <= 1.05e-8 * problem.objective(answer)
    return np.array([answer for _, answer in solved])


@pytest.mark.parametrize("length", [4, 6, 10])
@pytest.mark.parametrize("iterations", [0, 20])
def test_newton_matches_clarabel(length, iterations):
    network = draw_network(4, 6, rng=length)
    pilots = design_pilots("successive", network, length, rng=0, max_iterations=iterations).pilots
    problem, answer = one_update(network, length, pilots / (200 * length) ** 0.5)[0]
    theirs = problem.objective(conic.solve(problem, "clarabel").unit_pilots)
    assert problem.objective(answer) == pytest.approx(theirs, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("length", [2, 3, 5])
def test_newton_solves_the_lmis_as_the_paper_prints_them(length):
    network, power = draw_network(2, 3, rng=1), 200.0 * length
    previous = semi_unitary((2, length, 3), np.random.default_rng(0), real=False)
    own, other = previous * power**0.5
    root, identity = np.diag(network.snr[0, 0] ** 0.5), np.eye(3)
    inverse = np.linalg.inv(other @ np.diag(network.snr[0, 1]) @ adjoint(other) + np.eye(length))
    x, g = cp.Variable((length, 3), complex=True), cp.Variable((3, 3), hermitian=True)
    a = root @ x.H @ inverse @ own @ root
    limits = [
        cp.bmat([[power * identity, x.H], [x, np.eye(length)]]) >> 0,
        cp.bmat([[g, identity], [identity, identity + (a + a.H) / 2]]) >> 0,
    ]
    theirs = cp.Problem(cp.Minimize(cp.real(cp.trace(g))), limits).solve(solver="CLARABEL")
    problem, answer = one_update(network, length, previous)[0]
    assert problem.objective(answer) == pytest.approx(theirs, rel=1e-5)


@pytest.mark.parametrize(("solver", "tolerance"), [("clarabel", 2e-4), ("scs", 5e-3)])
@pytest.mark.parametrize("length", [3, 4, 6])
def test_whole_runs_agree(solver, tolerance, length):
    network = draw_network(2, 4, rng=3)
    ours, theirs = (
        design_pilots("successive", network, length, rng=0, max_iterations=4, delta=0, solver=name)
        for name in ("newton", solver)
    )
    assert ours.nmse_trace == pytest.approx(theirs.nmse_trace, rel=tolerance)
    assert np.abs(ours.pilots - theirs.pilots).max() < 50 * tolerance * (200 * length) ** 0.5


@pytest.mark.parametrize("seed", range(40))
def test_every_answer_is_certified_whatever_the_sizes_and_spread(seed):
    rng = np.random.default_rng(seed)
    cells, users = int(rng.integers(1, 6)), int(rng.integers(1, 13))
    length = int(rng.choice([1, rng.integers(1, 20), users, cells * users + 1]))
    network = spread_network(cells, users, rng) if seed % 2 else draw_network(cells, users, rng=rng)
    pilots = semi_unitary((cells, length, users), rng, real=seed % 3 == 0)
    for _ in range(6):
        pilots = assert_certified(network, length, pilots)


@pytest.mark.parametrize("length", [1, 3, 5, 8])
@pytest.mark.parametrize("flaw", ["silent user", "shared pilot", "silent cell", "no link"])
def test_rank_deficient_input(length, flaw):
    gain = draw_network(2, 5, rng=0).gain.copy()
    pilots = semi_unitary((2, length, 5), np.random.default_rng(1), real=False)
    if flaw == "silent user":
        pilots[:, :, 1:4] = 0
    elif flaw == "shared pilot":
        pilots[:] = pilots[:, :, :1] / 5**0.5
    elif flaw == "silent cell":
        pilots[0] = 0
    else:
        gain[0, 0, :3] = gain[1, 1] = 0
    network = Network(gain, 10**-9.6)
    assert_certified(network, length, pilots)
    problem, answer = one_update(network, length, pilots)[0]
    theirs = problem.objective(conic.solve(problem, "clarabel").unit_pilots)
    assert problem.objective(answer) == pytest.approx(theirs, rel=1e-6)


def test_clarabel_takes_over_what_newton_cannot_certify(monkeypatch):
    network, compiled = draw_network(2, 3, rng=0), newton.iterate
    expected = design_pilots("successive", network, 4, rng=0, max_iterations=3, delta=0)

    def give_up_on_cell_1(updated, steps, *others):
        error, _ = compiled(updated, steps, *others)
        updated[1] = steps[1] = np.nan
        return error, np.nan

    monkeypatch.setattr(newton, "iterate", give_up_on_cell_1)
    result = design_pilots("successive", network, 4, rng=0, max_iterations=3, delta=0)
    assert (expected.fallbacks, result.fallbacks) == (0, 3)
    assert result.nmse_trace == pytest.approx(expected.nmse_trace, rel=1e-3)
    assert result.step_trace == pytest.approx(expected.step_trace, rel=1e-2)


def test_the_trace_and_the_stop_reason_are_truthful():
    network = draw_network(rng=0)

    def run(**settings):
        return design_pilots("successive", network, 10, rng=5, **settings)

    whole, shorter = run(max_iterations=8), run(max_iterations=7)
    assert (whole.stop_reason, whole.iterations) == (StopReason.MAX_ITERATIONS, 8)
    assert whole.nmse_trace[7] == pytest.approx(pilotcore.nmse(network, shorter.pilots).mean())
    moved = np.linalg.norm(whole.pilots - shorter.pilots, axis=(1, 2)).sum()
    assert whole.step_trace[[0, 8]] == pytest.approx([0, moved])
    first_least = 1 + whole.step_trace[1:].argmin()
    early = run(max_iterations=first_least, delta=whole.step_trace[first_least])
    assert (early.stop_reason, early.iterations) == (StopReason.CONVERGED, first_least)


def test_a_real_start_stays_real():
    pilots = design_pilots("successive", draw_network(rng=0), 12, rng=0, start="real").pilots
    assert not pilots.imag.any()


def test_the_orthogonal_design_is_a_fixed_point():
    network = draw_network(rng=0)
    pilots = design_pilots("orthogonal", network, 12, rng=0).pilots / 2400**0.5
    assert np.allclose(assert_certified(network, 12, pilots), pilots)


def test_noise_that_is_lost_in_rounding_is_an_error_and_not_a_result():
    with pytest.raises(ArithmeticError, match="lost in rounding"):
        design_pilots("successive", Network(np.ones((2, 2, 2)), 1e-20), 8, rng=0)


def test_mosek_without_its_package_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    solvers.require.cache_clear()
    with pytest.raises(ValueError, match=r"pip install '\.\[mosek\]'"):
        design_pilots("successive", draw_network(rng=0), solver="mosek")


def test_a_mosek_licence_without_the_cones_is_refused(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def check_out(self, feature):
        if feature != mosek.feature.pts:
            raise mosek.Error(mosek.rescode.err_license_feature, "")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", check_out)
    solvers.require.cache_clear()
    with pytest.raises(ValueError, match="features pts and pton"):
        solvers.require("mosek")


def test_unequal_loads_agree_with_clarabel():
    network = draw_network(4, rng=0, total_users=6)
    ours, theirs = (
        design_pilots("successive", network, 2, rng=0, max_iterations=3, delta=0, solver=name)
        for name in ("newton", "clarabel")
    )
    assert ours.nmse_trace == pytest.approx(theirs.nmse_trace, rel=2e-4)
