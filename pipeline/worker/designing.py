"""Running one design on one drop."""

import os
import time
from collections.abc import Callable

from pilotcore import Design
from pilotcore.arrays import Complex
from pilotcore.designs import run_design
from pilotcore.designs.interface import Problem
from pipeline.custom.hosting import DesignHost
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.tasks import Designed


def design_drop(
    config: Config, drop: Drop, file_pilots: Complex | None, host: DesignHost
) -> Designed:
    """Run a built-in or a user's design on one drop, and time it."""
    design = config.design
    problem = Problem(
        drop.network, design.pilot_length, design.power_limit, config.link, file_pilots
    )
    seeds = config.network.stream(drop.number, f"design {design.name}")
    if design.custom is None:
        return _timed(lambda: run_design(design.name, design.options, problem, seeds))
    global_seeds = config.network.stream(drop.number, f"global {design.name}")
    with host.hosting(design.name, design.custom, global_seeds) as function:
        return _timed(lambda: run_design(function, None, problem, seeds))


def _timed(call: Callable[[], Design]) -> Designed:
    started, used = time.perf_counter(), _processor_time()
    return Designed(call(), time.perf_counter() - started, _processor_time() - used)


def _processor_time() -> float:
    """Return the seconds that this process's threads and its finished children have computed."""
    times = os.times()  # in ticks, which are too coarse for the process itself
    return time.process_time() + times.children_user + times.children_system
