"""A user's uninstalled modules: finding them, and importing them as the run found them."""

import ast
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import CodeType
from typing import Any

from pipeline.errors import InputError
from pipeline.limits import MAX_CODE_BYTES

OUR_PACKAGES = ("pilotcore", "pipeline")
_OUR_DEPENDENCIES = (
    "numpy",
    "scipy",
    "numba",
    "llvmlite",
    "pandas",
    "pyarrow",
    "cvxpy",
    "h5py",
    "matplotlib",
)
_CODE_SUFFIXES = (".py", ".so", ".pyd")


@dataclass(frozen=True)
class Sources:
    """The content and the origin of modules' files, both by the path relative to `sys.path`."""

    files: Mapping[str, bytes]
    origins: Mapping[str, str]


def gather(names: Iterable[str], owner: str) -> Sources:
    """Read these top-level modules, and all the uninstalled modules that they import.

    `owner` names the design in a refusal.
    """
    origins: dict[str, Path] = {}
    files: dict[str, bytes] = {}
    seen = {*OUR_PACKAGES, "__main__"}
    waiting = set(names) - seen
    importlib.invalidate_caches()
    while waiting:
        name = waiting.pop()
        seen.add(name)
        installed = any(map(is_installed, _locations(name)))
        found = {} if installed else source_paths(name)
        origins |= found
        files |= {relative: path.read_bytes() for relative, path in found.items()}
        if sum(map(len, files.values())) > MAX_CODE_BYTES:
            raise InputError(f"{owner} comes with too much code to ship: install that code instead")
        for relative in found:
            waiting |= imported_names(files[relative]) - seen
    return Sources(files, {relative: str(path.absolute()) for relative, path in origins.items()})


def source_paths(name: str) -> dict[str, Path]:
    """Return the code files of a top-level module or package, by their relative paths."""
    paths = {}
    for location in _locations(name):
        for path in location.rglob("*") if location.is_dir() else [location]:
            relative = path.relative_to(location.parent)
            hidden = any(step.startswith(".") for step in relative.parts)
            if path.suffix in _CODE_SUFFIXES and not hidden:
                paths[relative.as_posix()] = path
    return paths


def is_installed(path: Path) -> bool:
    """Return whether a path belongs to Python, to an installed package, or to pilotcore."""
    return not _installed_paths(tuple(sys.path)).isdisjoint((path, *path.parents))


def is_users(module: Any) -> bool:
    """Return whether a module is the user's: neither ours, Python's, nor an installed one."""
    attributes = getattr(module, "__dict__", {})
    location = attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), None)
    return attributes.get("__name__") == "__main__" or (
        isinstance(location, str) and not is_installed(Path(location))
    )


def nodes(source: bytes) -> Iterator[ast.AST]:
    """Yield the nodes of a module's syntax tree, or none if it is not Python."""
    try:
        yield from ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):  # an extension module, or a file that nothing can import
        return


def imported_names(source: bytes) -> set[str]:
    """Return the top-level modules that a source file imports."""
    names: set[str] = set()
    for node in nodes(source):
        if isinstance(node, ast.Import):
            names.update(alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.add(node.module.partition(".")[0])
    return names


@contextmanager
def isolated(snapshots: Iterable[Sources]) -> Iterator[None]:
    """Import the user's modules afresh and from their snapshots, and forget them afterwards.

    So neither an edit during the run nor a notebook's older import can put other code behind an id.
    """
    finder = _Finder(list(snapshots))
    top_levels = {Path(relative).parts[0].partition(".")[0] for relative in finder.origins}
    earlier_imports = {
        name: module for name, module in sys.modules.items() if name.partition(".")[0] in top_levels
    }
    for name in earlier_imports:
        del sys.modules[name]
    loaded_before = set(sys.modules)
    path_before, bytecode_before = list(sys.path), sys.dont_write_bytecode
    sys.meta_path.insert(0, finder)
    sys.dont_write_bytecode = True  # a .pyc would land outside the results folder
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        sys.path[:], sys.dont_write_bytecode = path_before, bytecode_before
        new = set(sys.modules) - loaded_before
        users_modules = [name for name in new if is_users(sys.modules[name])]
        for name in users_modules:
            del sys.modules[name]
        sys.modules.update(earlier_imports)


class _Finder:
    """Lets `import` find the modules in the snapshots before any on the disk."""

    def __init__(self, snapshots: list[Sources]) -> None:
        self.files = {name: code for snapshot in snapshots for name, code in snapshot.files.items()}
        self.origins = {
            name: path for snapshot in snapshots for name, path in snapshot.origins.items()
        }

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        stem = name.replace(".", "/")
        for relative in (f"{stem}/__init__.py", f"{stem}.py"):
            if relative in self.files:
                loader = _Loader(name, self.origins[relative])
                loader.source = self.files[relative]
                return importlib.util.spec_from_file_location(name, loader.path, loader=loader)
        return None


class _Loader(SourceFileLoader):
    """Loads a snapshot. `__file__` stays the original, so a design finds the files beside it."""

    source = b""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.source, self.path)


def _locations(name: str) -> list[Path]:
    """Return the file of a top-level module, or the folders of a package."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return []
    origin = [spec.origin] if spec.has_location and spec.origin else []
    return [Path(location) for location in spec.submodule_search_locations or origin]


@cache
def _installed_paths(search_path: tuple[str, ...]) -> set[Path]:
    """Return the folders and files that hold installed code."""
    stdlib = [sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib")]
    found = set(map(Path, [*stdlib, site.getusersitepackages(), *site.getsitepackages()]))
    # HPC modules put installed packages on PYTHONPATH. Compiled ones mark such a folder.
    for folder in set(map(Path, search_path)) - found:
        records = [metadata.PathDistribution(path) for path in folder.glob("*.dist-info")]
        files = [file for record in records for file in record.files or ()]
        if any(file.suffix in (".so", ".pyd") for file in files):
            found |= {folder / file.parts[0] for file in files}
    return found | {
        location for name in (*OUR_PACKAGES, *_OUR_DEPENDENCIES) for location in _locations(name)
    }
