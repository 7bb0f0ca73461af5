"""Compiling what a plan needs while Ray starts, with a process for each kernel."""

import pickle
import subprocess
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import IO, cast

from pilotcore.kernels import cache
from pipeline.driver.pools import LAUNCHER, private
from pipeline.study.settings import Config
from pipeline.worker.warming import scoring_kernels, warm_design, warm_scoring


@contextmanager
def ahead(configs: Iterable[Config]) -> Iterator[None]:
    """Compile these configs' kernels in other processes meanwhile.

    A worker that needs a kernel waits for its process, or compiles the kernel itself.
    """
    jobs: dict[str, tuple[Config, bool]] = {}
    for config in configs:
        if config.design.options and config.design.options.is_compiled:
            jobs.setdefault(config.design.name, (config, True))
        kernels = scoring_kernels(config)
        if any(kernels):
            jobs.setdefault("link-{:d}{:d}{:d}".format(*kernels), (config, False))
    folder = next(cache.folders(), None) if jobs else None
    marks = {folder / f"{name}.warm": job for name, job in jobs.items()} if folder else {}
    processes = []
    try:
        for mark in [mark for mark in marks if not mark.exists()][: private.usable_cpus()]:
            command = [sys.executable, "-P", str(LAUNCHER), __name__]
            process = subprocess.Popen(
                command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True
            )
            processes.append(process)
            with suppress(OSError), cast(IO[bytes], process.stdin) as stream:
                pickle.dump((mark, *marks[mark]), stream)
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def main() -> None:
    """Compile the kernels of the job on standard input, and leave a mark that they are ready."""
    threading.Thread(target=private.end_with_parent, daemon=True).start()

    mark, config, for_design = pickle.load(sys.stdin.buffer)
    (warm_design if for_design else warm_scoring)(config)
    Path(mark).touch()
