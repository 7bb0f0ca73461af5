"""Running again, and what a crash, a full disk or a damaged file may cost."""

import shlex
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import SMALL, TABLES, assert_same_results, table

import pipeline
from pilotcore.designs import successive
from pilotcore.links.scoring import Scoring
from pipeline.driver import stored_pilots
from pipeline.store.catalog import Catalog


def test_only_what_is_missing_is_computed(fill):
    for change, counts in [
        ((), "0 reused, 8 to compute"),
        ((), "8 reused, 0 to compute"),
        (("drops=2",), "4 reused, 0 to compute"),
        (("drops=6",), "8 reused, 4 to compute"),
        (("drops=6", "tau=2,3"), "12 reused, 12 to compute"),
        (("drops=6", "tau=2,3", "designs=[random,successive]"), "12 reused, 12 to compute"),
    ]:
        assert counts in fill(*SMALL, *change)
    everything = ("drops=6", "tau=2,3", "designs=[orthogonal,random,successive]")
    fill(*SMALL, *everything, "out=at once é (1)")
    assert_same_results("results", "at once é (1)")


def test_a_change_reruns_exactly_the_designs_that_it_touches(command, fill, monkeypatch):
    fill(*SMALL)
    for change, reused in [
        ("joint.objective=se", 8),
        ("ray.num_cpus=1", 8),
        ("pilot_power_mw=200", 8),
        ("successive.delta=1", 4),
        ("orthogonal.assignment=same", 4),
        ("realizations=7", 8),
        ("M=64", 0),
        ("network.shadowing_db=3", 0),
    ]:
        assert f" {reused} reused" in fill(*SMALL, change), change
    monkeypatch.setattr(successive, "REVISION", successive.REVISION + 1)
    finished = command("run", *SMALL)
    assert " 4 reused" in finished.err
    assert "revision" not in finished.out
    assert "Older versions of successive are stored" in command("summary").out


