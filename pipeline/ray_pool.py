"""Workers: a private Ray on loopback, or the user's cluster. The one module that knows Ray."""

import logging
import os
import secrets
import signal
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from pipeline.batch import Batch, Outcome, run_batch
from pipeline.errors import InputError, RunError, first_line
from pipeline.user_designs import OUR_PACKAGES, source_files

# Drops run side by side, and threaded sums would make results depend on the thread count.
_ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
        "RAYON_NUM_THREADS",
    ),
    "1",
)
# Ray puts about 65 bytes behind its temp folder, and a socket's path may have about 105.
_LONGEST_TEMP_PATH = 38
_PATIENCE_SECONDS = 5


class Pool:
    """Runs batches, and hands back each one's outcome, or why its worker died."""

    def __init__(self, ray: Any, folder: Path) -> None:
        self._ray, self._folder = ray, folder
        # Retries are the scheduler's: Ray would repeat a task killed for memory without end.
        self._task = ray.remote(num_cpus=1, max_retries=0)(_work_in)
        self._running: dict[Any, Batch] = {}
        self._cpus, self._counted = 0, -1e9

    @property
    def cpus(self) -> int:
        """Counted anew every second, because nodes come and go."""
        if time.monotonic() - self._counted > 1:
            self._cpus = int(self._ray.cluster_resources().get("CPU", 0))
            self._counted = time.monotonic()
        return self._cpus

    @property
    def busy(self) -> bool:
        return bool(self._running)

    @property
    def has_room(self) -> bool:
        """Enough is queued to keep workers going while the driver writes, and no more."""
        return len(self._running) < 2 * self.cpus + 1

    def submit(self, batch: Batch) -> None:
        self._running[self._task.remote(self._folder, batch)] = batch

    def finished(self, timeout: float) -> Iterator[tuple[Batch, Outcome | str]]:
        waiting = list(self._running)
        if not waiting:
            return
        self._ray.wait(waiting, timeout=timeout)
        for reference in self._ray.wait(waiting, num_returns=len(waiting), timeout=0)[0]:
            batch, errors = self._running.pop(reference), self._ray.exceptions
            try:
                yield batch, self._ray.get(reference)
            except (errors.RayTaskError, errors.RuntimeEnvSetupError) as error:
                cause = first_line(getattr(error, "cause", None) or error)
                raise RunError(
                    f"a worker cannot run pilotcore ({cause}): install its dependencies, in the "
                    "same versions, on every node"
                ) from None
            except errors.RayError as error:
                yield batch, f"its worker died ({type(error).__name__})"


def _work_in(folder: Path, batch: Batch) -> Outcome:
    with suppress(OSError):  # where the command's folder exists, a design's own files are found
        os.chdir(folder)
    return run_batch(batch)


@contextmanager
def open_pool(address: str, num_cpus: int, user_code: Mapping[str, bytes]) -> Iterator[Pool]:
    address = address or os.environ.get("RAY_ADDRESS", "")
    private = address in ("", "local")
    if num_cpus and not private:
        raise InputError(f"ray.num_cpus is for a local Ray: leave it out to join {address}")
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"  # or `uv run` uploads the current folder
    folder = Path.cwd()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(_short_temp_folder()))
        ray = import_private_ray() if private else _import_cluster_ray(address)
        options = _private_options(num_cpus, scratch) if private else _cluster_options(ray, address)
        code = scratch / "code"
        runtime = {"env_vars": _ONE_THREAD, "py_modules": _stage(code, user_code)}
        if private:
            stack.callback(_kill_descendants)
        # Ray puts the current folder first on every worker's path, where an old copy of the code
        # could hide the shipped one.
        with chdir(code), warnings.catch_warnings(), _explained(ray, address), _deaf_to_sigterm():
            warnings.simplefilter("ignore")
            ray.init(runtime_env=runtime, log_to_driver=False, logging_level="FATAL", **options)
        # Not before: shutting down a Ray that a signal has left half started can hang or crash.
        stack.callback(ray.shutdown)
        if private:  # Ray would send each of its processes a SIGTERM, and wait in vain
            ray._private.worker._global_node.all_processes.clear()
        yield Pool(ray, folder)


