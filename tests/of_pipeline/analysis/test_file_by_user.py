"""Pilots and indices for one list of users, and the exported arrays that lead back to it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io

import pipeline

RNG = np.random.default_rng(5)
GAIN = 10 ** RNG.uniform(-13, -10, (2, 3, 8))  # [drop, bs, user]
GAIN[0, :, 2] = GAIN[1, :, 5] = 0  # no BS hears them
INDICES = RNG.integers(3, size=(2, 8))
NAMES = ["zoë", "u10", "u2", "=b", "a", "名", "u1", "m"]
STUDY = ("run", "network=file", "network.unit=linear", "tau=3", "noise_dbm=-90")
ARRAY = (*STUDY, "network.path=g.npy", "network.axes=[drop,bs,user]")
DRAWN = ("run", "C=2", "K=4", "tau=3", "drops=2")


@pytest.fixture(autouse=True)
def _gains(command):
    np.save("g.npy", GAIN)


def closed_form(drop, users, indices):
    """The NMSE of some of the file's users, on orthogonal pilots."""
    snr = 600 * GAIN[drop][:, users] / 1e-9
    at_own_bs, shared = snr[snr.argmax(axis=0)], indices[users, None] == indices[users]
    return 1 - at_own_bs.diagonal() / (1 + (at_own_bs * shared).sum(axis=1))


def check(indices, place_of=int):
    for drop, rows in pipeline.load("results", "users", design="file").groupby("drop"):
        users = [place_of(label) for label in rows["user_label"]]
        assert np.allclose(rows["nmse"], closed_form(drop % 2, users, indices[drop % len(indices)]))


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("as_pilots", [False, True])
@pytest.mark.parametrize(
    ("entries", "sampling"), [(1, ""), (2, ""), (1, "K=5 drops=3"), (2, "N=1")]
)
def test_users_are_in_the_order_of_the_gains(compute, suffix, as_pilots, entries, sampling):
    array = INDICES[:entries] + (1.0 if suffix == "mat" else 0)
    if as_pilots:
        array = np.eye(3)[INDICES[:entries]].swapaxes(1, 2) * 600**0.5
    if suffix == "mat":
        io.savemat("p.mat", {"x": array[0] if entries == 1 else np.moveaxis(array, 0, -1)})
    else:
        np.savez("p.npz", x=array[0] if entries == 1 else array)
    compute(*ARRAY, "designs=[file]", f"file.path=p.{suffix}", *sampling.split())
    check(INDICES[:entries])


def test_a_wide_table_lists_users_by_row_and_a_long_one_by_label(command, compute):
    np.save("p.npy", INDICES[0])
    score = (*STUDY, "network.path=g.csv", "designs=[file]", "file.path=p.npy")
    wide = pd.DataFrame(GAIN[0].T).add_prefix("AP").assign(user=NAMES)
    wide[::-1].to_csv("g.csv", index=False)
    compute(*score)
    wide.to_csv("g.csv", index=False)
    assert " 0 reused" in command(*score).err
    command("remove", "results", "design=file", "--yes")
    compute(*score)
    check(INDICES[:1], NAMES.index)
    command("remove", "results", "design=file", "--yes")
    long = wide.assign(user=range(8)).melt("user", var_name="bs", value_name="gain")
    long[::-1].to_csv("g.csv", index=False)
    compute(*score)
    check(INDICES[:1])


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("study", [ARRAY, (*ARRAY, "K=4", "drops=4"), DRAWN])
def test_a_round_trip_through_user_index_is_exact(command, compute, suffix, study):
    compute(*study, "designs=[random]")
    command("export", "results", f"x.{suffix}")
    stored = io.loadmat("x.mat") if suffix == "mat" else np.load("x.npz")
    places, pilots = stored["user_index"], stored["pilots"]
    if suffix == "mat":
        places, pilots = places.T.astype(int) - 1, pilots.T
    by_user = np.full((len(places), 3, 4 if study == DRAWN else 8), np.nan, complex)
    for drop, cell, user in np.argwhere(places >= 0):
        by_user[drop, :, places[drop, cell, user]] = pilots[drop, cell, :, user]
    np.savez("p.npz", pilots=by_user, drop=np.arange(len(places)))
    compute(*study, "designs=[file]", "file.path=p.npz")
    ours, theirs = (pipeline.load("results", "users", design=name) for name in ("file", "random"))
    assert np.array_equal(ours[["nmse", "se"]], theirs[["nmse", "se"]])


