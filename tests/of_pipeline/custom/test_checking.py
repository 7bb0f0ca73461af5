"""A user's design is run again before its rows are reused, and rows that differ stay apart."""

import functools
import shutil
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest

import pilotcore
import pipeline
from pipeline.custom.fingerprint import fingerprint
from pipeline.driver import scheduler
from pipeline.driver.trials import Trials
from pipeline.store.writer import Writer

SIZES = ("C=2", "N=3", "tau=2", "drops=4")
MINE = ("run", *SIZES, "designs=[mine]", "custom.mine._target_=own.design")
UNCHECKED = (*MINE, "custom.mine._check_=false")
FROM_ENVIRONMENT = "float(os.environ['LEVEL'])"


@pytest.fixture(autouse=True)
def trials(monkeypatch):
    """Trials import a design afresh in this process, which is quick, unless `trials.apart`."""
    run, where = Trials.run, SimpleNamespace(apart=False)

    def placed(self, calls, in_process=False):
        return run(self, calls, in_process or not where.apart)

    monkeypatch.setattr(Trials, "run", placed)
    return where


def write_design(level, above=""):
    """Its pilots are those of `rng`, times the expression `level`."""
    Path("own.py").write_text(
        f"import glob, os\nimport numpy as np\n{above}\n"
        "def design(network, tau, power_limit, rng, unused=0):\n"
        "    open('calls.log', 'a').write('.')\n"
        f"    return {level} * rng.random((network.cells, tau, network.users))\n"
    )


def calls():
    count = len(Path("calls.log").read_text())
    Path("calls.log").write_text("")
    return count


def test_a_change_that_nothing_watches_gives_a_new_version(command, compute, monkeypatch):
    write_design(FROM_ENVIRONMENT)
    sweep = (*MINE, "tau=2,3", "custom.mine.unused=1,2", "-m")
    for level, computed in [("1", 16), ("1.0000000001", 0), ("2", 16), ("2", 0), ("1", 0)]:
        monkeypatch.setenv("LEVEL", level)
        said = compute(*sweep)
        assert f" {computed} to compute" in said
        assert ("other results than were stored" in said) == ((level, computed) == ("2", 16))
        assert "not reproducible" not in said
        assert 0 < calls() - computed <= 3
    assert pipeline.summarize()["drops"].tolist() == [4] * 8
    assert command("summary").out.count("\nmine") == 4
    monkeypatch.setenv("LEVEL", "3")
    assert " 0 to compute" in compute(*sweep, "custom.mine._check_=false")
    assert calls() == 0


@pytest.mark.parametrize("later", ["M=9", "seed=1", "custom.mine.unused=1"])
def test_new_rows_do_not_join_a_version_that_no_longer_holds(compute, monkeypatch, later):
    write_design(FROM_ENVIRONMENT)
    monkeypatch.setenv("LEVEL", "1")
    compute(*UNCHECKED)
    monkeypatch.setenv("LEVEL", "2")
    compute(*MINE, later)
    power = pipeline.load("results", "users").groupby("revision")["pilot_power_mw"].mean()
    assert power.max() > 2 * power.min()


def test_a_newer_file_that_glob_finds_is_noticed(compute):
    write_design("float(open(max(glob.glob('level-*'))).read())")
    Path("level-1").write_text("1")
    compute(*UNCHECKED)
    Path("level-2").write_text("2")
    assert " 0 reused" in compute(*MINE)


@pytest.mark.parametrize(
    ("otherwise", "cause"),
    [("os.environ['LEVEL']", "KeyError: 'LEVEL'"), ("os._exit(7)", "status 7")],
)
def test_a_design_that_now_fails_is_not_reused_in_silence(
    command, compute, trials, monkeypatch, otherwise, cause
):
    write_design(f"float(os.environ.get('LEVEL') or {otherwise})")
    monkeypatch.setenv("LEVEL", "1")
    compute(*UNCHECKED)
    monkeypatch.delenv("LEVEL")
    trials.apart = "exit" in otherwise
    said = command(*MINE, status=2).err
    assert cause in said
    assert "custom.mine._check_=false" in said


