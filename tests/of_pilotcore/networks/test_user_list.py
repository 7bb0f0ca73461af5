"""A network as one list of users."""

import numpy as np
import pytest

from pilotcore import Network, draw_network


@pytest.mark.parametrize("shape", ["square", "hex", "cellfree"])
def test_distances_are_the_shortest_to_any_copy_and_explain_the_gains(shape):
    network = draw_network(7, total_users=12, shape=shape, shadowing_db=0, rng=1)
    first, second = network.periods_km
    copies = np.array([m * first + n * second for m in range(-3, 4) for n in range(-3, 4)])
    users = network.user_km[network.present]
    for found, starts in ((network.distance_km, network.bs_km), (network.user_distance_km, users)):
        assert np.allclose(found, abs(starts[:, None, None] - users[:, None] + copies).min(axis=2))
    assert np.array_equal(network.user_distance_km, network.user_distance_km.T)
    assert np.array_equal(network.distance_km.argmin(axis=0), network.cell_of)
    by_gain = network.distance_km.ravel()[network.link_gain.ravel().argsort()]
    assert (np.diff(by_gain) <= 0).all()


def test_distances_need_positions_but_no_wrapping():
    gain = [[1, 3], [2, 1]]
    bare = Network.from_links(gain, 1.0)
    assert (bare.distance_km, bare.user_distance_km) == (None, None)
    placed = Network.from_links(gain, 1.0, bs_km=np.array([0, 4]), user_km=np.array([4, 3j]))
    assert placed.distance_km.tolist() == [[3, 4], [5, 0]]
    assert placed.user_distance_km.tolist() == [[0, 5], [5, 0]]


def test_pilots_of_another_shape_are_not_converted():
    network = draw_network(2, 3, rng=0)
    for convert in (network.by_cell, network.side_by_side):
        with pytest.raises(ValueError, match="pilots must be"):
            convert(np.ones((6, 4)))
