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
from pipeline.gains.units import FileProblem, as_advice, heard, reading, strength, to_linear
from pipeline.limits import MAX_DROPS, MAX_FILE_BYTES, MAX_LINKS

# The setting that needs each kind of angle, and how to do without that setting.
_NEEDED_FOR = {
    "angle": "To do without angles, add fading=uncorrelated",
    "elevation": "To do without elevations, add elevation_spread_deg=null",
}


class Labels(NamedTuple):
    """The file's own names for the drops, cells and users, which we number from 0."""

    drops: NDArray[Any]  # None where the file has no such column
    cells: NDArray[Any]
    users: NDArray[Any]  # [position]


class FileDrop(NamedTuple):
    """One drop of a gains file, small enough to send to a worker."""

    values: Real  # [bs, user], in `unit`
    unit: str
    cell_of: Indices
    angles: Real | None
    labels: Labels | None  # with this drop's name alone
    places: Indices  # of its users, in the file's own order
    elevations: Real | None = None

    def linear(self, noise_dbm: float) -> Real:
        """Return the linear gains [bs, user]."""
        return to_linear(self.values, self.unit, noise_dbm)


@dataclass(frozen=True, eq=False)
class Gains:
    """The content of a gains file, and how it was read.

    A position is one user in one drop. Positions are sorted by drop, and then by cell.
    """

    layout: str  # in words, such as "a wide table"
    values: Real  # [bs, position], in `unit`
    unit: str
    drop_of: Indices
    cell_of: Indices
    names_cells: bool  # or else each user has joined its strongest BS
    labels: Labels | None
    angles: Real | None  # [bs, position]
    elevations: Real | None  # [bs, position]
    places: Indices  # of each position among its drop's users, in the file's own order
    users_listed: Indices  # how many users the file has in each drop, heard or not
    axes: tuple[str, ...] = ()  # of an array
    path: str = ""
    has_marker: bool = False  # whether `network.missing` names a number that stands for no link
    taken: str = ""  # the columns or arrays that were read, in words
    passed_over: tuple[str, ...] = ()  # what was not read, in words
    doubts: tuple[str, ...] = ()
    shape_problems: Mapping[str, str] = field(default_factory=dict)  # by the kind of angle

    @classmethod
    def arranged(
        cls,
        layout: str,
        values: Real,
        unit: str,
        drop_of: Indices,
        cell_of: Indices | None,
        labels: Labels | None,
        angles_by_kind: Mapping[str, Real],
        ranks: Indices | None = None,
    ) -> Self:
        """Return the gains with their positions sorted by drop and cell.

        Without `cell_of`, each user joins its strongest BS, and users that no BS hears are left
        out. `ranks` sorts a drop's users into the file's own order, if they are not in it already.
        """
        names_cells = cell_of is not None
        kept, drops = np.arange(len(drop_of)), drop_of.max() + 1
        is_heard = heard(values, unit)
        if cell_of is None:
            cell_of, kept = strength(values, unit).argmax(axis=0), kept[is_heard.any(axis=0)]
        empty_drops = np.flatnonzero(np.bincount(drop_of[kept], minlength=drops) == 0)
        if len(empty_drops):
            which = f" in drop {empty_drops[0]}, counting from 0" if drops > 1 else ""
            raise FileProblem(f"no BS hears any user{which}: check network.missing and the values")
        order = kept[np.lexsort((cell_of[kept], drop_of[kept]))]
        counts = np.bincount(drop_of)
        in_file = np.lexsort((drop_of,) if ranks is None else (ranks, drop_of))
        places = in_file.argsort() - (counts.cumsum() - counts)[drop_of]
        angles_by_kind = {
            kind: np.where(is_heard | np.isfinite(radians), radians, 0)[:, order]
            for kind, radians in angles_by_kind.items()
        }
        return cls(
            layout,
            values[:, order],
            unit,
            drop_of[order],
            cell_of[order],
            names_cells,
            labels._replace(users=labels.users[order]) if labels else None,
            angles_by_kind.get("angle"),
            angles_by_kind.get("elevation"),
            places[order],
            counts,
        )

    @cached_property
    def loads(self) -> Indices:
        """The number of users in each cell: [drop, cell]."""
        cells, drops = len(self.values), self.drop_of[-1] + 1
        counts = np.bincount(self.drop_of * cells + self.cell_of, minlength=drops * cells)
        return counts.reshape(drops, cells)

    @cached_property
    def equal_load(self) -> int | None:
        """The number of users that every cell has in every drop, or None if the loads differ."""
        return int(self.loads[0, 0]) if (self.loads == self.loads[0, 0]).all() else None

    @cached_property
    def digest(self) -> str:
        """A hash of the numbers and labels, which does not depend on how the file was saved."""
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
        """A hash of the angles. Missing or wrong angles are refused only here, where they count."""
        angles = self._checked("angle", self.angles)
        return hashlib.sha256(angles.data).hexdigest()[:12]

    @cached_property
    def elevation_digest(self) -> str:
        """A hash of the angles and the elevations together."""
        digest = hashlib.sha256(self._checked("angle", self.angles).data)
        elevations = self._checked("elevation", self.elevations)
        if (steepest := np.abs(elevations).max()) > VERTICAL_RAD:
            raise InputError(
                f"{self.path}: elevation_rad reaches {steepest:g}, which is beyond the "
                "vertical: multiply degrees by π/180, or take a zenith angle from π/2"
            )
        digest.update(elevations.data)
        return digest.hexdigest()[:12]

    def _checked(self, kind: str, radians: Real | None) -> Real:
        """Return angles or elevations as they are hashed, or refuse them."""
        if radians is None:
            lack = f"the file has no {kind}s: add a column or an array {kind}_rad for every link"
            problem = self.shape_problems.get(kind, lack)
            raise InputError(f"{self.path}: {problem}. {_NEEDED_FOR[kind]}")
        not_finite = np.argwhere(~np.isfinite(radians))
        if len(not_finite):
            bs, user = not_finite[0]
            if self.labels:
                bs, user = self.labels.cells[bs], self.labels.users[user]
            raise InputError(
                f"{self.path}: the {kind}_rad from bs {bs} to user {user} is not a "
                "finite number: fill it in"
            )
        if (largest := np.abs(radians).max()) > 3 * np.pi:  # a turn, and a sector's bearing
            raise InputError(
                f"{self.path}: {kind}_rad reaches {largest:g}, and so seems to be in degrees: "
                "multiply the values by π/180"
            )
        return np.ascontiguousarray(radians, "<f8")