def test_labels_are_exported_as_text(command, compute):
    pd.DataFrame(GAIN[0].T).add_prefix("AP").assign(user=NAMES).to_csv("g.csv", index=False)
    compute(*STUDY, "network.path=g.csv", "designs=[random]")
    command("export", "results", "x.npz")
    command("export", "results", "x.mat")
    arrays, cells = np.load("x.npz"), io.loadmat("x.mat")["user_label"].T
    present, places = arrays["present"], arrays["user_index"]
    names = [NAMES[place] for place in places[present]]
    assert arrays["user_label"][present].tolist() == names
    assert [text.item() for text in cells[present]] == names
    assert np.array_equal(arrays["gains"][0][:, present[0]], GAIN[0][:, places[present]])
    assert arrays["cell_label"].tolist() == ["AP0", "AP1", "AP2"]
    np.save("cells.npy", GAIN[:, :, :6].reshape(2, 3, 3, 2) + 1e-14)
    compute(*STUDY, "network.path=cells.npy", "designs=[random]", "out=cells")
    command("export", "cells", "x.npz")
    assert np.load("x.npz")["user_label"].tolist() == [[["0", "1"]] * 3] * 2


@pytest.mark.parametrize(
    ("name", "arrays", "said"),
    [
        ("p.mat", {"x": [0, 1, 2, 0]}, "add 1"),
        ("p.mat", {"x": [1, 2, 1.5, 1]}, "1.5 is no pilot index"),
        ("p.npz", {"x": [1, 2, 3, 1]}, "subtract 1"),
        ("p.npz", {"x": [0, -1, 2, 1]}, "index -1 is out of range"),
        ("p.npz", {"x": [0.0, 1, 2, 1]}, "must be integer indices"),
        ("p.npz", {"x": np.ones((4, 3))}, "all 4 users"),
        ("p.npz", {"x": np.ones((3, 4), int)}, "fits both pilots by user"),
        ("p.npz", {"x": np.ones((2, 3, 4))}, "fits both pilots by cell"),
        ("p.npz", {"x": [[0, 1, 2, 1]]}, "no drop 1"),
        ("p.mat", {"beta": np.ones((3, 4, 2)), "x": [1, 2, 3, 1]}, "set file.variable"),
    ],
)
def test_what_is_wrong_or_has_two_readings_is_refused(refusal, name, arrays, said):
    if Path(name).suffix == ".mat":
        io.savemat(name, arrays)
    else:
        np.savez(name, **arrays)
    assert said in refusal(*DRAWN, "designs=[file]", f"file.path={name}")


def test_cells_that_are_padded_to_all_users_are_no_axis_of_drops(compute):
    compute(*DRAWN, "drops=1", "designs=[random]")
    pilots = pipeline.load_pilots(design="random", drop=0)
    np.save("p.npy", np.pad(pilots, [(0, 0), (0, 0), (0, 4 - pilots.shape[2])]))
    compute(*DRAWN, "drops=1", "designs=[file]", "file.path=p.npy")
    assert np.array_equal(pipeline.load_pilots(design="file", drop=0), pilots)


@pytest.mark.parametrize("numbers", [[0, 0, 1], [-1, 0, 1], [0, 0.5, 1]])
def test_numbers_that_would_shift_the_drops_are_refused(refusal, numbers):
    np.savez("p.npz", pilots=np.zeros((3, 4), int), drop=numbers)
    assert "each once" in refusal(*DRAWN, "designs=[file]", "file.path=p.npz")


def test_a_file_ends_at_the_first_drop_that_it_lacks(command, refusal):
    np.savez("p.npz", pilots=np.arange(24).reshape(6, 4) % 3, drop=[9, 0, 1, 2, 3, 7])
    score = (*DRAWN, "designs=[file]", "file.path=p.npz")
    assert "its file ends at drops=4" in command(*score, "precision=1e-4").err
    assert "does not exist" in refusal(*score, "--drop=4")


def test_a_bad_index_in_a_drop_that_precision_may_add_is_refused(refusal):
    indices = np.zeros((30, 4), int)
    indices[20, 1] = 7
    np.savez("p.npz", pilots=indices, drop=np.arange(30))
    assert "drop 20 has the pilot index 7" in refusal(
        *DRAWN, "designs=[file]", "file.path=p.npz", "precision=1e-4"
    )


def test_a_bad_index_of_a_user_that_is_sampled_later_is_refused(refusal):
    np.save("g.npy", GAIN[0] + 1e-14)
    sampled = (*STUDY, "network.path=g.npy", "network.axes=[bs,user]", "K=2", "drops=1")
    for user in (0, 1, 2):  # the first drop has only two of them
        io.savemat("p.mat", {"pilots": np.where(np.arange(8) == user, 2.5, 1)})
        said = refusal(*sampled, "designs=[file]", "file.path=p.mat", "precision=1e-4")
        assert "2.5 is no pilot index" in said


@pytest.mark.parametrize(("name", "first"), [("p.npz", 0), ("p.mat", 1)])
def test_more_pilots_than_tau_are_not_blamed_on_the_counting(refusal, name, first):
    indices = {"pilots": np.arange(4) + first}
    if first:
        io.savemat(name, indices)
    else:
        np.savez(name, **indices)
    said = refusal("run", "C=2", "N=2", "tau=2", "designs=[file]", f"file.path={name}")
    assert "tau=2 is too small" in said
    assert "set tau=4" in said
