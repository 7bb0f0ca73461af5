"""Elevation, correlated shadowing and the three slopes."""

import numpy as np
import pytest

import pilotcore
from pilotcore.networks.fading import with_elevation


@pytest.mark.parametrize(
    ("spread", "elevation_spread", "antennas"), [(15, 15, 4), (2, 0, 30), (60, 1, 9), (5, 40, 20)]
)
def test_the_correlation_with_elevation_matches_the_integral(spread, elevation_spread, antennas):
    rng, steps = np.random.default_rng(0), np.linspace(-8, 8, 601)
    density = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    angles, elevations = rng.uniform(-np.pi, np.pi, 2), rng.uniform(0, np.pi / 2, 2)
    ours = with_elevation(angles, elevations, spread, elevation_spread, antennas)
    for row, angle, elevation in zip(ours, angles, elevations, strict=True):
        phase = np.pi * np.outer(
            np.sin(angle + np.radians(spread) * steps),
            np.cos(elevation + np.radians(elevation_spread) * steps),
        )
        for lag in (0, 1, antennas - 1):
            assert row[lag] == pytest.approx(
                density @ np.exp(1j * lag * phase) @ density, abs=1e-10
            )


def test_a_drawn_elevation_follows_from_the_height_and_leaves_the_drop_as_it_is():
    keys = {"total_users": 6, "shape": "cellfree", "rng": 0, "spread_deg": 15, "height_km": 0.03}
    level, raised = (
        pilotcore.draw_network(5, **keys, elevation_spread_deg=spread) for spread in (None, 5)
    )
    assert np.array_equal(level.gain, raised.gain)
    assert np.allclose(np.sin(raised.link_elevation), 0.03 / np.hypot(0.03, raised.distance_km))
    copy = pilotcore.Network(
        raised.gain,
        raised.noise_mw,
        present=raised.present,
        angle_rad=raised.angle_rad,
        spread_deg=15,
        elevation_rad=raised.elevation_rad,
        elevation_spread_deg=5,
    )
    assert np.array_equal(copy.correlation(4), raised.correlation(4))
    assert not np.allclose(level.correlation(4), raised.correlation(4), atol=0.01)


def shadowing_db(network, median_db):
    return 10 * np.log10(network.link_gain) - median_db(network.distance_km)


def test_three_slopes_are_ngos_formula_and_shadow_only_far_links():
    def ngo(km):
        near = -15 * np.log10(0.05) - 20 * np.log10(np.maximum(km, 0.01))
        return -140.7 + np.where(km > 0.05, -35 * np.log10(km), near)

    keys = {"path_loss_db": 140.7, "path_loss_exponent": 3.5, "shadowing_db": 8, "height_km": 0}
    network = pilotcore.draw_network(
        100,
        total_users=100,
        shape="cellfree",
        side_km=0.3,
        breakpoints_km=[0.01, 0.05],
        rng=0,
        **keys,
    )
    rest, is_far = shadowing_db(network, ngo), network.distance_km > 0.05
    assert (network.distance_km < 0.01).any()
    assert np.abs(rest[~is_far]).max() < 1e-9
    assert rest[is_far].std() == pytest.approx(8, rel=0.03)


def test_shadowing_is_correlated_by_the_distance_between_users():
    keys = {"shape": "cellfree", "height_km": 0, "decorrelation_km": 0.15, "rng": 0}
    network = pilotcore.draw_network(1000, total_users=12, **keys)
    rest = shadowing_db(network, lambda km: -140.6 - 36.7 * np.log10(km)) / 4
    assert rest.T @ rest / 1000 == pytest.approx(2 ** (-network.user_distance_km / 0.15), abs=0.13)


@pytest.mark.parametrize(
    "keys", [{"decorrelation_km": 0.05}, {"decorrelation_km": 100}, {"breakpoints_km": [0.3, 0.4]}]
)
def test_a_users_own_bs_stays_its_strongest(keys):
    network = pilotcore.draw_network(9, 12, rng=0, **keys)
    assert (network.at_own_bs(network.link_gain) == network.link_gain.max(axis=0)).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"breakpoints_km": [0.05, 0.01]}, "the shorter first"),
        ({"breakpoints_km": [0.05]}, "two distances"),
        ({"breakpoints_km": ["a", "b"]}, "a list of numbers"),
        ({"elevation_spread_deg": 5}, "pass spread_deg too"),
    ],
)
def test_bad_settings_are_named(keys, message):
    with pytest.raises(ValueError, match=message):
        pilotcore.draw_network(**keys)


@pytest.mark.parametrize("sign", [1, -1])
def test_elevations_end_at_the_vertical(sign):
    ones = np.ones((1, 1, 2))
    keys = {"angle_rad": ones, "elevation_spread_deg": 5}
    pilotcore.Network(ones, 1.0, elevation_rad=sign * np.pi / 2 * ones, **keys)
    with pytest.raises(ValueError, match="beyond the vertical"):
        pilotcore.Network(ones, 1.0, elevation_rad=sign * 2 * ones, **keys)
