"""Computing in this process, where `print` and a debugger work."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from threadpoolctl import threadpool_limits

from pipeline.custom import modules
from pipeline.custom.hosting import DesignHost
from pipeline.driver.pools import Capacity
from pipeline.store.merging import Merge
from pipeline.worker.batch import COMPILING
from pipeline.worker.serving import perform
from pipeline.worker.tasks import Batch, Context, Outcome

Interruptible = Callable[[], AbstractContextManager[None]]


class InlinePool:
    """A `Pool` that runs one task at a time, in this process."""

    capacity, sees_folder = Capacity(cpus=1), True

    def __init__(
        self, context: Context, say: Callable[[str], None], interruptible: Interruptible
    ) -> None:
        self._context, self._say, self._interruptible = context, say, interruptible
        self._host = DesignHost(context.user_code, remote=False)
        self._tasks: deque[Batch | Merge] = deque()
        self._told: set[str] = set()
        self._stopped_at = ""

    @property
    def room(self) -> int:
        return 1 - len(self._tasks)

    @property
    def busy(self) -> bool:
        return bool(self._tasks)

    def submit(self, task: Batch | Merge) -> None:
        self._tasks.append(task)

    def finished(self, timeout: float) -> Iterator[tuple[Batch | Merge, Outcome]]:
        """Run the waiting task and yield it with its outcome. A `timeout` of 0 runs nothing."""
        if self._tasks and timeout:
            task = self._tasks.popleft()
            with self._interruptible():
                outcome = perform(task, self._context, self._host, self._tell)
            self._stopped_at = outcome.interrupted or ""
            yield task, outcome

    def waiting_for(self) -> str:
        return self._stopped_at

    def _tell(self, step: str) -> None:
        """Name a slow step, once for each kind, as no progress is shown while a task runs."""
        kind = step.partition(" of ")[2] or step
        if step and kind not in self._told:
            self._told.add(kind)
            self._say(
                step if step.startswith(COMPILING) else f"Working on {step}, which takes long."
            )


@contextmanager
def opened(
    context: Context, say: Callable[[str], None], interruptible: Interruptible
) -> Iterator[InlinePool]:
    """Yield a pool in this process, which is meanwhile set up like a worker."""
    sources = (code.sources for code in context.user_code.values())
    # On one thread, like a worker, or sums would round otherwise.
    with threadpool_limits(1), modules.isolated(sources):
        yield InlinePool(context, say, interruptible)
