"""Gains saved as an array, by NumPy, MATLAB or HDF5. Shapes are checked before data is read."""

import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotcore.array_files import ARRAY_SUFFIXES, StoredArray, is_matlab, list_arrays
from pilotcore.arrays import Real
from pipeline.gains import units
from pipeline.gains.content import Gains, Labels, as_names, check_size, choose_variable, short_list
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import ANGLE_KINDS, NO_GAIN, axes_named, natural_key
from pipeline.gains.units import FileProblem, as_advice, reading
from pipeline.limits import MAX_FILE_BYTES

AXES = ("drop", "bs", "cell", "user")
_USUAL_ORDERS = {  # by the number of axes
    2: "bs,user user,bs",
    3: "bs,user,drop user,bs,drop drop,bs,user drop,user,bs bs,cell,user bs,user,user user,user,bs",
    4: "drop,bs,cell,user user,cell,bs,drop drop,bs,user,user bs,user,user,user",
}
_GAIN_NAME = re.compile(r"(?i)gain|beta|loss|rsrp|rss")
SUM_PATHS = "Paths are no users or BSs: if the file lists paths, first sum their linear powers"


def read_array(file: Path, settings: GainsFile) -> Gains:
    """Choose the array of gains in a file, and read it with the angles that lie beside it."""
    arrays, matlab = list_arrays(file, MAX_FILE_BYTES), is_matlab(file)
    likely, series = _likely_gains(arrays, settings), _numbered_series(arrays)
    arrays |= {
        pattern: _stacked([arrays[member] for member in members])
        for pattern, members in series.items()
    }
    likely_series = [pattern for pattern, members in series.items() if set(members) <= set(likely)]
    shapes = {name: str(array.shape) for name, array in arrays.items()}
    name = choose_variable("numeric array", shapes, likely_series + likely, settings)
    check_size(arrays[name].shape)
    stored = np.asarray(arrays[name].read())
    axes, antenna_axes = axes_named(settings.axes), _antenna_axes(stored)
    as_covariances = (
        f"{name} {stored.shape} looks like M × M covariance matrices, and not like gains: save "
        "trace/M of each link's matrix"
    )
    # A model network's gains from BSs to cells can be symmetric too, as can one drop's matrix.
    could_be_gains = stored.ndim < 4 or set(axes[antenna_axes or slice(0)]) == {"bs", "cell"}
    if antenna_axes and (not could_be_gains or np.iscomplexobj(stored)):
        raise FileProblem(as_covariances)
    if stored.dtype.kind not in "iuf":
        raise FileProblem(
            f"the numbers of {name} are not real: save power gains, not channel coefficients, or "
            "name another array in network.variable"
        )
    values: Real = stored.astype(np.float64)
    is_foreign = file.suffix not in ARRAY_SUFFIXES  # so its axes need not be in the manual's order
    names_paths = re.search("(?i)path(?!.?loss)|(?<![a-z])rays?$", name)
    if matlab:  # which leaves out trailing axes of length 1
        is_one_cell = not axes and values.shape[1:] == (1,)
        dimensions = 3 if is_one_cell else len(axes)
        values = values.reshape(values.shape + (1,) * (dimensions - values.ndim))
    if not axes and values.ndim in (3, 4) and name not in series:
        usual = AXES[-values.ndim :]
        if matlab:
            usual = usual[::-1]
        bss, cells = (values.shape[usual.index(axis)] for axis in ("bs", "cell"))
        # Ray tracers save [user, antenna, BS, path], where two axes of length 1 prove nothing.
        if bss == cells and not (bss == 1 and values.ndim == 4 and is_foreign and names_paths):
            axes = usual
    _check_axes(values, axes, name, settings)
    taken = [name]

    def place(index: int) -> str:
        indices = np.unravel_index(index, values.shape)
        first = 1 if matlab else 0
        return ", ".join(f"{axis} {first + at}" for axis, at in zip(axes, indices, strict=True))

    def read_beside(field: str, shape: tuple[int, ...]) -> Real | None:
        """Read the array `field`, at the top or in the gains' own group, if it fits `shape`."""
        other = re.sub(r"[^.]+$", field, name) if field not in arrays else field
        if other not in arrays or _long_axes(arrays[other].shape) != _long_axes(shape):
            return None
        taken.append(other)
        return _in_our_order(np.asarray(arrays[other].read(), np.float64).reshape(shape), axes)

    values, unit, doubts = units.converted(values, name, settings, "cell" not in axes, place)
    if antenna_axes and not (settings.axes and set(axes[antenna_axes]) == {"bs", "cell"}):
        doubts += (f"{as_covariances}. If those two axes are bs and cell, say so in network.axes.",)
    elif not settings.axes and values.shape[1:-1] == (1, 1) and (is_foreign or names_paths):
        confirm = as_advice(reading("if that is their order", axes=f"[{','.join(axes)}]"))
        doubts += (f"with one BS, the shape does not show the axes: {confirm}. {SUM_PATHS}.",)
    angles_by_kind, shape_problems, present = {}, {}, None
    for kind in ANGLE_KINDS:
        field = f"{kind}_rad"
        radians = read_beside(field, values.shape)
        if radians is not None:
            angles_by_kind[kind] = radians
        elif field in arrays:
            flaw = f"{field} has the shape {shapes[field]}, but {name} has {shapes[name]}"
            shape_problems[kind] = f"{flaw}: save both with the same axes"
            doubts += (f"{shape_problems[kind]}.",)
    if "cell" in axes:  # `present` marks the real users of a padded array
        present = read_beside("present", np.take(values, [0], list(axes).index("bs")).shape)
    ordered = _in_our_order(values, axes)
    is_user = np.ones(ordered.shape[1:], bool) if present is None else present[0] > 0
    drop_of, cell_of, numbers = np.nonzero(is_user)
    labels = None
    if "cell" not in axes:
        drops = as_names(range(len(is_user))) if "drop" in axes else np.array([None])
        users = as_names(range(numbers.max() + 1))[numbers]
        labels = Labels(drops, as_names(range(len(ordered))), users)
    gains = Gains.arranged(
        f"[{','.join(axes)}]",
        ordered[:, is_user],
        unit,
        drop_of,
        None if labels else cell_of,
        labels,
        {kind: radians[:, is_user] for kind, radians in angles_by_kind.items()},
    )
    taken = [member for other in taken for member in series.get(other, [other])]
    others = [other for other in arrays if other not in taken and other not in series]
    passed_over = (short_list(others),) if others else ()
    return replace(
        gains,
        axes=axes,
        taken=short_list(taken),
        passed_over=passed_over,
        doubts=doubts,
        shape_problems=shape_problems,
    )


