"""One task: a few drops of one point, with all their designs. Plain data in, Arrow tables out."""

import socket
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

import pilotcore
from pilotcore.kernels.cache import NotCompiledError, compiling_allowed
from pipeline import tables
from pipeline.drop import Designed, make_drop, run_design
from pipeline.errors import first_line
from pipeline.gains import Gains
from pipeline.limits import drop_bytes
from pipeline.plan import Config
from pipeline.scoring import score
from pipeline.settings import CUSTOM, Settings

_SCORING_BYTES = 8 * 2**20  # drops are scored in groups that stay in the processor's cache


@dataclass(frozen=True)
class Batch:
    point: int  # its position in the plan
    settings: Settings
    work: dict[int, tuple[Config, ...]]  # for each drop, the designs that it still needs
    gains: Gains | None  # of these drops only, in their order
    may_compile: bool = False
    crashes: int = 0


@dataclass(frozen=True)
class Failure:
    config: Config
    drop: int
    cause: str


@dataclass
class Outcome:
    host: str
    must_compile: bool = False  # nothing was done: say so, and send the batch again
    tables: dict[str, pa.Table] = field(default_factory=dict)
    failures: list[Failure] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))  # by phase


def run_batch(batch: Batch) -> Outcome:
    """Failures come back as data, because not every exception survives the way."""
    outcome = Outcome(socket.gethostname())
    configs = {config.id: config for needed in batch.work.values() for config in needed}
    seconds = outcome.seconds
    started = time.perf_counter()
    try:
        with compiling_allowed(batch.may_compile):
            for config in configs.values():
                if CUSTOM not in config.settings:
                    _warm_up(config.design, config.settings.get("successive.solver"))
    except NotCompiledError:
        return Outcome(outcome.host, must_compile=True)
    seconds["loading"] = time.perf_counter() - started

    # One step for all drops, then the next, because small arrays are slow in cold caches.
    drops = []
    for position, (number, needed) in enumerate(batch.work.items()):
        with _noting_failure(outcome, needed, number):
            drops.append(make_drop(batch.settings, number, batch.gains, position))
    built = {name: [schema.empty_table()] for name, schema in tables.SCHEMAS.items()}
    for config in configs.values():
        results = []
        for drop in drops:
            if config in batch.work[drop.number]:
                with _noting_failure(outcome, [config], drop.number):
                    results.append(run_design(config.settings, drop))
        seconds["designs"] += sum(each.seconds for each in results)
        if pieces := list(_scored(config, results, outcome)):
            columns = {**config.settings, "config_id": config.id}
            for name in built.keys() - (set() if config.save_pilots else {"pilots"}):
                built[name].append(tables.build(name, columns, [each[name] for each in pieces]))
    outcome.tables = {name: pa.concat_tables(each[1:] or each) for name, each in built.items()}
    seconds["scoring"] = time.perf_counter() - started - sum(seconds.values())
    return outcome


def _scored(
    config: Config, results: list[Designed], outcome: Outcome
) -> Iterator[dict[str, tables.Rows]]:
    size = drop_bytes(*(config.settings[key] for key in ("C", "N", "tau")))
    at_once = max(_SCORING_BYTES // size, 1)
    for first in range(0, len(results), at_once):
        group = results[first : first + at_once]
        try:
            yield score(config.settings, group)
        except Exception:  # alone, only the culprit fails
            for each in group:
                with _noting_failure(outcome, [config], each.drop.number):
                    yield score(config.settings, [each])


@contextmanager
def _noting_failure(outcome: Outcome, configs: Iterable[Config], drop: int) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        outcome.failures += [Failure(config, drop, cause) for config in configs]


@cache
def _warm_up(design: str, solver: str | None) -> None:
    """Run a design on a toy, so that no drop's `seconds` includes imports or compiling."""
    toy = pilotcore.Network(np.ones((2, 2, 2)), noise_mw=100.0)
    options: dict[str, Any] = {"solver": solver, "max_iterations": 1} if solver else {}
    try:
        pilotcore.design_pilots(design, toy, 2, rng=0, **options)
    except ValueError:  # MOSEK has no licence on this node, which the drops will report
        return
