"""One drop of users: the large-scale gains, the noise, and under scattering the angles."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pilotcore.arrays import Complex, Indices, Mask, Real
from pilotcore.networks import fading
from pilotcore.networks.geometry import Basis, displacements
from pilotcore.parameters import ANTENNAS, ELEVATION_SPREAD_DEG, SPREAD_DEG

VERTICAL_RAD = 1.6  # π/2, however it was rounded
# Each padded array [bs, cell, user], and the array [bs, real user] that it is made from.
_PADDED = {"gain": "link_gain", "angle_rad": "link_angle", "elevation_rad": "link_elevation"}


def _optional() -> Any:
    """Make a keyword field of `Network` whose default is None."""
    # A factory leaves no class attribute behind, which would keep `__getattr__` from being asked.
    return field(default_factory=lambda: None, repr=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Network:
    """One drop of users, as linear gains `gain[bs, cell, user]` and the noise power in mW.

    BS `c` serves cell `c`. In a cell-free network, a BS is an access point (AP).

    With unequal loads cells are padded to the fullest one, and `present[cell, user]` marks the
    real users, who come first. With `angle_rad[bs, cell, user]` the fading is local scattering of
    `spread_deg`. A drawn network also has `bs_km[bs]` and `user_km[cell, user]`, as x + iy, and
    the `periods_km` by which it wraps around: the two shortest, at 90° or less to each other.

    The same drop is also one list of all real users, cell after cell, in the order of `present`.
    `link_gain`, `link_snr` and `distance_km` are [bs, user], `cell_of` is [user], and
    `user_distance_km` is [user, user]. `side_by_side` and `by_cell` convert pilots.

    With `elevation_rad` beside `angle_rad`, the scatterers also spread by `elevation_spread_deg`.

    >>> network = Network(np.full((2, 2, 3), 1e-12), noise_mw=1e-10)
    >>> network.cells, network.users
    (2, 3)
    """

    gain: Real = field(repr=False)
    noise_mw: float
    bs_km: Complex | None = _optional()
    user_km: Complex | None = _optional()
    periods_km: Basis | None = _optional()
    angle_rad: Real | None = _optional()
    spread_deg: float | None = field(default=None, kw_only=True)
    present: Mask = _optional()
    elevation_rad: Real | None = _optional()
    elevation_spread_deg: float | None = field(default=None, kw_only=True)

    if TYPE_CHECKING:
        link_gain: Real = field(init=False)
        link_angle: Real | None = field(init=False)
        link_elevation: Real | None = field(init=False)
    else:

        def __getattr__(self, name: str) -> Any:
            """Make a padded array when it is first asked for. Nothing built in needs them."""
            if name not in _PADDED:
                raise AttributeError(f"a Network has no attribute {name!r}")
            links = getattr(self, _PADDED[name])
            vars(self)[name] = None if links is None else _read_only(self.padded(links))
            return vars(self)[name]

    def __post_init__(self) -> None:
        gain = _real_gain(self.gain)
        if gain.ndim != 3 or gain.shape[0] != gain.shape[1] or gain.size == 0:
            raise ValueError(
                f"gain must be [bs, cell, user] with one BS a cell, not {gain.shape}: for "
                "gain[bs, user], use Network.from_links"
            )
        marks: Any = self.present
        present = np.ones(gain.shape[1:], bool) if marks is None else np.array(marks, bool)
        if present.shape != gain.shape[1:] or (present[:, 1:] > present[:, :-1]).any():
            raise ValueError("present must be [cell, user], with each cell's real users first")
        links = [
            _like_gain(name, vars(self).pop(name), gain, np.s_[:, present]) for name in _PADDED
        ]
        self._fill(present, *links)

    @classmethod
    def from_links(
        cls,
        gain: ArrayLike,
        noise_mw: float,
        *,
        cell: ArrayLike | None = None,
        angle_rad: ArrayLike | None = None,
        spread_deg: float | None = None,
        bs_km: Complex | None = None,
        user_km: Complex | None = None,
        periods_km: Basis | None = None,
        elevation_rad: ArrayLike | None = None,
        elevation_spread_deg: float | None = None,
    ) -> Self:
        """Make a network from `gain[bs, user]`.

        Each user joins its strongest BS, or the BS that `cell[user]` names.

        The network lists its users cell after cell, and within a cell they keep their order.
        `angle_rad` is [bs, user], and `user_km` is [user].

        >>> Network.from_links([[3, 1, 2], [1, 2, 1]], 1.0).present.tolist()
        [[True, True], [True, False]]
        """
        links = _real_gain(gain)
        if links.ndim != 2 or links.size == 0:
            raise ValueError(f"gain must be [bs, user], not {links.shape}")
        homes = links.argmax(axis=0) if cell is None else np.asarray(cell)
        if homes.shape != links.shape[1:] or not 0 <= homes.min() <= homes.max() < len(links):
            raise ValueError(f"cell must give each user's BS, from 0 to {len(links) - 1}")
        order, loads = homes.argsort(kind="stable"), np.bincount(homes, minlength=len(links))
        self = object.__new__(cls)  # `__init__` would need the padded arrays
        # The stored revision of a user's design that captures a network depends on this order.
        vars(self).update(
            noise_mw=noise_mw,
            spread_deg=spread_deg,
            bs_km=bs_km,
            periods_km=periods_km,
            elevation_spread_deg=elevation_spread_deg,
        )
        present = np.arange(loads.max()) < loads[:, None]
        arrays = zip(_PADDED, (links, angle_rad, elevation_rad), strict=True)
        ordered = [_like_gain(name, values, links, np.s_[:, order]) for name, values in arrays]
        self._fill(present, *ordered)
        vars(self)["user_km"] = None if user_km is None else self.padded(user_km[order], np.nan)
        return self

    def _fill(
        self, present: Mask, gain: Real, angles: Real | None, elevations: Real | None
    ) -> None:
        """Check the arrays [bs, real user] and the other fields, and store them."""
        if not (gain.size and gain.min() >= 0 and gain.max() < math.inf):
            raise ValueError(
                "gain must be linear, finite and not negative: convert from dB with 10**(dB/10)"
            )
        if not 0 < self.noise_mw < math.inf:
            raise ValueError(
                f"noise_mw={self.noise_mw} must be positive: convert from dBm with 10**(dBm/10)"
            )
        spread = self.spread_deg
        if angles is not None:
            spread = SPREAD_DEG.default if spread is None else spread
            spread = SPREAD_DEG.check("spread_deg", spread)
            if not np.isfinite(angles).all():
                raise ValueError("angle_rad must be finite, but holds NaN or infinity")
        elif spread is not None:
            raise ValueError("spread_deg needs the users' directions: pass angle_rad too")
        if (elevations is None) != (self.elevation_spread_deg is None):
            raise ValueError(
                "elevation_rad and elevation_spread_deg go together: pass both, or neither"
            )
        if elevations is not None:
            ELEVATION_SPREAD_DEG.check("elevation_spread_deg", self.elevation_spread_deg)
            if angles is None or not np.isfinite(elevations).all():
                raise ValueError("elevation_rad must be finite, and needs angle_rad beside it")
            steepest = np.abs(elevations).max()
            if steepest > VERTICAL_RAD:
                raise ValueError(
                    f"elevation_rad reaches {steepest:g}, which is beyond the vertical: multiply "
                    "degrees by π/180, or take a zenith angle from π/2"
                )
        vars(self).update(
            link_elevation=None if elevations is None else _read_only(elevations),
            present=_read_only(present),
            link_gain=_read_only(gain),
            link_angle=None if angles is None else _read_only(angles),
            spread_deg=spread,
            _correlations={},
        )

    @property
    def cells(self) -> int:
        """The number of cells, which is also that of the BSs or APs."""
        return int(self.present.shape[0])

    @property
    def users(self) -> int:
        """Places in each cell: with equal loads, its users."""
        return int(self.present.shape[1])

    @property
    def fading(self) -> str:
        """The fading model: `scattering` if the network has angles, or else `uncorrelated`."""
        return "uncorrelated" if self.link_angle is None else "scattering"

    @cached_property
    def loads(self) -> Indices:
        """The number of real users in each cell."""
        return _read_only(self.present.sum(axis=1))

    @cached_property
    def cell_of(self) -> Indices:
        """Each real user's cell."""
        return _read_only(np.repeat(np.arange(self.cells), self.loads))

    @cached_property
    def by_load(self) -> list[tuple[int, Indices]]:
        """Each load above zero, with the cells that have it."""
        loads = sorted(set(self.loads.tolist()) - {0})
        return [(load, np.flatnonzero(self.loads == load)) for load in loads]

    @cached_property
    def link_snr(self) -> Real:
        """The gains over the noise, in 1/mW: [bs, real user]."""
        return _read_only(self.link_gain / self.noise_mw)

    @cached_property
    def distance_km(self) -> Real | None:
        """The distance from each BS to each real user, along the ground and wrapped.

        It is None for a network without positions.
        """
        if self.bs_km is None or self.user_km is None:
            return None
        return _read_only(self._distances(self.bs_km, np.asarray(self.user_km)[self.present]))

    @cached_property
    def user_distance_km(self) -> Real | None:
        """The distance between each two real users, along the ground and wrapped.

        It is None for a network without positions.
        """
        if self.user_km is None:
            return None
        places = np.asarray(self.user_km)[self.present]
        distances = self._distances(places, places)
        return _read_only(np.minimum(distances, distances.T))  # a to b and b to a round differently

    def _distances(self, starts: Complex, ends: Complex) -> Real:
        """Return the distances [start, end], wrapped if the network wraps around."""
        if self.periods_km is None:
            return np.abs(np.subtract.outer(starts, ends))
        return np.abs(displacements(starts, ends, self.periods_km))

    @cached_property
    def snr(self) -> Real:
        """β[bs, cell, user]: the gains over the noise, in 1/mW. With these, σ² = 1."""
        return _read_only(self.padded(self.link_snr))

    @cached_property
    def own_snr(self) -> Real:
        """β[cell, user] to each user's own BS."""
        return _read_only(self.padded(self.at_own_bs(self.link_snr)))

    @cached_property
    def other_link_snr(self) -> Real:
        """`link_snr`, with zeros for each BS's own users."""
        return _read_only(self.link_snr * (np.arange(self.cells)[:, None] != self.cell_of))

    @cached_property
    def other_snr(self) -> Real:
        """β[bs, cell, user], with zeros for each BS's own users."""
        return _read_only(self.padded(self.other_link_snr))

    def at_own_bs(self, links: Real) -> Real:
        """Pick each user's entry at its own BS, from [bs, real user] to [real user]."""
        return links[self.cell_of, np.arange(links.shape[1])]

    def padded(self, values: NDArray[Any], empty: float = 0) -> NDArray[Any]:
        """Turn [..., real user] into [..., cell, user], with `empty` in the empty places."""
        shape = (*values.shape[:-1], *self.present.shape)
        if values.shape[-1] == self.present.size:
            return values.reshape(shape)
        out = np.full(shape, empty, values.dtype)
        out[..., self.present] = values
        return out

    def side_by_side(self, pilots: Complex) -> Complex:
        """Turn pilots [cell, symbol, user] into [symbol, real user], which is [X_1 … X_C]."""
        if pilots.ndim != 3 or pilots.shape[::2] != self.present.shape:
            raise ValueError(
                f"pilots must be [cell, symbol, user] = ({self.cells}, tau, {self.users}), "
                f"not {pilots.shape}"
            )
        return np.ascontiguousarray(pilots.swapaxes(0, 1)[:, self.present])

    def by_cell(self, pilots: Complex) -> Complex:
        """Turn pilots [symbol, real user] into [cell, symbol, user], padded with zeros."""
        if pilots.shape[1:] != self.cell_of.shape:
            raise ValueError(
                f"pilots must be [symbol, user] = (tau, {len(self.cell_of)}), not {pilots.shape}"
            )
        return np.ascontiguousarray(self.padded(pilots).swapaxes(0, 1), np.complex128)

    def correlation(self, antennas: int) -> Complex:
        """Return the first row of every covariance, without its gain: [bs, real user, antenna]."""
        known = vars(self)["_correlations"]  # all designs on a drop share it
        if ANTENNAS.check("antennas", antennas) not in known:
            known.clear()
            known[antennas] = _read_only(self._first_rows(np.s_[:, :], antennas))
        return np.asarray(known[antennas])

    def covariance(self, bs: int, cell: int, user: int, antennas: int) -> Complex:
        """Return R = E hhᴴ between one BS and one user, its gain included: [antenna, antenna].

        >>> Network(np.full((1, 1, 1), 2.0), 1.0).covariance(0, 0, 0, antennas=2).real.tolist()
        [[2.0, 0.0], [0.0, 2.0]]
        """
        antennas = ANTENNAS.check("antennas", antennas)
        if not self.present[cell, user]:
            return np.zeros((antennas, antennas), complex)
        link = bs, self.loads[:cell].sum() + user % self.users
        return np.asarray(self.link_gain[link] * fading.toeplitz(self._first_rows(link, antennas)))

    def _first_rows(self, links: Any, antennas: int) -> Complex:
        """Return what `correlation` does, for the links that this index of [bs, user] picks."""
        if self.link_angle is None or self.spread_deg is None:
            return np.tile(np.eye(1, antennas, dtype=complex)[0], (*self.link_gain[links].shape, 1))
        if self.link_elevation is not None and self.elevation_spread_deg is not None:
            angles = self.link_angle[links], self.link_elevation[links]
            spreads = self.spread_deg, self.elevation_spread_deg
            return fading.with_elevation(*angles, *spreads, antennas)
        return fading.local_scattering(self.link_angle[links], self.spread_deg, antennas)


