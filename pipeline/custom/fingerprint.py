"""A digest of a function and all that it has captured, the same in every Python session.

A pickle would not do: it holds file names, line numbers and the order of sets.
"""

import copyreg
import dis
import hashlib
import io
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import PurePath
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pilotcore import Design, Network
from pilotcore.links.choices import CHOICES
from pipeline.custom.graph import PLAIN, Graph
from pipeline.custom.modules import is_users

_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__")
_MOST_COPIES = 100  # of one class
# What a class holds besides its own content.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
    *("__orig_bases__", "__parameters__"),
}
# Stored revisions rest on the digests of our own public objects. So a module that has moved counts
# by its released name, and a field that `Network` or `Design` has gained counts only if set.
_RELEASED_MODULES = {
    "pilotcore.designs.running": "pilotcore.designs",
    "pipeline.analysis.stored_drops": "pipeline.analysis.networks",
    "pipeline.analysis.opening": "pipeline.analysis.summary",
}
_LATER_FIELDS = {
    *("elevation_spread_deg", "elevation_rad", "link_elevation"),
    *(*CHOICES, "tau", "trace", "present"),
}


@dataclass
class Fingerprint:
    """The objects that a function consists of, and what the walk through them has met."""

    graph: Graph = field(default_factory=Graph)
    unknown: str = ""  # in words, something whose value cannot be read
    modules: set[str] = field(default_factory=set)  # that the workers must import
    imports: set[str] = field(default_factory=set)  # every package that it touches
    texts: set[str] = field(default_factory=set)  # the strings and paths that it holds
    by_value: dict[str, ModuleType] = field(default_factory=dict)  # the user's, already imported
    # The objects whose classes write their own pickles, by class, the outermost first.
    self_pickling: dict[type, list[Any]] = field(default_factory=dict)

    @cached_property
    def digest(self) -> bytes:
        return b"" if self.unknown else self.graph.digest()

    def unsteady_class(self) -> type | None:
        """Return a class whose objects differ from one copy to the next, as with an address."""
        # NumPy's global generator, which SciPy's distributions hold, differs between sessions.
        if np.random.mtrand._rand in self.self_pickling.get(np.random.RandomState, []):
            return np.random.RandomState
        for kind, values in reversed(self.self_pickling.items()):
            with suppress(Exception):  # not all objects can be copied
                first, second = (
                    fingerprint(deepcopy(values[:_MOST_COPIES])).graph for _ in range(2)
                )
                if first.refined_digest() != second.refined_digest():
                    return kind
        return None


def fingerprint(function: Any) -> Fingerprint:
    """Read all that a function can reach, each object once."""
    walk = _Walk()
    found, graph = walk.found, walk.found.graph
    try:
        in_sets = graph.add([function], walk.components, in_order=True)
        modules = set(found.modules)  # stored revisions count none that only a set leads to
        graph.add(in_sets, walk.components, in_order=False)
        found.modules = modules
    except RecursionError:
        found.unknown = "a deeply nested value"
    found.texts = {str(value) for value in graph.values if isinstance(value, str | PurePath)}
    return found


def reachable(function: Callable[..., Any]) -> list[Any]:
    """Return the objects that a function can reach through the user's own code, nearest first.

    Unlike `fingerprint` it reads no data, and meets each object once.
    """
    walk, seen, waiting = _Walk(), {}, deque[Any]([function])
    while waiting:
        value = waiting.popleft()
        if type(value) in PLAIN or id(value) in seen:
            continue
        seen[id(value)] = value
        is_code = isinstance(value, FunctionType | MethodType | type)
        if is_code or type(value) in (list, tuple, dict):
            waiting += walk.components(value)
        elif inner := _unwrapped(value):
            if not _is_installed(inner):
                waiting.append(inner)
        elif isinstance(value, partial):
            waiting += [value.func, value.args, value.keywords]
        elif isinstance(value, BuiltinMethodType):
            waiting.append(value.__self__)
        elif isinstance(value, SimpleNamespace) or not _is_installed(type(value)):
            waiting += [type(value), getattr(value, "__dict__", None)]
    return list(seen.values())


