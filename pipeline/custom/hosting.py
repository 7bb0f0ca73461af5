"""Hosting users' designs: loading them, seeding what they draw from, and hearing what they say."""

import io
import json
import pkgutil
import random
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import partial
from typing import Any

import numpy as np

from pipeline.custom.code import UserCode, code_key, parameters
from pipeline.custom.watching import Watch
from pipeline.errors import first_line

_HINT = "ray.enabled=false runs it in this process"


class DesignHost:
    """`remote` is a worker whose output nobody sees. Use it inside `modules.isolated`."""

    def __init__(self, code: Mapping[str, UserCode], remote: bool) -> None:
        self._code, self._remote = code, remote
        self._functions: dict[str, Callable[..., Any]] = {}
        self._watches = {key: Watch(each) for key, each in code.items()}
        self.notes: dict[str, None] = {}

    def inputs(self, name: str, custom: str) -> dict[str, Any]:
        """The digests of the files that a design has read in this process."""
        return self._watches[code_key(name, custom)].digests(json.loads(custom))

    @contextmanager
    def hosting(
        self, name: str, custom: str, seeds: np.random.SeedSequence
    ) -> Iterator[Callable[..., Any]]:
        key, printed = code_key(name, custom), _FirstWords()
        with ExitStack() as stack:
            stack.enter_context(self._watches[key].watching())
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            stack.callback(self._hear, name, caught, printed)
            if self._remote:
                stack.enter_context(redirect_stdout(printed))
                stack.enter_context(redirect_stderr(printed))
            stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            stack.callback(random.setstate, random.getstate())
            if key not in self._functions:
                code = self._code[key]
                self._functions[key] = code.function or pkgutil.resolve_name(code.target)
            function = self._functions[key]
            _seed(function, seeds, stack)
            # Bound here, so that the user's parameters may have any names, ours included.
            yield partial(function, **parameters(json.loads(custom)))

    def _hear(
        self, name: str, caught: list[warnings.WarningMessage], printed: "_FirstWords"
    ) -> None:
        for each in caught:
            text = (
                f"warning: {name}: {each.category.__name__}: {first_line(Exception(each.message))}"
            )
            self.notes[text + f" ({_HINT})" * self._remote] = None
        if printed.any:
            self.notes[f"note: {name} prints, which a worker cannot show: {_HINT}"] = None


class _FirstWords(io.StringIO):
    any = False

    def write(self, text: str) -> int:
        self.any = self.any or bool(text.strip())
        return len(text)


def _seed(function: Any, seeds: np.random.SeedSequence, stack: ExitStack) -> None:
    """Left alone, every worker would repeat the draws of the others."""
    first, second, third = map(int, seeds.generate_state(3))
    np.random.seed(first)  # noqa: NPY002
    random.seed(second)
    if torch := sys.modules.get("torch"):
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        torch.manual_seed(third)
    own = _own_generators(function)
    for generator, seed in zip(own, seeds.spawn(len(own)), strict=True):
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            stack.callback(setattr, bits, "state", bits.state)
            bits.state = type(bits)(seed).state
        else:
            stack.callback(generator.set_state, generator.get_state())
            generator.seed(seed.generate_state(1))


def _own_generators(function: Any) -> list[Any]:
    """Those that its code names, in its module or its closure."""
    while isinstance(function, partial):
        function = function.func
    code, values = getattr(function, "__code__", None), []
    if code is not None:
        values = [function.__globals__.get(name) for name in code.co_names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):
                values.append(cell.cell_contents)
    return [
        each for each in values if isinstance(each, np.random.Generator | np.random.RandomState)
    ]
