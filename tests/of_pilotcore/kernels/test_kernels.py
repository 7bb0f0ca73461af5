"""The kernels' building blocks against plain NumPy."""

import itertools

import numpy as np
import pytest
from scipy import linalg

from pilotcore import draw_network
from pilotcore.arrays import adjoint, complex_normal
from pilotcore.kernels.algebra import covariance, matrices, unitary
from pilotcore.links.uncorrelated import covariance as plain_covariance

# Between them these use every width of vector panel, and every remainder.
SIZES = [1, 2, 3, 5, 7, 9, 10, 13, 23]
rng = np.random.default_rng(0)


def draw(*shape):
    return np.ascontiguousarray(complex_normal(rng, *shape))


def definite(size):
    root = draw(size, size)
    return root @ adjoint(root) + np.eye(size)


@pytest.mark.parametrize("columns", SIZES)
def test_products(columns):
    for rows, depth in itertools.product([1, 4, 11], repeat=2):
        left, right, out = draw(rows, depth), draw(depth, columns), draw(rows, columns)
        matrices.multiply(out, left, right)
        assert np.allclose(out, left @ right)
        matrices.multiply_adjoint(out, np.ascontiguousarray(adjoint(left)), 2 * right)
        assert np.allclose(out, 2 * left @ right)
        column, row, before = draw(rows), draw(columns), out.copy()
        matrices.subtract_outer(out, column, row)
        assert np.allclose(out, before - np.outer(column, row))
        assert matrices.inner(out, before) == pytest.approx(np.vdot(out, before).real)


def test_elementwise_operations():
    first, second, factors = draw(5, 5), draw(5, 5), rng.random(5)
    for kernel, arguments, expected in [
        (matrices.clear, (), 0),
        (matrices.assign, (3.0, second), 3 * second),
        (matrices.blend, (2.0, -3.0, second), 2 * first - 3 * second),
        (matrices.scale_rows, (factors, second), np.diag(factors) @ second),
        (matrices.scale_columns, (second, factors), second @ np.diag(factors)),
        (matrices.write_adjoint, (second,), adjoint(second)),
        (matrices.symmetrise, (1.0,), (first + adjoint(first)) / 2),
        (matrices.symmetrise, (-1.0,), (first - adjoint(first)) / 2),
        (matrices.add_to_diagonal, (2.0,), first + 2 * np.eye(5)),
        (unitary.normalise, (), first / np.linalg.norm(first)),
    ]:
        out = first.copy()
        kernel(out, *arguments)
        assert np.allclose(out, expected), kernel
    assert matrices.trace(first) == pytest.approx(np.trace(first).real)
    assert matrices.distance(first, second) == pytest.approx(np.linalg.norm(first - second))


@pytest.mark.parametrize("size", SIZES)
def test_inverses(size):
    matrix, target, spare = definite(size), draw(size, size), draw(2, size)
    inverse = matrix.copy()
    assert matrices.invert(inverse, spare)
    assert np.allclose(inverse, np.linalg.inv(matrix))
    expected = np.trace(adjoint(target) @ inverse @ target).real
    assert matrices.whitened_energy(matrix.copy(), target.copy(), spare) == pytest.approx(expected)
    solved = target.copy()
    assert matrices.solve_definite(matrix.copy(), solved, spare)
    assert np.allclose(solved, inverse @ target)
    indefinite = matrix - 1.01 * np.linalg.eigvalsh(matrix)[0] * np.eye(size)
    assert not matrices.invert(indefinite.copy(), spare)
    assert matrices.whitened_energy(indefinite, target, spare) == np.inf


@pytest.mark.parametrize(
    ("rows", "columns", "rank"), [(2, 1, 1), (16, 10, 10), (7, 5, 2), (4, 3, 0)]
)
def test_householder_qr_at_any_rank(rows, columns, rank):
    matrix = draw(rows, rank) @ draw(rank, columns)
    triangle, mirrors, spare = matrix.copy(), draw(columns, rows), draw(2, rows)
    unitary.triangularise(triangle, mirrors, spare)
    basis = np.eye(rows, dtype=complex)
    for step in reversed(range(columns)):
        unitary.reflect(basis, mirrors, step, spare)
    assert np.allclose(adjoint(basis) @ basis, np.eye(rows))
    assert np.allclose(basis @ np.triu(triangle), matrix)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 4), (6, 10), (10, 10)])
def test_polar_factor(rows, columns):
    matrix, scratch = draw(rows, columns), draw(3, columns, columns)
    factor = matrix / np.linalg.norm(matrix)
    assert unitary.orthonormalise_rows(factor, scratch)
    assert np.allclose(factor, linalg.polar(matrix)[0])
    assert not unitary.orthonormalise_rows(0 * matrix, scratch)


def test_cayley_transform():
    turn, out, identity = draw(7, 7), draw(7, 7), np.eye(7)
    turn -= adjoint(turn).copy()
    unitary.cayley(out, 0.5, turn, draw(2, 7))
    assert np.allclose(out, np.linalg.solve(identity - turn / 4, identity + turn / 4))


def test_stacked_pilots_and_their_covariance():
    network, pilots, other = draw_network(3, 4, rng=0), draw(3, 5, 4), draw(3, 5, 4)
    stacked, inverse = draw(12, 5), draw(5, 5)
    covariance.stack_adjoints(stacked, pilots, network.loads.copy())
    assert np.array_equal(stacked, covariance.stack(network, pilots))
    assert np.array_equal(covariance.unstack(network, stacked), pilots)
    edges = covariance.cell_edges(network)
    step = covariance.total_step(stacked, covariance.stack(network, other), edges)
    assert step == pytest.approx(np.linalg.norm(pilots - other, axis=(1, 2)).sum())
    snr = 1e3 * network.link_snr[1]
    assert covariance.inverse_covariance(inverse, stacked, snr, draw(12, 5), draw(2, 5))
    assert np.allclose(inverse @ plain_covariance(snr, adjoint(stacked)), np.eye(5))