def _antenna_axes(array: NDArray[Any]) -> slice | None:
    """Return the first or the last two axes, if they seem to hold links' covariance matrices.

    Those are Hermitian, with the link's own gain all along the diagonal.
    """
    for pair, matrices in ((slice(2), array.T), (slice(-2, None), array)):
        if array.ndim < 3 or not 1 < matrices.shape[-1] == matrices.shape[-2]:
            continue
        some = matrices[(slice(4),) * (array.ndim - 2)] + 0.0
        diagonal, mirrored = np.einsum("...ii->...i", some).real, some.swapaxes(-1, -2).conj()
        gain = diagonal.max(axis=-1, keepdims=True)
        is_level = (diagonal >= gain / 10).all() and np.ptp(gain) > 0
        if is_level and np.isclose(some, mirrored, 0, 1e-6 * gain[..., None]).all():
            return pair
    return None


def _numbered_series(arrays: dict[str, StoredArray]) -> dict[str, list[str]]:
    """Group the arrays of one shape whose names differ only in a number, as in `drop*.gains`."""
    found: dict[str, list[str]] = {}
    for name in sorted(arrays, key=natural_key):
        found.setdefault(re.sub(r"\d+", "*", name, count=1), []).append(name)
    return {
        pattern: members
        for pattern, members in found.items()
        if len(members) > 1 and len({arrays[member].shape for member in members}) == 1
    }