def as_names(values: Any) -> NDArray[Any]:
    """Return the values as an array of texts."""
    return np.array([str(value) for value in values], dtype=object)


def short_list(names: Iterable[str]) -> str:
    """Join names for a message, and shorten a long list."""
    shown = [" ".join(name.split())[:40] for name in names if name]
    if len(shown) > 10:
        return f"{', '.join(shown[:8])}, …, {shown[-1]} ({len(shown):,} in all)"
    return ", ".join(shown)


def choose_variable(
    kind: str, details: dict[str, str], likely: list[str], settings: GainsFile
) -> str:
    """Return the name of the array or sheet to read, or ask if several are `likely`.

    `details` has every name, with a description for the user such as the array's shape.
    """
    if name := settings.variable:
        name = name if name in details else name.strip("/").replace("/", ".")  # as HDF5 writes it
        if name not in details:
            raise FileProblem(
                f"the file has no {kind} {name} for network.variable: {suggest(name, details)}"
            )
        return name
    if not likely:
        raise FileProblem(
            f"the file holds no {kind}: save the gains as plain numbers, or save a table of "
            "records as CSV or Parquet"
        )
    if len(likely) > 1:
        rivals = short_list(f"{name} {details[name]}" for name in likely)
        choice = as_advice(*(reading(variable=name) for name in likely[:20]))
        raise FileProblem(
            f"the gains could be in {rivals}, so name one in network.variable: {choice}"
        )
    return likely[0]


def check_bytes(size: int) -> None:
    """Refuse a file whose unpacked size is over the limit."""
    if size > MAX_FILE_BYTES:
        limit = f"{MAX_FILE_BYTES / 2**30:g} GiB"
        raise FileProblem(f"the file is over {limit} when unpacked: split it by drops or users")


def check_size(shape: Sequence[int], cells: int = 1, drops: int = 1) -> None:
    """Refuse gains that are empty, or have too many numbers, cells or drops."""
    if math.prod(shape) > MAX_LINKS:
        cause = f"the file holds over {MAX_LINKS:,} numbers: split it by drops or users"
        if cells > 1 and drops == 1:  # a long table, whose rows are within the limit
            pairs = f"{cells:,} BSs and {shape[-1]:,} users make over {MAX_LINKS:,} pairs"
            cause = f"{pairs}, which count even without a link: keep fewer BSs or users"
        raise FileProblem(cause)
    for key, found, most in (("drops", drops, MAX_DROPS), ("C", cells, CELLS.between[1])):
        if not 1 <= found <= most:
            raise FileProblem(
                f"the file has {key}={found}, but {key} must be from 1 to {most:,}: check the "
                "file's layout and network.axes"
            )
    if not math.prod(shape):
        raise FileProblem("the file holds no gains: add them")
