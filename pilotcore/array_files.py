"""Telling a data file's format, and listing the numeric arrays of NumPy, MATLAB and HDF5 files."""

import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_MATLAB_NUMBERS = ("double", "single", "int", "uint", "logical", "sparse")
_MATLAB_HEADER = 128
_MATLAB_COMPRESSED = 15
_AS_TABLE = "save it as CSV or Parquet"
# The formats that are not read: how a file starts, what it then is, and what to do about it.
_UNREAD_FORMATS = (
    (rb"# (Created by Octave|name: )|Octave-1-", "Octave's own format", "save it with save -v7"),
    (rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])', "JSON", f"{_AS_TABLE}, as pandas.read_json can"),
    (rb"\s*<[?!a-zA-Z]+[\s>]", "XML or HTML", _AS_TABLE),
    (rb"\xd0\xcf\x11\xe0", "an old Excel workbook", "save it as .xlsx or CSV"),
    (rb"PK\x03\x04", "a zip archive or an OpenDocument file", "unpack it, or save it as CSV"),
    (rb"\x1f\x8b|BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc|Rar!", "compressed", "unpack it"),
    (rb"\x80[\x02-\x05]", "a pickle", "save its array with numpy.save"),
    (rb"ARROW1|FEA1", "a Feather file", _AS_TABLE),
    (rb"SQLite format", "an SQLite database", _AS_TABLE),
    (rb"CDF[\x01\x02\x05]", "classic NetCDF", "save it as NetCDF-4"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff|II\*\0|MM\0\*", "a PDF or a picture", "save its numbers as CSV"),
)


class StoredArray(NamedTuple):
    """An array in a file: its shape, and a function that reads it."""

    shape: tuple[int, ...]
    read: Callable[[], Any]


def is_matlab(file: Path) -> bool:
    return file.suffix.lower() == ".mat"


def file_format(file: Path) -> tuple[str, str]:
    """Return a file's format, and how to save its content if that format is not read.

    The formats that are read are `arrays`, `parquet`, `workbook` and `text`.
    """
    with file.open("rb") as stream:
        start = stream.read(1024)
    if zipfile.is_zipfile(file) and start.startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "workbook", ""
        if file.suffix.lower() == ".npz":
            return "arrays", ""
    for pattern, name, how_to_save in _UNREAD_FORMATS:
        if re.match(pattern, start):
            return name, how_to_save
    if start.startswith(b"PAR1"):
        return "parquet", ""
    # Text in UTF-16 or 32 has zeros too, but no other control codes.
    has_byte_order_mark = re.match(rb"\xff\xfe|\xfe\xff|\0\0\xfe", start)
    is_binary = re.search(rb"[\x01-\x08]", start) and not has_byte_order_mark
    if _is_hdf5(file) or start.startswith(b"\x93NUMPY") or (is_matlab(file) and b"\0" in start):
        return "arrays", ""
    return ("binary data of an unknown format", _AS_TABLE) if is_binary else ("text", "")


def _is_hdf5(file: Path) -> bool:
    with file.open("rb") as stream:  # MATLAB's version 7.3 has a header of its own before it
        start = stream.read(516)
    return b"\x89HDF" in (start[:4], start[512:])


def list_arrays(file: Path, struct_bytes: int = 0) -> dict[str, StoredArray]:
    """Return a file's numeric arrays by name, with shapes that are known before data is read.

    The fields of structs are listed only if `struct_bytes` is set, with names such as `sim.beta`. A
    MATLAB struct must be unpacked to be listed, so a struct of more than `struct_bytes` appears as
    one long array. Nothing is ever unpickled.
    """
    if _is_hdf5(file):
        arrays = _hdf5_arrays(file)
        return {name: array for name, array in arrays.items() if struct_bytes or "." not in name}
    return _matlab_arrays(file, struct_bytes) if is_matlab(file) else _numpy_arrays(file)


