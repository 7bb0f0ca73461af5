"""Computing in this process, where `print` and a debugger work."""

from collections.abc import Iterator

from pipeline.custom.hosting import DesignHost
from pipeline.driver.interrupts import Interrupts
from pipeline.driver.pools import Capacity
from pipeline.store.merging import Merge
from pipeline.worker.serving import perform
from pipeline.worker.tasks import Batch, Context, Outcome


class InlinePool:
    """A `Pool` that runs one task at a time, in this process."""

    capacity, sees_folder = Capacity(cpus=1), True

    def __init__(self, context: Context, host: DesignHost, interrupts: Interrupts) -> None:
        self._context, self._host, self._interrupts = context, host, interrupts
        self._tasks: list[Batch | Merge] = []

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
            task = self._tasks.pop()
            with self._interrupts.at_once():
                outcome = perform(task, self._context, self._host)
            yield task, outcome
