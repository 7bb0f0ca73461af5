"""Path loss, shadowing and association: from a geometry to a drawn network."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pilotcore.arrays import Complex, Real, Seed
from pilotcore.networks import geometry
from pilotcore.networks.network import Network
from pilotcore.networks.shadowing import Shadowing
from pilotcore.options import Options, Rule, option
from pilotcore.parameters import CELLS, NOISE_DBM, TOTAL_USERS, USERS

CELL_FREE = "cellfree"
SHAPE = Rule("square", "shape of a cell", choices=(*geometry.SHAPES, CELL_FREE))


@dataclass(frozen=True)
class Propagation(Options):
    """The `network.*` settings: the distances, the path loss and the shadowing."""

    cell_km: float = option(0.5, "distance between neighbouring BSs, km", between=(1e-3, 1e3))
    min_distance_km: float = option(
        0.035, "least distance from a user to a BS, km; below half of `cell_km`", between=(0, 500)
    )
    path_loss_db: float = option(148.1, "path loss at 1 km, dB", between=(0, 300))
    path_loss_exponent: float = option(3.76, "path-loss exponent", between=(1, 10))
    shadowing_db: float = option(7.0, "standard deviation of the shadowing, dB", between=(0, 30))
    association: str = option(
        "strongest",
        "with `N`, `strongest` redraws a user's shadowing until its own BS is the strongest",
        choices=("strongest", "geometric"),
    )
    side_km: float = option(1.0, "side of a cell-free network's square, km", between=(1e-3, 1e3))
    height_km: float = option(
        0.01, "height of a cell-free network's APs above the users, km", between=(0, 10)
    )
    decorrelation_km: float = option(
        0.0,
        "distance between two users at which their shadowing to a BS is half correlated, km",
        between=(0, 1e3),
    )
    breakpoints_km: tuple[float, ...] = option(
        (),
        "two distances for the three-slope path loss: flat under the first, and 20 dB a decade up "
        "to the second",
        between=(1e-4, 1e3),
        items=float,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        breakpoints = self.breakpoints_km
        if breakpoints and (len(breakpoints) != 2 or np.diff(breakpoints) < 0):
            raise ValueError(
                f"breakpoints_km={list(breakpoints)} is not valid: give two distances, the "
                "shorter first, as in [0.01,0.05]"
            )
        if self.min_distance_km >= self.cell_km / 2:
            raise ValueError(
                f"min_distance_km={self.min_distance_km:g} leaves users no room: it must be below "
                f"{self.cell_km / 2:g}, half of cell_km={self.cell_km:g}"
            )

    def in_use(self, shape: str, equal_loads: bool) -> dict[str, Any]:
        """Return the settings that a network of this kind reads."""
        unread = {"cell_km", "min_distance_km"} if shape == CELL_FREE else {"side_km", "height_km"}
        if not equal_loads:
            unread.add("association")
        return {name: value for name, value in self.as_dict().items() if name not in unread}


# The usual setting of the cell-free literature: −30.5 − 36.7 log₁₀(metres) dB.
_CELL_FREE_LOSS = {"path_loss_db": 140.6, "path_loss_exponent": 3.67, "shadowing_db": 4.0}


class _Layout(NamedTuple):
    """Where the BSs and users stand, and the periods by which the network wraps around."""

    unit_km: float  # of the lengths below
    sites: Complex
    users: Complex
    periods: geometry.Basis


def draw_network(
    cells: int = CELLS.default,
    users: int = USERS.default,
    *,
    rng: Seed = None,
    shape: str = SHAPE.default,
    noise_dbm: float = NOISE_DBM.default,
    total_users: int | None = None,
    spread_deg: float | None = None,
    elevation_spread_deg: float | None = None,
    **propagation: Any,
) -> Network:
    """Drop `users` users into each of `cells` wrapped-around cells, `square` or `hex`.

    With `total_users` that many fall anywhere instead, and each joins its strongest BS. The shape
    `cellfree` needs it, and scatters the BSs too. With `spread_deg` the same drop has local
    scattering, and with `elevation_spread_deg` that uses each link's elevation too. Further
    keywords are the `network.*` settings, such as `cell_km`.

    >>> draw_network(7, 5, shape="hex", cell_km=1.0, rng=0).gain.shape
    (7, 7, 5)
    """
    cell_free = SHAPE.check("shape", shape) == CELL_FREE
    model = Propagation.from_mapping((_CELL_FREE_LOSS if cell_free else {}) | propagation)
    if total_users is None and cell_free:
        raise ValueError("a cell-free network needs its total number of users: pass total_users")
    total = None if total_users is None else TOTAL_USERS.check("total_users", total_users)
    sizes = CELLS.check("cells", cells), USERS.check("users", users), total
    if elevation_spread_deg is not None and spread_deg is None:
        raise ValueError("elevation_spread_deg belongs to local scattering: pass spread_deg too")
    noise_dbm = NOISE_DBM.check("noise_dbm", noise_dbm)
    return draw(model, shape, *sizes, noise_dbm, (spread_deg, elevation_spread_deg), rng)


def draw(
    model: Propagation,
    shape: str,
    cells: int,
    users: int | None,
    total_users: int | None,
    noise_dbm: float,
    spreads_deg: tuple[float | None, float | None],
    rng: Seed,
) -> Network:
    """Do what `draw_network` does, for checked settings and spreads in azimuth and elevation."""
    spread_deg, elevation_spread_deg = spreads_deg
    generator, cell_free = np.random.default_rng(rng), shape == CELL_FREE
    count = total_users or cells * (users or 0)
    homes = None if total_users else np.repeat(np.arange(cells), users or 0)
    if cell_free:
        places = generator.random((cells + count, 2)).view(np.complex128)[:, 0]
        layout = _Layout(model.side_km, places[:cells], places[cells:], (1, 1j))
    else:
        torus = geometry.wrap(shape, cells)
        offsets = torus.draw_offsets(count, model.min_distance_km / model.cell_km, generator)
        nearest = generator.integers(cells, size=count) if homes is None else homes
        layout = _Layout(model.cell_km, torus.sites, torus.sites[nearest] + offsets, torus.periods)
    to_users = geometry.displacements(layout.sites, layout.users, layout.periods)
    ground_km, height_km = np.abs(to_users) * layout.unit_km, model.height_km if cell_free else 0
    distance_km = np.hypot(ground_km, height_km)
    median_db = path_gain_db(distance_km, model)
    shadowing = Shadowing(median_db, _deviation_db(distance_km, model), generator)
    must_be_strongest = homes if model.association == "strongest" and model.shadowing_db else None
    if model.decorrelation_km:
        between_users = geometry.displacements(layout.users, layout.users, layout.periods)
        apart_km = np.abs(between_users) * layout.unit_km
        gain_db = shadowing.correlated(2 ** (-apart_km / model.decorrelation_km), must_be_strongest)
    else:
        gain_db = shadowing.independent(must_be_strongest)
    return Network.from_links(
        from_db(gain_db),
        from_db(noise_dbm),
        cell=homes,
        angle_rad=None if spread_deg is None else np.angle(to_users),
        spread_deg=spread_deg,
        elevation_rad=None if elevation_spread_deg is None else np.arctan2(height_km, ground_km),
        elevation_spread_deg=elevation_spread_deg,
        bs_km=layout.sites * layout.unit_km,
        user_km=layout.users * layout.unit_km,
        periods_km=(layout.periods[0] * layout.unit_km, layout.periods[1] * layout.unit_km),
    )


def from_db(level: Any) -> Any:
    """Turn dB into a linear ratio, or dBm into mW."""
    return 10 ** (level / 10)


def path_gain_db(distance_km: Real, model: Propagation) -> Real:
    """Return the paper's −148.1 − 37.6 log₁₀(d) with the model's constants, or its three slopes."""
    flat_km, far_km = model.breakpoints_km or (0, 0)
    beyond_km = np.maximum(distance_km, far_km)
    gain_db = -model.path_loss_db - 10 * model.path_loss_exponent * np.log10(beyond_km)
    if model.breakpoints_km:
        gain_db += 20 * np.log10(beyond_km / np.maximum(distance_km, flat_km))
    return np.asarray(gain_db)


def _deviation_db(distance_km: Real, model: Propagation) -> Real:
    """Return the standard deviation of each link's shadowing.

    With three slopes, only links beyond both breakpoints have any shadowing.
    """
    return np.asarray(model.shadowing_db * (distance_km > max(model.breakpoints_km, default=-1)))
