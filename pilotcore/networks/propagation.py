"""Path loss, shadowing and association: from a geometry to a drawn network."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pilotcore.arrays import Real, Seed
from pilotcore.networks import geometry
from pilotcore.networks.network import Network
from pilotcore.options import Options, Rule, option
from pilotcore.parameters import CELLS, NOISE_DBM, USERS

SHAPE = Rule("square", "shape of a cell", choices=tuple(geometry.SHAPES))


@dataclass(frozen=True)
class Propagation(Options):
    cell_km: float = option(0.5, "distance between neighbouring BSs, km", between=(1e-3, 1e3))
    min_distance_km: float = option(
        0.035, "least distance from a user to a BS, km; below half of `cell_km`", between=(0, 500)
    )
    path_loss_db: float = option(148.1, "path loss at 1 km, dB", between=(0, 300))
    path_loss_exponent: float = option(3.76, "path-loss exponent", between=(1, 10))
    shadowing_db: float = option(7.0, "standard deviation of the shadowing, dB", between=(0, 30))
    association: str = option(
        "strongest",
        "`strongest` redraws a user's shadowing until its own BS is the strongest",
        choices=("strongest", "geometric"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_distance_km >= self.cell_km / 2:
            raise ValueError(
                f"min_distance_km={self.min_distance_km:g} leaves users no room: it must be below "
                f"{self.cell_km / 2:g}, half of cell_km={self.cell_km:g}"
            )


def draw_network(
    cells: int = CELLS.default,
    users: int = USERS.default,
    *,
    rng: Seed = None,
    shape: str = SHAPE.default,
    noise_dbm: float = NOISE_DBM.default,
    **propagation: Any,
) -> Network:
    """Drop `users` users into each of `cells` wrapped-around cells, `square` or `hex`.

    Further keywords are the `network.*` settings, such as `cell_km` or `shadowing_db`.

    >>> draw_network(7, 5, shape="hex", cell_km=1.0, rng=0).gain.shape
    (7, 7, 5)
    """
    model = Propagation.from_mapping(propagation)
    cells, users = CELLS.check("cells", cells), USERS.check("users", users)
    noise_mw = from_db(NOISE_DBM.check("noise_dbm", noise_dbm))
    generator = np.random.default_rng(rng)
    torus = geometry.wrap(SHAPE.check("shape", shape), cells)
    offsets = torus.draw_offsets(cells * users, model.min_distance_km / model.cell_km, generator)
    points = torus.sites[:, None] + offsets.reshape(cells, users)
    median_db = path_gain_db(torus.distances(points) * model.cell_km, model)
    return Network(
        from_db(_shadowed(median_db, model, generator)),
        noise_mw,
        bs_km=torus.sites * model.cell_km,
        user_km=points * model.cell_km,
    )


def from_db(level: Any) -> Any:
    return 10 ** (level / 10)


def path_gain_db(distance_km: Real, model: Propagation) -> Real:
    """The paper's −148.1 − 37.6 log₁₀(d), with the model's constants."""
    return -model.path_loss_db - 10 * model.path_loss_exponent * np.log10(distance_km)


def _shadowed(median_db: Real, model: Propagation, rng: np.random.Generator) -> Real:
    """Add log-normal shadowing to [bs, cell, user], under the model's association rule.

    A user's own BS is its nearest, so each redraw succeeds with probability 1/C at least.
    """
    cells, _, users = median_db.shape
    medians = median_db.reshape(cells, -1)
    gains = np.empty_like(medians)
    waiting = np.arange(cells * users)
    while len(waiting):
        drawn = medians[:, waiting] + rng.normal(0, model.shadowing_db, (cells, len(waiting)))
        gains[:, waiting] = drawn
        if model.association == "geometric" or model.shadowing_db == 0:
            break
        waiting = waiting[drawn.argmax(axis=0) != waiting // users]
    return gains.reshape(median_db.shape)
