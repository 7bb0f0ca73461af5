"""Whole commands on the private Ray that they start."""

import ipaddress
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import zipfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support import ROOT, SMALL, assert_same_results, finish, parts, start, table, wait_until

import pipeline
from pilotcore.kernels import cache
from pipeline.driver.pools import ray_pool
from pipeline.driver.pools.private import usable_cpus

SLOW = ("designs=[successive,slow]", "custom.slow._target_=slow.design")
SLOW_SOURCE = """
import os, time
import numpy as np

def design(network, tau, power_limit, rng):
    pilots = rng.random((network.cells, tau, network.users))
    time.sleep(float(os.environ.get("PAUSE", 0)))
    if repr(network.gain.sum()) == os.environ.get("CRASH_ON"):
        os._exit(1)
    return pilots
"""


@pytest.fixture
def slow_design(command):
    Path("slow.py").write_text(SLOW_SOURCE)


def is_loopback(address):
    parsed = ipaddress.ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def watch(process):
    """The descendants of a command, and the addresses of their sockets, until it ends."""
    descendants, addresses, parent = {}, set(), psutil.Process(process.pid)

    def look():
        for child in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                descendants[child] = " ".join(child.cmdline()) or descendants.get(child, "")
                for each in child.net_connections("inet"):
                    addresses.update(end.ip for end in (each.laddr, each.raddr) if end)
        return process.poll() is not None

    wait_until(look)
    return descendants, addresses


def assert_all_ended(processes):
    def ended(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(ended, processes)), seconds=30)


def test_the_private_ray_is_quiet_stays_on_loopback_and_leaves_nothing(command, tmp_path):
    sweep = (*SMALL, "drops=30", "designs=[orthogonal,successive,joint,fp]", "-m")
    command("run", *sweep, "tau=4,2", "out=inline")
    home, temp, work = (tmp_path / name for name in ("home", "a-long-temp-folder" * 4, "work"))
    for folder in (home, temp, work):
        folder.mkdir()
    # Looking at open sockets can miss a brief one. strace cannot.
    trace = [
        "strace",
        "-fqq",
        "--seccomp-bpf",
        "-e",
        "bind,connect,sendto",
        "-o",
        tmp_path / "calls",
    ]
    can_trace = shutil.which("strace") and not subprocess.run([*trace, "true"]).returncode
    process = start(
        work,
        *("run", *sweep, "tau=2,4", "ray.num_cpus=2"),
        before=trace if can_trace else (),
        HOME=home,
        TMPDIR=temp,
        PILOTCORE_CACHE=next(cache.folders()).parent,
        OMP_NUM_THREADS=4,
    )
    descendants, addresses = watch(process)
    finished = finish(process)
    assert finished.status == 0, finished.err
    if can_trace:
        calls = (tmp_path / "calls").read_text(errors="replace")
        addresses.update(re.findall(r'(?:inet_addr\(|inet_pton\(AF_INET6, )"([^"]+)"', calls))
    assert addresses
    assert all(map(is_loopback, addresses)), addresses
    assert any("raylet" in line for line in descendants.values())
    assert not any("dashboard.py" in line for line in descendants.values())
    assert_all_ended(descendants)
    assert re.fullmatch(r"240 results.*\n( *\d+%.*\n)*", finished.err), finished.err
    assert [*home.iterdir(), *temp.iterdir(), *work.iterdir()] == [work / "results"]
    assert_same_results("inline", work / "results")


def test_signals_and_kill_9_lose_nothing(command, slow_design, short_folder):
    sweep = ("run", *SMALL, *SLOW, "drops=150", "ray.num_cpus=1")
    stored = 0
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        process = start(".", *sweep, PAUSE=0.2, RAY_TMPDIR=short_folder)
        before = set(parts())
        wait_until(lambda before=before: set(parts()) - before)
        descendants = psutil.Process(process.pid).children(recursive=True)
        # A terminal and `timeout` signal the command's group, and Slurm all its processes.
        os.killpg(process.pid, number)
        for each in descendants if number == signal.SIGTERM else ():
            with suppress(psutil.NoSuchProcess):
                each.send_signal(number)
        finished = finish(process)
        assert f" {stored} reused" in finished.err
        if number != signal.SIGKILL:
            assert finished.status == 130, finished.err
            assert finished.err.splitlines()[-1].endswith(f"pipeline {shlex.join(sweep)}")
            assert len(re.sub(r" *\d+%.*\n", "", finished.err).splitlines()) == 2, finished.err
        assert_all_ended(descendants)
        wait_until(lambda: not list(Path(short_folder).iterdir()))
        assert len(table("results", "drops")) > stored
        stored = len(table("results", "drops"))
    assert "missing" in command("summary").out
    command(*sweep)
    command(*sweep, "out=undisturbed")
    assert_same_results("results", "undisturbed")


def test_two_commands_share_one_folder(command, slow_design):
    sweep = ("run", *SMALL, *SLOW, "drops=30", "-m")
    processes = [
        start(".", *sweep, f"seed={seeds}", PAUSE=0.05, SLURM_CPUS_PER_TASK=1)
        for seeds in ("0,1", "0,2")
    ]
    for finished in map(finish, processes):
        assert finished.status == 0, finished.err
        assert " 0 reused" in finished.err
    command(*sweep, "seed=0,1,2", "out=alone")
    assert_same_results("results", "alone")


def test_a_drop_that_kills_its_worker_fails_alone(command, slow_design):
    command("run", *SMALL, "drops=18", "designs=[random]", "out=known")
    culprit = repr(pipeline.load_network("known", drop=17).gain.sum())
    finished = finish(start(".", "run", *SMALL, *SLOW, "drops=25", CRASH_ON=culprit))
    assert finished.status == 1
    assert re.findall(r"failed: .*?:", finished.err) == ["failed: drop 17 of slow at tau=2:"]
    assert len(table("results", "drops")) == 49