class _Walk:
    """Takes values apart, and records what it meets."""

    def __init__(self) -> None:
        self.found = Fingerprint()

    def components(self, value: Any) -> Iterator[Any]:
        """Yield what a value consists of, in the same order in every session unless it is a set."""
        if type(value) in (list, tuple, set, frozenset):
            yield from value
        elif type(value) is dict or type(value).__name__ == "mappingproxy":
            yield from value.items()
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield from (str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest())
        elif type(value).__module__ == "torch.storage":
            # The pickle of a tensor's storage holds its address, but PyTorch's file does not.
            sys.modules["torch"].save(value, saved := io.BytesIO())
            yield hashlib.sha256(saved.getbuffer()).digest()
        elif isinstance(value, ModuleType):
            yield from self._module(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
            yield from (value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, classmethod):
            yield value.__func__
        elif isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, cached_property):
            yield value.func
        elif type(value).__name__ in ("_tuplegetter", "member_descriptor"):  # a class's fields
            return
        elif isinstance(value, FunctionType | type):
            yield from self._definition(value)
        elif inner := _unwrapped(value):
            yield inner
        else:
            yield from self._state(value)

    def _module(self, module: ModuleType) -> Iterator[Any]:
        """Yield a module's name, and record whether the workers need the module."""
        top = module.__name__.partition(".")[0]
        self.found.imports.add(top)
        yield module.__name__
        if is_users(module) and top != "__main__":
            self.found.modules.add(top)
            self.found.by_value[module.__name__] = module

    def _definition(self, value: Any) -> Iterator[Any]:
        """Yield what identifies a function or a class.

        Installed functions and classes count by name, and the user's by their content.
        """
        is_function = isinstance(value, FunctionType)
        home = sys.modules.get(
            value.__globals__.get("__name__") if is_function else value.__module__
        )
        installed = home is not None and not is_users(home)
        if home is not None and (installed or home.__name__ != "__main__"):
            self.found.imports.add(home.__name__.partition(".")[0])
            if not installed:
                self.found.by_value[home.__name__] = home
        if installed:
            yield from (
                _RELEASED_MODULES.get(value.__module__, value.__module__),
                value.__qualname__,
            )
        elif not is_function:
            yield value.__bases__
            yield {name: member for name, member in vars(value).items() if name not in _BOOKKEEPING}
        if is_function and (not installed or "<locals>" in value.__code__.co_qualname):
            yield from (value.__defaults__, value.__kwdefaults__, vars(value))
            yield from self._captured(value, with_globals=not installed)

    def _captured(self, function: FunctionType, with_globals: bool) -> Iterator[Any]:
        """Yield the values in a function's closure, and its code and globals if `with_globals`."""
        instructions = [
            instruction
            for code in _with_nested_code(function.__code__)
            for instruction in dis.get_instructions(code)
        ]
        values = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                values.append(cell.cell_contents)
        if with_globals:
            yield function.__code__
            names = {
                instruction.argval
                for instruction in instructions
                if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            }
            values += _values_named(function.__globals__, names)
            imported = {
                instruction.argval.partition(".")[0]
                for instruction in instructions
                if instruction.opname == "IMPORT_NAME"
            }
            self.found.modules |= imported
            self.found.imports |= imported
            if names & {"globals", "eval", "exec"}:
                self.found.unknown = "globals(), eval or exec"
        # A module's file may have changed since it was imported, or its values by assignment.
        attributes = {
            instruction.argval
            for instruction in instructions
            if instruction.opname in ("LOAD_ATTR", "LOAD_METHOD")
        }
        for value in values:
            if isinstance(value, ModuleType) and is_users(value):
                values += [
                    attribute
                    for attribute in _values_named(vars(value), attributes)
                    if not any(attribute is other for other in values)
                ]
            yield value

    def _state(self, value: Any) -> Iterator[Any]:
        """Yield what a pickle of the value would hold, or record the value as unknown."""
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            self.found.unknown = f"a {type(value).__name__}"
            return
        kind = type(value)
        if reducer or any(getattr(kind, name) is not getattr(object, name) for name in _PICKLING):
            self.found.self_pickling.setdefault(kind, []).append(value)
        if isinstance(value, Design) and value.present is not None:
            # Both follow from the rest, and a built-in design's result once had neither.
            reduced = replace(value, present=None, trace=None).__reduce_ex__(4)
        if isinstance(value, Network | Design):
            reduced = tuple(map(_without_unset_later_fields, reduced))
        for component in [reduced] if isinstance(reduced, str) else reduced:
            yield list(component) if isinstance(component, Iterator) else component


def _without_unset_later_fields(state: Any) -> Any:
    """Return a dict of fields without the later ones that are None. Other values pass."""
    if not isinstance(state, dict):
        return state
    return {
        name: value
        for name, value in state.items()
        if value is not None or name not in _LATER_FIELDS
    }


def _unwrapped(value: Any) -> Any:
    """Return the function behind a library's wrapper, or None for any other value.

    A partial or a user's own wrapper is not unwrapped, because its own state counts too.
    """
    if not callable(value) or isinstance(value, partial) or not _is_installed(type(value)):
        return None
    return getattr(value, "py_func", None) or getattr(value, "__wrapped__", None)


def _is_installed(definition: Any) -> bool:
    home = sys.modules.get(getattr(definition, "__module__", ""))
    return home is not None and not is_users(home)


def _values_named(namespace: Mapping[str, Any], names: set[str]) -> list[Any]:
    return [namespace[name] for name in sorted(names & namespace.keys())]


def _with_nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested_code(constant)
