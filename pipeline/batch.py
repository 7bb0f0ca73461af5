"""One task: a few drops of one point, with all their designs. Plain data in, Arrow tables out."""

import socket
import time
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

import pilotcore
from pilotcore.kernels.cache import NotCompiledError, compiling_allowed
from pipeline import tables
from pipeline.drop import make_drop, run_design, score
from pipeline.errors import first_line
from pipeline.gains import Gains
from pipeline.plan import Config
from pipeline.settings import CUSTOM, Settings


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

    rows: dict[str, dict[int, dict[str, tables.Rows]]] = defaultdict(dict)
    for position, (number, needed) in enumerate(batch.work.items()):
        drop = None
        for config in needed:
            try:
                drop = drop or make_drop(batch.settings, number, batch.gains, position)
                design, taken = run_design(config.settings, drop.network, number)
                seconds["designs"] += taken
                rows[config.id][number] = score(config.settings, drop, design, taken)
            except (Exception, SystemExit) as error:
                cause = f"{type(error).__name__}: {first_line(error)}"
                outcome.failures.append(Failure(config, number, cause))
    for name, schema in tables.SCHEMAS.items():
        built = [
            tables.build(
                name,
                {**configs[identity].settings, "config_id": identity},
                {number: each[name] for number, each in by_drop.items()},
            )
            for identity, by_drop in rows.items()
            if name != "pilots" or configs[identity].save_pilots
        ]
        outcome.tables[name] = pa.concat_tables(built or [schema.empty_table()])
    seconds["scoring"] = time.perf_counter() - started - sum(seconds.values())
    return outcome


@cache
def _warm_up(design: str, solver: str | None) -> None:
    """Run a design on a toy, so that no drop's `seconds` includes imports or compiling."""
    toy = pilotcore.Network(np.ones((2, 2, 2)), noise_mw=100.0)
    options: dict[str, Any] = {"solver": solver, "max_iterations": 1} if solver else {}
    try:
        pilotcore.design_pilots(design, toy, 2, rng=0, **options)
    except ValueError:  # MOSEK has no licence on this node, which the drops will report
        return
