"""A Ray of our own, which stays on loopback and ends with the command."""

import os
import secrets
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import psutil

from pipeline.errors import InputError, RunError, first_line


@contextmanager
def started(init: Callable[..., None], num_cpus: int, temp_folder: str) -> Iterator[Any]:
    ray = import_private_ray()
    from ray._private.utils import get_num_cpus  # knows a container's quota

    # A token of our own keeps other users out, and keeps Ray from saving one in the home folder.
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    os.environ["RAY_DISABLE_DOCKER_CPU_WARNING"] = "1"
    with ExitStack() as stack:
        stack.callback(_kill_descendants)
        try:
            init(
                ray,
                address="local",
                _node_ip_address="127.0.0.1",
                include_dashboard=False,
                num_cpus=num_cpus or max(min(usable_cpus(), get_num_cpus()), 1),
                _temp_dir=temp_folder,
            )
        except Exception as error:
            raise RunError(
                f"Ray did not start ({first_line(error)}): check memory and disk"
            ) from None
        # Not before: shutting down a Ray that a signal has left half started can hang or crash.
        stack.callback(ray.shutdown)
        # Ray would send each of its processes a SIGTERM, and wait in vain.
        ray._private.worker._global_node.all_processes.clear()
        yield ray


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
            f"Ray {ray.__version__} cannot be kept from contacting outside addresses: install the "
            "version that pilotcore requires"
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


def _kill_descendants() -> None:
    """This Ray has nothing to save, and may be only half started."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(psutil.Process().children(), timeout=5)
