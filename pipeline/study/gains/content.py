"""What a gains file holds, in one form for all layouts, and taking drops from it."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices, Real
from pipeline.errors import InputError
from pipeline.study.gains.units import FileProblem, heard, strength, to_linear
from pipeline.study.keys import RULES
from pipeline.study.limits import MAX_LINKS
from pipeline.study.settings import NetworkSettings

__all__ = ["FileDrop", "FileProblem", "Gains", "Labels", "check_size"]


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

    def linear(self, noise_dbm: float) -> Real:
        return to_linear(self.values, self.unit, noise_dbm)


@dataclass(frozen=True, eq=False)
class Gains:
    """A position is one user in one drop. They are in the order of their drops, then cells."""

    path: str
    layout: str  # how it was read, in words
    values: Real  # [bs, position], in `unit`
    unit: str
    drop_of: Indices
    cell_of: Indices
    names_cells: bool  # or else each user has joined its strongest BS
    labels: Labels | None
    angles: Real | None
    axes: tuple[str, ...] = ()  # of an array
    unheard: int = 0  # positions that were left out

    @classmethod
    def arranged(
        cls,
        path: str,
        layout: str,
        values: Real,
        unit: str,
        drop_of: Indices,
        cell_of: Indices | None,
        labels: Labels | None,
        angles: Real | None,
    ) -> Self:
        """From positions in the file's order. Without `cell_of`, those that no BS hears go."""
        names_cells, kept, drops = cell_of is not None, np.arange(len(drop_of)), drop_of.max() + 1
        links = heard(values, unit)
        if cell_of is None:
            cell_of, kept = strength(values, unit).argmax(axis=0), kept[links.any(axis=0)]
        if len(empty := np.flatnonzero(np.bincount(drop_of[kept], minlength=drops) == 0)):
            which = f" in drop {empty[0]}, counting from 0" if drops > 1 else ""
            raise FileProblem(f"no BS hears any user{which}: check network.missing and the values")
        order = kept[np.lexsort((cell_of[kept], drop_of[kept]))]
        return cls(
            path,
            layout,
            values[:, order],
            unit,
            drop_of[order],
            cell_of[order],
            names_cells,
            labels and labels._replace(users=labels.users[order]),
            None if angles is None else np.where(links | np.isfinite(angles), angles, 0)[:, order],
            unheard=len(drop_of) - len(kept),
        )

    @cached_property
    def loads(self) -> Indices:
        """[drop, cell]."""
        cells, drops = len(self.values), self.drop_of[-1] + 1
        return np.bincount(self.drop_of * cells + self.cell_of, minlength=drops * cells).reshape(
            drops, cells
        )

    @cached_property
    def equal_load(self) -> int | None:
        return int(self.loads[0, 0]) if (self.loads == self.loads[0, 0]).all() else None

    @cached_property
    def digest(self) -> str:
        """Of the numbers and labels, and so the same however the file was saved."""
        values, labels, loads = self.values, self.labels, self.loads.tobytes()
        if self.equal_load:  # as [drop, bs, cell, user], which stored ids rest on
            shape, loads = (*self.loads.shape, self.equal_load), b""
            values = values.reshape(-1, *shape).swapaxes(0, 1)
            labels = labels and labels._replace(users=labels.users.reshape(shape))
        digest = hashlib.sha256(repr((self.unit, values.shape)).encode() + loads)
        digest.update(np.ascontiguousarray(values, dtype="<f8").data)
        if labels:
            digest.update(repr([each.tolist() for each in labels]).encode())
        return digest.hexdigest()[:12]

    @cached_property
    def angle_digest(self) -> str:
        if self.angles is None:
            raise InputError(
                f"{self.path}: it has no angles, which fading=scattering needs: add a column or "
                "an array angle_rad, with an angle for each gain"
            )
        if len(wrong := np.argwhere(~np.isfinite(self.angles))):
            bs, position = wrong[0]
            names = (
                (self.labels.cells[bs], self.labels.users[position]) if self.labels else wrong[0]
            )
            raise InputError(
                f"{self.path}: the angle_rad from bs {names[0]} to user {names[1]} is not a finite "
                "number: fill it in"
            )
        return hashlib.sha256(np.ascontiguousarray(self.angles, "<f8").data).hexdigest()[:12]

    def settle(self, asked: NetworkSettings, drops: int | None) -> tuple[NetworkSettings, int]:
        """The settings with what the file says filled in, and the drops to run."""
        (has_drops, cells), totals = self.loads.shape, self.loads.sum(axis=1)
        users, total = asked.users, asked.total_users
        if asked.cells not in (None, cells):
            raise InputError(f"{self.path}: it has C={cells}, not {asked.cells}: leave C out")
        if users and users > self.loads.max():
            has = f"N={self.equal_load}" if self.equal_load else f"at most N={self.loads.max()}"
            raise InputError(f"{self.path}: it has {has}, not {users}: lower N or leave it out")
        if total and total > totals.min():
            raise InputError(
                f"{self.path}: it has K={totals.min()} users that a BS hears, not {total}: lower "
                "K or leave it out"
            )
        sampled = bool((users and users < self.loads.max()) or (total and total < totals.max()))
        if not sampled:
            users = self.equal_load
            total = int(totals[0]) if not users and (totals == totals[0]).all() else None
            if drops is not None and drops > has_drops:
                raise InputError(
                    f"{self.path}: drops={drops} is more than the {has_drops} that it has: lower "
                    f"drops, or sample users for each drop with a K below {totals.min()}"
                )
        settled = replace(
            asked, cells=cells, users=users, total_users=total, digest=self.digest, sampled=sampled
        )
        if asked.spread_deg is not None:
            settled = replace(settled, angle_digest=self.angle_digest)
        return settled, drops or has_drops

    def describe_sampling(self, settings: NetworkSettings, drops: int) -> str:
        more = " Set drops for more than one." * (drops == 1)
        if not settings.users:
            return f"Each drop samples {settings.total_users:,} of its users.{more}"
        short = int((self.loads < settings.users).any(axis=0).sum())
        fewer = f" Cells that have fewer, and keep them all: {short:,}." * bool(short)
        return f"Each drop samples {settings.users:,} users for each cell.{fewer}{more}"

    def take(self, settings: NetworkSettings, number: int) -> FileDrop:
        """Sampled drops go through the file's own drops in turn."""
        drop = number % len(self.loads)
        chosen = np.arange(*self.drop_of.searchsorted([drop, drop + 1]))
        if settings.sampled:
            rng = np.random.default_rng(settings.stream(number, "network"))
            count = settings.users or settings.total_users or 0
            pools = np.split(chosen, self.loads[drop].cumsum()[:-1]) if settings.users else [chosen]
            picked = [rng.choice(each, min(count, len(each)), replace=False) for each in pools]
            chosen = np.sort(np.concatenate(picked))
        labels = self.labels
        if labels:
            labels = Labels(labels.drops[[drop]], labels.cells, labels.users[chosen])
        elif settings.sampled:  # an array's own numbers
            first = self.drop_of.searchsorted(drop) + self.loads[drop].cumsum() - self.loads[drop]
            numbers = ([drop], range(len(self.values)), chosen - first[self.cell_of[chosen]])
            labels = Labels(*map(as_names, numbers))
        angles = None if self.angles is None else self.angles[:, chosen]
        return FileDrop(self.values[:, chosen], self.unit, self.cell_of[chosen], angles, labels)


def as_names(values: Any) -> NDArray[Any]:
    return np.array([str(each) for each in values], dtype=object)


def check_size(shape: Sequence[int], cells: int = 1, drops: int = 1) -> None:
    if math.prod(shape) > MAX_LINKS:
        raise FileProblem(f"it holds over {MAX_LINKS:,} gains: split it by drops")
    for key, found in (("drops", drops), ("C", cells)):
        low, high = RULES[key].between
        if not low <= found <= high:
            raise FileProblem(
                f"it has {key}={found}, which must be {RULES[key].valid}: check its layout and "
                "network.axes"
            )
    if not math.prod(shape):
        raise FileProblem("it holds no gains: add some")
