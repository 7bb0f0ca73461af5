"""Messages between two of our processes, each a pickled tuple."""

import os
import pickle
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

Inbox = queue.SimpleQueue[tuple[Any, ...]]


def take_pipes() -> tuple[IO[bytes], IO[bytes]]:
    """Return standard input and output, moved out of the way of whatever else reads or prints."""
    pipes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipes


def sender(stream: IO[bytes]) -> Callable[..., None]:
    """Return a function that sends its arguments as a message, from any thread."""
    lock = threading.Lock()

    def send(*fields: Any) -> None:
        with lock, suppress(OSError):  # the listener will find the other side gone
            pickle.dump(fields, stream)
            stream.flush()

    return send


def listen(stream: IO[bytes], inbox: Inbox) -> threading.Thread:
    """Start a thread that puts each message in `inbox`, and then an `end`."""

    def read() -> None:
        with stream, suppress(EOFError, pickle.UnpicklingError):
            while True:
                inbox.put(pickle.load(stream))
        inbox.put(("end",))

    listener = threading.Thread(target=read, daemon=True)
    listener.start()
    return listener
