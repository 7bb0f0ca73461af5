"""Pickling with the arrays appended as raw bytes, so that the driver need not copy them."""

import pickle
from typing import Any

_COUNT_BYTES = 8


def pack(value: Any) -> list[Any]:
    """Pickle a value, as pieces to be sent one after the other."""
    arrays: list[pickle.PickleBuffer] = []
    pieces = [
        pickle.dumps(value, 5, buffer_callback=arrays.append),
        *(array.raw() for array in arrays),
    ]
    sizes = pickle.dumps(list(map(len, pieces)))
    return [len(sizes).to_bytes(_COUNT_BYTES), sizes, *pieces]


def unpack(packed: bytes) -> Any:
    """Return the value that was packed. Its arrays are read-only views of `packed`."""
    view, pieces = memoryview(packed), []
    start = _COUNT_BYTES + int.from_bytes(view[:_COUNT_BYTES])
    for size in pickle.loads(view[_COUNT_BYTES:start]):
        pieces.append(view[start : start + size])
        start += size
    return pickle.loads(pieces[0], buffers=pieces[1:])
