"""Where one drop's users and BSs stand."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.patches import RegularPolygon

from pipeline.plots import style
from pipeline.plots.view import NothingToPlotError, View
from pipeline.results import Location

_CORNERS = {"square": 4, "hex": 6}
_COLUMNS = ("x_km", "y_km", "bs_x_km", "bs_y_km", "gain_db")


def drop_map(
    folder: Location | View = "results", drop: int | None = None, **filters: Any
) -> style.ColumnFigure:
    """A map of one drop of a drawn network: `drop`, or else the first that is stored."""
    view = View.of(folder, filters)
    shown = view.along("tau")
    config = shown.configs.sort_values("drops", ascending=False, kind="stable").iloc[0]
    identity = [str(config.name)]
    if config["network"] not in _CORNERS:
        raise NothingToPlotError("a gains file has no positions: only drawn networks have a map")
    if drop is None:
        numbers = (rows["drop"] for _, rows in view.results.by_config("drops", [], identity))
        drop = min(pc.min(each).as_py() for each in numbers)
    pieces = view.results.scan("users", _COLUMNS, identity)
    users = pa.concat_tables(rows.filter(pc.field("drop") == drop) for rows in pieces).to_pandas()
    if users.empty:
        raise NothingToPlotError(f"drop {drop} is not stored: choose a lower one")
    stations = users[["bs_x_km", "bs_y_km"]].drop_duplicates().to_numpy()
    corners = _CORNERS[config["network"]]
    radius = config["network.cell_km"] / 2 / math.cos(math.pi / corners)
    size = float(np.clip(1500 / len(users), 1, 14))
    legend = {
        "base station": {"color": "black", "marker": "^", "linestyle": ""},
        "user": {"color": "0.5", "marker": "o", "linestyle": ""},
    }
    with style.panels(1, legend, height=2.4) as (figure, (panel,)):
        outline = {"radius": radius, "orientation": math.pi / 4 * (corners == 4), "fill": False}
        for centre in stations:
            panel.add_patch(RegularPolygon(centre, corners, color="0.6", lw=0.5, **outline))
        dots = panel.scatter(users["x_km"], users["y_km"], size, users["gain_db"], linewidths=0)
        panel.scatter(stations[:, 0], stations[:, 1], 2 * size, "black", marker="^", linewidths=0)
        panel.set(xlabel="$x$ (km)", ylabel="$y$ (km)", title=style.plain(shown.held))
        panel.set_aspect("equal", adjustable="datalim")
        panel.grid(False)
        figure.colorbar(dots, label="Gain to the user's own BS (dB)")
    held = f" at {shown.held}" if shown.held else ""
    figure.caption = f"Drop {drop}{held}. The network wraps around, so no cell is at an edge."
    return figure
