"""Hosting users' designs: loading them, seeding their generators, and noting their output."""

import io
import json
import pkgutil
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from pipeline.custom import modules
from pipeline.custom.code import UserCode, code_key
from pipeline.custom.seeding import own_generators, seeded
from pipeline.custom.watching import Watch
from pipeline.errors import first_line

_DEBUGGING_HINT = "ray.enabled=false runs the design in this process"


class DesignHost:
    """Runs users' designs in this process. Use it inside `modules.isolated`.

    `remote` says that this process is a worker, whose output nobody sees.
    """

    def __init__(self, code: Mapping[str, UserCode], remote: bool) -> None:
        self._code, self._remote = code, remote
        self._loaded: dict[str, tuple[Callable[..., Any], list[Any]]] = {}  # with its generators
        self._watches = {key: Watch(user_code) for key, user_code in code.items()}
        self.notes: dict[str, None] = {}

    def inputs(self, name: str, custom: str) -> dict[str, Any]:
        """Return the digests of the files that a design has read in this process."""
        return self._watches[code_key(name, custom)].digests(json.loads(custom))

    @contextmanager
    def hosting(
        self, name: str, custom: str, seeds: np.random.SeedSequence
    ) -> Iterator[Callable[..., Any]]:
        """Yield a design's function, to be called for one drop."""
        key, printed = code_key(name, custom), io.StringIO()
        with ExitStack() as stack:
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            stack.callback(self._note_output, name, caught, printed)
            if self._remote:
                stack.enter_context(redirect_stdout(printed))
                stack.enter_context(redirect_stderr(printed))
            if key not in self._loaded:
                # What a module draws when it is imported must be the same in every process.
                with seeded([], np.random.SeedSequence(0)):
                    self._load(key)
            function, generators = self._loaded[key]
            with self._watches[key].watching(), seeded(generators, seeds):
                yield function

    def _load(self, key: str) -> None:
        """Import or prepare a design's function, and find the generators that it can reach."""
        code, watch = self._code[key], self._watches[key]
        with watch.watching():
            if code.function:
                function = code.with_cold_caches()
            else:
                function = pkgutil.resolve_name(code.target)
        for other_key, other_code in self._code.items():
            # A module is imported once, and what it reads then counts for all designs that use it.
            if not code.sources.files.keys().isdisjoint(other_code.sources.files):
                self._watches[other_key].adopt(watch)
        self._loaded[key] = function, own_generators(function)

    def _note_output(
        self, name: str, caught: list[warnings.WarningMessage], printed: io.StringIO
    ) -> None:
        """Turn a design's warnings, and the fact that it printed, into notes."""
        hint = f" ({_DEBUGGING_HINT})" if self._remote else ""
        for warning in caught:
            text = first_line(Exception(warning.message))
            self.notes[f"warning: {name}: {warning.category.__name__}: {text}{hint}"] = None
        if printed.getvalue().strip():
            self.notes[f"note: {name} prints, which a worker cannot show: {_DEBUGGING_HINT}"] = None


@contextmanager
def hosted(code: Mapping[str, UserCode]) -> Iterator[DesignHost]:
    """Yield a host in the user's own process, which is meanwhile set up like a worker."""
    # On one thread, or sums would round otherwise.
    with threadpool_limits(1), modules.isolated(each.sources for each in code.values()):
        yield DesignHost(code, remote=False)
