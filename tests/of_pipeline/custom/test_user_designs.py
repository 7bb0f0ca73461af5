"""A user's own design. test_docs.py runs the documented example, and test_cluster.py ships one."""

import hashlib
import shlex
from pathlib import Path

import pytest
from support import SMALL, assert_same_results

import pipeline
from pipeline import plots
from pipeline.custom import modules

# These tests are of the hash and of the watched files, which the check must not stand in for.
MINE = ("designs=[orthogonal,mine]", "custom.mine._target_=own.design", "custom.mine._check_=false")
SOURCE = """
import numpy as np
from own_helper import SHARE

def design(network, tau, power_limit, rng, level=1.0, antennas=None):
    return np.full((network.cells, tau, network.users), (SHARE * level * power_limit / tau) ** 0.5)
"""


@pytest.fixture(autouse=True)
def _own_files(command):
    Path("own.py").write_text(SOURCE)
    Path("own_helper.py").write_text("SHARE = 1")


def test_its_settings_are_swept_and_come_back_as_columns(command):
    sweep = ("custom.mine.level=0.25,0.5", "custom.mine.antennas=[1,2]", "-m")
    printed = command("run", *SMALL, *MINE, *sweep).out
    users = pipeline.load("results", "users", design="mine")
    power = users.groupby("custom.mine.level")["pilot_power_mw"].mean()
    assert power.to_dict() == pytest.approx({0.25: 50, 0.5: 100})
    assert len(pipeline.load(**{"custom.mine.level": 0.5})) == 4
    assert "mine level=0.25" in printed
    assert printed.count("orthogonal") == 2  # its row and the legend: it ran once


@pytest.mark.parametrize("edited", ["own.py", "own_helper.py"])
def test_an_edit_invalidates_its_rows_alone(compute, edited):
    compute("run", *SMALL, *MINE)
    assert "8 reused" in compute("run", *SMALL, *MINE)
    Path(edited).write_text(Path(edited).read_text() + "\nSHARE = 0.5\n")
    assert "4 reused" in compute("run", *SMALL, *MINE)
    assert pipeline.summarize(design="mine")["nmse"].nunique() == 2


def shown_power(command):
    printed = command("summary").out
    assert printed.count("\nmine") == 1
    assert "Older versions of mine are stored" in printed
    (line,) = plots.mean_power(design="mine").axes[0].containers
    return round(float(line[0].get_ydata()[0]))


def test_people_see_the_version_that_was_last_run(command, compute):
    for share in (1, 0.5, 1):
        Path("own_helper.py").write_text(f"SHARE = {share}")
        compute("run", *SMALL, *MINE)
        if len(pipeline.summarize()) > 2:
            assert shown_power(command) == 200 * share


READERS = {
    "imports late": (
        "lib/late.py",
        "import sys; sys.path.append('lib'); from late import x",
        "x = {}",
    ),
    "opens": ("x.txt", "x = float(open('x' + '.txt').read())", "{}"),
    "beside it": ("x.txt", "x = float((Path(__file__).parent / 'x.txt').read_text())", "{}"),
    "under .cache": (".cache/x.txt", "x = float(open('.cache/x' + '.txt').read())", "{}"),
    "at import": ("x.txt", "x = EARLY", "{}"),
    "unseen": (
        "x.dat",
        "import subprocess; x = float(subprocess.getoutput('cat ' + 'x.dat'))",
        "{}",
    ),
}


@pytest.mark.parametrize("way", READERS)
def test_a_file_that_it_reads_is_watched(command, compute, way):
    name, line, content = READERS[way]
    Path(name).parent.mkdir(exist_ok=True)
    early = "EARLY = float(Path('x.txt').read_text())" if way == "at import" else ""
    Path("own.py").write_text(
        f"import numpy as np\nfrom pathlib import Path\n{early}\n"
        f"def design(network, tau, power_limit, rng):\n    {line}\n"
        "    open('calls.log', 'a').write('.')\n"
        "    return np.full((network.cells, tau, network.users), x ** 0.5)\n"
    )
    for power, reused in [(50, 0), (50, 8), (100, 4), (100, 8), (50, 8)]:
        Path(name).write_text(content.format(power))
        said = compute("run", *SMALL, *MINE)
        assert f" {reused} reused" in said
        assert ("_watch_" in said) == (way == "unseen")
    assert way != "opens" or shown_power(command) == 50
    assert " 0 reused" in compute("run", *SMALL, *MINE, "M=9")
    assert len(Path("calls.log").read_text()) == 8


