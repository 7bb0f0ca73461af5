"""The two promises: released programs keep working, and stored results stay in use."""

import json
import pkgutil
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import DATA, TABLES, table

import pilotcore
import pipeline
from pipeline import plots
from pipeline.custom.fingerprint import fingerprint

RELEASES = ["release_1", "release_2"]


def stored_by(release):
    """Copy a release's folder here, and return its tables."""
    shutil.copytree(DATA / release, ".", dirs_exist_ok=True)
    return {name: table("results", name) for name in TABLES}


def repeat_commands(command, capsys):
    """Run what the release ran, and return what each run said."""
    said = [command(*line.split()).err for line in Path("commands.txt").read_text().splitlines()]
    # The id of a passed function rests on its bytecode, which every Python version changes.
    if Path("study.py").exists() and sys.version_info[:2] == (3, 11):
        runpy.run_path("study.py", run_name="__main__")
        said.append(capsys.readouterr().err)
    return said


@pytest.fixture
def first_release(command):
    return stored_by("release_1")


@pytest.mark.parametrize("release", RELEASES)
def test_repeating_a_releases_commands_computes_nothing(command, capsys, release):
    stored = stored_by(release)
    for said in repeat_commands(command, capsys):
        assert " 0 to compute" in said
    for name, before in stored.items():
        pd.testing.assert_frame_equal(table("results", name)[before.columns], before)


def test_a_releases_pilots_have_no_processor_time_also_when_scored_again(command):
    stored_by("release_2")
    assert pipeline.load()["cpu_seconds"].isna().all()
    command("run", "C=3", "N=3", "tau=2", "drops=3", "designs=[greedy]", "M=17")
    rows = pd.read_parquet("results/drops").sort_values("drop")
    assert rows[rows["M"] == 17]["cpu_seconds"].isna().tolist() == [True, True, False]
    assert rows["cpu_seconds"].count() == 1


@pytest.mark.parametrize("release", RELEASES)
def test_the_same_commands_give_a_releases_rows(command, capsys, release):
    stored = stored_by(release)
    shutil.rmtree("results")
    repeat_commands(command, capsys)
    for name in ("drops", "users", "iterations"):
        before, anew = stored[name], table("results", name)
        if sys.version_info[:2] != (3, 11):
            before = before[~before["design"].str.startswith("passed")].reset_index(drop=True)
        # Another processor rounds otherwise, and a descent magnifies that.
        pd.testing.assert_frame_equal(anew[before.columns], before, atol=1e-3)


def test_our_objects_have_the_digests_that_the_second_release_gave_them():
    """A design that captures one of these would otherwise lose its stored rows."""
    released = json.loads((DATA / "release_2_digests.json").read_text())
    by_name = released.pop("a design, where Python pickles enums by name")  # as 3.11.2 does
    if pilotcore.StopReason.DIRECT.__reduce_ex__(4)[0] is getattr:
        released["a design"] = by_name
    gain = np.arange(1.0, 9).reshape(2, 2, 2)
    subclass = type("Mine", (pilotcore.Network,), {"__module__": "mine"})
    instances = {
        "a network of links": pilotcore.Network.from_links([[3.0, 1, 2], [1, 2, 1]], 1.0),
        "a network of cells": pilotcore.Network(gain, 1.0),
        "a network with angles": pilotcore.Network(gain, 1.0, angle_rad=gain / 9),
        "a network of a subclass": subclass(gain, 1.0),
        "a design": pilotcore.Design(np.ones((2, 2, 2), complex)),
    }
    values = {name: instances.get(name) or pkgutil.resolve_name(name) for name in released}
    assert {name: fingerprint(values[name]).digest.hex()[:12] for name in values} == released


