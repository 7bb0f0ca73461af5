"""Gains saved as one array, by NumPy or MATLAB. Shapes are checked before any data is read."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pilotcore.arrays import Real
from pilotcore.options import suggest
from pipeline.gains.content import FileProblem, check_link_count, check_network_size, check_values

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
_AXES = ("drop", "bs", "cell", "user")
_MATLAB_NUMBERS = ("double", "single", "int", "uint")


class _Array(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]


def read_array(file: Path, unit: str, variable: str, axes: tuple[str, ...]) -> Real:
    """The gains as [drop, bs, cell, user]."""
    matlab = file.suffix.lower() == ".mat"
    array = _choose(_matlab_arrays(file) if matlab else _numpy_arrays(file), variable)
    check_link_count(array.shape)
    # MATLAB leaves out trailing axes of length 1.
    shape = array.shape + (1,) * (max(len(axes), 3) - len(array.shape)) if matlab else array.shape
    order = _axis_order(shape, axes, matlab)
    size = dict(zip(order, shape, strict=True))
    if size["bs"] != size["cell"]:
        raise FileProblem(
            f"its shape {shape}, read as [{','.join(order)}], has {size['bs']} BSs for "
            f"{size['cell']} cells: give the order of its axes in network.axes"
        )
    check_network_size(size.get("drop", 1), size["cell"], size["user"])
    stored = np.asarray(array.read()).reshape(shape)
    if stored.dtype.kind not in "iuf":
        raise FileProblem("its numbers are not real: save power gains, not channel coefficients")
    values = stored.astype(np.float64)

    def place(index: int) -> str:
        position = np.unravel_index(index, shape)
        return ", ".join(f"{axis} {at + matlab}" for axis, at in zip(order, position, strict=True))

    check_values(values, unit, place)
    if "drop" not in order:
        values, order = values[None], ("drop", *order)
    return np.ascontiguousarray(values.transpose([order.index(axis) for axis in _AXES]))


def _axis_order(shape: tuple[int, ...], axes: tuple[str, ...], matlab: bool) -> tuple[str, ...]:
    if len(shape) not in (3, 4):
        raise FileProblem(f"its shape is {shape}, but it needs the axes bs, cell and user")
    names = _AXES[-len(shape) :]
    if axes and sorted(axes) != sorted(names):
        raise FileProblem(
            f"its shape is {shape}, so network.axes must name each of {', '.join(names)} once"
        )
    return axes or (names[::-1] if matlab else names)


def _choose(arrays: dict[str, _Array], variable: str) -> _Array:
    if variable:
        if variable not in arrays:
            raise FileProblem(f"it has no numeric array {variable}: {suggest(variable, arrays)}")
        return arrays[variable]
    if not arrays:
        raise FileProblem("it holds no numeric array, and objects are never unpickled: save floats")
    # Scalars and lists saved beside the gains cannot be mistaken for them.
    likely = {name: array for name, array in arrays.items() if len(array.shape) >= 3} or arrays
    if len(likely) > 1:
        raise FileProblem(f"it holds the arrays {', '.join(likely)}: name one in network.variable")
    return next(iter(likely.values()))


def _numpy_arrays(file: Path) -> dict[str, _Array]:
    load = partial(np.load, file, allow_pickle=False)
    if file.suffix.lower() == ".npy":
        with file.open("rb") as stream:
            return _numpy_entry(file.stem, stream, load)

    def member(name: str) -> Any:
        with load() as members:
            return members[name]

    arrays: dict[str, _Array] = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            with archive.open(name) as entry:
                arrays |= _numpy_entry(name.removesuffix(".npy"), entry, partial(member, name))
    return arrays


def _numpy_entry(name: str, stream: IO[bytes], read: Callable[[], Any]) -> dict[str, _Array]:
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return {name: _Array(shape, read)} if dtype.kind in "iufc" else {}


def _matlab_arrays(file: Path) -> dict[str, _Array]:
    import h5py
    from scipy import io

    def classic(name: str) -> Any:
        return io.loadmat(file, variable_names=[name])[name]

    def version_7_3(name: str) -> Any:
        with h5py.File(file) as content:
            return content[name][()].T  # HDF5 lists MATLAB's axes backwards

    if not h5py.is_hdf5(file):
        return {
            name: _Array(shape, partial(classic, name))
            for name, shape, kind in io.whosmat(file)
            if kind.startswith(_MATLAB_NUMBERS)
        }
    with h5py.File(file) as content:
        return {
            name: _Array(item.shape[::-1], partial(version_7_3, name))
            for name, item in content.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", "")).decode().startswith(_MATLAB_NUMBERS)
        }
