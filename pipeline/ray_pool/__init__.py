"""Workers: a private Ray on loopback, or the user's cluster. The one package that knows Ray."""

import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pipeline.batch import Batch, Outcome, run_batch
from pipeline.errors import InputError, RunError, first_line
from pipeline.ray_pool import cluster, private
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


class Pool:
    """Runs batches, and hands back each one's outcome, or why its worker died."""

    def __init__(self, ray: Any) -> None:
        self._ray, self._folder = ray, Path.cwd()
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
    is_private = address in ("", "local")
    if num_cpus and not is_private:
        raise InputError(f"ray.num_cpus is for a local Ray: leave it out to join {address}")
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"  # or `uv run` uploads the current folder
    with _short_temp_folder() as scratch:
        init = partial(_init, Path(scratch, "code"), user_code)
        with (
            private.started(init, num_cpus, scratch)
            if is_private
            else cluster.joined(init, address)
        ) as ray:
            yield Pool(ray)


def _init(code: Path, user_code: Mapping[str, bytes], ray: Any, **options: Any) -> None:
    """`ray.init`, quietly, and with the driver's code shipped through the folder `code`."""
    runtime = {"env_vars": _ONE_THREAD, "py_modules": _stage(code, user_code)}
    # Ray puts the current folder first on every worker's path, where an old copy of the code could
    # hide the shipped one.
    with chdir(code), warnings.catch_warnings(), _deaf_to_sigterm():
        warnings.simplefilter("ignore")
        ray.init(runtime_env=runtime, log_to_driver=False, logging_level="FATAL", **options)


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
