"""Running a study from Python, and drawing networks to train a design on."""

import inspect
import json
import os
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pilotcore import Network, Problem
from pilotcore.designs import BUILT_IN
from pilotcore.designs.interface import Instance
from pilotcore.links.link import Link, OpenKeys
from pipeline.analysis.opening import whole_table
from pipeline.analysis.results import Results
from pipeline.analysis.selection import BaselineChoice, Selection, check_planned
from pipeline.custom import CUSTOM, PASSED, TARGET, WATCH
from pipeline.driver.command import run_study
from pipeline.errors import InputError, RunError
from pipeline.study import keys
from pipeline.study.drops import draw_drop
from pipeline.study.plan import Plan, make_plan
from pipeline.study.settings import Config, link_from_columns
from pipeline.study.sweep import Sweep

_Function = Callable[..., Any]


def run(*overrides: str, baseline: BaselineChoice | None = None, **settings: Any) -> pd.DataFrame:
    """Run a study as `python -m pipeline run` does, and return the summary of its points.

    Strings are the command's overrides and flags. Keywords are keys, and a list sweeps its key. A
    key with a dot is written `joint={"objective": "se"}` or `**{"joint.objective": "se"}`.
    `designs` lists names and functions, or is a dict from names to functions.

    `baseline` is as in `summarize`, and must be part of this study. By default it is `orthogonal`.
    A study without `orthogonal` gets the baseline that the command would choose, and the column
    `baseline_id` names it.

    Bad input raises a ValueError, and failed drops raise a RuntimeError. After an interrupt, the
    finished results are stored.
    """
    _check_overrides(overrides, "write 'key=value', or pass designs=[...]")
    functions: dict[str, _Function] = {}
    values = _dotted_keys(settings)
    if "designs" in values:
        values = _design_keys(values.pop("designs"), functions) | values
    swept = {key: _swept_values(key, value) for key, value in values.items()}
    arguments = [*map(repr, overrides), *(f"{key}={value!r}" for key, value in swept.items())]
    command = f"pipeline.run({', '.join(arguments)})"
    own_baseline, path = [baseline] if baseline else [], list(sys.path)

    def check_baseline(plan: Plan, flags: list[str]) -> None:
        check_planned(plan, [*flags, *own_baseline])

    try:
        sys.path.append(os.getcwd())  # noqa: PTH109  as `python -m` does
        finished = run_study([*overrides, "--multirun"], swept, functions, command, check_baseline)
    finally:
        sys.path[:] = path
    if finished is None:
        return pd.DataFrame()
    plan, failed, first_failure, flags = finished
    if failed:
        raise RunError(
            f"{failed:,} results failed, and the rest are stored. The first was {first_failure}"
        )
    results = Results(plan.out, plan.extent)
    return whole_table(results, Selection.of(results, {}, [*flags, *own_baseline]))


def training_networks(count: int, /, *overrides: str, **settings: Any) -> list[Network]:
    """Draw `count` networks to train a design on, with overrides and keys as in `run`.

    The networks depend on `seed`, but no study ever scores them, under any seed. If the keys sweep
    the network, the list has `count` networks for each of its settings in turn. Nothing is run or
    stored.
    """
    _, configs = _training_study(count, overrides, settings)
    networks = dict.fromkeys(config.network for config in configs)
    return [
        draw_drop(network, number, "training") for network in networks for number in range(count)
    ]


def training_problems(count: int, /, *overrides: str, **settings: Any) -> list[Problem]:
    """Return `count` problems to train a design on, for each point of a study in turn.

    Their networks are those of `training_networks`, and the arguments are as in `run`.
    """
    sweep, configs = _training_study(count, overrides, settings)
    open_keys: dict[tuple[Link, int], list[OpenKeys]] = defaultdict(list)
    for values in sweep:
        asked, cells = link_from_columns(values), values["C"]
        open_keys[asked.resolved(cells), cells].append(asked.open_keys(cells))
    points = dict.fromkeys(
        (it.network, it.design.pilot_length, it.design.power_limit, it.link, opened)
        for it in configs
        for opened in open_keys[it.link, it.network.cells]
    )
    return [
        Problem.of(
            Instance(draw_drop(network, number, "training"), tau, limit, link, None, opened),
            network.stream(number, "training design"),
            {},
        )
        for network, tau, limit, link, opened in points
        for number in range(count)
    ]


