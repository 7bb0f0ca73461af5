"""What a gains file holds, in one form for all layouts."""

import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices, Real
from pilotcore.networks.network import VERTICAL_RAD
from pilotcore.options import suggest
from pilotcore.parameters import CELLS
from pipeline.errors import InputError
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.units import FileProblem, either, heard, strength, to_linear
from pipeline.limits import MAX_DROPS, MAX_FILE_BYTES, MAX_LINKS

# The setting that needs each direction of a link, and how to do without it.
_NEEDED_FOR = {
    "angle": "fading=scattering, or use fading=uncorrelated",
    "elevation": "elevation_spread_deg, or use elevation_spread_deg=null",
}


class Labels(NamedTuple):
    """The file's own names for what we number from 0."""

    drops: NDArray[Any]  # None where the file has no such column
    cells: NDArray[Any]
    users: NDArray[Any]  # [position]


class FileDrop(NamedTuple):
    """One drop, small enough to send to a worker."""

    values: Real  # [bs, user], in `unit`
    unit: str
    cell_of: Indices
    angles: Real | None
    labels: Labels | None  # with this drop's name alone
    places: Indices  # of its users, in the file's own order
    elevations: Real | None = None

    def linear(self, noise_dbm: float) -> Real:
        return to_linear(self.values, self.unit, noise_dbm)


@dataclass(frozen=True, eq=False)
class Gains:
    """A position is one user in one drop. They are in the order of their drops, then cells."""

    layout: str  # how it was read, in words
    values: Real  # [bs, position], in `unit`
    unit: str
    drop_of: Indices
    cell_of: Indices
    names_cells: bool  # or else each user has joined its strongest BS
    labels: Labels | None
    angles: Real | None  # [bs, position]
    elevations: Real | None  # [bs, position]
    places: Indices  # of each position among its drop's users, in the file's own order
    listed: Indices  # the users that the file has in each drop, heard or not
    axes: tuple[str, ...] = ()  # of an array
    unheard: int = 0  # positions that were left out
    path: str = ""
    has_marker: bool = False  # a number that stands for no link
    taken: str = ""  # the columns or arrays that were read, in words
    passed_over: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    misshapen: Mapping[str, str] = field(default_factory=dict)  # why a direction was not read

    @classmethod
    def arranged(
        cls,
        layout: str,
        values: Real,
        unit: str,
        drop_of: Indices,
        cell_of: Indices | None,
        labels: Labels | None,
        directions: Mapping[str, Real],
        ranks: Indices | None = None,
    ) -> Self:
        """Sort positions by drop and cell. Without `cell_of`, those that no BS hears go.

        `ranks` sorts a drop's users into the file's own order, if they are not given in it.
        """
        names_cells, kept, drops = cell_of is not None, np.arange(len(drop_of)), drop_of.max() + 1
        links = heard(values, unit)
        if cell_of is None:
            cell_of, kept = strength(values, unit).argmax(axis=0), kept[links.any(axis=0)]
        if len(empty := np.flatnonzero(np.bincount(drop_of[kept], minlength=drops) == 0)):
            which = f" in drop {empty[0]}, counting from 0" if drops > 1 else ""
            raise FileProblem(f"no BS hears any user{which}: check network.missing and the values")
        order = kept[np.lexsort((cell_of[kept], drop_of[kept]))]
        counts = np.bincount(drop_of)
        in_file = np.lexsort((drop_of,) if ranks is None else (ranks, drop_of))
        places = in_file.argsort() - (counts.cumsum() - counts)[drop_of]
        directions = {
            name: np.where(links | np.isfinite(radians), radians, 0)[:, order]
            for name, radians in directions.items()
        }
        return cls(
            layout,
            values[:, order],
            unit,
            drop_of[order],
            cell_of[order],
            names_cells,
            labels._replace(users=labels.users[order]) if labels else None,
            directions.get("angle"),
            directions.get("elevation"),
            places[order],
            counts,
            unheard=len(drop_of) - len(kept),
        )

    @cached_property
    def loads(self) -> Indices:
        """The number of users in each cell: [drop, cell]."""
        cells, drops = len(self.values), self.drop_of[-1] + 1
        return np.bincount(self.drop_of * cells + self.cell_of, minlength=drops * cells).reshape(
            drops, cells
        )

    @cached_property
    def equal_load(self) -> int | None:
        return int(self.loads[0, 0]) if (self.loads == self.loads[0, 0]).all() else None

    @cached_property
    def digest(self) -> str:
        """A hash of the numbers and labels, and so the same however the file was saved."""
        values, labels, loads = self.values, self.labels, self.loads.tobytes()
        if self.equal_load:  # as [drop, bs, cell, user], which stored ids rest on
            shape, loads = (*self.loads.shape, self.equal_load), b""
            values = values.reshape(-1, *shape).swapaxes(0, 1)
            if labels:
                labels = labels._replace(users=labels.users.reshape(shape))
        digest = hashlib.sha256(repr((self.unit, values.shape)).encode() + loads)
        digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        if labels:
            digest.update(repr([names.tolist() for names in labels]).encode())
        return digest.hexdigest()[:12]

    @cached_property
    def angle_digest(self) -> str:
        angles = self._checked("angle", self.angles)
        return hashlib.sha256(angles.data).hexdigest()[:12]

    @cached_property
    def elevation_digest(self) -> str:
        """A hash of the angles and the elevations together."""
        digest = hashlib.sha256(self._checked("angle", self.angles).data)
        elevations = self._checked("elevation", self.elevations)
        if (steepest := np.abs(elevations).max()) > VERTICAL_RAD:
            raise InputError(
                f"{self.path}: its elevation_rad reaches {steepest:g}, which is beyond the "
                "vertical: multiply degrees by π/180, or take a zenith angle from π/2"
            )
        digest.update(elevations.data)
        return digest.hexdigest()[:12]

    def _checked(self, name: str, radians: Real | None) -> Real:
        """Return angles or elevations as they are hashed, or refuse them."""
        if radians is None:
            lack = f"it has no {name}s: add a column or an array {name}_rad, with one for each gain"
            problem = self.misshapen.get(name, lack)
            raise InputError(f"{self.path}: {problem}, for {_NEEDED_FOR[name]}")
        if len(wrong := np.argwhere(~np.isfinite(radians))):
            bs, position = wrong[0]
            names = (
                (self.labels.cells[bs], self.labels.users[position]) if self.labels else wrong[0]
            )
            raise InputError(
                f"{self.path}: the {name}_rad from bs {names[0]} to user {names[1]} is not a "
                "finite number: fill it in"
            )
        if (largest := np.abs(radians).max()) > 3 * np.pi:  # a turn, and a sector's bearing
            raise InputError(
                f"{self.path}: its {name}_rad reaches {largest:g}, and so seems to be in degrees: "
                "multiply it by π/180"
            )
        return np.ascontiguousarray(radians, "<f8")


