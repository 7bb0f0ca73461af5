"""The design `file` scores pilots only on the drops that they were made for."""

import numpy as np
import pytest
from scipy import io
from support import SMALL

SCORE = ("run", *SMALL, "designs=[file]")


@pytest.fixture
def exported(command):
    command("run", *SMALL, "designs=[greedy]")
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


def test_the_gains_count_for_more_than_a_seed(command, refusal, exported):
    assert "it has seed=0, not 1" in refusal(*SCORE, "file.path=all.npz", "seed=1")
    in_other_unit = (exported["gains"] * 1e9).astype(np.float32)
    np.savez("x.npz", pilots=exported["pilots"], gains=in_other_unit, seed=42)
    command(*SCORE, "file.path=x.npz")


def test_a_whole_gains_file_has_the_same_drops_under_every_seed(command):
    np.save("gains.npy", np.random.default_rng(0).uniform(-130, -100, (2, 2, 2, 3)))
    study = ("run", "network=file", "network.path=gains.npy", "tau=2")
    command(*study, "designs=[greedy]")
    command("export", "results", "x.mat")
    assert "2 to compute" in command(*study, "designs=[file]", "file.path=x.mat", "seed=1").err


def test_pilots_of_unit_norm_get_a_warning(command, exported):
    np.save("x.npy", exported["pilots"] / 20)
    assert "only 0.0025 of the power limit" in command(*SCORE, "file.path=x.npy").err
