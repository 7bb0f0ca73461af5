"""Joining a real Ray of several nodes."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import ROOT, SMALL, assert_same_results, finish, start, wait_until

from pilotcore.kernels import cache
from pipeline.analysis.results import Results

# It tells the test where it runs, and is slow for as long as the test needs the run to last.
WITNESS = """
import os, pathlib, time
import pilotcore

def design(problem, log):
    if pathlib.Path(log).is_dir():
        import ray
        node = ray.get_runtime_context().get_node_id()
        pathlib.Path(log, f"{node} {os.getpid()}").write_text(pilotcore.__file__)
        time.sleep(0 if pathlib.Path(log + ".done").exists() else 0.1)
    pilots, powers = problem.rng.random((2, 2, problem.users))
    clusters = problem.rng.random((2, problem.users)) < 0.7
    return pilotcore.Design(pilots, clusters=clusters, power_control=powers[0], trace=[1, 2])
"""


class Cluster:
    def __init__(self, folder, head_cpus=1, others=1, **environment):
        self.environment = {
            "RAY_TMPDIR": folder,
            "HOME": folder,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": "0123456789abcdef",
            # The product leaves a user's cluster as it is, so here the test keeps it on loopback.
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",  # or its workers would starve beside the other tests
            "PILOTCORE_CACHE": str(next(cache.folders()).parent),
            **environment,
        }
        self.process = subprocess.Popen(
            [sys.executable, ROOT / "tests" / "loopback_cluster.py", str(head_cpus), str(others)],
            cwd=folder,
            env=os.environ | self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.address = self.process.stdout.readline().strip()
        assert self.address.startswith("127.0.0.1:")

    def order(self, word):
        print(word, file=self.process.stdin, flush=True)
        assert self.process.stdout.readline() == "done\n"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.communicate(timeout=60)


@pytest.fixture(scope="module")
def cluster(short_folder):
    with Cluster(short_folder) as started:
        yield started


@pytest.fixture
def own_folder():
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        yield folder


def test_all_nodes_work_and_losing_some_changes_nothing(cluster, compute, tmp_path):
    Path("witness.py").write_text(WITNESS)
    np.save("gains.npy", np.random.default_rng(0).uniform(-130, -100, (1000, 2, 2, 3)))
    log = tmp_path / "log"
    log.mkdir()
    sweep = (
        *("run", "network=file", "network.path=gains.npy", "tau=2", "successive.max_iterations=3"),
        *("designs=[successive,own]", "custom.own._target_=witness.design"),
        *(f"custom.own.log='{log}'", "custom.own._check_=false"),
    )
    process = start(".", *sweep, RAY_ADDRESS=cluster.address, **cluster.environment)

    def workers():
        return [entry.name.split() for entry in log.iterdir()]

    def on_nodes(count):
        assert process.poll() is None, finish(process).err
        return len({node for node, _ in workers()}) == count

    wait_until(lambda: on_nodes(2))
    for name in ("witness.py", "gains.npy"):  # what follows cannot have come from this disk
        Path(name).rename(f"away-{name}")
    os.kill(int(workers()[0][1]), signal.SIGKILL)
    cluster.order("add")
    wait_until(lambda: on_nodes(3))
    cluster.order("kill")
    Path("log.done").touch()
    finished = finish(process)
    assert finished.status == 0, finished.err
    assert "ray" not in finished.err.lower(), finished.err
    assert f"Joined the cluster at {cluster.address}. Usable CPUs: 2." in finished.err
    sources = {path for entry in log.iterdir() for path in entry.read_text().split()}
    assert all(path.startswith(cluster.environment["RAY_TMPDIR"]) for path in sources), sources
    for name in ("witness.py", "gains.npy"):
        Path(f"away-{name}").rename(name)
    log.rename("old-log")
    compute(*sweep, "out=local")
    assert_same_results("results", "local")


def test_auto_finds_the_cluster_tasks_are_capped_and_a_file_that_was_not_shipped_is_named(
    cluster, tmp_path
):
    (tmp_path / "own.py").write_text(
        "import os, time\ndef design(*given):\n"
        "    os.mkdir('alone'); time.sleep(0.3); os.rmdir('alone'); open('absent.mat')"
    )
    own = ("designs=[own]", "custom.own._target_=own.design", "ray.num_cpus=1")
    finished = finish(
        start(tmp_path, "run", *SMALL, *own, "ray.address=auto", **cluster.environment)
    )
    assert finished.status == 1
    assert "Joined the cluster" in finished.err
    assert finished.err.count("'absent.mat'. Only the modules that a design imports") == 1
    assert "4 results failed" in finished.err


HOLDS_ON = """
import os, pathlib, time

def design(network, tau, power_limit, rng):
    pathlib.Path("log", str(os.getpid())).touch()
    while not pathlib.Path("go").exists():
        time.sleep(0.1)
    return rng.random((network.cells, tau, network.users))
