"""Reporting failed drops, each with a command that repeats it alone."""

import json
import shlex
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.custom import CUSTOM, PASSED, TARGET
from pipeline.messages import PROGRAM, say
from pipeline.study import keys
from pipeline.study.settings import Config
from pipeline.study.sweep import literal

if TYPE_CHECKING:
    from pipeline.worker.tasks import Failure

_MOST_LISTED = 5  # causes, for each design


class Failures:
    """Reports each failed drop that it is called with, unless the same cause was reported."""

    def __init__(self, config_dir: Path | None) -> None:
        self._config_dir = config_dir
        self._causes: dict[str, set[str]] = defaultdict(set)  # that are listed, by design
        self._say_once = cache(say)
        self.first = ""

    def __call__(self, failure: "Failure") -> None:
        design = failure.config.design
        name, listed = design.name, self._causes[design.name]
        cause = "a wrong return" if failure.is_wrong_return else failure.cause
        if cause not in listed and len(listed) < _MOST_LISTED:
            listed.add(cause)
            line = f"drop {failure.drop} of {name} at tau={design.pilot_length}: {failure.cause}"
            self.first = self.first or line
            say(f"failed: {line}")
            say(f"  to reproduce: {self._how_to_reproduce(failure.config, failure.drop)}")
        elif not failure.is_wrong_return:
            self._say_once(f"failed: more drops of {name}, which are counted but not listed")
        if failure.is_wrong_return:
            self._say_once(f"  At such a point, the other drops of {name} are skipped as failed.")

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
