"""What goes to a worker, and what comes back. All is plain data, which can be pickled."""

import pickle
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from pilotcore import Design
from pilotcore.arrays import Complex
from pipeline.custom.code import UserCode
from pipeline.gains.content import FileDrop
from pipeline.store.parts import Encoded
from pipeline.study.settings import Config


@dataclass(frozen=True)
class Context:
    """What is the same for all of a command's tasks."""

    folder: Path  # where the command runs
    search_path: list[str]  # its `sys.path`
    provenance: Mapping[str, Any]
    user_code: Mapping[str, UserCode]
    on_cluster: bool = False
    # The files behind stored pilots, by variant. Rows that only score those again rest on them too.
    inputs: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def pickled(self) -> bytes:
        """Pickle the context. Each passed function is a pickle of its own, to be opened later."""
        functions = {key: code.pickled_function() for key, code in self.user_code.items()}
        plain = {key: code.with_function(None) for key, code in self.user_code.items()}
        return pickle.dumps((replace(self, user_code=plain), functions))


class Designed(NamedTuple):
    """What a design returned for one drop, and how long it took."""

    design: Design
    seconds: float
    cpu_seconds: float | None = None  # which pilots from an older release lack


@dataclass(frozen=True)
class Work:
    """The drops of one config in a batch."""

    config: Config
    drops: list[int]
    save_pilots: bool
    memory: int  # bytes, for one drop
    file_pilots: Mapping[int, Complex]  # what the design takes from a file, by drop


@dataclass(frozen=True)
class Batch:
    """A task: a few drops of one network at one τ, with all their designs and processings."""

    group: int  # its place among the scheduler's groups
    work: list[Work]
    sources: Mapping[int, FileDrop]  # by drop, from a gains file
    stored: Mapping[tuple[str, int], Designed]  # by `pilots_id` and drop: not to be designed again
    memory: int = 0  # to ask of a cluster
    crashes: int = 0  # of the workers that ran it
    losses: int = 0  # of the node that it ran on

    @property
    def drops(self) -> list[int]:
        return sorted({drop for work in self.work for drop in work.drops})

    @property
    def results(self) -> int:
        """The number of results that it computes."""
        return sum(len(work.drops) for work in self.work)

    @property
    def input_bytes(self) -> int:
        """The size of the gains, angles and pilots that travel with it."""
        arrays: list[Any] = [designed.design.pilots for designed in self.stored.values()]
        for source in self.sources.values():
            arrays += [source.values, source.angles, source.elevations]
        for work in self.work:
            arrays += work.file_pilots.values()
        return sum(array.nbytes for array in arrays if array is not None)


class Failure(NamedTuple):
    """One result that could not be computed, and why."""

    config: Config
    drop: int
    cause: str
    is_wrong_return: bool = False  # the design's other drops would fail in the same way


@dataclass
class Outcome:
    """What comes back from a task."""

    encoded: Encoded | None = None
    failures: list[Failure] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)  # each is said once in a run
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # by phase
    interrupted: bool = False  # by the user, in whose own process it ran


def name_of(config: Config, drop: int) -> str:
    """Name a result for a message, as in "drop 3 of greedy at tau=10"."""
    return f"drop {drop} of {config.design.name} at tau={config.design.pilot_length}"