"""
ONE_DROP = ("run", *SMALL, "drops=1", "designs=[own]", "custom.own._target_=own.design")


def test_lost_nodes_are_not_the_drops_fault_and_a_dead_local_node_is_one_error(
    own_folder, tmp_path
):
    (tmp_path / "own.py").write_text(HOLDS_ON)
    (log := tmp_path / "log").mkdir()
    with Cluster(own_folder, head_cpus=0) as spot:
        joining = spot.environment | {"RAY_ADDRESS": spot.address}
        process = start(tmp_path, *ONE_DROP, **joining)
        for tries in range(1, 4):
            wait_until(lambda tries=tries: len(list(log.iterdir())) == tries or process.poll())
            spot.order("kill")
            spot.order("add")
        (tmp_path / "go").touch()
        finished = finish(process)
        assert finished.status == 0, finished.err
        (tmp_path / "go").unlink()
        process = start(tmp_path, *ONE_DROP, "drops=9", "custom.own._check_=false", **joining)
        wait_until(lambda: len(list(log.iterdir())) == 5)
        spot.order("kill head")
        finished = finish(process)
    assert (finished.status, finished.err.count("error: "), finished.err.count("failed: drop")) == (
        1,
        1,
        0,
    ), finished.err
    assert "To go on, run: python -m pipeline run" in finished.err


OLDEST_RAY = Path(sys.prefix, "oldest-ray")


@pytest.mark.skipif(not OLDEST_RAY.exists(), reason="`make test` installs it, up to Python 3.12")
def test_the_oldest_ray_is_joined(own_folder, compute):
    with Cluster(own_folder, PYTHONPATH=f"{OLDEST_RAY}{os.pathsep}{ROOT}") as old:
        finished = finish(start(".", "run", *SMALL, RAY_ADDRESS=old.address, **old.environment))
    assert finished.status == 0, finished.err
    assert Results("results").provenance[0]["versions"]["ray"] == "2.40.0"
    compute("run", *SMALL, "out=local")
    assert_same_results("results", "local")


def assert_refused(finished, folder, message):
    assert finished.status == 2, finished.err
    assert message in finished.err.splitlines()[-1]
    assert "Traceback" not in finished.err
    assert not (folder / "results").exists()


@pytest.mark.parametrize(
    "change", [{"RAY_AUTH_TOKEN": "another"}, {"RAY_AUTH_TOKEN": "", "RAY_AUTH_MODE": ""}], ids=str
)
def test_a_wrong_or_missing_token(cluster, tmp_path, change):
    environment = {key: value for key, value in (cluster.environment | change).items() if value}
    process = start(tmp_path, "run", f"ray.address={cluster.address}", **environment)
    assert_refused(finish(process), tmp_path, "needs its token")


def test_a_version_mismatch(cluster, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import ray; ray.__version__ = '2.61.99'")
    environment = cluster.environment | {"PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}"}
    process = start(tmp_path, "run", f"ray.address={cluster.address}", **environment)
    assert_refused(finish(process), tmp_path, "install the cluster's versions")


def test_a_dead_address(tmp_path):
    with socket.socket() as ours:  # held, so that nobody else can be listening there
        ours.bind(("127.0.0.1", 0))
        address = "{}:{}".format(*ours.getsockname())
        finished = finish(start(tmp_path, "run", f"ray.address={address}"))
    assert_refused(finished, tmp_path, f"nothing answers at {address}")


HUNGRY = """
import time
import numpy as np

def design(network, tau, power_limit, rng):
    held = np.ones(2**27)
    time.sleep(1.5)
    return rng.random((network.cells, tau, network.users))
"""


def test_without_authentication_and_with_memory_for_one_drop(own_folder, tmp_path):
    """Ray's monitor is told that the node is full once two such drops hold their 1 GiB."""
    (tmp_path / "own.py").write_text(HUNGRY)
    memory = psutil.virtual_memory()
    threshold = (memory.total - memory.available + 2.6 * 2**30) / memory.total
    tight = {
        "RAY_memory_usage_threshold": f"{threshold:.4f}",
        "RAY_memory_monitor_refresh_ms": "100",
    }
    with Cluster(own_folder, 2, 0, RAY_AUTH_MODE="disabled", RAY_AUTH_TOKEN="", **tight) as open_:
        joining = {key: value for key, value in open_.environment.items() if "AUTH" not in key}
        joining["RAY_ADDRESS"] = open_.address
        assert_refused(
            finish(start(tmp_path, "run", **joining)), tmp_path, "set RAY_AUTH_MODE=disabled"
        )
        finished = finish(
            start(tmp_path, *ONE_DROP, "drops=4", **joining, RAY_AUTH_MODE="disabled")
        )
    assert finished.status == 0, finished.err
