"""The numeric arrays in a NumPy or MATLAB file. Shapes are known before any data is read."""

import io
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_MATLAB_HEADER = 128


class StoredArray(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]


def is_matlab(file: Path) -> bool:
    return file.suffix.lower() == ".mat"


def list_arrays(file: Path) -> dict[str, StoredArray]:
    """By name. All else in the file is passed over, and nothing is ever unpickled."""
    if not is_matlab(file):
        return _numpy_arrays(file)
    with file.open("rb") as stream:  # version 7.3 is HDF5 behind a header
        stream.seek(512)
        is_hdf5 = stream.read(4) == b"\x89HDF"
    return _hdf5_arrays(file) if is_hdf5 else _matlab_arrays(file)


def _numpy_arrays(file: Path) -> dict[str, StoredArray]:
    load = partial(np.load, file, allow_pickle=False)
    if file.suffix.lower() == ".npy":
        with file.open("rb") as stream:
            return _numpy_entry(file.stem, stream, load)

    def member(name: str) -> Any:
        with load() as members:
            return members[name]

    arrays: dict[str, StoredArray] = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as entry:
                arrays |= _numpy_entry(name.removesuffix(".npy"), entry, partial(member, name))
    return arrays


def _numpy_entry(name: str, stream: IO[bytes], read: Callable[[], Any]) -> dict[str, StoredArray]:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return {name: StoredArray(shape, read)} if dtype.kind in "biufc" else {}


def _matlab_arrays(file: Path) -> dict[str, StoredArray]:
    from scipy.io import loadmat, whosmat

    def read(content: bytes, name: str) -> Any:
        array = loadmat(io.BytesIO(content), variable_names=[name])[name]
        return array.toarray() if hasattr(array, "toarray") else array

    arrays = {}
    for content in _matlab_variables(file.read_bytes()):
        # SciPy cannot list a MATLAB string, table or datetime, and would fail for the whole file.
        with suppress(TypeError), warnings.catch_warnings(action="ignore"):
            for name, shape, kind in whosmat(io.BytesIO(content)):
                if kind.startswith(_MATLAB_NUMBERS) and not name.startswith("__"):
                    arrays[name] = StoredArray(shape, partial(read, content, name))
    return arrays


def _matlab_variables(content: bytes) -> Iterator[bytes]:
    """A file of its own for each variable. Each starts with its type and its length."""
    header, start = content[:_MATLAB_HEADER], _MATLAB_HEADER
    order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    if order is None:  # version 4 has no such variables
        yield content
    while order and start + 8 <= len(content):
        end = start + 8 + struct.unpack_from(f"{order}I", content, start + 4)[0]
        yield header + content[start:end]
        start = end


def _hdf5_arrays(file: Path) -> dict[str, StoredArray]:
    import h5py

    def read(name: str) -> Any:
        with h5py.File(file, locking=False) as content:  # many clusters' disks cannot lock
            array = content[name][()].T  # HDF5 lists MATLAB's axes backwards
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    with h5py.File(file, locking=False) as content:
        return {
            name: StoredArray(item.shape[::-1], partial(read, name))
            for name, item in content.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", "")).decode().startswith(_MATLAB_NUMBERS)
        }