def test_a_listed_folder_is_watched(compute, refusal):
    watched = (*SMALL, *MINE, "custom.mine._watch_=[data]")
    assert "names data, which does not exist" in refusal("run", *watched)
    Path("data").mkdir()
    for content, reused in [("a", 0), ("a", 8), ("b", 4)]:
        Path("data/x").write_text(content)
        assert f" {reused} reused" in compute("run", *watched)


def test_a_listed_file_is_hashed_once_for_all_points_and_designs(compute, monkeypatch):
    Path("large").write_text("a")
    digest, hashed = hashlib.file_digest, []
    monkeypatch.setattr(
        hashlib, "file_digest", lambda file, name: hashed.append(file.name) or digest(file, name)
    )
    other = ("custom.other._target_=own.design", "custom.other._check_=false")
    watched = ("custom.mine._watch_=[large]", "custom.other._watch_=large")
    compute("run", *SMALL, *MINE, *other, *watched, "designs=[mine,other]", "tau=2,3", "-m")
    assert hashed.count("large") == 1


def test_what_a_module_reads_on_import_counts_for_all_its_designs(compute):
    Path("own.py").write_text(SOURCE + "SHARE = float(open('x.txt').read())\nsecond = design")
    second = ("custom.other._target_=own.second", "custom.other._check_=false")
    for share in ("1", "0.5"):
        Path("x.txt").write_text(share)
        assert " 0 reused" in compute("run", *SMALL, *MINE, *second, "designs=[mine,other]")


def test_pilots_that_were_only_scored_again_still_rest_on_their_files(command, compute):
    Path("own.py").write_text(SOURCE + "SHARE = float(open('x.txt').read())")
    Path("x.txt").write_text("1")
    compute("run", *SMALL, *MINE)
    compute("run", *SMALL, *MINE, "M=9")
    command("remove", "results", "M=500", "--yes")
    Path("x.txt").write_text("0.5")
    assert " 4 reused" in compute("run", *SMALL, *MINE, "M=9")


def test_packages_that_an_hpc_module_puts_on_the_path_are_not_shipped(compute, monkeypatch):
    Path("modules/heavy-1.dist-info").mkdir(parents=True)
    Path("modules/heavy-1.dist-info/RECORD").write_text("heavy/__init__.py,,\nheavy/core.so,,\n")
    Path("modules/heavy").mkdir()
    Path("modules/heavy/__init__.py").touch()
    Path("modules/heavy/core.so").write_bytes(bytes(2000))
    monkeypatch.syspath_prepend(Path("modules").absolute())
    monkeypatch.setattr(modules, "MAX_CODE_BYTES", 1000)
    Path("own.py").write_text("import heavy" + SOURCE)
    compute("run", *SMALL, *MINE)


DRAWING = """
import random, types, numpy as np, own_helper
np.random.seed(0); random.seed(0)
OWN, HELPED, LISTED = (np.random.default_rng(0) for _ in range(3))
HOLDER, helper = types.SimpleNamespace(inner=random.Random(0)), lambda: HELPED.random()

def design(network, tau, power_limit, rng):
    draws = [np.random.rand(), random.random(), OWN.random(), helper(), rng.random()]
    draws += [*[LISTED.random() for _ in "a"], HOLDER.inner.random(), own_helper.FAR.rand()]
    return np.tile(draws, (tau, 1))
"""


def test_global_generators_are_seeded_for_each_drop(compute):
    """Each user's pilot comes from another generator."""
    Path("own.py").write_text(DRAWING)
    Path("own_helper.py").write_text("import numpy\nFAR = numpy.random.RandomState(0)")
    for keys in ("drops=2", "drops=4", "out=at_once"):
        compute("run", *SMALL, *MINE, "N=4", keys)
    assert_same_results("results", "at_once")
    users = pipeline.load("results", "users", design="mine").groupby(["cell", "user"])
    assert users["pilot_power_mw"].nunique().tolist() == [4] * 8


def test_a_warning_is_said_once(compute):
    Path("own.py").write_text(
        SOURCE.replace("    return", "    __import__('warnings').warn('odd')\n    return")
    )
    assert compute("run", *SMALL, *MINE).count("warning: mine: UserWarning: odd") == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "import argparse; argparse.ArgumentParser().parse_args(['-x'])",
            "exits when it is imported",
        ),
        ("import not_installed", "install not_installed"),
        ("1 / 0", "mend its module"),
    ],
)
def test_a_module_that_cannot_be_imported_gets_its_real_cause(refusal, line, message):
    Path("own.py").write_text(f"{line}\n{SOURCE}")
    assert message in refusal("run", *MINE)


