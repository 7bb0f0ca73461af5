"""Where tasks run: in this process, on a private Ray or plain processes, or on the user's cluster.

Only `host`, and `private` and `cluster` behind it, import Ray. They run in a process of their own.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    from pipeline.store.merging import Merge
    from pipeline.worker.tasks import Batch, Outcome

# By its file, so that neither a user's module nor another copy of ours can stand in for it.
LAUNCHER = Path(__file__).with_name("launch.py")
CRASH, MEMORY, NODE = "crash", "memory", "node"


class Lost(NamedTuple):
    """A task whose worker crashed, was killed for its memory, or went with its node."""

    kind: str
    cause: str


class Capacity(NamedTuple):
    """The CPUs of a whole pool, and the size of its node with the most memory."""

    cpus: int = 0
    node_memory: int = 0  # of the node that has most, or 0 if that is not known
    node_cpus: int = 1


class Pool(Protocol):
    """The workers that run tasks, wherever they are."""

    capacity: Capacity
    sees_folder: bool  # its workers can read and write the results folder

    @property
    def room(self) -> int:
        """How many more tasks the pool should be given now."""

    @property
    def busy(self) -> bool:
        """Whether any submitted task is still to be returned."""

    def submit(self, task: "Batch | Merge") -> None: ...

    def finished(self, timeout: float) -> Iterator[tuple["Batch | Merge", "Outcome | Lost"]]:
        """Yield the tasks that have ended, waiting up to `timeout` seconds for the first."""