def _numpy_arrays(file: Path) -> dict[str, StoredArray]:
    load = partial(np.load, file, allow_pickle=False)
    if file.suffix.lower() != ".npz":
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
    """Return the array whose header starts `stream` under its name, or nothing if not numeric."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return {name: StoredArray(shape, read)} if dtype.kind in "biufc" else {}


def _matlab_arrays(file: Path, struct_bytes: int) -> dict[str, StoredArray]:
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
                elif kind == "struct" and struct_bytes:
                    if (size := _unpacked_bytes(content)) > struct_bytes:
                        arrays[name] = StoredArray((size,), partial(read, content, name))
                    else:
                        arrays |= _fields(name, read(content, name))
    return arrays


def _unpacked_bytes(content: bytes) -> int:
    """Return the uncompressed size that a MATLAB file's only variable states for itself."""
    order, body = "<" if content[126:128] == b"IM" else ">", content[_MATLAB_HEADER:]
    if struct.unpack_from(f"{order}I", body)[0] == _MATLAB_COMPRESSED:
        body = zlib.decompressobj().decompress(body[8:], 8)
    return int(struct.unpack_from(f"{order}I", body, 4)[0])


def _fields(name: str, value: Any) -> dict[str, StoredArray]:
    """Return the numeric arrays in a MATLAB value, and in its fields if it is one struct."""
    if hasattr(value, "toarray"):
        return {name: StoredArray(value.shape, value.toarray)}
    if not isinstance(value, np.ndarray):
        return {}
    if value.dtype.kind in "biufc":
        return {name: StoredArray(value.shape, lambda: value)}
    arrays: dict[str, StoredArray] = {}
    if value.size == 1:
        for field in value.dtype.names or ():
            arrays |= _fields(f"{name}.{field}", value[field].flat[0])
    return arrays


def _matlab_variables(content: bytes) -> Iterator[bytes]:
    """Yield each variable of a MATLAB file as the content of a file of its own.

    A variable starts with its type and its length.
    """
    header, start = content[:_MATLAB_HEADER], _MATLAB_HEADER
    order = {b"IM": "<", b"MI": ">"}.get(header[-2:])
    if order is None:  # version 4 has no such variables
        yield content
        return
    while start + 8 <= len(content):
        end = start + 8 + struct.unpack_from(f"{order}I", content, start + 4)[0]
        yield header + content[start:end]
        start = end


def _hdf5_arrays(file: Path) -> dict[str, StoredArray]:
    import h5py

    arrays, matlab = {}, is_matlab(file)

    def read(name: str) -> Any:
        with h5py.File(file, locking=False) as content:  # many clusters' disks cannot lock
            array = _netcdf_decoded(content[name][()], content[name].attrs)
        array = array.T if matlab else array  # HDF5 lists MATLAB's axes backwards
        return array["real"] + 1j * array["imag"] if array.dtype.names else array

    def add_if_numeric(name: str, item: Any) -> None:
        # A dataset may point into other files, which the user did not name.
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return
        kind = np.bytes_(item.attrs.get("MATLAB_class", "")).decode()
        is_numeric = kind.startswith(_MATLAB_NUMBERS) if matlab else item.dtype.kind in "biufc"
        if is_numeric and item.shape is not None and not name.startswith("#"):
            shape = item.shape[::-1] if matlab else item.shape
            arrays[name.replace("/", ".")] = StoredArray(shape, partial(read, name))

    with h5py.File(file, locking=False) as content:
        content.visititems(add_if_numeric)
    return arrays


def _netcdf_decoded(array: Any, attributes: Any) -> Any:
    """Apply NetCDF's scale and offset to stored numbers, and turn its missing values into NaN."""
    for key in ("_FillValue", "missing_value"):
        if key in attributes and (absent := np.isin(array, attributes[key])).any():
            array = np.where(absent, np.nan, array)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        array = array * np.float64(scale) + np.float64(offset)
    return array
