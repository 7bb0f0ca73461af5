"""What a gains file holds, and the checks on it that every format shares."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Real
from pilotcore.networks.propagation import from_db
from pipeline.errors import InputError
from pipeline.limits import MAX_LINKS
from pipeline.settings import RULES


class FileProblem(Exception):
    """What is wrong with a gains file, where, and the fix. The caller adds the file's name."""


@dataclass(frozen=True, eq=False)
class Labels:
    """The file's own names for what we number from 0."""

    drops: NDArray[Any]  # [drop], None where the file has no such column
    cells: NDArray[Any]  # [cell]
    users: NDArray[Any]  # [drop, cell, user]


@dataclass(frozen=True, eq=False)
class Gains:
    path: str
    values: Real  # [drop, bs, cell, user], in `unit`
    unit: str
    labels: Labels | None = None

    def linear(self, drop: int) -> Real:
        values = self.values[drop]
        if self.unit == "linear":
            return np.asarray(values)
        return np.asarray(from_db(values if self.unit == "db" else -values))

    @cached_property
    def digest(self) -> str:
        """Of the numbers and labels, and so the same however the file was saved."""
        digest = hashlib.sha256(repr((self.unit, self.values.shape)).encode())
        digest.update(np.ascontiguousarray(self.values, dtype="<f8").data)
        if self.labels:
            digest.update(repr([each.tolist() for each in vars(self.labels).values()]).encode())
        return digest.hexdigest()[:12]

    def take(self, drops: Sequence[int]) -> Self:
        """Only these drops, for a worker."""
        chosen, labels = list(drops), self.labels
        if labels:
            labels = Labels(labels.drops[chosen], labels.cells, labels.users[chosen])
        return replace(self, values=self.values[chosen], labels=labels)

    def sizes(
        self, cells: int | None, users: int | None, drops: int | None
    ) -> tuple[int, int, int]:
        """C, N and the drops to run. What the user set must agree with the file."""
        has_drops, _, has_cells, has_users = self.values.shape
        for key, asked, found in (("C", cells, has_cells), ("N", users, has_users)):
            if asked not in (None, found):
                raise InputError(f"{self.path}: it has {key}={found}, not {asked}: leave {key} out")
        if drops is not None and drops > has_drops:
            raise InputError(
                f"{self.path}: drops={drops} is more than the {has_drops} that it has: lower drops "
                "or leave it out"
            )
        return has_cells, has_users, drops or has_drops


def check_link_count(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_LINKS:
        raise FileProblem(f"it holds over {MAX_LINKS:,} gains: split it by drops")


def check_network_size(drops: int, cells: int, users: int) -> None:
    for key, found in (("drops", drops), ("C", cells), ("N", users)):
        low, high = RULES[key].between
        if not low <= found <= high:
            raise FileProblem(f"it has {key}={found}, which must be {RULES[key].valid}")


def check_values(values: Real, unit: str, place: Callable[[int], str]) -> None:
    """Refuse what is no gain in `unit`. `place` names the place of a flat index in the file."""
    flat = values.ravel()

    def refuse_any(wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            index = int(wrong.argmax())
            raise FileProblem(f"{place(index)}: the value {flat[index]:g} {cause}")

    no_link = {"db": "-inf", "linear": "0", "path_loss_db": "inf"}[unit]
    refuse_any(np.isnan(flat), f"is not a number: write {no_link} where there is no link")
    if unit == "linear":
        refuse_any(flat < 0, "is negative, but network.unit=linear: for dB set network.unit=db")
        refuse_any(flat > 1, "is above 1: for path losses in dB set network.unit=path_loss_db")
        return
    if flat.min() >= 0 and flat.max() <= 1:
        refuse_any(flat >= 0, "and all others look linear, not like dB: set network.unit=linear")
    if unit == "path_loss_db":
        refuse_any(flat < 0, "is a negative path loss: for gains in dB set network.unit=db")
    elif flat.min() >= 0:
        refuse_any(flat > 0, "and all others look like path losses: set network.unit=path_loss_db")
    else:
        refuse_any(flat > 0, "dB is above 0: give received over sent power, not over the noise")
