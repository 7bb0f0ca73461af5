"""How kernels are compiled: `kernel` for inner functions, `Entry` for those that Python calls."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import UserWideCacheLocator

from pilotcore.arrays import Complex
from pilotcore.kernels import cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and passes arrays without reference counts.
# Fast-math stays off, so that results do not depend on what the optimiser chose to inline.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}

_ALIGNMENT = 64

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels hold machine instructions that Python cannot "
        "run: unset it"
    )


def kernel(function: Function) -> Function:
    """Compile `function` when it is first needed. Its arrays must be C-contiguous."""
    return cast(Function, numba.njit(**_OPTIONS)(function))


def workspace(*shape: int) -> Complex:
    """Zeros that start on a cache line, so that vector loads do not straddle two."""
    size = math.prod(shape) * np.dtype(np.complex128).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(np.complex128).reshape(shape)


class Entry:
    """A kernel and all that it calls, compiled once on a machine and kept on disk.

    It is compiled for the arguments of its first call. Later calls must have the same types, as a
    read-only or strided array would otherwise be compiled for again, unannounced.
    """

    def __init__(self, function: Any) -> None:
        self._function = function.py_func
        self._name = function.py_func.__name__
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._compiled is None:
            self._compiled = self._prepare(tuple(map(numba.typeof, arguments)))
        return self._compiled(*arguments)

    def _prepare(self, signature: tuple[Any, ...]) -> Any:
        for folder in cache.folders():
            # A folder that is full, or cannot be locked, gives way to the next.
            with suppress(OSError):
                return self._prepare_in(folder, signature)
        cache.announcer.get()(self._name)
        return numba.njit([signature], **_OPTIONS)(self._function)

    def _prepare_in(self, folder: Path, signature: tuple[Any, ...]) -> Any:
        Locator.folder = folder
        ready = folder / f"{self._name}.ready"
        if not ready.exists():
            cache.announcer.get()(self._name)
        # One process compiles. The others wait here, and then load its result.
        with FileLock(folder / f"{self._name}.lock"):
            if ready.exists():
                try:
                    return self._load_or_compile(signature)
                except Exception:  # a damaged cache fails in many ways, and all mean the same
                    ready.unlink()
            for leftover in folder.glob(f"*.{self._name}-*.nb?"):
                leftover.unlink()
            compiled = self._load_or_compile(signature)
            ready.touch()
            return compiled

    def _load_or_compile(self, signature: tuple[Any, ...]) -> Any:
        config: Any = numba.config
        usual, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
        try:
            return numba.njit([signature], cache=True, **_OPTIONS)(self._function)
        finally:
            config.CACHE_LOCATOR_CLASSES = usual


class Locator(UserWideCacheLocator):
    """Points numba at one of `cache.folders()`."""

    folder = Path()

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> int:
        return 0  # the folder's name already stands for the source