def _training_study(
    count: int, overrides: Sequence[str], settings: Mapping[str, Any]
) -> tuple[list[dict[str, Any]], list[Config]]:
    """Check the arguments for training, and return the points and the configs of their study."""
    keys.RULES["drops"].check("count", count)
    _check_overrides(overrides, "write 'key=value'")
    settings = {key: value for key, value in settings.items() if key not in ("designs", "baseline")}
    swept = {key: _swept_values(key, value) for key, value in _dotted_keys(settings).items()}
    points = Sweep(overrides, multirun=True, values=swept).points()
    if any(point["network"] == keys.FROM_FILE for point in points):
        raise InputError("a gains file has no further drops to draw: train on gains of your own")
    return points, [request.config for request in make_plan(points, {}).requests]


def _check_overrides(overrides: Iterable[Any], fix: str) -> None:
    """Refuse a positional argument that is not a string."""
    for word in overrides:
        if not isinstance(word, str):
            raise InputError(f"{word!r} is not an override: {fix}")


def _dotted_keys(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested keywords: `joint={"objective": "se"}` gives the key `joint.objective`."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        key = prefix + name
        if isinstance(value, Mapping) and key != "designs" and key.count(".") < 2:
            flat |= _dotted_keys(value, key + ".")
        else:
            flat["network" if key == "network.kind" else key] = value
    return flat


def _swept_values(key: str, value: Any) -> list[Any]:
    """Return the values that a key sweeps. A key whose value is a list needs a list of lists."""
    value = _plain(key, value)
    takes_list = key.endswith(WATCH) or keys.value_type(key) is tuple
    if not isinstance(value, list) or (takes_list and not (value and isinstance(value[0], list))):
        return [value]
    return value


def _plain(key: str, value: Any) -> Any:
    """Return a value as one of Python's own types, which is all that a config holds."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, str | int | float):
        return json.loads(json.dumps(value))  # this turns an enum's member into its value
    if isinstance(value, Mapping):
        return {name: _plain(key, item) for name, item in value.items()}
    if isinstance(value, bytes) or not isinstance(value, Iterable):
        raise InputError(f"{key} may hold only text, numbers and lists")
    return [_plain(key, item) for item in value]


def _design_keys(designs: Any, functions: dict[str, _Function]) -> dict[str, Any]:
    """Return the keys that list these designs, and add each function to `functions` by name."""
    if isinstance(designs, str) or callable(designs):
        designs = [designs]
    if not isinstance(designs, Iterable):
        raise InputError(f"designs={designs!r} is not valid: list names and functions")
    pairs = (
        designs.items() if isinstance(designs, Mapping) else (("", design) for design in designs)
    )
    values: dict[str, Any] = {"designs": []}
    for chosen_name, design in pairs:
        if not callable(design):
            if chosen_name and chosen_name != design:
                raise InputError(
                    f"{design} cannot be renamed {chosen_name}: list it under its own name"
                )
            values["designs"].append(design)
            continue
        name = base_name = str(chosen_name) or _name_of(design)
        for count in range(2, len(functions) + 3):
            if name in functions or (name in BUILT_IN and not chosen_name):
                name = f"{base_name}_{count}"
        if name in BUILT_IN or not re.fullmatch(r"[^\W\d][\w-]*", name, re.ASCII):
            raise InputError(
                f"{name!r} cannot name a design: use letters, digits, - and _, "
                "and avoid the built-in designs' names"
            )
        functions[name], design_settings = _split_partial(design)
        values["designs"].append(name)
        values |= keys.prefixed(f"{CUSTOM}.{name}", {TARGET: PASSED, **design_settings})
    return values


def _name_of(function: Any) -> str:
    """Make a design's name from its function's name."""
    while isinstance(function, partial):
        function = function.func
    name = getattr(inspect.unwrap(function), "__name__", type(function).__name__)
    return re.sub(r"\W", "_", name.strip("<>"), flags=re.ASCII)


def _split_partial(function: _Function) -> tuple[_Function, dict[str, Any]]:
    """Split off a partial's plain keywords as settings, which results show and filters can name."""
    if type(function) is not partial:
        return function, {}
    settings, rest = {}, {}
    for key, argument in function.keywords.items():
        is_scalar = isinstance(argument, np.generic | np.ndarray) and argument.ndim == 0
        value = argument.item() if is_scalar else argument
        is_number = type(value) in (bool, int) or (type(value) is float and np.isfinite(value))
        if key.isascii() and (is_number or (type(value) is str and "$" not in value)):
            settings[key] = value
        else:
            rest[key] = argument
    if rest or function.args:
        return partial(function.func, *function.args, **rest), settings
    return function.func, settings
