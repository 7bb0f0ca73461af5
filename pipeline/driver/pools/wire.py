"""Messages between the driver and the workers' host: a small pickled tuple, and unopened bytes."""

import pickle
import queue
import struct
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import IO, Any

Inbox = queue.SimpleQueue[tuple[Any, ...]]
_LENGTHS = struct.Struct("<QQ")


def sender(stream: IO[bytes]) -> Callable[..., None]:
    """Return a function that sends a message from any thread. Its `payload` is a list of bytes."""
    lock = threading.Lock()

    def send(*fields: Any, payload: Sequence[Any] = ()) -> None:
        head = pickle.dumps(fields)
        with lock, suppress(OSError):  # the listener will find the other side gone
            stream.writelines([_LENGTHS.pack(len(head), sum(map(len, payload))), head, *payload])
            stream.flush()

    return send


def listen(stream: IO[bytes], inbox: Inbox) -> threading.Thread:
    """Start a thread that puts each message in `inbox` as (*fields, payload), and then an `end`."""

    def read() -> None:
        with stream:
            while len(lengths := stream.read(_LENGTHS.size)) == _LENGTHS.size:
                sizes = _LENGTHS.unpack(lengths)
                head, payload = map(stream.read, sizes)
                if (len(head), len(payload)) != sizes:
                    break
                inbox.put((*pickle.loads(head), payload))
        inbox.put(("end", b""))

    listener = threading.Thread(target=read, daemon=True)
    listener.start()
    return listener
