"""Running one design on one drop."""

import json
import os
import time
from collections.abc import Callable
from functools import partial

from pilotcore import Design
from pilotcore.arrays import Complex
from pilotcore.designs import BUILT_IN
from pilotcore.designs.built_in import run_design
from pilotcore.designs.interface import Instance
from pilotcore.designs.running import run_function
from pipeline.custom.code import parameters
from pipeline.custom.hosting import DesignHost
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.tasks import Designed


def design_drop(
    config: Config, drop: Drop, file_pilots: Complex | None, host: DesignHost
) -> Designed:
    """Run a built-in or a user's design on one drop, and time it."""
    design, stream = config.design, partial(config.network.stream, drop.number)
    limits = design.pilot_length, design.power_limit
    instance = Instance(drop.network, *limits, config.link, file_pilots, design.open_keys)
    seeds = stream(f"design {design.name}")
    if design.custom is None:
        return _timed(lambda: run_design(design.name, design.options, instance, seeds))
    settings = parameters(json.loads(design.custom))
    others = {name: stream(f"design {name}") for name in BUILT_IN if design.sees_all}
    with host.hosting(design.name, design.custom, stream(f"global {design.name}")) as function:
        return _timed(lambda: run_function(function, settings, instance, seeds, others))


def _timed(call: Callable[[], Design]) -> Designed:
    started, used = time.perf_counter(), _processor_time()
    return Designed(call(), time.perf_counter() - started, _processor_time() - used)


def _processor_time() -> float:
    """Return the seconds that this process's threads and its finished children have computed."""
    times = os.times()  # in ticks, which are too coarse for the process itself
    return time.process_time() + times.children_user + times.children_system
