"""A user's own design: its function, the code that it is made of, and the files that it names."""

import ast
import hashlib
import inspect
import io
import json
import os
import pickle
import pkgutil
import re
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stderr, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from pilotcore.designs import BUILT_IN
from pilotcore.designs.running import takes_problem
from pipeline.custom import CHECK, CUSTOM, PASSED, TARGET, WATCH, modules
from pipeline.custom.fingerprint import fingerprint, reachable
from pipeline.custom.modules import Sources
from pipeline.errors import InputError, first_line
from pipeline.limits import MAX_CODE_BYTES

# These libraries open files without raising Python's audit events, so `watching` misses them.
_NATIVE_READERS = {
    "h5py",
    "tables",
    "netCDF4",
    "pyarrow",
    "sqlite3",
    "ctypes",
    "subprocess",
    "matlab",
}

# A run may change what a function captures, such as a call counter. That makes no new design, so
# this maps the function's digest after a run in this process to its digest before.
_DIGEST_BEFORE_RUNNING: dict[bytes, bytes] = {}


@dataclass(frozen=True)
class UserCode:
    """A user's design: its function or target, the code behind it, and that code's digest."""

    target: str
    digest: str  # changes with any edit
    sources: Sources  # the uninstalled modules that it imports
    texts: frozenset[str]  # the strings in its code, some of which may name files
    reads_unseen: bool  # it imports one of `_NATIVE_READERS`
    notes: list[str]
    sees_all: bool  # it takes a `Problem`
    function: Callable[..., Any] | None = field(default=None, repr=False)  # if it was passed
    captured: bytes = b""  # the digest of that function and of what it captures

    def pickled_function(self) -> bytes | None:
        """Pickle the passed function, or return None if there is none.

        The function is taken as it is in memory, like its digest, even if its module's file has
        changed since.
        """
        if self.function is None:
            return None
        import cloudpickle

        class Pickler(cloudpickle.Pickler):
            """Also pickles a function under `functools.cache` by value, without its cache."""

            def reducer_override(self, value: Any) -> Any:
                if hasattr(value, "cache_parameters") and not isinstance(value, type):
                    return _with_empty_cache, (value.__wrapped__, value.cache_parameters())
                return super().reducer_override(value)

        users_modules = fingerprint(self.function).by_value
        newly_registered = users_modules.keys() - cloudpickle.list_registry_pickle_by_value()
        stream = io.BytesIO()
        try:
            for name in newly_registered:
                cloudpickle.register_pickle_by_value(users_modules[name])
            Pickler(stream).dump(self.function)
        except Exception as error:
            raise InputError(
                f"a design cannot be sent to workers ({first_line(error)}): create that object "
                "inside the function, or pass 'ray.enabled=false'"
            ) from None
        finally:
            for name in newly_registered & cloudpickle.list_registry_pickle_by_value():
                cloudpickle.unregister_pickle_by_value(users_modules[name])
        if stream.tell() > MAX_CODE_BYTES:
            raise InputError(
                f"a design has captured over {MAX_CODE_BYTES // 2**20} MiB: let it read that data "
                "from a file, or pass 'ray.enabled=false'"
            )
        return stream.getvalue()

    def with_cold_caches(self) -> Any:
        """Return the passed function as a worker has it, with nothing cached or compiled yet."""
        assert self.function is not None
        function = self.function
        if any(
            hasattr(value, "cache_info") and value.cache_info().currsize
            for value in _wrapped_helpers(function)
        ):
            with suppress(InputError):  # a copy leaves the caller's caches as they are
                function = pickle.loads(self.pickled_function() or b"")
        # numba freezes the globals that a function reads, and a pickled copy shares the compiled
        # code. A callee reaches fewer objects than its caller, so it is compiled again first.
        compiled = [
            value for value in _wrapped_helpers(function) if getattr(value, "signatures", None)
        ]
        for dispatcher in sorted(compiled, key=lambda value: len(reachable(value))):
            dispatcher.recompile()
        return function

    def accept_own_changes(self) -> None:
        """Keep a passed function's digest, though this run has changed what it captures."""
        if self.function is not None:
            _DIGEST_BEFORE_RUNNING[fingerprint(self.function).digest] = self.captured

    def with_function(self, pickled: bytes | None) -> Self:
        """Return a copy with the function from this pickle, or with no function."""
        return replace(self, function=None if pickled is None else pickle.loads(pickled))


