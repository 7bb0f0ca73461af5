"""How kernels are compiled: `kernel` for inner functions, `Entry` for those that Python calls."""

import copy
import gc
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.core.caching import UserWideCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from pilotcore.arrays import Complex
from pilotcore.kernels import cache

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime a kernel cannot allocate, and passes arrays without reference counts.
# Fast-math stays off, so that results do not depend on what the optimiser chose to inline.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

_ALIGNMENT = 64
_LOCK_SECONDS = 120  # over twice what the largest kernel takes to compile
_COMPILING = "Compiling the kernel %s. This happens once on a machine."
_logger = logging.getLogger("pilotcore")

if numba.config.DISABLE_JIT:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels hold machine instructions that Python cannot "
        "run: unset it"
    )


def kernel(function: Function) -> Function:
    """Compile `function` when it is first needed. Its arrays must be C-contiguous."""
    return cast(Function, _Kernel(function))


def inlined(function: Function) -> Function:
    """Make a `kernel` that is copied into its callers, as a call would cost more than its work."""
    return cast(Function, _Kernel(function, forceinline=True))


def inlined_sum(function: Function) -> Function:
    """Make an `inlined` sum, whose terms the processor's vectors may add in any fixed order."""
    return cast(Function, _Kernel(function, forceinline=True, fastmath={"reassoc", "contract"}))


class _Kernel:
    """A function that other kernels link in, and that is compiled alone only if Python calls it.

    numba would optimise every function and make machine code of it, and then do that again inside
    each of its callers. Doing it once, in the outermost, takes a third of the time.
    """

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self.py_func, options = function, _OPTIONS | {"fastmath": False} | options
        linking = numba.njit(**options, no_cpython_wrapper=True, pipeline_class=_Linking)
        self._linked = linking(function)
        self._numba_type_ = numba.typeof(self._linked)

    @cached_property
    def _alone(self) -> Any:
        return numba.njit(**_OPTIONS)(self.py_func)

    def __call__(self, *arguments: Any) -> Any:
        return self._alone(*arguments)


class _Unfinished(JITCodeLibrary):
    """A library of code that is left unoptimised, for the outermost kernel to link in."""

    is_inlined = False  # true for an `inlined` function, and one of numbers alone

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        if self.is_inlined:
            return
        # Copies of a loop over arrays in every caller would be slow to compile, and run no faster.
        for function in module.functions:
            if not function.is_declaration and self.name in function.name:
                function.add_function_attribute("noinline")

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        generator = copy.copy(super().codegen)
        generator.set_env = lambda *_: None  # there is no machine code to hand Python objects to
        return generator


class _Linking(Compiler):
    """numba's compiler, made to write into an `_Unfinished` library."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Unfinished(self.state.targetctx.codegen(), function.__name__)
        self.state.library.is_inlined = self.state.flags.forceinline or all(
            isinstance(argument, numba.types.Number) for argument in self.state.args
        )
        return super().compile_extra(function)


def workspace(*shape: int) -> Complex:
    """Return zeros that start on a cache line, so that vector loads do not straddle two."""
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
        """Return the machine code, from the first cache folder that works or else from none."""
        for folder in cache.folders():
            # A folder that is full gives way to the next.
            with suppress(OSError):
                return self._prepare_in(folder, signature)
        _logger.warning(_COMPILING, self._name)
        return numba.njit([signature], **_OPTIONS)(self._function)

    def _prepare_in(self, folder: Path, signature: tuple[Any, ...]) -> Any:
        """Return the machine code from this folder, after compiling it there if it is missing."""
        Locator.folder = folder
        if loaded := self._load(signature):
            return loaded
        _logger.warning(_COMPILING, self._name)
        # A soft lock would take a file that an earlier process left for a holder.
        lock = FileLock(folder / f"{self._name}.lock", _LOCK_SECONDS, fallback_to_soft=False)
        with ExitStack() as stack:
            # One process compiles, while the others wait to load its result. That only saves work,
            # as numba writes each file whole, so a missing or stuck lock is no obstacle.
            with suppress(OSError):
                stack.enter_context(lock)
            if loaded := self._load(signature):
                return loaded
            for leftover in folder.glob(f"*.{self._name}-*.nb?"):
                leftover.unlink(missing_ok=True)
            compiled = self._dispatcher()
            with _without_garbage_collection():
                compiled.compile(signature)
            compiled.disable_compile()
            return compiled

    def _load(self, signature: tuple[Any, ...]) -> Any:
        """Return the cached code, or None. numba's own way would first load SciPy and more."""
        with suppress(Exception):  # a missing or damaged file fails in many ways
            loaded = self._dispatcher()
            loaded.add_overload(loaded._cache._load_overload(signature, loaded.targetctx))
            loaded.disable_compile()
            return loaded
        return None

    def _dispatcher(self) -> Any:
        """Return the function as numba's dispatcher, with its cache in `Locator.folder`."""
        config: Any = numba.config
        usual, config.CACHE_LOCATOR_CLASSES = config.CACHE_LOCATOR_CLASSES, f"{__name__}.Locator"
        try:
            return numba.njit(cache=True, **_OPTIONS)(self._function)
        finally:
            config.CACHE_LOCATOR_CLASSES = usual


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Locator(UserWideCacheLocator):
    """Points numba at one of `cache.folders()`."""

    folder = Path()

    def get_cache_path(self) -> str:
        return str(self.folder)

    def get_source_stamp(self) -> int:
        return 0  # the folder's name already stands for the source
