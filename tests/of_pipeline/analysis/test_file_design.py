"""The design `file` scores pilots only on the drops that they were made for."""

import numpy as np
import pytest
from scipy import io
from support import SMALL

import pipeline

SCORE = ("run", *SMALL, "designs=[file]")


@pytest.fixture
def exported(command, compute):
    compute("run", *SMALL, "designs=[greedy]")
    command("export", "results", "all.npz")
    return dict(np.load("all.npz"))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("evidence", ["gains", "settings", "seed"])
def test_pilots_for_other_drops_are_refused(command, refusal, exported, suffix, evidence):
    arrays = {name: exported[name] for name in ("pilots", evidence)}
    if suffix == "mat":
        io.savemat("x.mat", {name: array.T for name, array in arrays.items()})
    else:
        np.savez("x.npz", **arrays)
    score = (*SCORE, f"file.path=x.{suffix}")
    assert "made for other drops" in refusal(*score, "seed=1")
    if evidence != "seed":
        assert "made for other drops" in refusal(*score, "network.shadowing_db=3")
    assert "warning" not in command(*score, "noise_dbm=-90", "M=8", "drops=2").err


def test_the_gains_count_for_more_than_a_seed(compute, refusal, exported):
    assert "it has seed=0, not 1" in refusal(*SCORE, "file.path=all.npz", "seed=1")
    in_other_unit = (exported["gains"] * 1e9).astype(np.float32)
    np.savez("x.npz", pilots=exported["pilots"], gains=in_other_unit, seed=42)
    compute(*SCORE, "file.path=x.npz")


def test_a_whole_gains_file_has_the_same_drops_under_every_seed(command, compute):
    np.save("gains.npy", np.random.default_rng(0).uniform(-130, -100, (2, 2, 2, 3)))
    study = ("run", "network=file", "network.path=gains.npy", "tau=2")
    compute(*study, "designs=[greedy]")
    command("export", "results", "x.mat")
    assert "2 to compute" in command(*study, "designs=[file]", "file.path=x.mat", "seed=1").err


def test_pilots_of_unit_norm_get_a_warning(command, exported):
    np.save("x.npy", exported["pilots"] / 20)
    assert "only 0.0025 of the power limit" in command(*SCORE, "file.path=x.npy").err


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_pilots_made_under_other_settings_get_a_warning(command, compute, suffix):
    compute("run", *SMALL, "designs=[greedy]")
    command("export", "results", f"x.{suffix}")
    score = (*SCORE, f"file.path=x.{suffix}")
    assert "warning" not in command(*score).err
    # This only scales the gains, as another unit would.
    assert "network.path_loss_db=148.1, not 140" in command(*score, "network.path_loss_db=140").err


def test_one_drops_pilots_keep_their_settings(command, exported):
    np.savez("x.npz", pilots=exported["pilots"][0], settings=exported["settings"])
    said = command(*SCORE, "file.path=x.npz", "network.cell_km=2").err
    assert "network.cell_km=0.5, not 2" in said


def test_an_export_serves_as_its_own_gains_file(command, exported):
    gains = ("network=file", "network.path=all.npz", "network.variable=gains")
    score = ("network.unit=linear", "designs=[file]", "file.path=all.npz")
    assert "warning" not in command("run", *gains, *score, f"tau={exported['tau']}").err


@pytest.mark.parametrize("suffix", ["npy", "mat"])
def test_the_advice_on_unit_pilots_leads_to_full_power(command, compute, refusal, suffix):
    indices = np.array([0, 1, 2, 3, 0, 1])
    np.save("indices.npy", indices)
    np.save("x.npy", np.eye(4)[:, indices])
    io.savemat("x.mat", {"Phi": np.eye(4)[:, indices]})
    study = ("run", "C=2", "N=3", "drops=2", "designs=[file]")
    score = (*study, f"file.path=x.{suffix}")
    assert "set tau=4" in refusal(*score, "tau=3")
    assert "file.unit_norm=true" in command(*score, "tau=4", "out=weak").err
    assert "warning" not in command(*score, "tau=4", "file.unit_norm=true").err
    compute(*study, "file.path=indices.npy", "tau=4", "file.unit_norm=true", "out=indices")
    assert np.allclose(*(pipeline.load(out, "users")["se"] for out in ("results", "indices")))


def test_exported_pilots_name_their_length_and_are_not_scaled_again(refusal, exported):
    score = (*SCORE, "file.path=all.npz")
    assert f"set tau={exported['tau']}" in refusal(*score, "tau=9")
    assert "file.unit_norm" in refusal(*score, "file.unit_norm=true")