def _wrapped_helpers(function: Any) -> list[Any]:
    """Return the user's functions within reach that functools or numba has wrapped."""
    callables = (
        value for value in reachable(function) if callable(value) and not isinstance(value, type)
    )
    return [
        value
        for value in callables
        if modules.is_users(inspect.getmodule(getattr(value, "__wrapped__", None)))
    ]


def _with_empty_cache(function: Any, parameters: Mapping[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def code_key(name: str, custom: str) -> str:
    """Return a key that is the same for all settings of one design that run the same code."""
    return f"{name} {json.loads(custom)[TARGET]}"


def checked_settings(name: str, entry: Any) -> dict[str, Any]:
    """Return a design's section of the keys as it is stored, or refuse the section."""
    if name in BUILT_IN or not re.fullmatch(r"[^.\x00-\x1f]+", name):
        raise InputError(
            f"custom.{name} needs another name: choose one that has no dot and is not a built-in "
            "design's"
        )
    if not isinstance(entry, dict) or not isinstance(entry.get(TARGET), str):
        raise InputError(f"custom.{name} needs a function: set custom.{name}.{TARGET}=module.name")
    if not isinstance(entry.get(CHECK, True), bool):
        raise InputError(f"custom.{name}.{CHECK}={entry[CHECK]} is not valid: write true or false")
    values = {key: value for key, value in entry.items() if key not in ("_partial_", CHECK)}
    try:
        json.dumps(values, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"custom.{name} may hold only text, finite numbers and lists") from None
    return values


def parameters(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a design's settings that are passed to its function."""
    return {key: value for key, value in values.items() if key not in (TARGET, WATCH)}


def code_of(name: str, custom: Mapping[str, Any], passed: Mapping[str, Any]) -> UserCode:
    """Gather and hash a design's code, and refuse a function that cannot take its settings."""
    target, notes, captured = custom[TARGET], [], b""
    if target == PASSED and name in passed:
        function = passed[name]
        found = fingerprint(function)
        sources = modules.gather(found.modules, name)
        texts, imports = found.texts, found.imports
        captured = _DIGEST_BEFORE_RUNNING.get(found.digest, found.digest)
        digest = hashlib.sha256(captured + repr(sorted(sources.files.items())).encode())
        if found.unknown:
            digest.update(secrets.token_bytes())
            notes.append(
                f"note: {name} uses {found.unknown}, in which a change cannot be detected, so its "
                "rows are computed anew each time"
            )
        elif kind := found.unsteady_class():
            notes.append(
                f"note: {name} uses a {kind.__name__}, which differs from one copy to the next, so "
                "its rows may not be reused: pass its values, or let the design read it from a file"
            )
    else:
        sources = modules.gather({re.split("[.:]", target)[0]}, target)
        function, module_file = _import(target, sources)
        texts, imports = set(), set()
        digest = hashlib.sha256(repr(sorted(sources.files.items())).encode())
        # An installed design is not shipped, but an upgrade of it must still be noticed.
        digest.update(Path(module_file).read_bytes() if module_file else b"")
    sees_all = takes_problem(function)
    try:
        inspect.signature(function).bind(*range(1 if sees_all else 4), **parameters(custom))
    except TypeError as error:
        raise InputError(
            f"custom.{name} does not fit its function: {error}. The function is called as "
            "f(problem, **settings) if its first parameter is named problem, or else as "
            "f(network, tau, power_limit, rng, **settings)"
        ) from None
    for source in sources.files.values():
        texts |= set(_string_constants(source))
        imports |= modules.imported_names(source)
    native_readers = sorted(imports & _NATIVE_READERS)
    if native_readers and WATCH not in custom:
        notes.append(
            f"note: {name} uses {native_readers[0]}, whose reading of files cannot be seen. A file "
            "is watched only if the design spells out its name, or if you list the file in "
            f"'{CUSTOM}.{name}.{WATCH}=[FILE,FOLDER]'"
        )
    return UserCode(
        target=target,
        digest=digest.hexdigest()[:12],
        sources=sources,
        texts=frozenset(texts),
        reads_unseen=bool(native_readers),
        notes=notes,
        sees_all=sees_all,
        function=function if target == PASSED else None,
        captured=captured,
    )


def digest_of_listed(name: str, custom: Mapping[str, Any], digest: Callable[[Path], Any]) -> str:
    """Return a hash of the files that the user listed in `_watch_`, or "" if there are none."""
    paths = [Path(str(entry)).expanduser() for entry in _as_list(custom.get(WATCH, []))]
    absent = [path for path in paths if not path.exists()]
    if absent:
        raise InputError(f"custom.{name}.{WATCH} names {absent[0]}, which does not exist: check it")
    files = [
        file for path in paths for file in (sorted(path.rglob("*")) if path.is_dir() else [path])
    ]
    contents = [digest(file) for file in files if "__pycache__" not in file.parts]
    return hashlib.sha256(repr(contents).encode()).hexdigest()[:12] if paths else ""


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def file_digest(path: str | os.PathLike[str]) -> str | None:
    """Return a hash of a file's content, or None if it is no file that we may read."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with Path(path).open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()[:16]
    return None


def _import(target: str, sources: Sources) -> tuple[Any, str | None]:
    """Import a target, and return the function and its module's file."""
    try:
        with modules.isolated([sources]), redirect_stderr(io.StringIO()):
            function = pkgutil.resolve_name(target)
            return function, getattr(inspect.getmodule(function), "__file__", None)
    except SystemExit:
        raise InputError(
            f"cannot load {TARGET}={target}: its module exits when it is imported, as parse_args() "
            'does. Move that code under `if __name__ == "__main__":`'
        ) from None
    except Exception as error:
        absent = getattr(error, "name", None) if isinstance(error, ModuleNotFoundError) else None
        fix = "mend its module, which fails when it is imported"
        if absent and not target.startswith(absent):
            fix = f"install {absent}, which its module imports"
        elif error.__traceback__ and not _failed_inside_module(error.__traceback__, sources):
            fix = (
                "the target must be module.function, with the module in this folder, "
                "--config-dir or PYTHONPATH"
            )
        raise InputError(
            f"cannot load {TARGET}={target} ({type(error).__name__}: {first_line(error)}): {fix}"
        ) from None


def _failed_inside_module(traceback: Any, sources: Sources) -> bool:
    """Return whether an import found the user's module, and failed to compile or run it."""
    while traceback and traceback.tb_frame.f_code.co_name not in ("<module>", "source_to_code"):
        traceback = traceback.tb_next
    return traceback is not None and bool(sources.files)


def _string_constants(source: bytes) -> Iterator[str]:
    for node in modules.nodes(source):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def named_paths(code: UserCode, custom: Mapping[str, Any]) -> list[Path]:
    """Return the existing paths that the strings in a design's code and settings name.

    They are looked for in the current folder and beside the design's modules.
    """
    values = [item for value in parameters(custom).values() for item in _as_list(value)]
    texts = {
        text for text in (*code.texts, *values) if isinstance(text, str) and text.strip("./\\ ")
    }
    folders = {Path.cwd(), *(Path(origin).parent for origin in code.sources.origins.values())}
    paths = (folder / text for text in sorted(texts) if len(text) < 300 for folder in folders)
    return [path for path in paths if os.path.exists(path)]  # noqa: PTH110