AWKWARD = """
import multiprocessing, subprocess, time, warnings
from pathlib import Path

def design(network, tau, power_limit, rng):
    with multiprocessing.Pool(2) as pool:
        pool.map(abs, [1, 2])
    child = subprocess.Popen(["sleep", "99"])
    child.terminate()
    child.wait()
    print("hello")
    warnings.warn("odd")
    level = float((Path(__file__).parent / "level.txt").read_text())
    while repr(network.gain.sum()) == Path("stuck").read_text():
        time.sleep(1)
    return level * rng.random((network.cells, tau, network.users))
"""


def test_an_awkward_design_on_an_awkward_machine(command, tmp_path):
    """Python's path has a space, the address space is limited, and one drop never returns."""
    command("run", *SMALL, "designs=[random]", "out=known")
    Path("stuck").write_text(repr(pipeline.load_network("known", drop=1).gain.sum()))
    Path("study").mkdir()
    Path("study/own.py").write_text(AWKWARD)
    Path("study/level.txt").write_text("2")
    Path("My Work").symlink_to(sys.prefix)
    python = tmp_path / "My Work" / Path(sys.executable).relative_to(sys.prefix)
    shell = ("bash", "-c", f'ulimit -v 8000000; shift; exec "{python}" "$@"', "bash")
    own = ("designs=[own]", "custom.own._target_=own.design", "--config-dir", "study")
    process = start(".", "run", *SMALL, *own, "ray.num_cpus=2", before=shell)
    said = ""
    while "waiting for drop 1 of own at tau=2" not in said:
        said += (line := process.stderr.readline())
        assert line, said
    process.send_signal(signal.SIGINT)
    finished = finish(process)
    assert finished.status == 130
    assert "while waiting for drop 1 of own at tau=2" in finished.err
    assert said.count("warning: own: UserWarning: odd") == said.count("own prints") == 1
    assert 0 in set(table("results", "drops")["drop"])


def test_a_raylet_that_dies_is_one_error(command, slow_design):
    process = start(".", "run", *SMALL, *SLOW, "drops=500", PAUSE=0.2)
    wait_until(parts)
    descendants = psutil.Process(process.pid).children(recursive=True)
    next(each for each in descendants if each.name() == "raylet").kill()
    finished = finish(process)
    said = re.sub(r" *\d+%.*\n", "", finished.err).splitlines()
    assert (finished.status, len(said)) == (1, 2), said
    assert "To go on, run: python -m pipeline run" in said[1]
    assert_all_ended(descendants)


@pytest.mark.parametrize(
    ("environment", "cause"),
    [
        ({"NUMBA_DISABLE_JIT": 1}, "NUMBA_DISABLE_JIT is set"),
        ({"PYTHONPATH": "broken"}, "Ray's workers do not start (RuntimeError: no worker today)"),
    ],
)
def test_workers_that_cannot_work_give_the_real_cause(tmp_path, environment, cause):
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken" / "sitecustomize.py").write_text(
        "import os, sys\nif 'default_worker' in str(sys.orig_argv):\n"
        "    print('RuntimeError: no worker today', file=sys.stderr, flush=True); os._exit(1)"
    )
    environment = {
        key: tmp_path / value if key == "PYTHONPATH" else value
        for key, value in environment.items()
    }
    finished = finish(start(tmp_path, "run", *SMALL, **environment))
    assert finished.status == 1
    assert cause in finished.err


def test_on_an_unknown_ray_it_computes_without_it(tmp_path):
    (tmp_path / "ray-2.40.0.dist-info").mkdir()
    (tmp_path / "ray-2.40.0.dist-info" / "METADATA").write_text("Name: ray\nVersion: 2.40.0\n")
    (tmp_path / "ray.py").write_text("raise SystemExit('imported')")
    finished = finish(start(tmp_path, "run", *SMALL, PYTHONPATH=tmp_path))
    assert finished.status == 0, finished.err
    assert "without Ray, as Ray 2.40.0 is not known to stay on loopback" in finished.err


def test_windows_has_no_limit_on_its_temp_folder(tmp_path, monkeypatch):
    (long := tmp_path / ("x" * 60)).mkdir()
    monkeypatch.setenv("RAY_TMPDIR", str(long))
    assert ray_pool.temp_root() == Path("/tmp")
    monkeypatch.setattr(sys, "platform", "win32")
    assert ray_pool.temp_root() == long


def test_the_wheel_runs_in_any_folder_and_writes_nothing_into_itself(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site, work = tmp_path / "site", tmp_path / "work"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    work.mkdir()
    before = set(site.rglob("*"))
    environment = {"PYTHONPATH": site, "PYTHONDONTWRITEBYTECODE": 1}
    shown = finish(start(work, "run", "--cfg", "hydra", **environment)).out
    assert str(site / "pipeline" / "conf") in shown
    finished = finish(start(work, "run", "experiment=paper", *SMALL, **environment))
    assert finished.status == 0, finished.err
    assert (site / "pipeline" / "report" / "page.html").exists()
    assert set(site.rglob("*")) == before


def test_slurms_allowance_limits_the_workers(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert usable_cpus() == 6
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(3))
    assert usable_cpus() == 3


def test_a_ray_whose_dashboard_cannot_be_held_back_is_not_started(tmp_path):
    code = (
        "from ray._private.node import Node; del Node.start_api_server\n"
        "from pipeline.driver.pools.private import import_private_ray; import_private_ray()"
    )
    environment = os.environ | {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert b"cannot be kept from contacting outside addresses" in done.stderr
