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
from pipeline.driver.pools import private, ray_pool
from pipeline.driver.pools.private import usable_cpus

SLOW = (
    "designs=[successive,slow]",
    "custom.slow._target_=slow.design",
    "custom.slow._check_=false",
)
SLOW_SOURCE = """
import os, time
import numpy as np

def design(network, tau, power_limit, rng):
    pilots = rng.random((network.cells, tau, network.users))
    time.sleep(float(os.environ.get("PAUSE", 0)))
    while os.path.exists("hold"):
        time.sleep(0.05)
    if repr(network.gain.sum()) == os.environ.get("CRASH_ON"):
        if "FORKS" in os.environ and not os.fork():  # a child that outlives the worker
            time.sleep(300)
        os._exit(1)
    return pilots
"""


@pytest.fixture
def slow_design(command):
    Path("slow.py").write_text(SLOW_SOURCE)


def is_loopback(address):
    parsed = ipaddress.ip_address(address)
    return (getattr(parsed, "ipv4_mapped", None) or parsed).is_loopback


def watch(process, sockets=True):
    """The descendants of a command, and the addresses of their sockets, until it ends."""
    descendants, addresses, parent = {}, set(), psutil.Process(process.pid)

    def look():
        for child in [parent, *parent.children(recursive=True)]:
            with suppress(psutil.Error):
                descendants[child] = " ".join(child.cmdline()) or descendants.get(child, "")
                for each in child.net_connections("inet") if sockets else ():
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


def test_the_private_ray_is_quiet_stays_on_loopback_and_leaves_nothing(compute, tmp_path):
    sweep = (*SMALL, "drops=30", "designs=[orthogonal,successive,joint,fp]", "-m")
    compute("run", *sweep, "tau=4,2", "out=inline")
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
    assert re.fullmatch(r"Simulating .*\n240 results.*\n( *\d+%.*\n)*", finished.err), finished.err
    assert [*home.iterdir(), *temp.iterdir(), *work.iterdir()] == [work / "results"]
    assert_same_results("inline", work / "results")


def test_signals_and_kill_9_lose_nothing(command, compute, slow_design, short_folder):
    sweep = ("run", *SMALL, *SLOW, "drops=90", "ray.num_cpus=1")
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
            assert len(re.sub(r" *\d+%.*\n", "", finished.err).splitlines()) == 3, finished.err
        assert_all_ended(descendants)
        wait_until(lambda: not list(Path(short_folder).iterdir()))
        assert len(table("results", "drops")) > stored
        stored = len(table("results", "drops"))
    assert "missing" in command("summary").out
    compute(*sweep)
    compute(*sweep, "out=undisturbed")
    assert_same_results("results", "undisturbed")


def test_two_commands_share_one_folder(compute, slow_design):
    sweep = ("run", *SMALL, *SLOW, "drops=30", "-m")
    Path("hold").touch()
    processes = [
        start(".", *sweep, f"seed={seeds}", "ray.enabled=false", PAUSE=0.02)
        for seeds in ("0,1", "0,2")
    ]
    for process in processes:
        assert any(" 0 reused" in line for line in process.stderr)
    Path("hold").unlink()
    for finished in map(finish, processes):
        assert finished.status == 0, finished.err
    compute(*sweep, "seed=0,1,2", "out=alone")
    assert_same_results("results", "alone")


@pytest.mark.parametrize("on_ray", [True, False])
def test_a_drop_that_kills_its_worker_fails_alone(compute, slow_design, unknown_ray, on_ray):
    machine = {} if on_ray else unknown_ray | {"FORKS": 1}
    compute("run", *SMALL, "drops=18", "designs=[random]", "out=known")
    culprit = repr(pipeline.load_network("known", drop=17).gain.sum())
    finished = finish(start(".", "run", *SMALL, *SLOW, "drops=25", CRASH_ON=culprit, **machine))
    assert (finished.status, len(fallback_notes(finished))) == (1, 0 if on_ray else 1)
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


def test_an_awkward_design_on_an_awkward_machine(compute, tmp_path):
    """Python's path has a space, the address space is limited, and one drop never returns."""
    compute("run", *SMALL, "designs=[random]", "out=known")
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
    while "own prints" not in said:
        said += (line := process.stderr.readline())
        assert line, said
    wait_until(lambda: parts() and 0 in set(table("results", "drops")["drop"]))
    process.send_signal(signal.SIGINT)
    finished = finish(process)
    said += finished.err
    assert finished.status == 130
    assert said.count("warning: own: UserWarning: odd") == said.count("own prints") == 1
    assert {0, 1} & set(table("results", "drops")["drop"]) == {0}


def test_a_raylet_that_dies_is_one_error(command, slow_design):
    process = start(".", "run", *SMALL, *SLOW, "drops=500", PAUSE=0.2)
    wait_until(parts)
    descendants = psutil.Process(process.pid).children(recursive=True)
    next(each for each in descendants if each.name() == "raylet").kill()
    finished = finish(process)
    said = re.sub(r" *\d+%.*\n", "", finished.err).splitlines()
    assert (finished.status, len(said)) == (1, 3), said
    assert "To go on, run: python -m pipeline run" in said[2]
    assert_all_ended(descendants)


