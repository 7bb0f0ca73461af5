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
from support import ROOT, SMALL, assert_same_results, finish, start, table, wait_until

from pilotcore.kernels import cache
from pipeline.worker.drop import make_drop
from pipeline.driver.pools.private import usable_cpus
from pipeline.study.keys import DRAWN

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
    assert re.fullmatch(r"240 results.*\n(.* left\n)*", finished.err), finished.err
    assert [*home.iterdir(), *temp.iterdir(), *work.iterdir()] == [work / "results"]
    assert_same_results("inline", work / "results")


def test_signals_and_kill_9_lose_nothing(command, slow_design, short_folder):
    sweep = ("run", *SMALL, *SLOW, "drops=150", "ray.num_cpus=1")
    stored = 0
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        process = start(".", *sweep, PAUSE=0.2, RAY_TMPDIR=short_folder)
        parts = len(list(Path("results").glob("drops/part-*")))
        wait_until(lambda parts=parts: len(list(Path("results").glob("drops/part-*"))) > parts)
        descendants = psutil.Process(process.pid).children(recursive=True)
        # A terminal, `timeout` and Slurm all signal Ray's processes too.
        (os.kill if number == signal.SIGKILL else os.killpg)(process.pid, number)
        finished = finish(process)
        assert f" {stored} reused" in finished.err
        if number == signal.SIGKILL:
            for each in descendants:  # Ray's agents would take a minute to notice
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        else:
            assert finished.status == 130
            assert finished.err.splitlines()[-1].endswith(f"pipeline {shlex.join(sweep)}")
            assert len(finished.err.splitlines()) == 2, finished.err
            assert_all_ended(descendants)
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
    settings = {"C": 2, "N": 3, "seed": 0, "network": "square", "noise_dbm": -96.0}
    settings |= {key: rule.default for key, rule in DRAWN.items()}
    culprit = repr(make_drop(settings, 17, None, 0).network.gain.sum())
    finished = finish(start(".", "run", *SMALL, *SLOW, "drops=25", CRASH_ON=culprit))
    assert finished.status == 1
    assert re.findall(r"failed: .*?:", finished.err) == ["failed: drop 17 of slow at tau=2:"]
    assert len(table("results", "drops")) == 49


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