def test_too_much_power_fails_the_drop_and_the_printed_command_shows_why(command, compute):
    odd = "custom.mine.antennas='$(a) \"b\", c'"
    message = command("run", *SMALL, *MINE, "custom.mine.level=2", odd, status=1).err
    assert "2 times the energy" in message
    alone = message.split("to reproduce: python -m pipeline")[1].splitlines()[0]
    assert '$(a) "b", c' in command(*shlex.split(alone), "--cfg", "job").out
    with pytest.raises(ValueError, match="2 times the energy"):
        compute(*shlex.split(alone))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ((*MINE, "custom.mine.levle=1"), "unexpected keyword argument 'levle'"),
        ((*MINE, "custom.mine._check_=no"), "write true or false"),
        ((*MINE, "custom.mine.level=nan"), "finite numbers"),
        ((*MINE, "custom.mine._target_=own.desing"), "the target must be module.function"),
        ((*MINE, "custom.mine._target_=nowhere.design"), "cannot load"),
        (("designs=[mine]", "custom.mine.level=1"), "needs a function"),
        (("designs=[joint]", "custom.joint._target_=own.design"), "needs another name"),
    ],
)
def test_a_design_that_cannot_run_is_refused(refusal, overrides, message):
    assert message in refusal("run", *overrides)


OTHER_PROGRAM = {
    "removed": "with tempfile.TemporaryDirectory() as folder: level = through(folder + '/out')",
    "left behind": "level = through(f'out-{time.time_ns()}')",
    "overwritten": "level = through('out.txt')",
    "only named": "level = 1; subprocess.run(f'echo {time.time_ns()} >' + 'log', shell=True)",
    "with an old date": (
        "name = f'out-{time.time_ns()}'; subprocess.run(['touch', '-t', '200001010000', name]); "
        "level = 1 + len(open(name).read()); os.remove(name)"
    ),
}


@pytest.mark.parametrize("output", OTHER_PROGRAM)
def test_the_output_of_another_program_is_no_input(compute, output):
    Path("own.py").write_text(
        "import os, subprocess, tempfile, time, numpy as np\n"
        "def through(name):\n"
        "    subprocess.run(f'echo 1 {time.time_ns()} > {name}', shell=True)\n"
        "    return float(open(name).read().split()[0])\n"
        f"def design(network, tau, power_limit, rng):\n    {OTHER_PROGRAM[output]}\n"
        "    return np.full((network.cells, tau, network.users), level * float(open('x').read()))"
    )
    Path("x").write_text("1")
    compute("run", *SMALL, *MINE)
    for left in [*Path().glob("out*"), *Path().glob("log")]:
        left.unlink()
    assert " 8 reused" in compute("run", *SMALL, *MINE)
    Path("x").write_text("2")
    assert "mine reads x, which" in compute("run", *SMALL, *MINE)


@pytest.mark.parametrize("values", [("1", "1.0"), ("1", "true"), ("1", '"1"')])
def test_settings_that_look_alike_have_different_names(command, values):
    printed = command("run", *SMALL, *MINE, f"custom.mine.antennas={','.join(values)}", "-m").out
    for value in values:
        assert printed.split().count(f"antennas={value}") == 1
    both, one = (pipeline.verdict(name) for name in ("mine", f"mine antennas={values[0]}"))
    assert len(both) == 2 * len(one)


BUSY = "import time\nend = time.thread_time() + 0.05\nwhile time.thread_time() < end: pass"


@pytest.mark.parametrize(
    ("line", "computes"),
    [
        ("time.sleep(0.1)", False),
        (
            "other = threading.Thread(target=exec, args=[BUSY, {}]); other.start(); other.join()",
            True,
        ),
        ("subprocess.run([sys.executable, '-S', '-c', BUSY])", True),
    ],
    ids=["sleeps", "in a thread", "in a child"],
)
def test_its_processor_time_is_stored_and_stays_with_its_pilots(compute, line, computes):
    source = SOURCE.replace("    return", f"    {line}\n    return")
    Path("own.py").write_text(f"import subprocess, sys, threading, time\nBUSY = {BUSY!r}{source}")
    for antennas in (8, 9):
        compute("run", *SMALL, *MINE, "designs=[mine]", "drops=1", f"M={antennas}")
    first, again = pipeline.load()[["seconds", "cpu_seconds"]].to_numpy().tolist()
    assert first == again
    assert first[1] >= 0.03 if computes else 0 < first[1] < first[0] / 2
