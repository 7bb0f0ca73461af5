"""A user's own design: finding its function, and the code that it is made of."""

import ast
import hashlib
import importlib.util
import inspect
import json
import pkgutil
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pilotcore.designs import BUILT_IN
from pipeline.errors import InputError, first_line
from pipeline.limits import MAX_CODE_BYTES

TARGET = "_target_"
OUR_PACKAGES = ("pilotcore", "pipeline")
_CODE_SUFFIXES = (".py", ".so", ".pyd")


@dataclass(frozen=True)
class Code:
    files: Mapping[str, bytes]  # what workers need, by path relative to `sys.path`
    digest: str  # changes with any edit


def checked_settings(name: str, entry: Any) -> dict[str, Any]:
    """The config of the design `name`, once its function is known to accept it."""
    if name in BUILT_IN or not re.fullmatch(r"[^.\x00-\x1f]+", name):
        raise InputError(f"custom.{name} needs another name: not a built-in one, and with no dot")
    if not isinstance(entry, dict) or not isinstance(entry.get(TARGET), str):
        raise InputError(f"custom.{name} needs a function: set custom.{name}.{TARGET}=module.name")
    values = {key: value for key, value in entry.items() if key != "_partial_"}
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"custom.{name} may hold only text, finite numbers and lists") from None
    function = _import(values[TARGET])
    try:
        inspect.signature(function).bind(*range(4), **parameters(values))
    except TypeError as error:
        raise InputError(
            f"custom.{name} does not fit {values[TARGET]}: {error}. It is called as "
            "f(network, tau, power_limit, rng, **settings)"
        ) from None
    return values


def parameters(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key != TARGET}


@cache
def code_of(target: str) -> Code:
    """The target's module or package, and all the uninstalled ones that it imports."""
    files: dict[str, bytes] = {}
    waiting, seen = {re.split("[.:]", target)[0]}, set(OUR_PACKAGES)
    while waiting:
        name = waiting.pop()
        seen.add(name)
        found = {} if _is_installed(name) else source_files(name)
        files |= found
        if sum(map(len, files.values())) > MAX_CODE_BYTES:
            raise InputError(f"{target} comes with too much code to ship: install it instead")
        waiting |= {each for text in found.values() for each in _imported_names(text)} - seen
    digest = hashlib.sha256(repr(sorted(files.items())).encode())
    # An installed design is not shipped, but an upgrade of it must still be noticed.
    if home := getattr(inspect.getmodule(_import(target)), "__file__", None):
        digest.update(Path(home).read_bytes())
    return Code(files, digest.hexdigest()[:12])


def source_files(name: str) -> dict[str, bytes]:
    """The code of a top-level module or package."""
    files = {}
    for place in _places(name):
        paths = place.rglob("*") if place.is_dir() else [place]
        for path in paths:
            relative = path.relative_to(place.parent)
            hidden = any(part.startswith(".") for part in relative.parts)
            if path.suffix in _CODE_SUFFIXES and not hidden:
                files[relative.as_posix()] = path.read_bytes()
    return files


def _import(target: str) -> Any:
    # A .pyc would land outside the results folder.
    usual, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        return pkgutil.resolve_name(target)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"cannot load {TARGET}={target} ({type(error).__name__}: {first_line(error)}): it must "
            "be module.function, with the module in this folder, --config-dir or PYTHONPATH"
        ) from None
    finally:
        sys.dont_write_bytecode = usual


def _places(name: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return []
    origin = [spec.origin] if spec.has_location and spec.origin else []
    return [Path(place) for place in spec.submodule_search_locations or origin]


def _is_installed(name: str) -> bool:
    libraries = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return any(place.is_relative_to(library) for place in _places(name) for library in libraries)


def _imported_names(source: bytes) -> Iterator[str]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # an extension module, or a file that nothing can import
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]
