"""A digest of a function and all that it has captured, the same in every Python session.

A pickle would not do: it holds file names, line numbers and the order of sets.
"""

import copyreg
import dis
import hashlib
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import PurePath
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from pilotcore import Network
from pipeline.custom.modules import is_users

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...), range, slice)
# What a class holds besides its own content.
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__"),
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
    *("__orig_bases__", "__parameters__"),
}
# Stored revisions rest on the digests of our own public objects. So a module that has moved counts
# by its released name, and a field that `Network` has gained counts only where it is set.
_RELEASED_MODULES = {"pipeline.analysis.stored_drops": "pipeline.analysis.networks"}
_LATER_NETWORK_FIELDS = {"elevation_spread_deg", "elevation_rad", "link_elevation"}


@dataclass
class Fingerprint:
    """The digest of a function, and what the walk through it has met."""

    digest: bytes = b""
    unknown: str = ""  # in words, something whose value cannot be read
    modules: set[str] = field(default_factory=set)  # that the workers must import
    imports: set[str] = field(default_factory=set)  # every package that it touches
    texts: set[str] = field(default_factory=set)  # the strings and paths that it holds
    by_value: dict[str, ModuleType] = field(default_factory=dict)  # the user's, already imported


def fingerprint(function: Callable[..., Any]) -> Fingerprint:
    """Walk through all that a function can reach, and return its digest and what was met."""
    walk = _Walk()
    try:
        walk.visit(function)
    except RecursionError:
        walk.found.unknown = "a deeply nested value"
    walk.found.digest = walk.hash.digest()
    return walk.found


def reachable(function: Callable[..., Any]) -> list[Any]:
    """Return the objects that a function can reach through the user's own code, nearest first.

    Unlike `fingerprint` it reads no data, and meets each object once.
    """
    walk, seen, waiting = _Walk(), {}, deque[Any]([function])
    while waiting:
        value = waiting.popleft()
        if type(value) in _PLAIN or id(value) in seen:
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
    """A walk through all that a value consists of, which hashes what it meets."""

    def __init__(self) -> None:
        self.found, self.hash = Fingerprint(), hashlib.sha256()
        self._ancestors: list[int] = []  # the ids of what is being visited, to cut cycles
        self._definitions: dict[int, Any] = {}  # functions and classes, which many others may share

    def visit(self, value: Any) -> None:
        """Add a value, and all that it consists of, to the hash."""
        if type(value) in _PLAIN or isinstance(value, PurePath):
            self._hash_text(repr(value))
            if isinstance(value, str | PurePath):
                self.found.texts.add(str(value))
        elif id(value) in self._ancestors:
            self._hash_text(f"cycle {self._ancestors.index(id(value))}")
        elif id(value) in self._definitions:
            self._hash_text(f"again {list(self._definitions).index(id(value))}")
        else:
            if isinstance(value, FunctionType | type):
                self._definitions[id(value)] = value
            self._ancestors.append(id(value))
            self._hash_text(type(value).__qualname__)
            for component in self.components(value):
                self.visit(component)
            self._hash_text("end")
            self._ancestors.pop()

    def _hash_text(self, text: str) -> None:
        self.hash.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

    def components(self, value: Any) -> Iterator[Any]:
        """Yield what a value consists of, in an order that is the same in every session."""
        if type(value) in (list, tuple):
            yield from value
        elif type(value) is dict or type(value).__name__ == "mappingproxy":
            yield from value.items()
        elif type(value) in (set, frozenset):
            members = list(map(fingerprint, value))
            self.found.unknown = max([self.found.unknown, *(member.unknown for member in members)])
            yield from sorted(member.digest for member in members)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            yield from (str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).digest())
        elif isinstance(value, ModuleType):
            yield from self._module(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
            yield from (value.co_argcount, value.co_kwonlyargcount, value.co_exceptiontable)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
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
        if isinstance(value, Network):
            reduced = tuple(map(_without_unset_later_fields, reduced))
        for component in [reduced] if isinstance(reduced, str) else reduced:
            yield list(component) if isinstance(component, Iterator) else component


def _without_unset_later_fields(state: Any) -> Any:
    """Return a network's dict of fields without the later ones that are None. Other values pass."""
    if not isinstance(state, dict):
        return state
    return {
        name: value
        for name, value in state.items()
        if value is not None or name not in _LATER_NETWORK_FIELDS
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
