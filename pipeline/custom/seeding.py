"""Seeding, for each drop, the generators that a design draws from besides its `rng`.

Without that, every worker would repeat the draws of the others.
"""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from pipeline.custom.fingerprint import reachable

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = [vars(module)["shuffle"].__self__ for module in (np.random, random)]


def own_generators(function: Any) -> list[Any]:
    """Return the generators that a design can reach, besides its `rng`.

    Those that the function's own body names come first. Stored rows rest on this order.
    """
    found = [value for value in reachable(function) if type(value) in _GENERATOR_TYPES]
    while isinstance(function, partial):
        function = function.func
    values = []
    if code := getattr(function, "__code__", None):
        values = [function.__globals__.get(name) for name in code.co_names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                values.append(cell.cell_contents)
    named = [
        value for value in values if isinstance(value, np.random.Generator | np.random.RandomState)
    ]
    seeded_anyway = [*named, *_GLOBAL_GENERATORS]
    return named + [generator for generator in found if generator not in seeded_anyway]


@contextmanager
def seeded(generators: Sequence[Any], seeds: np.random.SeedSequence) -> Iterator[None]:
    """Seed these generators and the global ones, and give all their states back afterwards."""
    for_numpy, for_python, for_torch = map(int, seeds.generate_state(3))
    with ExitStack() as stack:
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        stack.callback(random.setstate, random.getstate())
        np.random.seed(for_numpy)  # noqa: NPY002
        random.seed(for_python)
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            torch.manual_seed(for_torch)
        for generator, seed in zip(generators, seeds.spawn(len(generators)), strict=True):
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                stack.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)(seed).state
            elif isinstance(generator, random.Random):
                stack.callback(generator.setstate, generator.getstate())
                generator.seed(seed.generate_state(1).item())
            else:
                stack.callback(generator.set_state, generator.get_state())
                generator.seed(seed.generate_state(1))
        yield
