"""Reporting failed drops, each with a command that repeats it alone."""

import json
import shlex
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.custom import CUSTOM, PASSED, TARGET
from pipeline.messages import PROGRAM, say
from pipeline.study import keys
from pipeline.study.settings import Config
from pipeline.study.sweep import literal

if TYPE_CHECKING:
    from pipeline.worker.tasks import Failure

_MOST_LISTED = 5  # for each design and point


class Failures:
    """Reports each failed drop that it is called with, unless the same cause was reported."""

    def __init__(self, config_dir: Path | None) -> None:
        self._config_dir = config_dir
        self._counts: Counter[str] = Counter()
        self._wrong_designs: set[str] = set()
        self._causes: Counter[tuple[str, str]] = Counter()
        self.first = ""

    def __call__(self, failure: "Failure") -> None:
        config, name = failure.config, failure.config.design.name
        if failure.is_wrong_return:
            if name not in self._wrong_designs:
                self._wrong_designs.add(name)
                self._show(failure)
                say(f"  At such a point, the other drops of {name} are skipped as failed.")
            return
        self._causes[name, failure.cause] += 1
        repeats = self._causes[name, failure.cause]
        if repeats > 1:
            if repeats == 2:
                say(
                    f"failed: more drops of {name} for this cause, which are counted but not listed"
                )
            return
        self._counts[config.id] += 1
        if self._counts[config.id] <= _MOST_LISTED:
            self._show(failure)
        elif self._counts[config.id] == _MOST_LISTED + 1:
            where = f"{name} at tau={config.design.pilot_length}"
            say(f"failed: more drops of {where}, which are counted but not listed")

    def _show(self, failure: "Failure") -> None:
        design = failure.config.design
        line = f"drop {failure.drop} of {design.name} at tau={design.pilot_length}: {failure.cause}"
        self.first = self.first or line
        say(f"failed: {line}")
        say(f"  to reproduce: {self._how_to_reproduce(failure.config, failure.drop)}")

    def _how_to_reproduce(self, config: Config, drop: int) -> str:
        """Return the command that runs this drop alone, or advice for a passed function."""
        name, custom = config.design.name, json.loads(config.design.custom or "{}")
        if custom.get(TARGET) == PASSED:
            return f"repeat the call with '--drop={drop}', which shows the traceback"
        # A network's own config file may set any key, so there the defaults say nothing.
        has_own_defaults = config.network.propagation is None or config.network.total_users
        changed: dict[str, Any] = {
            key: keys.from_column(key, value)
            for key, value in config.columns.items()
            if key in keys.RULES and value is not None
            if has_own_defaults or value != keys.as_column(keys.RULES[key].initial) or key == "tau"
        }
        changed |= {"designs": [name], **keys.prefixed(f"{CUSTOM}.{name}", custom)}
        folder = ["--config-dir", str(self._config_dir)] if self._config_dir else []
        overrides = (f"{key}={literal(value)}" for key, value in changed.items())
        return f"{PROGRAM} run {shlex.join(['--drop', str(drop), *folder, *overrides])}"
