"""Joining the user's cluster, or saying within seconds why that cannot work."""

import logging
import os
import shlex
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pipeline.driver.pools.private import ONE_THREAD
from pipeline.errors import InputError, first_line

_PATIENCE_SECONDS = 4
_MODE = "RAY_AUTH_MODE"


def join(address: str, stage: Path, user_code: Mapping[str, bytes]) -> Any:
    """Ray, connected, with our code and the user's shipped through the folder `stage`."""
    os.environ.pop("RAY_ADDRESS", None)  # or it would win over `ray.address=auto`
    if address == "auto":
        address = _find_on_this_machine()
    # The port and a greeting first, because `ray.init` would retry for minutes.
    _check_port(address)
    ray = _quiet_ray()
    runtime = {"env_vars": ONE_THREAD, "py_modules": _staged(stage, user_code)}
    if shlex.quote(sys.executable) != sys.executable and os.name == "posix":
        runtime["py_executable"] = shlex.quote(sys.executable)
    with _explained(address):
        _within_patience(lambda: greet(address))
        ray.init(address, runtime_env=runtime, log_to_driver=False, logging_level="FATAL")
    return ray


def greet(address: str) -> None:
    ray = _quiet_ray()
    # Versions without tokens lack the first, and want a namespace in the second.
    if ensure_token := getattr(ray._private.worker, "ensure_token_if_auth_enabled", None):
        ensure_token(None, create_token_if_missing=False)
    ray._raylet.GcsClient(address=address).internal_kv_exists(b"pilotcore", None)


def _staged(folder: Path, user_code: Mapping[str, bytes]) -> list[str]:
    home, files = Path(__file__).parents[3], dict(user_code)
    for path in (
        path for name in ("pilotcore", "pipeline") for path in (home / name).rglob("*.py")
    ):
        files[path.relative_to(home).as_posix()] = path.read_bytes()
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return [str(entry) for entry in sorted(folder.iterdir())]


def _quiet_ray() -> Any:
    import ray

    logging.getLogger("ray").setLevel(logging.FATAL)
    return ray


def _find_on_this_machine() -> str:
    try:
        return str(_quiet_ray()._private.services.get_ray_address_from_environment("auto", None))
    except ConnectionError:
        raise InputError(
            "ray.address=auto found no Ray on this machine: start one, or leave ray.address out"
        ) from None


def _check_port(address: str) -> None:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"the Ray address {address} is not valid: write HOST:PORT or auto")
    try:
        _within_patience(lambda: socket.create_connection((host.strip("[]"), int(port))).close())
    except OSError as error:
        raise InputError(
            f"nothing answers at {address} ({error}): start the cluster's head there, or leave out "
            "ray.address and RAY_ADDRESS to run on this machine"
        ) from None


def _within_patience(action: Callable[[], object]) -> None:
    errors: list[Exception] = []

    def attempt() -> None:
        try:
            action()
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(_PATIENCE_SECONDS)
    if thread.is_alive():
        raise TimeoutError(f"no answer within {_PATIENCE_SECONDS} s")
    if errors:
        raise errors[0]


def _has_no_authentication(address: str) -> bool:
    """Ray reads its mode once, so asking again takes another process."""
    code = f"import sys; sys.path[:] = {sys.path}; from {__name__} import greet; greet({address!r})"
    with suppress(subprocess.SubprocessError):
        environment = os.environ | {_MODE: "disabled"}
        asked = [sys.executable, "-c", code]
        return not subprocess.run(asked, env=environment, timeout=2 * _PATIENCE_SECONDS).returncode
    return False


@contextmanager
def _explained(address: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error).__name__ == "AuthenticationError":
            if _has_no_authentication(address):
                raise InputError(
                    f"the Ray cluster at {address} has no authentication: set {_MODE}=disabled"
                ) from None
            raise InputError(
                f"the Ray cluster at {address} needs its token: copy the head's ~/.ray/auth_token "
                f"to this machine or set RAY_AUTH_TOKEN, and set {_MODE}=token"
            ) from None
        if "Version mismatch" in str(error):
            raise InputError(
                f"{' '.join(str(error).split())}: install the cluster's versions of Ray and Python"
            ) from None
        raise InputError(
            f"cannot join Ray at {address} ({first_line(error)}): give the head's own port, 6379 "
            "by default, and run this on one of the cluster's nodes"
        ) from None
