"""Running again, and what a crash, a full disk or a damaged file may cost."""

import errno
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SMALL, TABLES, assert_same_results, table

import pilotcore
import pipeline
from pilotcore.designs import successive
from pipeline import batch, runner


def test_only_what_is_missing_is_computed(command):
    for change, counts in [
        ((), "0 reused, 8 to compute"),
        ((), "8 reused, 0 to compute"),
        (("drops=2",), "4 reused, 0 to compute"),
        (("drops=6",), "8 reused, 4 to compute"),
        (("drops=6", "tau=2,3", "-m"), "12 reused, 12 to compute"),
        (("drops=6", "tau=2,3", "-m", "designs=[random,successive]"), "12 reused, 12 to compute"),
    ]:
        assert counts in command("run", *SMALL, *change).err
    everything = ("drops=6", "tau=2,3", "-m", "designs=[orthogonal,random,successive]")
    command("run", *SMALL, *everything, "out=at once é (1)")
    assert_same_results("results", "at once é (1)")


def test_a_change_reruns_exactly_the_designs_that_it_touches(command, monkeypatch):
    command("run", *SMALL)
    for change, reused in [
        ("joint.objective=se", 8),
        ("ray.num_cpus=1", 8),
        ("pilot_power_mw=200", 8),
        ("successive.delta=1", 4),
        ("orthogonal.assignment=same", 4),
        ("M=64", 0),
        ("network.shadowing_db=3", 0),
    ]:
        assert f" {reused} reused" in command("run", *SMALL, change).err, change
    monkeypatch.setattr(successive, "REVISION", successive.REVISION + 1)
    finished = command("run", *SMALL)
    assert " 4 reused" in finished.err
    assert "revision" not in finished.out
    assert "revision=" in command("summary").out


def test_pilots_can_be_added_later(command):
    command("run", *SMALL, "save_pilots=false")
    assert table("results", "pilots").empty
    command("run", *SMALL)
    command("run", *SMALL, "out=at_once")
    assert_same_results("results", "at_once")


def test_a_kill_at_any_moment_loses_and_doubles_nothing(command, monkeypatch):
    """A copy of the folder, taken before each file appears, is what kill -9 would leave."""
    replace, copies = os.replace, []

    def copy_then_replace(*paths):
        copies.append(shutil.copytree("results", f"killed{len(copies)}"))
        replace(*paths)

    with monkeypatch.context() as watching:
        watching.setattr(runner, "STORE_BYTES", 0)
        watching.setattr(os, "replace", copy_then_replace)
        command("run", *SMALL, "drops=2")
    assert len(copies) >= 12
    for folder in copies:
        stored = {name: set(table(folder, name).get("drop", [])) for name in TABLES}
        assert all(stored["drops"] <= each for each in stored.values())
        command("run", *SMALL, "drops=2", f"out={folder}")
        assert_same_results("results", folder)


@pytest.mark.parametrize("files_that_fit", [9, 10, 12])
def test_a_full_disk_damages_nothing(command, monkeypatch, files_that_fit):
    written = []

    def fsync(descriptor):
        written.append(descriptor)
        if len(written) > files_that_fit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(runner, "STORE_BYTES", 0)
        full.setattr(os, "fsync", fsync)
        assert "No space left on device" in command("run", *SMALL, status=1).err
    assert (len(table("results", "drops")), len(table("results", "users"))) == (2, 12)
    assert "2 reused" in command("run", *SMALL).err
    command("run", *SMALL, "out=undisturbed")
    assert_same_results("results", "undisturbed")


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_file_is_named_set_aside_and_computed_again(command, name, damage):
    command("run", *SMALL, "drops=2")
    (path,) = Path("results", name).glob("part-*")
    command("run", *SMALL)
    shutil.copytree("results", "undisturbed")
    content = bytearray(path.read_bytes())
    content[25] ^= 0xFF
    path.write_bytes(content[: len(content) // 2] if damage == "cut" else content)
    message = command("run", *SMALL).err
    assert f"{path} is damaged" in message
    assert "4 reused" in message
    assert len(list(Path("results/set_aside").iterdir())) == 4
    assert_same_results("results", "undisturbed")


def test_reading_names_a_damaged_file(command, refusal):
    command("run", *SMALL)
    (path,) = Path("results/users").glob("part-*")
    path.write_bytes(b"")
    assert f"{path} is damaged" in refusal("summary")


def test_other_peoples_files_are_left_alone(refusal):
    Path("results/drops").mkdir(parents=True)
    pd.DataFrame({"x": [1]}).to_parquet("results/drops/part-0.parquet")
    assert "not written by pilotcore" in refusal("run", *SMALL)
    Path("results/drops/part-0.parquet").rename("results/drops/notes.txt")
    assert "notes.txt" in refusal("run", *SMALL)


def test_a_failed_drop_is_reported_and_tried_again(command, monkeypatch):
    run_design = batch.run_design

    def fail_on_drop_2(settings, drop):
        if drop.number == 2 and settings["design"] == "successive":
            raise ArithmeticError("no luck")
        return run_design(settings, drop)

    with monkeypatch.context() as failing:
        failing.setattr(batch, "run_design", fail_on_drop_2)
        finished = command("run", *SMALL, "network=hex", "noise_dbm=-90.5", status=1)
    assert "drop 2 of successive at tau=2: ArithmeticError: no luck" in finished.err
    for printed in (finished.out, command("summary").out):
        assert "successive: 3 stored, 1 missing" in printed
    assert "7 reused" in command("run", *SMALL, "network=hex", "noise_dbm=-90.5").err
    assert "missing" not in command("summary").out
    alone = finished.err.split("to reproduce: python -m pipeline")[1].splitlines()[0]
    (se,) = pipeline.load(design="successive", drop=2)["se"]
    assert f"SE {se:.6g}" in command(*shlex.split(alone)).out


def test_a_run_in_which_everything_fails_stores_no_nan(command):
    hopeless = ("network.path_loss_db=0", "noise_dbm=-200", "tau=8", "designs=[successive]")
    finished = command("run", *SMALL, *hopeless, status=1)
    assert "0 stored, 4 missing" in finished.out
    assert table("results", "drops").empty


def test_a_drop_that_cannot_be_scored_fails_alone(command, monkeypatch):
    uplink_se = pilotcore.uplink_se
    gain_db = np.full((20, 2, 2, 3), -100.0)
    gain_db[13] = -50
    np.save("gains.npy", gain_db)

    def lose_the_loud_drop(networks, *others):
        loud = networks.gain.max(axis=(1, 2, 3)) > 1e-6
        return np.where(loud[:, None, None], np.nan, uplink_se(networks, *others))

    monkeypatch.setattr(pilotcore, "uplink_se", lose_the_loud_drop)
    finished = command(
        "run", "network=file", "network.path=gains.npy", "designs=[random]", status=1
    )
    assert "drop 13 of random at tau=10: ArithmeticError" in finished.err
    assert set(range(20)) - set(table("results", "users")["drop"]) == {13}