def test_pilots_can_be_added_later(fill):
    fill(*SMALL, "save_pilots=false")
    assert table("results", "pilots").empty
    fill(*SMALL)
    fill(*SMALL, "out=at_once")
    assert_same_results("results", "at_once")


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("damage", ["cut", "flipped"])
def test_a_damaged_file_is_named_set_aside_and_computed_again(fill, name, damage):
    fill(*SMALL, "drops=1")
    (path,) = Path("results", name).glob("part-*")
    fill(*SMALL, "drops=2")
    shutil.copytree("results", "undisturbed")
    content = bytearray(path.read_bytes())
    content[25] ^= 0xFF
    path.write_bytes(content[: len(content) // 2] if damage == "cut" else content)
    message = fill(*SMALL, "drops=2")
    assert f"{path} is damaged" in message
    assert "2 reused" in message
    assert len(list(Path("results/set_aside").iterdir())) == 4
    assert_same_results("results", "undisturbed")


def test_reading_names_a_damaged_file(fill, refusal):
    fill(*SMALL, "drops=1")
    (path,) = Path("results/users").glob("part-*")
    path.write_bytes(b"")
    assert f"{path} is damaged" in refusal("summary")


def test_other_peoples_files_are_left_alone(refusal):
    Path("results/drops").mkdir(parents=True)
    pd.DataFrame({"x": [1]}).to_parquet("results/drops/part-0.parquet")
    assert "not written by pilotcore" in refusal("run", *SMALL)
    Path("results/drops/part-0.parquet").rename("results/drops/notes.txt")
    assert "notes.txt" in refusal("run", *SMALL)


def test_a_failed_drop_is_reported_and_tried_again(command, designed):
    designed.fails = lambda config, drop: (config.design.name, drop) == ("successive", 2)
    finished = command("run", *SMALL, "network=hex", "noise_dbm=-90.5", status=1)
    del designed.fails
    assert "drop 2 of successive at tau=2: ArithmeticError: no luck" in finished.err
    for printed in (finished.out, command("summary").out):
        assert "successive is missing 1 of its 4 drops" in printed
    assert "7 reused" in command("run", *SMALL, "network=hex", "noise_dbm=-90.5").err
    assert "missing" not in command("summary").out
    alone = finished.err.split("to reproduce: python -m pipeline")[1].splitlines()[0]
    (se,) = pipeline.load(design="successive", drop=2)["se"]
    assert f"SE {se:.6g}" in command(*shlex.split(alone)).out


def test_a_run_in_which_everything_fails_stores_no_nan(command):
    hopeless = ("network.path_loss_db=0", "noise_dbm=-200", "tau=8", "designs=[successive]")
    finished = command("run", *SMALL, *hopeless, status=1)
    assert "is missing 4 of its 4 drops" in finished.out
    assert table("results", "drops").empty


def test_a_drop_that_cannot_be_scored_fails_alone(command, monkeypatch):
    nmse = Scoring.nmse
    gain_db = np.full((20, 2, 2, 3), -100.0)
    gain_db[13] = -50
    np.save("gains.npy", gain_db)

    def lose_the_loud_drop(self):
        return np.where([[each.gain.max() > 1e-6] for each in self._networks], np.nan, nmse(self))

    monkeypatch.setattr(Scoring, "nmse", lose_the_loud_drop)
    finished = command(
        "run", "network=file", "network.path=gains.npy", "designs=[random]", status=1
    )
    assert "drop 13 of random at tau=10: ArithmeticError" in finished.err
    assert set(range(20)) - set(table("results", "users")["drop"]) == {13}


def test_pilots_are_designed_once_for_all_links(fill, designed):
    sweep = (*SMALL, "designs=[successive,joint]", "joint.objective=se", "joint.max_iterations=5")
    fill(*sweep, "M=20,40", "power_control=full,max_min")
    assert Counter(name for name, _ in designed) == {"successive": 4, "joint": 16}
    designed.clear()
    later = ("M=40", "link=downlink", "fading=uncorrelated,scattering")
    fill(*sweep, *later, "drops=5")
    assert Counter(name for name, _ in designed) == {"successive": 1, "joint": 10}
    fill(*sweep, "M=20,40", "power_control=full,max_min", "out=apart")
    for fading in ("uncorrelated", "scattering"):
        fill(*sweep, *later, f"fading={fading}", "drops=5", "out=apart", "save_pilots=false")
    fill(*sweep, *later, "drops=5", "out=apart")
    assert_same_results("results", "apart")


def test_without_stored_pilots_a_later_command_designs_again(fill, designed):
    fill(*SMALL, "save_pilots=false")
    fill(*SMALL, "save_pilots=false", "M=64")
    assert len(designed) == 16
    assert (pipeline.load().groupby(["design", "drop"])["nmse"].nunique() == 1).all()


@pytest.mark.parametrize("has_room", [True, False])
def test_pilots_of_many_points_are_read_once(command, fill, designed, monkeypatch, has_room):
    sweep = (*SMALL, "designs=[random,successive]", "seed=0,1", "tau=2,3")
    fill(*sweep, "drops=3")
    scan, scanned = Catalog.scan, []

    def noting(catalog, table, *others):
        scanned.append(table)
        return scan(catalog, table, *others)

    monkeypatch.setattr(Catalog, "scan", noting)
    if not has_room:
        monkeypatch.setattr(stored_pilots, "_MOST_BYTES", 0)
        monkeypatch.setattr(stored_pilots, "_LEAST_BYTES", 0)
    designed.clear()
    fill(*sweep, "M=8,9")
    assert [drop for _, drop in designed] == [3] * 8
    assert (scanned.count("pilots") == 1) == has_room
    command("remove", "results", "M=500", "--yes")
    fill(*sweep, "M=8,9", "out=anew")
    assert_same_results("results", "anew")