def test_workers_that_cannot_work_give_the_real_cause(tmp_path):
    finished = finish(start(tmp_path, "run", *SMALL, NUMBA_DISABLE_JIT=1))
    assert finished.status == 1
    assert "NUMBA_DISABLE_JIT is set" in finished.err


def fallback_notes(finished):
    return [line for line in finished.err.splitlines() if "process pool" in line]


IN_THE_HOST = "import os, sys\nif 'private' in sys.orig_argv:\n    "
PRIVATE_RAY = "os.environ['RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER'] = '0'; import ray; "
HINDRANCES = {
    "import of ray._raylet halted": f"{IN_THE_HOST}sys.modules['ray._raylet'] = None",
    "has stopped (it was killed)": f"{IN_THE_HOST}os._exit(1)",
    "persist_port": f"{IN_THE_HOST}{PRIVATE_RAY}del ray._raylet.persist_port",
    "Ray's workers do not start (RuntimeError: no worker today)": (
        f"{IN_THE_HOST}from pipeline.driver.pools import private; private._PATIENCE_SECONDS = 1\n"
        "if 'default_worker' in str(sys.orig_argv):\n"
        "    print('RuntimeError: no worker today', file=sys.stderr, flush=True); os._exit(1)"
    ),
}


@pytest.mark.parametrize("cause", HINDRANCES)
def test_where_ray_cannot_start_plain_processes_compute(tmp_path, cause):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(HINDRANCES[cause])
    sweep = ("run", *SMALL, "designs=[random]", "ray.num_cpus=1")
    process = start(tmp_path, *sweep, PYTHONPATH=f"{site}{os.pathsep}{ROOT}")
    descendants, _ = watch(process, sockets=False)
    finished = finish(process)
    assert finished.status == 0, finished.err
    (note,) = fallback_notes(finished)
    assert cause in note
    assert_all_ended(descendants)
    assert len(table(tmp_path / "results", "drops")) == 4


@pytest.fixture
def unknown_ray(tmp_path):
    """The environment of a machine with a later Ray, which must not even be imported."""
    (site := tmp_path / "site" / "ray-2.99.0.dist-info").mkdir(parents=True)
    (site / "METADATA").write_text("Name: ray\nVersion: 2.99.0\n")
    (site.parent / "ray.py").write_text("raise SystemExit('imported')")
    return {"PYTHONPATH": f"{site.parent}{os.pathsep}{ROOT}"}


UNGUARDED = f"""
import os, pathlib, time
import pipeline, threadpoolctl
print("script")

def mine(network, tau, power_limit, rng):
    threads = {{library["num_threads"] for library in threadpoolctl.threadpool_info()}}
    pathlib.Path("log", f"{{os.getpid()}} {{threads}}").touch()
    while len(os.listdir("log")) < 3:  # so all three work at once
        time.sleep(0.05)
    return rng.random((network.cells, tau, network.users))

for out, key in ("results", "ray.num_cpus=3"), ("inline", "ray.enabled=false"):
    keys = key, "seed=0,1", "custom.mine._check_=false"
    pipeline.run(*{SMALL}, *keys, designs=["successive", mine], out=out)
    print(*sorted(os.listdir("log")), sep=",")
"""


def test_plain_processes_give_the_same_rows_to_a_script_without_a_guard(tmp_path, unknown_ray):
    (tmp_path / "log").mkdir()
    (tmp_path / "script.py").write_text(UNGUARDED)
    environment = os.environ | unknown_ray | {"OPENBLAS_NUM_THREADS": "4", "RAY_ADDRESS": ""}
    script = [sys.executable, "script.py"]
    done = subprocess.run(
        script, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("Ray 2.99.0 is not known to stay on loopback") == 1
    greeting, workers, _ = done.stdout.splitlines()
    assert (greeting, re.sub(r"\d+ ", "", workers)) == ("script", "{1},{1},{1}")
    assert_same_results(tmp_path / "results", tmp_path / "inline")


STUCK = """
import multiprocessing, pathlib, time

def design(network, tau, power_limit, rng):
    multiprocessing.Process(target=time.sleep, args=[99]).start()
    pathlib.Path("started").touch()
    time.sleep(99)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_plain_processes_end_with_the_command(tmp_path, unknown_ray, short_folder, number):
    (tmp_path / "own.py").write_text(STUCK)
    own = ("designs=[own]", "custom.own._target_=own.design", "ray.num_cpus=1")
    process = start(tmp_path, "run", *SMALL, *own, RAY_TMPDIR=short_folder, **unknown_ray)
    wait_until((tmp_path / "started").exists)
    descendants = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, number)
    assert finish(process).status == (130 if number == signal.SIGINT else -number)
    assert_all_ended(descendants)
    assert not list(Path(short_folder).iterdir())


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


@pytest.mark.parametrize(
    ("files", "cpus"),
    [
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu.max": "450000 100000"}, 4),
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "800000", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_a_containers_quota_limits_the_workers(tmp_path, monkeypatch, files, cpus):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(private, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "99")
    assert usable_cpus() == cpus


def test_slurms_allowance_limits_the_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(private, "_CGROUP", tmp_path)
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
