"""Wrapped cells, and the paper's path loss, shadowing and association."""

import itertools

import numpy as np
import pytest
from scipy import stats

from pilotcore import draw_network
from pilotcore.networks import geometry

SHAPES = ["square", "hex"]


def distances(torus, points):
    return np.abs(geometry.displacements(torus.sites, points, torus.periods))


def nearest_copy(differences, periods):
    """Return the shortest distances, by trying many copies of the network."""
    shifts = [m * periods[0] + n * periods[1] for m, n in itertools.product(range(-4, 5), repeat=2)]
    return np.abs(differences[..., None] + np.array(shifts)).min(axis=-1)


@pytest.mark.parametrize("shape", SHAPES)
def test_every_cell_count_tiles_a_compact_torus(shape):
    cell_area = geometry.SHAPES[shape].imag
    for cells in range(1, 101):
        torus = geometry.wrap(shape, cells)
        first, second = torus.periods
        assert abs((np.conj(first) * second).imag) == pytest.approx(cells * cell_area)
        assert max(abs(first), abs(second)) <= 2.01 * min(abs(first), abs(second))
        seen = np.sort(distances(torus, torus.sites), axis=1)
        assert np.allclose(seen, seen[0]), "every BS must have the same surroundings"
        assert cells == 1 or seen[0, 1] == pytest.approx(1)


def test_the_classic_layouts():
    seven = geometry.wrap("hex", 7)
    assert np.allclose(distances(seven, seven.sites), 1 - np.eye(7))
    assert np.abs(seven.periods) == pytest.approx([7**0.5] * 2)
    assert np.sort(np.abs(seven.sites)) == pytest.approx([0, *[1] * 6], abs=1e-9)
    for side in (2, 3, 4):
        assert np.abs(geometry.wrap("square", side**2).periods) == pytest.approx([side, side])


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cells", [1, 2, 3, 4, 7, 11, 12, 19])
def test_distances_match_a_search_over_copies(shape, cells):
    torus = geometry.wrap(shape, cells)
    points = torus.sites + torus.draw_offsets(cells, 0, np.random.default_rng(cells))
    expected = nearest_copy(np.subtract.outer(torus.sites, points), torus.periods)
    assert np.allclose(distances(torus, points), expected)
    assert (expected.argmin(axis=0) == np.arange(cells)).all()


@pytest.mark.parametrize(("shape", "area"), [("square", 1), ("hex", 3**0.5 / 2)])
def test_users_are_uniform_outside_the_minimum_distance(shape, area):
    offsets = geometry.wrap(shape, 4).draw_offsets(40_000, 0.2, np.random.default_rng(0))
    radius = np.abs(offsets)
    assert radius.min() >= 0.2
    ring = radius <= 0.5
    assert ring.mean() == pytest.approx(np.pi * 0.21 / (area - np.pi * 0.04), abs=0.008)
    assert stats.kstest(radius[ring] ** 2, "uniform", (0.04, 0.21)).pvalue > 1e-3
    assert stats.kstest(np.angle(offsets[ring]), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3


def median_gain_db(network, shape, cell_km):
    periods = np.array(geometry.wrap(shape, network.cells).periods) * cell_km
    distance = nearest_copy(np.subtract.outer(network.bs_km, network.user_km), periods)
    return -148.1 - 37.6 * np.log10(distance)


@pytest.mark.parametrize("shape", SHAPES)
def test_gains_follow_the_papers_path_loss_and_shadowing(shape):
    plain = draw_network(7, 20, rng=1, shape=shape, cell_km=0.8, shadowing_db=0)
    assert np.allclose(10 * np.log10(plain.gain), median_gain_db(plain, shape, 0.8))
    assert plain.noise_mw == pytest.approx(10**-9.6)
    shadowed = draw_network(9, 200, rng=1, shape=shape, association="geometric")
    shadow = 10 * np.log10(shadowed.gain) - median_gain_db(shadowed, shape, 0.5)
    assert stats.kstest(shadow.ravel(), "norm", (0, 7)).pvalue > 1e-3


def test_association_rules():
    def served_by_strongest(association):
        gain = draw_network(9, 50, rng=2, association=association).gain
        return (gain.argmax(axis=0) == np.arange(9)[:, None]).mean()

    assert served_by_strongest("strongest") == 1
    assert 0.5 < served_by_strongest("geometric") < 0.9


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"min_distance_km": 0.25}, "leaves users no room"),
        ({"cellkm": 1}, "did you mean cell_km"),
        ({"shape": "round"}, "square, hex"),
        ({"shadowing_db": float("nan")}, "from 0 to 30"),
    ],
)
def test_a_network_that_cannot_be_drawn_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        draw_network(**keywords)
