"""Gains saved as one array, by NumPy or MATLAB. Shapes are checked before any data is read."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from pilotcore.array_files import StoredArray, is_matlab, list_arrays
from pilotcore.arrays import Real
from pilotcore.options import suggest
from pipeline.gains import units
from pipeline.gains.content import FileProblem, Gains, Labels, as_names, check_size
from pipeline.gains.labels import role_of
from pipeline.gains.options import GainsFile

AXES = ("drop", "bs", "cell", "user")
_ANGLES, _PRESENT = "angle_rad", "present"


def read_array(file: Path, settings: GainsFile) -> Gains:
    arrays, matlab = list_arrays(file), is_matlab(file)
    name = _choose({key: each for key, each in arrays.items() if key != _ANGLES}, settings)
    check_size(arrays[name].shape)
    stored = np.asarray(arrays[name].read())
    if stored.dtype.kind not in "iuf":
        raise FileProblem(
            f"the numbers of {name} are not real: save power gains, not channel coefficients, or "
            "name another array in network.variable"
        )
    values, axes = stored.astype(np.float64), axes_of(settings)
    if matlab:  # which leaves out trailing axes of length 1
        one_cell = not axes and values.shape[1:] == (1,)
        values = values.reshape(values.shape + (1,) * (max(len(axes), 3 * one_cell) - values.ndim))
    if not axes and values.ndim in (3, 4):
        usual = AXES[-values.ndim :][:: -1 if matlab else 1]
        axes = usual if values.shape[usual.index("bs")] == values.shape[usual.index("cell")] else ()

    def beside(other: str, shape: tuple[int, ...]) -> Real | None:
        fits = other in arrays and np.prod(arrays[other].shape) == np.prod(shape)
        return np.asarray(arrays[other].read(), np.float64).reshape(shape) if fits else None

    def place(index: int) -> str:
        position = np.unravel_index(index, values.shape)
        return ", ".join(f"{axis} {at + matlab}" for axis, at in zip(axes, position, strict=True))

    check_axes(values, axes, name, settings)
    places = tuple(
        1 if axis == "bs" else size for axis, size in zip(axes, values.shape, strict=True)
    )
    present = beside(_PRESENT, places) if "cell" in axes else None
    return from_array(values, axes, name, settings, place, beside(_ANGLES, values.shape), present)


def axes_of(settings: GainsFile) -> tuple[str, ...]:
    return tuple(role_of(axis) or axis for axis in settings.axes)


def check_axes(values: Real, axes: tuple[str, ...], name: str, settings: GainsFile) -> None:
    shape, size = values.shape, dict(zip(axes, values.shape, strict=False))
    choices = {
        2: "network.axes=[bs,user] or network.axes=[user,bs]",
        3: "network.axes=[bs,user,drop] or network.axes=[bs,cell,user], in the file's order",
        4: "network.axes=[drop,bs,cell,user], in the file's order",
    }
    if len(shape) not in choices:
        raise FileProblem(f"its shape is {shape}, but it needs the axes bs and user")
    if (
        len(axes) != len(shape)
        or len(size) < len(axes)
        or not {"bs", "user"} <= set(axes) <= {*AXES}
    ):
        raise FileProblem(
            f"its shape is {shape}, so give the order of its axes: set {choices[len(shape)]}"
            + units.advice(values, name, settings)
        )
    if size.get("cell", size["bs"]) != size["bs"]:
        raise FileProblem(
            f"its shape {shape}, read as [{','.join(axes)}], has {size['bs']} BSs for "
            f"{size['cell']} cells: give the order of its axes in network.axes"
        )
    check_size(shape, size["bs"], size.get("drop", 1))


def from_array(
    values: Real,
    axes: tuple[str, ...],
    name: str,
    settings: GainsFile,
    place: Callable[[int], str],
    angles: Real | None = None,
    present: Real | None = None,
) -> Gains:
    """`present` has the axes of `values`, with one BS, and marks a padded array's real users."""
    has_cells = "cell" in axes
    values, unit = units.converted(values, name, settings, not has_cells, place)
    every = (*axes, *(axis for axis in AXES if axis not in axes))

    def in_order(array: Real) -> Real:
        expanded = array.reshape(array.shape + (1,) * (4 - array.ndim))
        return expanded.transpose([every.index(axis) for axis in ("bs", "drop", "cell", "user")])

    cells, drops, *_ = in_order(values).shape
    real = (
        np.ones(in_order(values).shape[1:], bool) if present is None else in_order(present)[0] > 0
    )
    drop_of, cell_of, numbers = np.nonzero(real)
    labels = None
    if not has_cells:
        names = as_names(range(drops)) if "drop" in axes else np.array([None])
        labels = Labels(names, as_names(range(cells)), as_names(range(numbers.max() + 1))[numbers])
    gains = Gains.arranged(
        settings.path,
        f"[{','.join(axes)}]",
        in_order(values)[:, real],
        unit,
        drop_of,
        cell_of if has_cells else None,
        labels,
        None if angles is None else in_order(angles)[:, real],
    )
    return replace(gains, axes=axes)


def _choose(arrays: dict[str, StoredArray], settings: GainsFile) -> str:
    if variable := settings.variable:
        if variable not in arrays:
            raise FileProblem(f"it has no numeric array {variable}: {suggest(variable, arrays)}")
        return variable
    if not arrays:
        raise FileProblem("it holds no numeric array, and objects are never unpickled: save floats")
    # Scalars and lists saved beside the gains cannot be mistaken for them.
    tables = [name for name, each in arrays.items() if sum(size > 1 for size in each.shape) > 1]
    by_cell = [name for name, each in arrays.items() if len(each.shape) >= 3]
    if settings.axes:
        fitting = [name for name in tables if len(arrays[name].shape) == len(settings.axes)]
    else:
        fitting = [name for name in by_cell if _has_equal_sides(arrays[name].shape)]
        fitting = fitting if len(by_cell) == 1 else []
    likely = fitting or tables or by_cell or list(arrays)
    if len(likely) > 1:
        listed = ", ".join(f"{name} {arrays[name].shape}" for name in likely)
        raise FileProblem(
            f"it holds the arrays {listed}: name one in network.variable. Give its order too, as "
            "in network.axes=[bs,user], and network.unit=linear unless it is in dB"
        )
    return likely[0]


def _has_equal_sides(shape: tuple[int, ...]) -> bool:
    return any(first == second for first, second in pairwise(shape))
