"""What every design is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pilotcore.arrays import Complex, Indices, Real
from pilotcore.links.link import Link
from pilotcore.networks.network import Network
from pilotcore.options import Options


@dataclass(frozen=True)
class Problem:
    """One drop, and the limits within which a design must find its pilots."""

    network: Network
    pilot_length: int
    power_limit: float  # P = τ · (power of a symbol), mW
    link: Link  # a design may read only what its `Settings.reads` names
    file_pilots: Complex | None = None  # what the design's `Settings.load` read for this drop

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the pilots: [cell, symbol, user]."""
        return self.network.cells, self.pilot_length, self.network.users


class Drops(NamedTuple):
    """The drops of a study, for which a design's file must have been made."""

    total: int  # how many drops there are
    settings: Mapping[str, Any]  # all that decides their gains, by key
    network: Callable[[int], Network]  # by the drop's number
    # A file lists a drop's users in its own order, with those that the network leaves out.
    users_listed: Indices  # how many users the gains file has in each of its drops
    places: Callable[[int], Indices]  # where a drop's users stand in that list
    order: bytes = b""  # changes whenever the gains file lists the same users in another order


class FilePilots(NamedTuple):
    """What a design takes from a file."""

    of_drop: Callable[[int], Complex]  # by the drop's number
    drops: int | None  # how many drops the file has, or None if its one entry serves them all
    digest: str  # a hash of the content
    energy: float | None  # of the strongest pilot. None for indices, which mean full power
    full_energy: float | None = None  # what stands for full power, if not the power limit
    other_settings: str = ""  # those that the file states otherwise than the study, in words


@dataclass(frozen=True)
class DesignOptions(Options):
    """A design's own keys, and what a study must know before it runs the design."""

    is_compiled: ClassVar[bool] = False  # whether the design has a kernel

    def check_machine(self) -> None:
        """Raise a ValueError that gives the fix, if these settings need what is not installed."""

    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        """Return the fields of `Link` that change the pilots, and `fading` if the angles do."""
        return set()

    def load(self, shape: tuple[int, int, int | None], drops: Drops) -> FilePilots | None:
        """Read the design's file, if any. `shape` is (C, τ, N), with N None for unequal loads."""
        return None

    def revision(self, link: Link, fading: str, pilot_length: int) -> int | None:
        """Return the design's revision for this processing, or None for its `REVISION`."""
        return None

    def uses_objective(self, link: Link, fading: str, pilot_length: int) -> bool:
        """Return whether the design runs on `pilotcore.objectives`, which needs more memory."""
        return False

    def toy(self) -> Self | None:
        """Return settings for a quick run that loads the design's code, or None to skip it."""
        changes = {"max_iterations": 1} if hasattr(self, "max_iterations") else {}
        return replace(self, **changes)


class StopReason(StrEnum):
    """Why a design stopped."""

    DIRECT = "direct"  # the design does not iterate
    CONVERGED = "converged"  # its own stopping rule was met
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"  # no step improved the objective, though the rule was not met


@dataclass(frozen=True, eq=False)
class Design:
    """The pilots [cell, symbol, user] in √mW, and how they were reached.

    Your own design may also give `pilots` as [symbol, user], or as indices [user].

    The traces have an entry for the start and one for each iteration, or none for a direct design:
    `nmse_trace` is the mean NMSE as the design sees it, and `step_trace` is Σ_c ‖X_c − X′_c‖_F in
    √mW, 0 at the start.
    `constraint` is the power limit that the design promises, `spectral` or `per_user`.
    `fallbacks` counts the subproblems that Clarabel solved in Newton's place.
    """

    pilots: Complex = field(repr=False)
    stop_reason: StopReason = StopReason.DIRECT
    nmse_trace: Real = field(default_factory=lambda: np.empty(0), repr=False)
    step_trace: Real = field(default_factory=lambda: np.empty(0), repr=False)
    constraint: str = "per_user"
    fallbacks: int = 0

    @property
    def iterations(self) -> int:
        """The number of iterations, which is 0 for a design that does not iterate."""
        return max(len(self.nmse_trace) - 1, 0)
