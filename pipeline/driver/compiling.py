"""Compiling what a plan needs while Ray starts, with a process for each kernel."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from pilotcore.kernels import cache
from pipeline.driver.pools import private
from pipeline.driver.pools.child import Child
from pipeline.study.settings import Config
from pipeline.worker.warming import scoring_kernels, warm_design, warm_scoring


@contextmanager
def ahead(configs: Iterable[Config]) -> Iterator[Callable[[], bool]]:
    """Compile these configs' kernels in other processes, and yield a test of whether any is left.

    A worker that needs a kernel waits for its process, or compiles the kernel itself.
    """
    jobs: dict[str, tuple[Callable[[Config], None], Config]] = {}
    for config in configs:
        if config.design.options and config.design.options.is_compiled:
            jobs.setdefault(config.design.name, (warm_design, config))
        kernels = scoring_kernels(config)
        if any(kernels):
            jobs.setdefault("link-{:d}{:d}{:d}{:d}".format(*kernels), (warm_scoring, config))
    folder = next(cache.folders(), None) if jobs else None
    marks = {folder / f"{name}.warm": job for name, job in jobs.items()} if folder else {}
    cold = [mark for mark in marks if not mark.exists()][: private.usable_cpus()]
    with ExitStack() as stack:
        for mark in cold:
            stack.enter_context(closing(Child())).start(_compile, mark, *marks[mark])
        yield lambda: not all(mark.exists() for mark in cold)


def _compile(mark: Path, warm: Callable[[Config], None], config: Config) -> None:
    """Compile a config's kernels, and leave a mark that they are ready."""
    warm(config)
    mark.touch()
