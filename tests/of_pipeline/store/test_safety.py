"""Kills, full disks, copies, locks and other commands, while the store changes its parts."""

import errno
import fcntl
import os
import shlex
import shutil
import signal
import subprocess
import threading
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import SMALL, TABLES, assert_same_results, parts, table

import pipeline
from pipeline.analysis.results import Results
from pipeline.driver import scheduler
from pipeline.store import compaction, mending, writer
from pipeline.store.folder import Folder
from pipeline.store.tables import SCHEMAS

TINY = (*SMALL, "designs=[orthogonal,random]")


@pytest.fixture(autouse=True)
def _a_part_for_each_drop(monkeypatch):
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)


@contextmanager
def unmerged(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(writer.Writer, "due_merges", lambda *_, **__: [])
        yield


@contextmanager
def at_every_change(monkeypatch, action):
    """Before each file appears or goes. What `action` itself changes does not count."""
    busy = threading.Lock()

    def before(function):
        def call(*arguments, **keywords):
            if "part-" in str(arguments[0]) and Path(arguments[0]).exists() and busy.acquire(False):
                action()
                busy.release()
            return function(*arguments, **keywords)

        return call

    with monkeypatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, before(getattr(os, name)))
        yield


def copies_at_every_change(monkeypatch, run):
    """Such a copy is what kill -9 would leave."""
    copies = []
    with at_every_change(
        monkeypatch, lambda: copies.append(shutil.copytree("results", f"k{len(copies)}"))
    ):
        run()
    return copies


def stored(folder, **filters):
    """After checking that every table has the same results, once each."""
    drops = pipeline.load(folder, **filters)
    for name, rows in {"users": 6, "iterations": 1, "pilots": 1}.items():
        assert len(pipeline.load(folder, name, **filters)) == rows * len(drops)
    assert not drops.duplicated(["config_id", "drop"]).any()
    return len(drops)


def test_a_kill_while_publishing_or_merging_loses_and_doubles_nothing(fill, monkeypatch):
    copies = copies_at_every_change(monkeypatch, lambda: fill(*TINY))
    assert (len(copies), len(parts())) == (4 * 4 + 4 + 4 * 4, 1)
    counts = list(map(stored, copies))
    assert counts == sorted(counts)
    for folder in copies[::3]:
        fill(*TINY, f"out={folder}")
        assert_same_results("results", folder)


def test_a_kill_while_removing_loses_no_row(command, fill, monkeypatch):
    fill(*TINY)
    remove = ("remove", "results", "design=random", "--yes")
    for folder in copies_at_every_change(monkeypatch, lambda: command(*remove)):
        assert stored(folder, design="orthogonal") == 4
        for removed in Path(folder).glob("set_aside/removed-*"):
            shutil.copytree(removed, folder, dirs_exist_ok=True)
        assert stored(folder) == 8


def test_removing_asks_and_can_be_undone(command, fill, refusal, monkeypatch):
    fill(*TINY, "tau=2,3")
    shutil.copytree("results", "before")
    assert "needs the folder and a filter" in refusal("remove", "results")
    assert "no results match" in refusal("remove", "results", "tau=7", "--yes")
    assert "no results match" in refusal("remove", "results", "joint.objective=se", "--yes")
    monkeypatch.setattr("builtins.input", lambda question: "")
    assert "tau=3: 2 drops" in command("remove", "results", "tau=3", "drop=0,1", status=2).out
    assert stored("results") == 16
    monkeypatch.setattr("builtins.input", lambda question: "y")
    printed = command("remove", "results", "tau=3", "drop=0,1").out
    assert (stored("results"), len(table("results", "users"))) == (12, 72)
    subprocess.run(shlex.split(printed.split("To bring them back: ")[1]), check=True)
    assert_same_results("results", "before")


def test_a_merge_beside_a_removal_brings_nothing_back(command, fill, monkeypatch):
    with unmerged(monkeypatch):
        fill(*TINY)
    running = writer.Writer(Folder(Path("results")), print)
    (merge,) = running.due_merges(at_rest=True)
    merged = merge.run().part
    command("remove", "results", "design=random", "--yes")
    running.publish_merged(merge, merged)
    assert stored("results") == stored("results", design="orthogonal") == 4


