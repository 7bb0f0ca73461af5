"""Joining the user's cluster, or saying within seconds why that cannot work."""

import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pipeline.errors import InputError, first_line

_PATIENCE_SECONDS = 4  # after five, Ray prints a complaint of its own


@contextmanager
def joined(init: Callable[..., None], address: str) -> Iterator[Any]:
    os.environ.pop("RAY_ADDRESS", None)  # or it would win over `ray.address=auto`
    if address == "auto":
        address = _find_on_this_machine()
    # The port and a greeting first, because `ray.init` would retry for minutes.
    _check_port(address)
    ray = _quiet_ray()

    def greet() -> None:
        ray._private.worker.ensure_token_if_auth_enabled(None, create_token_if_missing=False)
        ray._raylet.GcsClient(address=address).internal_kv_exists(b"pilotcore")

    with _explained(ray, address):
        _within_patience(greet)
        init(ray, address=address)
    try:
        yield ray
    finally:
        ray.shutdown()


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


@contextmanager
def _explained(ray: Any, address: str) -> Iterator[None]:
    try:
        yield
    except ray.exceptions.AuthenticationError:
        raise InputError(
            f"the Ray cluster at {address} needs its token: copy the head's ~/.ray/auth_token to "
            "this machine or set RAY_AUTH_TOKEN, and set RAY_AUTH_MODE=token"
        ) from None
    except Exception as error:
        if "Version mismatch" in str(error):
            raise InputError(
                f"{' '.join(str(error).split())}: install the cluster's versions of Ray and Python"
            ) from None
        raise InputError(
            f"cannot join Ray at {address} ({first_line(error)}): give the head's own port, 6379 "
            "by default, and run this on one of the cluster's nodes"
        ) from None
