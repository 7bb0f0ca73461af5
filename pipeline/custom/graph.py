"""A digest of objects that may refer to each other in any way."""

import hashlib
from collections.abc import Callable, Iterable
from pathlib import PurePath
from types import FunctionType
from typing import Any

PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...), range, slice)
_SETS = (set, frozenset)
_MOST_LEVELS = 10_000  # some objects make up further ones without end
# The largest tree that is hashed: eight objects that list each other. Stored revisions rest on it.
_MOST_STEPS, _STEPS_A_VALUE = 3_000_000, 10


class Graph:
    """Objects with their components. The first object is the root."""

    def __init__(self) -> None:
        self.values: list[Any] = []  # with repeats. This keeps all alive, and so their ids apart
        self._components: dict[int, list[Any]] = {}  # by id, of all that is not plain
        self._labels: dict[int, tuple[type, int | None]] = {}  # with a place, unless behind a set

    def add(
        self, level: list[Any], split: Callable[[Any], Iterable[Any]], in_order: bool
    ) -> list[Any]:
        """Add values and their components. With `in_order`, return the members of sets instead."""
        in_sets: list[Any] = []
        for _ in range(_MOST_LEVELS):
            self.values += level
            following: list[Any] = []
            for value in level:
                is_plain = type(value) in PLAIN or isinstance(value, PurePath)
                if not is_plain and id(value) not in self._components:
                    self._labels[id(value)] = type(value), len(self._labels) if in_order else None
                    found = self._components[id(value)] = list(split(value))
                    (in_sets if in_order and type(value) in _SETS else following).extend(found)
            if not (level := following):
                return in_sets
        raise RecursionError

    def digest(self) -> bytes:
        """Hash the graph as the tree of all its paths, or by refinement if they are too many."""
        try:
            self._tree_size(self.values[0], set(), 0, {})
            return self._tree_digest(self.values[0], set())
        except RecursionError:
            return self.refined_digest()

    def refined_digest(self) -> bytes:
        """Hash each object with its components' hashes, until that tells no more objects apart."""
        hashes = {key: f"{kind.__name__} {place}" for key, (kind, place) in self._labels.items()}

        def refined(key: int) -> str:
            held = [hashes.get(id(value)) or repr(value) for value in self._components[key]]
            text = ascii([hashes[key], sorted(held) if self._labels[key][0] in _SETS else held])
            return hashlib.sha256(text.encode()).hexdigest()

        distinct = 0
        while distinct < (distinct := len(set(hashes.values()))):
            hashes = {key: refined(key) for key in hashes}
        return hashlib.sha256("".join(sorted(hashes.values())).encode()).digest()

    def _tree_size(self, value: Any, closed: set[int], path: int, sizes: dict[int, int]) -> int:
        """Count the steps of `_tree_digest` below a value, and raise if they are too many.

        `path` is a hash of the ancestors in any order, since their order changes no count.
        """
        if (key := id(value)) not in self._components or key in closed:
            return 0
        path += hash(str(key))
        if path + key not in sizes:
            closed.add(key)
            size = len(self._components[key])
            for component in self._components[key]:
                size += self._tree_size(component, closed, path, sizes)
                if size > _MOST_STEPS + _STEPS_A_VALUE * len(self.values):
                    raise RecursionError
            if isinstance(value, FunctionType | type):  # which is hashed only once
                return 0
            closed.remove(key)
            sizes[path + key] = size
        return sizes[path + key]

    def _tree_digest(self, root: Any, enclosing_sets: set[int]) -> bytes:
        """Hash all paths from a value, each up to where it meets itself or a known definition."""
        hashed = hashlib.sha256()
        ancestors: dict[int, int] = {}  # by id, their depths
        definitions: dict[int, int] = {}  # by id, the numbers of functions and classes

        def write(text: str) -> None:
            hashed.update(f"{len(text)}:{text}".encode(errors="backslashreplace"))

        def visit(value: Any) -> None:
            if (key := id(value)) not in self._components:
                write(repr(value))
            elif key in ancestors:
                write(f"cycle {ancestors[key]}")
            elif key in definitions:
                write(f"again {definitions[key]}")
            elif key in enclosing_sets:
                raise RecursionError
            else:
                if isinstance(value, FunctionType | type):
                    definitions[key] = len(definitions)
                ancestors[key], components = len(ancestors), self._components[key]
                if type(value) in _SETS:
                    sets = enclosing_sets | {key}
                    components = sorted(self._tree_digest(member, sets) for member in components)
                write(type(value).__qualname__)
                for component in components:
                    visit(component)
                write("end")
                del ancestors[key]

        visit(root)
        return hashed.digest()
