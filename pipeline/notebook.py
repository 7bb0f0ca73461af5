"""A study from Python."""

import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pilotcore.designs import BUILT_IN
from pipeline.cli import run as command
from pipeline.custom import CUSTOM, PASSED, TARGET, WATCH
from pipeline.driver.failures import Failures
from pipeline.errors import InputError, RunError
from pipeline.study import keys

if TYPE_CHECKING:
    import pandas as pd

_Function = Callable[..., Any]


def run(*overrides: str, **settings: Any) -> "pd.DataFrame":
    """Do what `python -m pipeline run` does, and return `summarize` of the points asked for.

    Strings are the command's overrides and flags. Keywords are keys, and a list sweeps one. A key
    with a dot is written `**{"joint.objective": "se"}`, or `joint={"objective": "se"}`. `designs`
    holds names and functions, or is a dict from names to functions.

    Bad input raises a ValueError, and failed drops a RuntimeError. An interrupt stores what is
    finished.
    """
    from pipeline.analysis.results import Results
    from pipeline.analysis.summary import summarize_results
    from pipeline.driver import runner

    if odd := [each for each in overrides if not isinstance(each, str)]:
        raise InputError(f"{odd[0]!r} is no override: write 'key=value', or pass designs=[...]")
    functions: dict[str, _Function] = {}
    values = _flat(settings)
    if "designs" in values:
        values = _designs(values.pop("designs"), functions) | values
    flags = command.parse([*overrides, "--multirun"])
    swept = {key: _choices(key, value) for key, value in values.items()}
    path = list(sys.path)
    try:
        sys.path.append(os.getcwd())  # noqa: PTH109  as `python -m` does
        if (plan := command.prepare(flags, swept, functions)) is None:
            return _nothing()
        words = [*map(repr, overrides), *(f"{key}={value!r}" for key, value in swept.items())]
        failures = Failures(flags.config_dir)
        plan, tally = runner.run(plan, f"pipeline.run({', '.join(words)})", failures)
    finally:
        sys.path[:] = path
    if tally.interrupted:
        raise KeyboardInterrupt(command.interruption(tally))
    if tally.failed:
        raise RunError(
            f"{tally.failed:,} results failed, and the others are stored. "
            f"The first was {failures.first}"
        )
    return summarize_results(Results(plan.out, plan.extent)).table


def _nothing() -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame()


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        key = prefix + name
        if isinstance(value, Mapping) and key != "designs" and key.count(".") < 2:
            flat |= _flat(value, key + ".")
        else:
            flat["network" if key == "network.kind" else key] = value
    return flat


def _choices(key: str, value: Any) -> list[Any]:
    value = _plain(value)
    takes_list = key.endswith(WATCH) or isinstance(
        getattr(keys.RULES.get(key), "default", 0), tuple
    )
    if not isinstance(value, list) or (takes_list and not (value and isinstance(value[0], list))):
        return [value]
    return value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    return list(map(_plain, value)) if is_several else value


def _designs(designs: Any, functions: dict[str, _Function]) -> dict[str, Any]:
    """The keys that list these designs. It adds each function to `functions`, under its name."""
    if isinstance(designs, str) or callable(designs):
        designs = [designs]
    pairs = designs.items() if isinstance(designs, Mapping) else (("", each) for each in designs)
    values: dict[str, Any] = {"designs": []}
    for given, design in pairs:
        if not callable(design):
            values["designs"].append(design)
            continue
        name = plain = given or _name_of(design)
        for count in range(2, len(functions) + 3):
            if name in functions or (name in BUILT_IN and not given):
                name = f"{plain}_{count}"
        if name in BUILT_IN or not re.fullmatch(r"[^\W\d][\w-]*", name, re.ASCII):
            raise InputError(
                f"{name!r} cannot name a design: use letters, digits, - and _, and no built-in name"
            )
        functions[name], own = _unbound(design)
        values["designs"].append(name)
        values |= keys.prefixed(f"{CUSTOM}.{name}", {TARGET: PASSED, **own})
    return values


def _name_of(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    name = getattr(inspect.unwrap(function), "__name__", type(function).__name__)
    return re.sub(r"\W", "_", name.strip("<>"), flags=re.ASCII)


def _unbound(function: _Function) -> tuple[_Function, dict[str, Any]]:
    """A partial's plain keywords become settings, which results show and filters can name."""
    if type(function) is not partial:
        return function, {}
    plain = {
        key: value
        for key, value in function.keywords.items()
        if key.isascii()
        and (
            type(value) in (bool, int)
            or (type(value) is float and np.isfinite(value))
            or (type(value) is str and "$" not in value)
        )
    }
    rest = {key: value for key, value in function.keywords.items() if key not in plain}
    return partial(
        function.func, *function.args, **rest
    ) if rest or function.args else function.func, plain