@pytest.mark.parametrize(
    ("level", "above"),
    [
        ("TRAINED.setdefault('level', rng.random())", "TRAINED = {}"),
        ("np.random.default_rng().random()", ""),
        ("LEVEL", "LEVEL = np.random.default_rng().random()"),
    ],
    ids=["trains on its first call", "has no seed", "differs by process"],
)
def test_a_design_that_is_not_reproducible_is_named_and_resumes(compute, trials, level, above):
    write_design(level, above)
    trials.apart = level == "LEVEL"
    assert compute(*MINE, "save_pilots=false").count("mine is not reproducible") == 1
    before = pipeline.load()
    said = compute(*MINE, "drops=6")
    assert said.count("mine is not reproducible") == 1
    assert "4 reused, 2 to compute" in said
    assert "lack pilots" in said
    assert pipeline.load()["nmse"][:4].equals(before["nmse"])
    assert pipeline.load("results", "pilots")["drop"].tolist() == [4, 5]


def test_stored_pilots_are_the_scored_ones_also_without_the_check(compute):
    write_design("np.random.default_rng().random()")
    compute(*UNCHECKED, "save_pilots=false")
    assert "separate versions" in compute(*UNCHECKED)
    assert len(pipeline.load()) == 8
    (identity,) = set(pipeline.load("results", "pilots")["config_id"])
    where = {"config_id": identity, "drop": 0}
    nmse = pilotcore.nmse(pipeline.load_network(**where), pipeline.load_pilots(**where))
    assert nmse.mean() == pytest.approx(pipeline.load(**where)["nmse"].item())


@pytest.mark.parametrize("level", [FROM_ENVIRONMENT, "float(open('x.txt').read())"])
def test_copied_rows_that_differ_are_kept_and_never_pooled(command, compute, monkeypatch, level):
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)
    write_design(level)
    both = (*UNCHECKED, "designs=[random,mine]")
    for out, value, drops in [("results", "0.1", 3), ("other", "5", 5)]:
        monkeypatch.setenv("LEVEL", value)
        Path("x.txt").write_text(value)
        compute(*both, f"out={out}", f"drops={drops}")
    apart = [pipeline.summarize(out, design="mine")["nmse"].item() for out in ("results", "other")]
    shutil.copytree("results", "first")
    for copied in ("other", "first"):
        shutil.copytree(copied, "results", dirs_exist_ok=True)
        assert "rows of mine that share their settings and yet differ" in command("summary").err
        assert sorted(pipeline.summarize(design="mine")["nmse"]) == sorted(apart)
        compute(*both, "designs=[random]")
        plain = pd.read_parquet("results/drops")
        assert sorted(plain.groupby(["config_id", "revision"]).size()) == [3, 5, 5]
    assert "5 reused" in compute(*MINE, "drops=5")


def test_seeds_from_folders_whose_files_differed_are_not_pooled(compute):
    write_design("float(open('x.txt').read())")
    for seed, out in enumerate(["results", "other"]):
        Path("x.txt").write_text(str(seed + 1))
        compute(*UNCHECKED, f"out={out}", f"seed={seed}")
    shutil.copytree("other", "results", dirs_exist_ok=True)
    assert pipeline.summarize(pool_seeds=True)["drops"].tolist() == [4, 4]


def test_two_commands_at_once_that_disagree_keep_their_rows_apart(compute, monkeypatch):
    monkeypatch.setattr(scheduler, "BATCH_SECONDS", 0)
    write_design(FROM_ENVIRONMENT)
    monkeypatch.setenv("LEVEL", "1")
    compute(*UNCHECKED, "out=other", "drops=2")
    monkeypatch.setenv("LEVEL", "5")
    file = Writer.publish

    def after_the_other(self, drafted):
        shutil.copytree("other", "results", dirs_exist_ok=True)
        file(self, drafted)

    monkeypatch.setattr(Writer, "publish", after_the_other)
    assert "separate versions" in compute(*UNCHECKED, "drops=7")
    assert sorted(pd.read_parquet("results/drops").groupby("config_id").size()) == [2, 7]


class Scaled:
    def __init__(self, function, share):
        functools.update_wrapper(self, function)
        self.share = share

    def __call__(self, *arguments):
        return self.share * self.__wrapped__(*arguments)