def checked_pilots(network: Network, pilots: ArrayLike) -> Complex:
    """Return `pilots` as a finite complex array [cell, symbol, user], zero in empty places."""
    array = np.asarray(pilots, dtype=np.complex128)
    if array.shape[1:] == network.cell_of.shape:
        array = network.by_cell(array)
    if array.ndim != 3 or array.shape[::2] != network.present.shape or array.size == 0:
        raise ValueError(
            f"pilots must be [cell, symbol, user] = ({network.cells}, tau, {network.users}), or "
            f"[symbol, user] = (tau, {len(network.cell_of)}), not {array.shape}"
        )
    array = np.ascontiguousarray(np.where(network.present[:, None, :], array, 0))
    if not np.isfinite(array).all():
        raise ValueError("pilots must be finite, but hold NaN or infinity")
    return array


def _real_gain(gain: ArrayLike) -> Real:
    if np.iscomplexobj(gain):
        raise ValueError("gain must be real: pass power gains, not channel coefficients")
    return np.asarray(gain, dtype=np.float64)


def _like_gain(name: str, values: ArrayLike | None, gain: Real, links: Any) -> Any:
    """Return these `links` of an array that must have the gains' shape, or None for none."""
    if values is not None and np.shape(values) != gain.shape:
        raise ValueError(f"{name} must have gain's shape, {gain.shape}, not {np.shape(values)}")
    return None if values is None else np.asarray(values, dtype=np.float64)[links]


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    # Every design sees the same network, so none may change it for the next.
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return array
