"""Messages between the driver and Ray's host: a small pickled tuple, and unopened bytes."""

import pickle
import queue
import struct
import threading
from collections.abc import Sequence
from typing import IO, Any

_LENGTHS = struct.Struct("<QQ")
END = "end"  # the other side has gone


def send(stream: IO[bytes], *fields: Any, payload: Sequence[Any] = ()) -> None:
    """`payload` is in pieces, and arrives in one."""
    head = pickle.dumps(fields)
    stream.write(_LENGTHS.pack(len(head), sum(map(len, payload))) + head)
    stream.writelines(payload)
    stream.flush()


def listen(stream: IO[bytes], inbox: "queue.SimpleQueue[tuple[Any, ...]]") -> None:
    """Each message arrives as (*fields, payload). A thread reads, so that neither side blocks."""

    def read() -> None:
        with stream:
            while len(lengths := stream.read(_LENGTHS.size)) == _LENGTHS.size:
                sizes = _LENGTHS.unpack(lengths)
                head, payload = map(stream.read, sizes)
                if (len(head), len(payload)) != sizes:
                    break
                inbox.put((*pickle.loads(head), payload))
        inbox.put((END, b""))

    threading.Thread(target=read, daemon=True).start()
