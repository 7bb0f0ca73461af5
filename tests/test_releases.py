"""The two promises: released programs keep working, and stored results stay in use."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import DATA, TABLES, table

import pilotcore
import pipeline
from pipeline import plots

COMMANDS = [line.split() for line in (DATA / "release_1" / "commands.txt").read_text().splitlines()]


@pytest.fixture
def first_release(command):
    shutil.copytree(DATA / "release_1", ".", dirs_exist_ok=True)
    return {name: table("results", name) for name in TABLES}


def test_repeating_the_first_releases_commands_computes_nothing(command, first_release):
    for arguments in COMMANDS:
        assert " 0 to compute" in command(*arguments).err
    for name, before in first_release.items():
        pd.testing.assert_frame_equal(table("results", name)[before.columns], before)


def test_the_same_commands_give_the_first_releases_rows(command, first_release):
    for arguments in COMMANDS:
        command(*arguments, "out=anew")
    for name in ("drops", "users", "iterations"):
        before = first_release[name]
        # Another processor rounds otherwise, and a descent magnifies that.
        pd.testing.assert_frame_equal(table("anew", name)[before.columns], before, atol=1e-3)


def test_a_program_that_uses_all_of_the_first_releases_library():
    network = pilotcore.draw_network(
        cells=3,
        users=2,
        rng=0,
        shape="hex",
        noise_dbm=-90,
        cell_km=1.0,
        min_distance_km=0.05,
        path_loss_db=140,
        path_loss_exponent=3.5,
        shadowing_db=5,
        association="geometric",
    )
    copy = pilotcore.Network(
        gain=network.gain, noise_mw=network.noise_mw, bs_km=network.bs_km, user_km=network.user_km
    )
    assert (copy.cells, copy.users, copy.bs_km.shape, copy.user_km.shape) == (3, 2, (3,), (3, 2))
    assert np.allclose(copy.snr, network.gain * 1e9)
    assert np.allclose(copy.own_snr + copy.other_snr.sum(axis=0), copy.snr.sum(axis=0))
    link = {"antennas": 64, "data_power_mw": 100.0}
    for design, settings in {
        "orthogonal": {"assignment": "same", "symmetric": False},
        "successive": {"solver": "newton", "start": "real", "delta": 0.0, "max_iterations": 2},
        "joint": {"objective": "fair", "constraint": "per_user", "max_iterations": 2},
        "fp": {"max_iterations": 2},
        "matching": {},
        "smart": {},
        "random": {},
    }.items():
        result = pilotcore.design_pilots(
            design=design,
            network=copy,
            pilot_length=4,
            rng=np.random.default_rng(0),
            pilot_power_mw=50,
            estimator="despread",
            **link,
            **settings,
        )
        assert result.pilots.shape == (3, 4, 2)
    pilots = result.pilots
    parts = (pilots, pilotcore.StopReason.STALLED, np.ones(3), np.zeros(3), "per_user", 1)
    names = ("pilots", "stop_reason", "nmse_trace", "step_trace", "constraint", "fallbacks")
    for made in (
        pilotcore.Design(*parts),
        pilotcore.Design(**dict(zip(names, parts, strict=True))),
    ):
        # A user's own settings may have any name that the first release left free.
        own = pilotcore.design_pilots(
            lambda network, tau, limit, rng, receiver, serving: (receiver, serving)[1],
            copy,
            4,
            receiver="anything",
            serving=made,
        )
        assert (own.iterations, own.fallbacks, own.stop_reason) == (2, 1, "stalled")
    assert set(pilotcore.StopReason) >= {"direct", "converged", "max_iterations", "stalled"}
    se = pilotcore.uplink_se(network=copy, pilots=pilots, coherence=50, estimator="mmse", **link)
    assert np.array_equal(se, pilotcore.uplink_se(copy, pilots, 64, 100.0, 50, "mmse"))
    most = pilotcore.se_bound(network=copy, pilot_length=4, pilot_power_mw=50, coherence=50, **link)
    assert np.array_equal(most, pilotcore.se_bound(copy, 4, 50, 64, 100.0, 50))
    least = pilotcore.nmse_bound(
        network=copy, pilot_length=4, pilot_power_mw=50, constraint="per_user"
    )
    assert (se <= most).all()
    assert (pilotcore.nmse(network=copy, pilots=pilots).mean(axis=1) >= least).all()
    estimate = pilotcore.mmse_estimate(network=copy, pilots=pilots, received=np.ones((3, 4, 5)))
    assert estimate.shape == (3, 2, 5)
    assert pilotcore.interior_point_cost(users=2, pilot_length=4, accuracy=1e-3) > 0
    assert isinstance(pilotcore.__version__, str)


def test_a_program_that_uses_all_of_the_first_releases_pipeline(command, first_release):
    where = {"network": "square", "tau": [2, 4]}
    for name, stored in first_release.items():
        assert set(stored) <= set(pipeline.load(folder="results", table=name, **where))
    assert pipeline.load_pilots(folder="results", tau=4, design="fp", drop=0).shape == (3, 4, 3)
    summary = pipeline.summarize(folder=Path("results"), **where)
    assert len(summary) == 18
    assert set(summary) >= {
        *("config_id", "drops", "missing", "constraint", "se_p5", "baseline_id"),
        *(
            f"{score}{suffix}"
            for score in ("nmse", "se")
            for suffix in ("", "_ci", "_bound", "_gain", "_gain_ci")
        ),
    }
    for name in ("nmse_cdf", "se_cdf", "symbol_power_cdf", "convergence", "mean_power"):
        assert getattr(plots, name)(folder="results", **where).caption
    assert isinstance(plots.against(key="tau", folder="results", **where), Figure)
    assert isinstance(plots.drop_map(folder="results", drop=0, **where), Figure)
    flags = ("--multirun", "-c", "job", "--resolve", "-cd", ".", "-cn", "config")
    assert "tau: 6" in command("run", "tau=6,10", "ray.address=auto", "ray.num_cpus=0", *flags).out