def test_a_reader_follows_its_rows_into_a_merged_part(fill, monkeypatch):
    with unmerged(monkeypatch):
        fill(*TINY, "drops=6")
    results = Results("results")
    pieces = results.scan_drops("users", ["se"], results.stored["drops"])
    first = next(pieces)
    fill(*TINY, "drops=9")
    assert len(parts()) == 1
    assert len(first) + sum(map(len, pieces)) == 6 * 2 * 6


@pytest.mark.parametrize("trouble", ["ENOLCK", "ENOSYS", "one node", "a colleague's"])
def test_without_a_working_lock_commands_lose_nothing(fill, monkeypatch, trouble):
    def flock(*_):
        if hasattr(errno, trouble):
            raise OSError(getattr(errno, trouble), trouble)

    def open_file(path, *others, opening=os.open, **keywords):
        if trouble == "a colleague's" and str(path).endswith(".lock"):
            raise PermissionError(errno.EACCES, trouble)
        return opening(path, *others, **keywords)

    def another_command():
        other = writer.Writer(Folder(Path("results")), print)
        with other.changing():
            mending.mend(other.catalog, print)
        other.merge_here()

    fill(*TINY, "out=alone")
    Path("results").mkdir()
    Path("results/.lock").touch()
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(os, "open", open_file)
    with at_every_change(monkeypatch, lambda: in_a_thread(another_command)):
        fill(*TINY)
    assert " 0 to compute" in fill(*TINY)
    assert_same_results("results", "alone")


def in_a_thread(action):
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


def test_waiting_for_the_lock_is_said_and_can_be_interrupted(command, fill, monkeypatch):
    fill(*TINY, "drops=1")
    locked = Folder.locked

    def locked_until_said(folder, say, is_interrupted):
        def say_and_interrupt(message):
            say(message)
            os.kill(os.getpid(), signal.SIGINT)

        return locked(folder, say_and_interrupt, is_interrupted)

    monkeypatch.setattr(Folder, "locked", locked_until_said)
    with Path("results/.lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        in_silence = threading.Timer(60, os.kill, (os.getpid(), signal.SIGINT))
        in_silence.start()
        try:
            assert "Waiting for another command" in command("run", *TINY, status=130).err
        finally:
            in_silence.cancel()


@pytest.mark.parametrize("files_that_fit", [10, 12, 13, 23])
def test_a_full_disk_damages_nothing(command, fill, monkeypatch, files_that_fit):
    written = []

    def fsync(descriptor):
        written.append(descriptor)
        if len(written) > files_that_fit:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        only_merging_fails = files_that_fit == 23
        said = command("run", *TINY, status=0 if only_merging_fails else 1).err
    assert only_merging_fails or "No space left on device" in said
    assert stored("results") == len(table("results", "drops"))
    assert not list(Path("results").glob("*/.*"))
    fill(*TINY)
    fill(*TINY, "out=undisturbed")
    assert_same_results("results", "undisturbed")


def test_folders_merge_by_copying(fill):
    fill(*TINY, "out=a")
    fill(*SMALL, "designs=[orthogonal,smart]", "out=b")
    everything = (*SMALL, "designs=[orthogonal,random,smart]")
    fill(*everything, "out=whole")
    for folder in "ab":
        shutil.copytree(folder, "results", dirs_exist_ok=True)
    for names in (TABLES, ["drops"], ["users"]):
        for name in names:
            path = Path("results", name, parts("a")[0].name)
            shutil.copy(path, path.with_stem(f"{path.stem} (copy {len(names)}{names[0]})"))
    columns = ["design", "drops", "se", "se_ci", "se_p5"]
    assert pipeline.summarize()[columns].equals(pipeline.summarize("whole")[columns])
    assert "12 reused, 0 to compute" in fill(*everything)
    assert_same_results("results", "whole")


def test_copied_rows_of_a_users_design_that_agree_stay_one_version(fill):
    Path("flat.py").write_text(
        "import numpy as np\n"
        "def design(network, tau, power_limit, rng):\n"
        "    return np.ones((network.cells, tau, network.users))\n"
    )
    mine = (*SMALL, "drops=2", "designs=[mine]", "custom.mine={_target_:flat.design,_check_:false}")
    fill(*mine)
    fill(*mine, "save_pilots=false", "out=newer")
    shutil.copytree("newer", "results", dirs_exist_ok=True)
    assert "2 reused" in fill(*mine)
    assert stored("results") == len(table("results", "drops")) == 2


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO])
def test_a_file_system_that_fails_sets_nothing_aside(command, fill, monkeypatch, number):
    fill(*TINY)
    opening, failures = pq.ParquetFile.__init__, [1]

    def flaky(*arguments, **keywords):
        if failures and failures.pop():
            raise OSError(number, os.strerror(number))
        opening(*arguments, **keywords)

    monkeypatch.setattr(pq.ParquetFile, "__init__", flaky)
    assert "8 reused" in fill(*TINY)
    failures += [1] * 99
    assert os.strerror(number) in command("run", *TINY, status=1).err
    assert not Path("results/set_aside").exists()


