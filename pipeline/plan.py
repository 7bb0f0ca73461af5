"""From a sweep's settings to what must be computed: points, their designs, and each `config_id`."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from pilotcore.designs import BUILT_IN
from pilotcore.networks.propagation import Propagation
from pilotcore.options import suggest
from pilotcore.parameters import check_room_for_data
from pipeline import limits, user_designs
from pipeline.errors import InputError
from pipeline.gains import Gains, read_gains
from pipeline.settings import COMMAND, CUSTOM, DESIGN, DRAWN, FILE, SYSTEM, Settings, section

# Raise this with any change to how drops are seeded, drawn or scored. Stored rows then go unused.
MODEL_REVISION = 1

DIGEST, REVISION = "network.digest", "revision"


@dataclass(frozen=True)
class Config:
    """One design at one point. `settings` is all that its rows depend on, by column name."""

    settings: Settings
    drops: int
    save_pilots: bool

    @property
    def design(self) -> str:
        return str(self.settings["design"])

    @cached_property
    def id(self) -> str:
        # A gains file counts by its content, wherever it lies and however it was read.
        content = {key: value for key, value in self.settings.items() if key not in FILE}
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@dataclass
class Point:
    """Designs that share all other settings, and so share their drops."""

    settings: Settings
    gains: Gains | None
    configs: dict[str, Config] = field(default_factory=dict)

    def add(self, config: Config) -> None:
        """A design that is asked for twice runs once, to the larger extent."""
        other = self.configs.get(config.id, config)
        self.configs[config.id] = replace(
            other,
            drops=max(config.drops, other.drops),
            save_pilots=config.save_pilots or other.save_pilots,
        )


@dataclass(frozen=True)
class Plan:
    points: list[Point]
    out: Path
    ray_address: str
    ray_num_cpus: int
    user_code: dict[str, bytes]
    unused: list[str]  # settings that were changed, but that nothing in the sweep uses

    @property
    def configs(self) -> list[Config]:
        return [config for point in self.points for config in point.configs.values()]


def make_plan(sweep: list[dict[str, Any]]) -> Plan:
    """Check all points against each other and against their files. Computes and writes nothing."""
    points: dict[str, Point] = {}
    user_code: dict[str, bytes] = {}
    read_once = cache(read_gains)
    for values in sweep:
        shared, gains, drops = _shared_settings(values, read_once)
        identity = json.dumps({key: shared[key] for key in shared if key not in FILE})
        point = points.setdefault(identity, Point(shared, gains))
        if not values["designs"]:
            raise InputError("designs=[] is empty: name at least one, as in designs=[orthogonal]")
        for name in values["designs"]:
            own = _design_settings(name, values, user_code)
            point.add(Config({**point.settings, **own}, drops, values["save_pilots"]))
    out, address, num_cpus = (_only_value(key, sweep) for key in COMMAND)
    if not out.strip():
        raise InputError("out is empty: name a folder, as in out=results")
    unused = _unused(sweep, points.values())
    plan = Plan(list(points.values()), Path(out).expanduser(), address, num_cpus, user_code, unused)
    if sum(config.drops for config in plan.configs) > limits.MAX_RESULTS:
        raise InputError(f"the sweep has over {limits.MAX_RESULTS:,} results: lower drops")
    return plan


def _shared_settings(
    values: Settings, read: Callable[..., Gains]
) -> tuple[dict[str, Any], Gains | None, int]:
    shared = {key: values[key] for key in SYSTEM}
    gains, drops = None, values["drops"]
    if values["network"] == "file":
        gains = read(*(values[key] for key in FILE))
        shared["C"], shared["N"], drops = gains.sizes(values["C"], values["N"], drops)
        shared |= {key: values[key] or None for key in FILE} | {DIGEST: gains.digest}
        shared["network.axes"] = ",".join(values["network.axes"]) or None
    else:
        shared |= {key: values[key] for key in DRAWN}
        with _as_input_error("network."):
            Propagation(**section("network", shared))
    with _as_input_error():
        check_room_for_data(shared["tau"], shared["coherence"])
    limits.check_drop_size(shared["C"], shared["N"], shared["tau"])
    return shared, gains, drops


def _design_settings(name: str, values: Settings, user_code: dict[str, bytes]) -> dict[str, Any]:
    if name in values[CUSTOM]:
        custom = user_designs.checked_settings(name, values[CUSTOM][name])
        code = user_designs.code_of(custom[user_designs.TARGET])
        user_code |= code.files
        own, revision = {CUSTOM: json.dumps(custom, sort_keys=True)}, code.digest
    elif name in BUILT_IN:
        own = {key: values[key] for key in DESIGN if key.startswith(name + ".")}
        revision = BUILT_IN[name].REVISION
        with _as_input_error(name + "."):
            BUILT_IN[name].Settings(**section(name, own)).check_machine()
    else:
        raise InputError(f"unknown design {name}: {suggest(name, [*BUILT_IN, *values[CUSTOM]])}")
    return {"design": name, **own, REVISION: f"{MODEL_REVISION}.{revision}"}


def _only_value(key: str, sweep: list[dict[str, Any]]) -> Any:
    if any(values[key] != sweep[0][key] for values in sweep):
        raise InputError(f"{key} differs between points, but one value serves the whole command")
    return sweep[0][key]


def _unused(sweep: list[dict[str, Any]], points: Iterable[Point]) -> list[str]:
    configs = [config for point in points for config in point.configs.values()]
    used = {key for config in configs for key in config.settings}
    unused = [
        key
        for key, rule in (DRAWN | FILE | DESIGN).items()
        if key not in used and any(values[key] != rule.default for values in sweep)
    ]
    if "network.path" in unused:
        raise InputError("network.path is set, but the network is drawn: add network=file")
    idle = {name for values in sweep for name in values[CUSTOM]} - {each.design for each in configs}
    return unused + [f"{CUSTOM}.{name}" for name in sorted(idle)]


@contextmanager
def _as_input_error(prefix: str = "") -> Iterator[None]:
    """pilotcore's messages start with a setting's own name, without its section's."""
    try:
        yield
    except ValueError as error:
        raise InputError(f"{prefix}{error}") from None
