"""Pickling with files' contents appended as raw bytes, so that the driver need not copy them."""

import pickle
from typing import Any

_COUNT_BYTES = 8
_BYTES_FORMAT = "B"  # of an array of uint8, in the buffer protocol


def pack(value: Any) -> list[Any]:
    """Pickle a value, as pieces to be sent one after the other."""
    contents: list[memoryview] = []

    def stays_inside(array: pickle.PickleBuffer) -> bool:
        # An appended array keeps its whole message in memory. A file's content is let go once it is
        # written, but other arrays, such as a part's list of drops, live as long as the command.
        if memoryview(array).format != _BYTES_FORMAT:
            return True
        contents.append(array.raw())
        return False

    pieces = [pickle.dumps(value, 5, buffer_callback=stays_inside), *contents]
    sizes = pickle.dumps(list(map(len, pieces)))
    return [len(sizes).to_bytes(_COUNT_BYTES), sizes, *pieces]


def unpack(packed: bytes) -> Any:
    """Return the value that was packed. Its arrays of bytes are read-only views of `packed`."""
    view, pieces = memoryview(packed), []
    start = _COUNT_BYTES + int.from_bytes(view[:_COUNT_BYTES])
    for size in pickle.loads(view[_COUNT_BYTES:start]):
        pieces.append(view[start : start + size])
        start += size
    return pickle.loads(pieces[0], buffers=pieces[1:])
