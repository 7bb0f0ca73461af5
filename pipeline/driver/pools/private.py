"""A Ray of our own, which stays on loopback, asks for a token, and ends with the command.

That rests on Ray's private names, so it is started only in the version whose source was read.
"""

import os
import re
import secrets
import sys
import time
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from subprocess import list2cmdline
from typing import Any

from pipeline.driver.pools import LAUNCHER
from pipeline.errors import RunError

KNOWN_VERSION = "2.61"
# Drops run side by side, and threaded sums would make results depend on the thread count.
_THREADED = "OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM", "RAYON_NUM"
ONE_THREAD = {f"{library}_THREADS": "1" for library in _THREADED}
# glibc would hand a worker's scratch arrays back, and fault their pages in again each time.
_MALLOC = {"ARENA_MAX": 2, "MMAP_THRESHOLD_": 2**25, "TRIM_THRESHOLD_": 2**27}
WORKER_ENVIRONMENT = ONE_THREAD | {f"MALLOC_{name}": str(size) for name, size in _MALLOC.items()}
# Ray's default maps 30% of the memory, which a limit on address space may not allow.
_STORE_BYTES, _STORE_BYTES_A_CPU = 192 * 2**20, 32 * 2**20
_AGENTS = ("--dashboard_agent_command", "--runtime_env_agent_command")
_AGENTS_PORTS = (
    *("metrics_agent_port", "metrics_export_port"),
    *("dashboard_agent_listen_port", "runtime_env_agent_port"),
)
_COMPLAINT = r"(?m)^.*(\d [CEF] \d|Error|not found|No such|failed|alloc).*"
_PATIENCE_SECONDS = 10  # with the first worker, before the log is searched for a cause
_CGROUP = Path("/sys/fs/cgroup")
_processes: dict[str, Any] = {}


def start(cpus: int, temp_folder: str) -> Any:
    """Start the private Ray, and return the module `ray` once a worker has run a task."""
    _require_known(metadata.version("ray"))
    # Through the environment, as a `runtime_env` would keep Ray from using its prestarted workers.
    os.environ.update(WORKER_ENVIRONMENT, RAY_DISABLE_DOCKER_CPU_WARNING="1")
    # Or `ray.init` would wait for the first workers, and let no other thread see them fail.
    os.environ["RAY_prestart_worker_first_driver"] = "0"  # noqa: SIM112
    # A token of our own keeps other users out, and keeps Ray from saving one in the home folder.
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    ray = import_private_ray()
    _require_known(ray.__version__)
    from ray._private import node, services

    node.Node.start_monitor = node.Node.start_log_monitor = lambda *arguments, **keywords: None
    services.start_ray_process = partial(_with_our_launcher, services.start_ray_process)
    ray.init(
        address="local",
        _node_ip_address="127.0.0.1",
        include_dashboard=False,
        num_cpus=cpus,
        num_gpus=0,
        object_store_memory=_STORE_BYTES + cpus * _STORE_BYTES_A_CPU,
        log_to_driver=False,
        logging_level="FATAL",
        _temp_dir=temp_folder,
    )
    probe = ray.remote(usable_cpus).remote()
    while not ray.wait([probe], timeout=_PATIENCE_SECONDS)[0]:
        if cause := complaint(Path(temp_folder), "raylet"):
            raise RunError(f"Ray's workers do not start ({cause})")
    ray.get(probe)
    return ray


def _require_known(version: str) -> None:
    """Refuse to start any version of Ray but the one whose source was read."""
    if not version.startswith(KNOWN_VERSION + "."):
        raise RunError(f"Ray {version} is not known to stay on loopback, as {KNOWN_VERSION} is")


def _with_our_launcher(start: Any, command: list[str], *others: Any, **keywords: Any) -> Any:
    """Start a process of Ray's. The raylet gets our launcher, and stand-ins for its two agents.

    We use neither agent, and the first worker would wait two seconds for them.
    """
    from ray import _raylet
    from ray._private import services

    flags = dict(word.partition("=")[::2] for word in command[1:])
    if (worker := flags.get("--python_worker_command")) is not None:
        theirs = Path(services.RAY_PATH, "_private", "workers", "setup_worker.py")
        ours = list2cmdline([LAUNCHER])
        changed = {"--python_worker_command": worker.replace(list2cmdline([theirs]), ours)}
        stand_in = list2cmdline([sys.executable, "-ISB", LAUNCHER, __name__])
        changed |= dict.fromkeys(_AGENTS, stand_in)
        for name in _AGENTS_PORTS:  # Ray's own mark for a service that is not in use
            _raylet.persist_port(flags["--session_dir"], flags["--node_id"], name, -1)
        words = ((word.partition("=")[0], word) for word in command)
        command = [f"{name}={changed[name]}" if name in changed else word for name, word in words]
    started = start(command, *others, **keywords)
    _processes[Path(command[0]).stem] = started.process
    return started


def end_with_parent(*_: str) -> None:
    """Wait until this process's parent has gone, and then end the process."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


main = end_with_parent  # all that a stand-in for an agent does


def death(temp_folder: Path) -> str:
    """Say which of this Ray's processes has died and why, or return no text if none has."""
    for name, process in list(_processes.items()):
        if process.poll() is not None:
            return f"Ray's {name} has died ({complaint(temp_folder, name) or 'it gave no cause'})"
    return ""


def complaint(temp_folder: Path, process: str) -> str:
    """Return the first line that tells of an error in a process's log, if there is one."""
    with suppress(OSError):
        for log in temp_folder.rglob(f"{process}.err"):
            if found := re.search(_COMPLAINT, log.read_text(errors="replace")):
                return found[0].strip()[:300]
    return ""


def import_private_ray() -> Any:
    """Import Ray so that a cluster started by this process stays on loopback.

    By default a head node binds to the LAN address, and its dashboard process asks the cloud
    metadata services where it runs, even with the dashboard and usage statistics turned off.
    """
    if "ray" in sys.modules and os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
        raise RunError("Ray was imported too early to keep it on loopback")
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # works on Linux too
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray
    from ray._private.node import Node

    if not hasattr(Node, "start_api_server"):
        raise RunError(f"Ray {ray.__version__} cannot be kept from contacting outside addresses")
    Node.start_api_server = lambda *arguments, **keywords: None
    return ray


def usable_cpus() -> int:
    """Count the CPUs that affinity, a container's quota and Slurm allow."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    allowance = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allowance.isdecimal():
        counts.append(int(allowance))
    quota = container_limits("cpu.max", "cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us")
    if len(quota) == 2:  # so much time in each period
        counts.append(quota[0] // quota[1])
    return max(min(counts), 1)


def container_limits(*names: str) -> list[int]:
    """Return the numbers in those of these cgroup files that exist. `max` and -1 are left out."""
    texts = [(_CGROUP / name).read_text() for name in names if os.access(_CGROUP / name, os.R_OK)]
    return [int(word) for text in texts for word in text.split() if word.isdecimal()]


def kill_descendants() -> None:
    """Kill all that this process started. A Ray has nothing to save, and may be half started."""
    import psutil

    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(psutil.Process().children(), timeout=5)
