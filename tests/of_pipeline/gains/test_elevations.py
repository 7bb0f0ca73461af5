"""Elevations are read as angles are."""

import hashlib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pipeline.errors import InputError
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.reading import read_gains
from pipeline.study.drops import take_drop

GAIN = np.random.default_rng(0).uniform(-130, -90, (2, 3, 8))  # [drop, bs, user]
LINKS = {"gain_db": GAIN, "angle_rad": GAIN / 50, "elevation_rad": GAIN / 200}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def from_arrays(**changes):
    np.savez(
        "x.npz", **{name: array for name, array in (LINKS | changes).items() if array is not None}
    )
    return read_gains(GainsFile("x.npz", axes=("drop", "bs", "user")))


def test_each_link_keeps_its_elevation():
    labels = dict(zip(("drop", "bs", "user"), np.indices(GAIN.shape), strict=True))
    table = pd.DataFrame({name: array.ravel() for name, array in (labels | LINKS).items()})
    table.sample(frac=1, random_state=0).to_csv("x.csv", index=False)
    both = read_gains(GainsFile("x.csv")), from_arrays()
    assert both[0].elevation_digest == both[1].elevation_digest
    for gains in both:
        drop = take_drop(gains, SimpleNamespace(sampled=False), 1)
        assert np.array_equal(drop.elevations, GAIN[1][:, drop.places] / 200)


def test_only_their_own_digest_depends_on_elevations():
    gains, flat = from_arrays(), from_arrays(elevation_rad=0 * GAIN)
    assert gains.digest == flat.digest == from_arrays(elevation_rad=None).digest
    of_angles = hashlib.sha256(gains.angles.tobytes()).hexdigest()[:12]
    assert gains.angle_digest == flat.angle_digest == of_angles
    differing = gains, flat, from_arrays(angle_rad=0 * GAIN)
    assert len({content.elevation_digest for content in differing}) == 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"elevation_rad": None}, "no elevations.*elevation_spread_deg=null"),
        ({"angle_rad": None}, "no angles.*fading=uncorrelated"),
        ({"angle_rad": None, "elevation_rad": None}, "no angles.*fading=uncorrelated"),
        ({"elevation_rad": GAIN / 4}, "elevation_rad .* degrees"),
        ({"elevation_rad": GAIN / -20}, "beyond the vertical.*degrees"),
        ({"elevation_rad": np.pi / 2 - GAIN / 200}, "beyond the vertical.*zenith"),
        ({"elevation_rad": GAIN.T / 200}, r"elevation_rad has the shape \(8, 3, 2\)"),
        ({"elevation_rad": GAIN * np.nan}, "elevation_rad from bs 0 .* not a finite"),
    ],
)
def test_wrong_elevations_are_refused_where_they_count(changes, cause):
    gains = from_arrays(**changes)
    with pytest.raises(InputError, match=cause):
        _ = gains.elevation_digest