def flat(network, tau, power_limit, rng, share=1.0):
    return np.full((network.cells, tau, network.users), share)


@pytest.mark.parametrize(
    "wrap",
    [Scaled, lambda f, share: functools.update_wrapper(functools.partial(f, share=share), f)],
)
def test_the_state_of_a_wrapper_counts(wrap):
    digests = [fingerprint(wrap(flat, share)).digest for share in (1, 1, 2)]
    assert digests[0] == digests[1] != digests[2]


NOTEBOOK = """
LEVEL = 1.0
@{}
def level():
    return {}
def design(network, tau, power_limit, rng):
    return np.full((network.cells, tau, network.users), level())
"""


@pytest.mark.parametrize(
    ("wrapper", "level"),
    [("njit", "LEVEL"), ("cache", "LEVEL"), ("cache", "float(open('x' + '.txt').read())")],
)
def test_a_warm_helper_does_not_hide_a_change(command, wrapper, level):
    cell = {"__name__": "__main__", "np": np, "njit": numba.njit, "cache": functools.cache}
    exec(NOTEBOOK.format(wrapper, level), cell)
    unchecked = ("ray.enabled=false", "custom.design._check_=false")
    for value in (1.0, 2.0):
        cell["LEVEL"] = value
        Path("x.txt").write_text(str(value))
        kept = cell["level"]()
        pipeline.run(*SIZES, *unchecked, designs=[cell["design"]])
        assert wrapper == "njit" or cell["level"]() == kept
    assert set(pipeline.load("results", "users")["pilot_power_mw"]) == {1, 4}


@pytest.mark.parametrize("drops", [1, 2])
def test_a_change_at_any_of_three_points_is_noticed(compute, monkeypatch, drops):
    write_design("(1 + (os.environ.get('AT') == str(unused)))")
    sweep = (f"drops={drops}", "custom.mine.unused=0,1,2", "-m")
    compute(*UNCHECKED, *sweep)
    shutil.move("results", "unchanged")
    for changed in "012":
        shutil.copytree("unchanged", "results")
        monkeypatch.setenv("AT", changed)
        assert " 0 reused" in compute(*MINE, *sweep)
        shutil.rmtree("results")


def test_a_version_is_found_again_at_a_point_that_only_it_has(compute, monkeypatch):
    write_design(FROM_ENVIRONMENT)
    for level, lengths, reused in [("1", "3", 0), ("2", "4", 0), ("2", "3,4", 4), ("2", "4,3", 8)]:
        monkeypatch.setenv("LEVEL", level)
        assert f" {reused} reused" in compute(*MINE, f"tau={lengths}", "-m")


def test_a_conflict_keeps_each_folders_rows_together_and_shows_the_last_run(
    command, compute, monkeypatch
):
    write_design(f"float(open('x.txt').read()) * {FROM_ENVIRONMENT}")
    Path("x.txt").write_text("1")
    for out, level, runs in [
        ("results", "1", ["tau=2", "tau=3"]),
        ("other", "9", ["drops=1", "drops=2"]),
    ]:
        monkeypatch.setenv("LEVEL", level)
        for keys in runs:
            compute(*UNCHECKED, "drops=1", keys, f"out={out}")
    shutil.copytree("other", "results", dirs_exist_ok=True)
    versions = pipeline.summarize().groupby("revision")["drops"].agg(list)
    assert sorted(versions) == [[1, 1], [2]]
    assert "tau=2 (2 drops)" in command("summary").out


def test_a_function_that_changes_what_it_captures_still_resumes(command, capsys, trials):
    counter, trials.apart = [], True

    def counting(*arguments):
        counter.append(1)
        return flat(*arguments)

    for _ in range(3):
        pipeline.run(*SIZES, "ray.enabled=false", designs=[counting])
    assert capsys.readouterr().err.count("4 reused") == 2
    assert len(counter) > 4


def test_a_modules_large_or_tangled_values_are_not_read(compute):
    tangle = (
        "class Node: pass\nNODES = [Node() for _ in range(40)]\n"
        "for node in NODES: node.others = list(NODES)\nHUGE = 1 << 40000"
    )
    write_design("bool(NODES and HUGE)", tangle)
    compute(*UNCHECKED)
