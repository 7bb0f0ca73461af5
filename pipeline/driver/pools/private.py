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
from pathlib import Path
from subprocess import list2cmdline
from typing import Any

from pipeline.errors import InputError, RunError, first_line

KNOWN_VERSION = "2.61"
# Drops run side by side, and threaded sums would make results depend on the thread count.
ONE_THREAD = dict.fromkeys(
    (
        *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
        *("VECLIB_MAXIMUM_THREADS", "NUMBA_NUM_THREADS", "RAYON_NUM_THREADS"),
    ),
    "1",
)
# Ray's default maps 30% of the memory, which a limit on address space may not allow.
_STORE_BYTES, _STORE_BYTES_A_CPU = 192 * 2**20, 32 * 2**20
_WORKER_SECONDS = 10, 90  # to wait for a first worker, if Ray has complained and if it has not
_AGENTS = ("--dashboard_agent_command", "--runtime_env_agent_command")
_AGENTS_PORTS = (
    *("metrics_agent_port", "metrics_export_port"),
    *("dashboard_agent_listen_port", "runtime_env_agent_port"),
)
_imported = time.monotonic()
_processes: dict[str, Any] = {}


def is_known(version: str) -> bool:
    return version.startswith(KNOWN_VERSION + ".")


def start(num_cpus: int, temp_folder: str) -> Any:
    # Through the environment, as a `runtime_env` would keep Ray from using its prestarted workers.
    os.environ.update(ONE_THREAD, RAY_DISABLE_DOCKER_CPU_WARNING="1", MALLOC_ARENA_MAX="2")
    # glibc would hand a worker's scratch arrays back, and fault their pages in again each time.
    os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**25), MALLOC_TRIM_THRESHOLD_=str(2**27))
    # Or `ray.init` would wait for the first workers, and let no other thread see them fail.
    os.environ["RAY_prestart_worker_first_driver"] = "0"  # noqa: SIM112
    # A token of our own keeps other users out, and keeps Ray from saving one in the home folder.
    os.environ.update(RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    ray = import_private_ray()
    if not is_known(ray.__version__):
        raise InputError(
            f"Ray {ray.__version__} is not known to stay on loopback behind a token: install "
            f"ray=={KNOWN_VERSION}.*, or set ray.enabled=false"
        )
    from ray._private import services
    from ray._private.node import Node
    from ray._private.utils import get_num_cpus  # knows a container's quota

    Node.start_monitor = Node.start_log_monitor = lambda *arguments, **keywords: None
    services.start_ray_process = partial(_with_our_launcher, services.start_ray_process)
    cpus = num_cpus or max(min(usable_cpus(), get_num_cpus()), 1)
    try:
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
    except Exception as error:
        raise RunError(f"Ray did not start ({first_line(error)}): check memory and disk") from None
    return ray


def _with_our_launcher(
    start_process: Any, command: list[str], *others: Any, **keywords: Any
) -> Any:
    """The raylet starts its workers through `launch.py`, and idle stand-ins for its two agents.

    We use neither agent, and the first worker would wait two seconds for them.
    """
    from ray import _raylet
    from ray._private import services

    flags = dict(word.partition("=")[::2] for word in command[1:])
    if (worker := flags.get("--python_worker_command")) is not None:
        theirs = Path(services.RAY_PATH, "_private", "workers", "setup_worker.py")
        launcher = [
            list2cmdline([each]) for each in (theirs, Path(__file__).with_name("launch.py"))
        ]
        changed = {"--python_worker_command": worker.replace(launcher[0], launcher[1])}
        changed |= dict.fromkeys(
            _AGENTS, f"{list2cmdline([sys.executable])} -I -S {launcher[1]} idle"
        )
        for name in _AGENTS_PORTS:  # Ray's own mark for a service that is not in use
            _raylet.persist_port(flags["--session_dir"], flags["--node_id"], name, -1)
        names = (word.partition("=")[0] for word in command)
        command = [
            f"{name}={changed[name]}" if name in changed else word
            for name, word in zip(names, command, strict=True)
        ]
    started = start_process(command, *others, **keywords)
    _processes[Path(command[0]).stem] = started.process
    return started


def check(temp_folder: str, has_worked: bool) -> None:
    """Raise a RunError if this Ray has died, or cannot start its workers. Also while it starts."""
    for name, process in _processes.items():
        if process.poll() is not None:
            raise RunError(
                f"Ray's {name} has died ({_complaint(temp_folder, name) or 'it gave no cause'})"
            )
    if (
        _processes
        and not has_worked
        and (waited := time.monotonic() - _imported) > _WORKER_SECONDS[0]
    ):
        cause = _complaint(temp_folder, "raylet")
        if cause or waited > _WORKER_SECONDS[1]:
            raise RunError(
                f"Ray's workers do not start ({cause or 'it gives no cause'}): "
                "try ray.enabled=false"
            )


def _complaint(temp_folder: str, name: str) -> str:
    logs = Path(temp_folder).glob(f"session_2*/logs/{name}.err")
    lines = [line for log in logs for line in log.read_text(errors="replace").splitlines()]
    telling = [each for each in lines if re.search("Error|not found|No such|failed|alloc", each)]
    return telling[-1].strip()[:300] if telling else ""


def import_private_ray() -> Any:
    """Import Ray so that a cluster started by this process stays on loopback.

    By default a head node binds to the LAN address, and its dashboard process asks the cloud
    metadata services where it runs, even with the dashboard and usage statistics turned off.
    """
    if "ray" in sys.modules and os.environ.get("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER") != "0":
        raise InputError("Ray was imported too early to keep it on loopback: do not import it")
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # works on Linux too
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    import ray
    from ray._private.node import Node

    if not hasattr(Node, "start_api_server"):
        raise InputError(
            f"Ray {ray.__version__} cannot be kept from contacting outside addresses: install "
            f"ray=={KNOWN_VERSION}.*, or set ray.enabled=false"
        )
    Node.start_api_server = lambda *arguments, **keywords: None
    return ray


def usable_cpus() -> int:
    """Ray's own count ignores affinity and Slurm."""
    has_affinity = hasattr(os, "sched_getaffinity")
    counts = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    allowance = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allowance.isdecimal():
        counts.append(int(allowance))
    return max(min(counts), 1)


def kill_descendants() -> None:
    """This Ray has nothing to save, and may be only half started."""
    import psutil

    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(psutil.Process().children(), timeout=5)
