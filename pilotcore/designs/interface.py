"""What every design is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from pilotcore.arrays import Complex, Indices, Mask, Real
from pilotcore.links.choices import CHOICES
from pilotcore.links.link import Link, OpenKeys
from pilotcore.networks.network import Network
from pilotcore.options import Options

_ROUNDING = 1e-6  # of the angle between two pilots that count as parallel, or as orthogonal


@dataclass(frozen=True)
class Instance:
    """One drop, and the limits within which a design must find its pilots."""

    network: Network
    pilot_length: int
    power_limit: float  # P = τ · (power of a symbol), mW
    link: Link  # a design may read only what its `Settings.reads` names
    file_pilots: Complex | None = None  # what the design's `Settings.load` read for this drop
    open_keys: OpenKeys = ()  # of the link before it was resolved

    @property
    def unresolved(self) -> Link:
        """The processing as it was asked for, to which a design's choices apply."""
        return replace(self.link, **dict(self.open_keys))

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

    Your own design may also give `pilots` as [symbol, user], or as indices [user]. One that takes
    a `Problem` may choose more, and what it leaves out follows the run's keys:

    - `clusters`: a rule's name, or booleans [bs, user]. `serving` is as in a run.
    - `power_control`: a rule's name, or data powers [user] in mW. In the distributed downlink they
      may be [bs, user]. `power_exponent` is as in a run.
    - `tau`: a shorter pilot length, which sets the pilots' energy and the share of data symbols.

    `trace` is the design's own objective at each iteration, and the following is optional too.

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
    _: KW_ONLY
    clusters: Any = field(default=None, repr=False)
    serving: int | None = None
    power_control: Any = field(default=None, repr=False)
    power_exponent: float | None = None
    tau: int | None = None
    trace: Any = field(default=None, repr=False)
    present: Mask | None = field(default=None, repr=False)  # the network's, once it is checked

    @property
    def iterations(self) -> int:
        """The number of iterations, which is 0 for a design that does not iterate."""
        return max(len(self.nmse_trace), 0 if self.trace is None else len(self.trace), 1) - 1

    @property
    def choices(self) -> dict[str, Any]:
        """The clusters and the power control that the design has chosen, as keywords."""
        return {key: getattr(self, key) for key in CHOICES if getattr(self, key) is not None}

    @property
    def assignment(self) -> Indices | None:
        """Each user's pilot index, or None unless all pilots are parallel or orthogonal."""
        pilots = np.asarray(self.pilots)
        if pilots.ndim == 1:
            return pilots
        if pilots.ndim == 3:
            present = pilots.any(axis=1) if self.present is None else self.present
            pilots = pilots.swapaxes(0, 1)[:, present]
        return _indices(pilots)


def _indices(pilots: Complex) -> Indices | None:
    """Number pilots [symbol, user] as the Fourier basis or the symbols do, or else as they come."""
    lengths = np.linalg.norm(pilots, axis=0)
    if not lengths.all():
        return None
    directions = pilots / lengths
    for coordinates in (np.fft.ifft(directions, axis=0, norm="ortho"), directions):
        if (sizes := np.abs(coordinates)).max(axis=0).min() > 1 - _ROUNDING**2:
            return np.asarray(sizes.argmax(axis=0))
    overlap = np.abs(directions.conj().T @ directions)
    if ((overlap > _ROUNDING) & (overlap < 1 - _ROUNDING**2)).any():
        return None
    return np.unique((overlap > 0.5).argmax(axis=0), return_inverse=True)[1]
