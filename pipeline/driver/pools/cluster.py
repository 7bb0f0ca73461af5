"""Joining the user's cluster, or saying within seconds why that cannot work."""

import os
import shlex
import socket
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pipeline.driver.pools.private import ONE_THREAD
from pipeline.errors import InputError, first_line

_PATIENCE_SECONDS = 4


def join(address: str, stage: Path, user_code: Mapping[str, bytes]) -> Any:
    """Connect and return `ray`, with our code and the user's shipped through the folder `stage`."""
    import ray

    os.environ.pop("RAY_ADDRESS", None)  # or it would win over `ray.address=auto`
    if address == "auto":
        address = _find_on_this_machine(ray)
    if address != "auto":
        _check_port(address)
    runtime = {"env_vars": ONE_THREAD, "py_modules": _staged(stage, user_code)}
    if shlex.quote(sys.executable) != sys.executable and os.name == "posix":
        runtime["py_executable"] = shlex.quote(sys.executable)
    try:
        _greet(ray, address)
        ray.init(address, runtime_env=runtime, log_to_driver=False, logging_level="FATAL")
    except Exception as error:
        raise InputError(_explanation(error, address)) from None
    return ray


def _greet(ray: Any, address: str) -> None:
    """Raise soon if the head refuses us or is silent, where `ray.init` would retry for minutes."""
    try:
        if address != "auto":
            ThreadPoolExecutor(1).submit(_ask, ray, address).result(_PATIENCE_SECONDS)
    except Exception as error:
        # Any other error is that of Ray's private names, which serve only this diagnosis.
        if isinstance(error, OSError | ray.exceptions.RayError):
            raise


def _ask(ray: Any, address: str) -> None:
    """Ask the cluster's head one question, which raises if the head refuses this process."""
    # Versions without tokens lack the first, and want a namespace in the second.
    if ensure_token := getattr(ray._private.worker, "ensure_token_if_auth_enabled", None):
        ensure_token(None, create_token_if_missing=False)
    ray._raylet.GcsClient(address=address).internal_kv_exists(b"pilotcore", None)


def _staged(folder: Path, user_code: Mapping[str, bytes]) -> list[str]:
    """Copy pilotcore's code and the user's into a folder, and return the modules to ship."""
    home, files = Path(__file__).parents[3], dict(user_code)
    for path in (*home.glob("pilotcore/**/*.py"), *home.glob("pipeline/**/*.py")):
        files[path.relative_to(home).as_posix()] = path.read_bytes()
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return [str(entry) for entry in sorted(folder.iterdir())]


def _find_on_this_machine(ray: Any) -> str:
    """Return the address of the Ray that runs here, or `auto` if only `ray.init` can tell."""
    try:
        return str(ray._private.services.get_ray_address_from_environment("auto", None))
    except ConnectionError:
        raise InputError(
            "ray.address=auto found no Ray on this machine: start one, or leave ray.address out"
        ) from None
    except Exception:  # of the private name. Then `ray.init` finds the address, unchecked.
        return "auto"


def _check_port(address: str) -> None:
    """Refuse an address that is malformed, or at which nothing listens."""
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise InputError(f"the Ray address {address} is not valid: write HOST:PORT or auto")
    try:
        socket.create_connection((host.strip("[]"), int(port)), _PATIENCE_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"nothing answers at {address} ({error}): start the cluster's head there, or leave out "
            "ray.address and RAY_ADDRESS to run on this machine"
        ) from None


def _explanation(error: Exception, address: str) -> str:
    """Return the message for a failure to join the cluster, with the likely fix."""
    if type(error).__name__ == "AuthenticationError":
        return (
            f"the Ray cluster at {address} needs its token: copy the head's ~/.ray/auth_token "
            "to this machine or set RAY_AUTH_TOKEN, and set RAY_AUTH_MODE=token. If it has no "
            "authentication, set RAY_AUTH_MODE=disabled"
        )
    if "Version mismatch" in str(error):
        return f"{' '.join(str(error).split())}: install the cluster's versions of Ray and Python"
    return (
        f"cannot join Ray at {address} ({first_line(error)}): give the head's own port, 6379 "
        "by default, and run this on one of the cluster's nodes"
    )