def test_the_digest_of_a_network_still_notices_its_elevations():
    gain = np.ones((1, 1, 2))
    networks = [
        pilotcore.Network(gain, 1.0, angle_rad=gain, **elevations)
        for elevations in (
            {},
            {"elevation_rad": gain, "elevation_spread_deg": 5},
            {"elevation_rad": gain, "elevation_spread_deg": 6},
            {"elevation_rad": gain / 2, "elevation_spread_deg": 5},
        )
    ]
    assert len({fingerprint(network).digest for network in networks}) == len(networks)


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


@pytest.mark.usefixtures("quick_figures")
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


def test_a_program_that_uses_all_that_the_second_release_added_to_the_library():
    drawn = pilotcore.draw_network(
        cells=5, total_users=6, shape="cellfree", side_km=0.5, height_km=0.02, spread_deg=12, rng=1
    )
    present, homes = drawn.present, np.nonzero(drawn.present)[0]
    network = pilotcore.Network.from_links(
        gain=drawn.gain[:, present],
        noise_mw=drawn.noise_mw,
        cell=homes,
        angle_rad=drawn.angle_rad[:, present],
        spread_deg=drawn.spread_deg,
        bs_km=drawn.bs_km,
        user_km=drawn.user_km[present],
        periods_km=drawn.periods_km,
    )
    padded = pilotcore.Network(
        drawn.gain, drawn.noise_mw, present=present, angle_rad=drawn.angle_rad, spread_deg=12
    )
    assert network.loads.tolist() == padded.loads.tolist() == present.sum(axis=1).tolist()
    assert network.covariance(bs=0, cell=homes[0], user=0, antennas=4).shape == (4, 4)
    link = {"receiver": "mmse", "power_control": "max_min", "antennas": 4}
    for design in ("reuse", "greedy", "joint"):
        pilots = pilotcore.design_pilots(design, network, 3, rng=0, serving=2, **link).pilots
    by_count = pilotcore.nmse(network=network, pilots=pilots, antennas=4, serving=5)
    by_mask = pilotcore.nmse(padded, pilots, 4, np.ones(drawn.gain.shape, bool))
    assert np.allclose(by_count[present], by_mask[present])
    link |= {"capacity_bound": "uatf", "serving": 1, "realizations": 3, "rng": 0}
    link |= {"data_power_mw": 50, "coherence": 100, "estimator": "mmse"}
    for se_of in (pilotcore.uplink_se, pilotcore.downlink_se):
        se = se_of(network=network, pilots=pilots, **link)
        assert np.array_equal(np.isfinite(se), present)


@pytest.mark.usefixtures("quick_figures")
def test_a_program_that_uses_all_that_the_second_release_added_to_the_pipeline(command):
    stored_by("release_2")
    where = {"C": 3, "N": 3}
    summary = pipeline.summarize("results", baseline="greedy", pool_seeds=True, **where)
    assert len(summary) == 25
    assert set(summary) >= {"seeds", "unserved", "se_weakest", "se_weakest_ci"}
    assert pipeline.load_network(folder="results", drop=1, **where).gain.shape == (3, 3, 3)
    again = pipeline.run(
        "model=zf", "--config-dir=.", designs=["greedy"], tau=[2], M=16, drops=2, **where
    )
    assert again["se"].item() in summary["se"].tolist()
    assert plots.overview(folder="results", baseline="greedy", **where).caption
    assert plots.gains(folder="results", by="receiver", pool_seeds=True, **where).caption
    for name in ("nmse_cdf", "convergence"):
        assert getattr(plots, name)("results", by="receiver", db=True, **where).axes
    assert plots.against("receiver", "results", db=True, **where).axes
    assert "greedy" in command("summary", "results", "N=3", "--baseline", "joint", "--by-seed").out
    command("report", "results", "network=cellfree", "--db", "--baseline", "greedy")
    command("export", "results", "drops.npz", "design=mine", "drop=0")
    assert set(np.load("drops.npz")) >= {
        *("gains", "pilots", "nmse", "se", "data_power_mw", "present", "drop", "noise_mw"),
        *("settings", "config_id", "tau", "network_cell_km"),
    }
    assert "2 results" in command("remove", "results", "design=mine", "--yes").out