def _stacked(members: list[StoredArray]) -> StoredArray:
    """Return these arrays as one, along a new first axis. Nothing is read yet."""
    shape = len(members), *members[0].shape
    return StoredArray(shape, lambda: np.stack([member.read() for member in members]))


def orders_of(axes: int) -> list[str]:
    """Return a reading for each usual order of so many axes."""
    orders = _USUAL_ORDERS.get(axes, "drop,bs" + ",user" * (axes - 2)).split()
    return [reading(axes=f"[{order}]") for order in orders]


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    """Return a shape without its axes of length 1."""
    return [size for size in shape if size != 1]


def _in_our_order(array: Real, axes: tuple[str, ...]) -> Real:
    """Return the array as [bs, drop, cell, user]. A grid of users is listed row by row."""
    places = [
        [at for at, axis in enumerate(axes) if axis == wanted]
        for wanted in ("bs", "drop", "cell", "user")
    ]
    sizes = [math.prod(array.shape[at] for at in group) for group in places]
    return array.transpose([at for group in places for at in group]).reshape(sizes)


def _check_axes(values: Real, axes: tuple[str, ...], name: str, settings: GainsFile) -> None:
    """Refuse axes that do not fit the array's shape, and offer the usual orders."""
    shape, size = values.shape, dict(zip(axes, values.shape, strict=False))
    if len(shape) < 2:
        raise FileProblem(f"{name} has the shape {shape}, but it needs the axes bs and user")
    others = [axis for axis in axes if axis != "user"]
    is_valid = {"bs", "user"} <= set(axes) <= set(AXES) and len(set(others)) == len(others)
    if len(axes) != len(shape) or not is_valid:
        choice = as_advice(*orders_of(len(shape)))
        grid = " (several axes of users are a grid)" if len(shape) > 2 else ""
        raise FileProblem(
            f"{name} has the shape {shape}, so give the order of its axes{grid}: {choice}"
            f"{units.advice_on_numbers(values, name, settings)}. {SUM_PATHS}"
        )
    if size.get("cell", size["bs"]) != size["bs"]:
        raise FileProblem(
            f"the shape {shape}, read as [{','.join(axes)}], has {size['bs']} BSs for "
            f"{size['cell']} cells: give the order of its axes in network.axes"
        )
    check_size(shape, size["bs"], size.get("drop", 1))


def _likely_gains(arrays: dict[str, StoredArray], settings: GainsFile) -> list[str]:
    """Return the arrays that could be the gains. Scalars and lists beside them could not."""
    endings = tuple(f"{kind}_rad" for kind in ANGLE_KINDS)
    shapes = {name: array.shape for name, array in arrays.items() if not name.endswith(endings)}
    matrices = [name for name, shape in shapes.items() if len(_long_axes(shape)) > 1]
    matrices = [
        name for name in matrices if _GAIN_NAME.search(name) or not NO_GAIN.search(name)
    ] or matrices
    top_level = [name for name in matrices if "." not in name]
    named = {name for name in matrices if _GAIN_NAME.search(name)}
    if named.intersection(top_level) or (top_level and not named):
        matrices = top_level  # a struct then holds parameters
    deep = [name for name, shape in shapes.items() if len(shape) >= 3]
    fitting = [name for name in matrices if len(shapes[name]) == len(settings.axes)]
    if not settings.axes and len(deep) == 1 and not NO_GAIN.search(deep[0]):
        fitting = deep if any(size == other for size, other in pairwise(shapes[deep[0]])) else []
    return fitting or matrices or deep or list(shapes)
