"""Arrays out with `export`, and pilots in with the design `file`."""

import json

import numpy as np
import pytest
from scipy import io
from support import SMALL

import pipeline


@pytest.mark.parametrize("suffix", ["mat", "npz"])
@pytest.mark.parametrize("network", ["tau=4", "N=null K=5 fading=scattering M=4", "C=1 drops=1"])
def test_exporting_a_design_and_reading_it_back_gives_its_scores(command, compute, suffix, network):
    sweep, name = ("run", *SMALL, *network.split()), f"é x.{suffix}"
    compute(*sweep)
    command("export", "results", name, "design=successive")
    compute(*sweep, "designs=[file]", f"file.path={name}")
    ours, theirs = (
        pipeline.load("results", "users", design=design) for design in ("file", "successive")
    )
    assert np.array_equal(ours[["nmse", "se"]], theirs[["nmse", "se"]])
    stored = io.loadmat(name) if suffix == "mat" else np.load(name)
    arrays = {
        key: stored[key].T if suffix == "mat" else stored[key] for key in ("gains", "pilots", "se")
    }
    drawn = pipeline.load_network(drop=0)
    assert np.array_equal(arrays["gains"][0, ..., : drawn.users], drawn.gain)
    assert np.array_equal(
        arrays["pilots"][0, ..., : drawn.users], pipeline.load_pilots(design="file", drop=0)
    )
    assert np.array_equal(arrays["se"][~np.isnan(arrays["se"])], ours["se"])
    assert json.loads(stored["settings"].item())["design"] == "successive"


def test_exported_gains_are_a_gains_file(command, compute):
    compute("run", *SMALL, "N=null", "K=5", "designs=[greedy]")
    command("export", "results", "x.mat")
    keys = ("network.path=x.mat", "network.variable=gains", "network.unit=linear")
    compute("run", "network=file", *keys, "tau=2", "designs=[greedy]", "out=again")
    assert np.allclose(
        pipeline.load("again", "users")["se"], pipeline.load("results", "users")["se"]
    )


def test_export_names_the_keys_to_choose_by(command, compute, refusal):
    compute("run", *SMALL, "tau=2,3", "-m")
    assert "choose by design, tau" in refusal("export", "results", "x.mat")
    assert "end in .mat or .npz" in refusal("export", "results", "x.csv", "tau=2")
    assert "no results match" in refusal("export", "results", "x.mat", "tau=7")
    assert (
        "has 2 drops"
        in command(
            "export", "results", "x.npz", "tau=2", "design=orthogonal", "drop=range(1,3)"
        ).out
    )


def test_pilots_from_a_file_are_checked_and_watched(command, refusal):
    sweep, pilots = ("run", *SMALL, "designs=[file]", "file.path=x.npy"), np.ones((4, 2, 2, 3))
    assert "no such file" in refusal(*sweep)
    np.save("x.npy", pilots.swapaxes(2, 3))
    assert "[drop, cell, symbol, user] with C=2 tau=2 N=3" in refusal(*sweep)
    np.save("x.npy", pilots[:3])
    assert "it has no drop 3, but drops=4: set drops=3" in refusal(*sweep)
    for saved, reused in [(pilots, 0), (pilots, 4), (2 * pilots[0], 0)]:
        np.save("x.npy", saved)
        assert f" {reused} reused" in command(*sweep).err
    assert "Older versions of file" in command("summary").out
    np.save("x.npy", 20 * pilots)
    assert "2 times the energy" in command(*sweep, status=1).err