def test_many_small_parts_are_merged_once_and_keep_their_provenance(fill, monkeypatch):
    monkeypatch.setattr(compaction, "SMALL_WHILE_RUNNING", 8)
    monkeypatch.setattr(compaction, "_MOST_SOURCES", 5)
    with unmerged(monkeypatch):
        fill(*TINY, "drops=12")
        fill(*TINY, "drops=24")
    shutil.copytree("results", "before")
    assert "Merging 24 small parts" in fill(*TINY)
    assert len(merged := parts()) <= 3
    fill(*TINY)
    assert parts() == merged
    assert_same_results("results", "before")
    assert Results("results").provenance == Results("before").provenance


@pytest.mark.parametrize("lost", [TABLES, ["users"], ["drops"], "emptied"])
def test_a_merge_whose_drafts_are_gone_keeps_its_sources(fill, monkeypatch, lost):
    with unmerged(monkeypatch):
        fill(*TINY)
    suspended = writer.Writer(Folder(Path("results")), print)
    (merge,) = suspended.due_merges(at_rest=True)
    merged = merge.run().part
    drafts = suspended.folder.drafts(merged.name)
    if lost == "emptied":
        drafts["pilots"].write_bytes(b"")
    else:
        for name in lost:
            os.utime(drafts[name], (0, 0))
        suspended.folder.tidy()
    suspended.publish_merged(merge, merged)
    assert stored("results") == 8
    assert len(parts()) == 4


def test_new_rows_whose_drafts_are_gone_are_written_again(fill, monkeypatch):
    file = writer.Writer.publish

    def after_a_long_pause(self, drafted):
        for draft in Path("results").glob("users/.part-*"):
            draft.unlink()
        file(self, drafted)

    monkeypatch.setattr(writer.Writer, "publish", after_a_long_pause)
    fill(*TINY)
    assert stored("results") == 8


def test_a_whole_copy_outlives_a_newer_one_that_is_damaged(fill):
    fill(*TINY, "drops=1")
    fill(*TINY, "drops=1", "out=newer")
    (path,) = Path("newer/users").glob("part-*")
    path.write_bytes(path.read_bytes()[:-1] + b"?")
    shutil.copytree("newer", "results", dirs_exist_ok=True)
    assert "is damaged" in fill(*TINY, "drops=1", "tau=3")
    assert stored("results", tau=2) == 2


@pytest.mark.parametrize("out", ["run-12:30", "s3:x", "file:é"])
def test_a_folder_may_have_a_colon(command, fill, out):
    fill(*TINY, f"out={out}")
    assert " 0 to compute" in fill(*TINY, f"out={out}")
    command("remove", out, "drop=0", "--yes")
    assert stored(out) == 6


def test_a_url_is_refused_by_name(refusal):
    assert "s3://bucket/results is a URL" in refusal("run", *TINY, "out=s3://bucket/results")
    with pytest.raises(ValueError, match="is a URL"):
        pipeline.load("https://example.org/results")


@pytest.mark.parametrize("name", TABLES)
def test_a_part_with_a_later_releases_column_is_left_alone(command, fill, monkeypatch, name):
    with monkeypatch.context() as later:
        later.setitem(SCHEMAS, name, SCHEMAS[name].append(pa.field("later", pa.int64())))
        fill(*TINY, "drops=1")
    (theirs,) = parts()
    fill(*TINY, "drops=1", "out=copy")
    shutil.copytree("copy", "results", dirs_exist_ok=True)
    fill(*TINY, "drops=8")
    assert "upgrade" in command("remove", "results", "drop=0", "--yes", status=2).err
    assert "later" in pq.read_schema(Path("results", name, theirs.name)).names
    assert (len(parts()), stored("results")) == (2, 16)