def as_names(values: Any) -> NDArray[Any]:
    return np.array([str(value) for value in values], dtype=object)


def listed(names: Iterable[str]) -> str:
    """Join names for a message, and shorten a long list."""
    shown = [" ".join(name.split())[:40] for name in names if name]
    if len(shown) > 10:
        return f"{', '.join(shown[:8])}, …, {shown[-1]} ({len(shown):,} in all)"
    return ", ".join(shown)


def choose_variable(
    kind: str, details: dict[str, str], likely: list[str], settings: GainsFile
) -> str:
    """Return the array or sheet to read. `details` describes each, as by its shape."""
    if name := settings.variable:
        name = name if name in details else name.strip("/").replace("/", ".")  # as HDF5 writes it
        if name not in details:
            raise FileProblem(
                f"it has no {kind} {name} for network.variable: {suggest(name, details)}"
            )
        return name
    if not likely:
        raise FileProblem(
            f"it holds no {kind}: save the gains as plain numbers, or a table of records as CSV or "
            "Parquet"
        )
    if len(likely) > 1:
        rivals = listed(f"{name} {details[name]}" for name in likely)
        choice = either(*(({"variable": name}, "") for name in likely[:20]))
        raise FileProblem(
            f"the gains could be in {rivals}, so name one in network.variable: {choice}"
        )
    return likely[0]


def check_bytes(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise FileProblem(f"it is over {MAX_FILE_BYTES / 2**30:g} GiB unpacked: split it by drops")


def check_size(shape: Sequence[int], cells: int = 1, drops: int = 1) -> None:
    """Refuse gains that are empty, or have too many numbers, cells or drops."""
    if math.prod(shape) > MAX_LINKS:
        raise FileProblem(f"it holds over {MAX_LINKS:,} numbers: split it by drops")
    for key, found, most in (("drops", drops, MAX_DROPS), ("C", cells, CELLS.between[1])):
        if not 1 <= found <= most:
            raise FileProblem(
                f"it has {key}={found}, which must be an integer from 1 to {most:,}: check its "
                "layout and network.axes"
            )
    if not math.prod(shape):
        raise FileProblem("it holds no gains: add some")