@contextmanager
def _deaf_to_sigterm() -> Iterator[None]:
    """Processes started in here stay deaf to it.

    Slurm and `timeout` signal all of a job's processes. If Ray died of that, the driver would hang
    in its next call, with finished work not stored.
    """
    with ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):  # Windows has none
            usual = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, usual)
        # Ray installs a handler of its own, which prints a stack dump.
        stack.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        yield


def _kill_descendants() -> None:
    """The private Ray has nothing to save, and may be only half started."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(psutil.Process().children(), _PATIENCE_SECONDS)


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


def _private_options(num_cpus: int, scratch: Path) -> dict[str, Any]:
    from ray._private.utils import get_num_cpus  # knows a container's quota

    # A token of our own keeps other users out, and keeps Ray from saving one in the home folder.
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    os.environ["RAY_DISABLE_DOCKER_CPU_WARNING"] = "1"
    return {
        "address": "local",
        "_node_ip_address": "127.0.0.1",
        "include_dashboard": False,
        "num_cpus": num_cpus or max(min(usable_cpus(), get_num_cpus()), 1),
        "_temp_dir": str(scratch),
    }


def _import_cluster_ray(address: str) -> Any:
    if address != "auto":
        _check_port(address)
    import ray

    return ray


def _cluster_options(ray: Any, address: str) -> dict[str, Any]:
    """Find out first whether joining can work, because `ray.init` would retry for minutes."""
    logging.getLogger("ray").setLevel(logging.FATAL)
    os.environ.pop("RAY_ADDRESS", None)  # or it would win over `ray.address=auto`
    if address == "auto":
        try:
            address = ray._private.services.get_ray_address_from_environment("auto", None)
        except ConnectionError:
            raise InputError(
                "ray.address=auto found no Ray on this machine: start one, or leave ray.address out"
            ) from None
        _check_port(address)

    def greet() -> None:
        ray._private.worker.ensure_token_if_auth_enabled(None, create_token_if_missing=False)
        ray._raylet.GcsClient(address=address).internal_kv_exists(b"pilotcore")

    with _explained(ray, address):
        _within_patience(greet)
    return {"address": address}


def _check_port(address: str) -> None:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"the Ray address {address} is not valid: write HOST:PORT or auto")
    try:
        _within_patience(lambda: socket.create_connection((host.strip("[]"), int(port))).close())
    except OSError as error:
        raise InputError(
            f"nothing answers at {address} ({error}): start the cluster's head there, or leave out "
            "ray.address and RAY_ADDRESS to run on this machine"
        ) from None


def _within_patience(action: Callable[[], object]) -> None:
    errors: list[Exception] = []

    def attempt() -> None:
        try:
            action()
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_PATIENCE_SECONDS)
    if thread.is_alive():
        raise TimeoutError(f"no answer within {_PATIENCE_SECONDS} s")
    if errors:
        raise errors[0]


@contextmanager
def _explained(ray: Any, address: str) -> Iterator[None]:
    try:
        yield
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"the Ray cluster at {address} needs its token: copy the head's ~/.ray/auth_token to "
            "this machine or set RAY_AUTH_TOKEN, and set RAY_AUTH_MODE=token"
        ) from None
    except Exception as error:
        if "Version mismatch" in str(error):
            raise InputError(
                f"{' '.join(str(error).split())}: install the cluster's versions of Ray and Python"
            ) from None
        if address in ("", "local"):
            raise RunError(
                f"Ray did not start ({first_line(error)}): check memory and disk"
            ) from None
        raise InputError(
            f"cannot join Ray at {address} ({first_line(error)}): give the head's own port, 6379 "
            "by default, and run this on one of the cluster's nodes"
        ) from None


def _short_temp_folder() -> tempfile.TemporaryDirectory[str]:
    prefix = "pilot-"
    root = Path(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()).absolute()
    too_long = len(os.fsencode(root / prefix)) + 8 > _LONGEST_TEMP_PATH
    parent = "/tmp" if too_long or not root.is_dir() else root
    return tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True)


def _stage(folder: Path, user_code: Mapping[str, bytes]) -> list[str]:
    """A snapshot of our code and the user's, so that an edit during the run reaches no worker."""
    files = dict(user_code)
    for package in OUR_PACKAGES:
        files |= source_files(package)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return [str(entry) for entry in sorted(folder.iterdir())]
