"""Where one drop's users and BSs stand, who serves whom, and who shares a pilot."""

import math
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle, RegularPolygon

from pilotcore import Network
from pilotcore.arrays import Mask
from pilotcore.links.choices import processing
from pilotcore.links.clusters import strongest
from pilotcore.networks import geometry
from pipeline.analysis import captions, names, notes, points
from pipeline.analysis.opening import Labels, Source, opened
from pipeline.analysis.results import Results
from pipeline.analysis.stored_drops import drops_of
from pipeline.analysis.summary import NothingToShowError
from pipeline.custom import CUSTOM
from pipeline.plots import style
from pipeline.plots.slices import slice_of
from pipeline.store import tables
from pipeline.study import keys
from pipeline.study.settings import link_from_columns

_MOST_NUMBERED = 100  # users, beside which there is room for their pilots
_CORNERS = {"square": 4, "hex": 6}
# `{}` stands for BS or AP.
_LEGEND: dict[str, dict[str, Any]] = {
    "{}": {"color": "black", "marker": "^", "linestyle": ""},
    "user": {"color": "0.5", "marker": "o", "linestyle": ""},
    "link to own {}": {"color": "0.4", "linewidth": 0.5},
    "other serving link": {"color": "0.85", "linewidth": 0.4},
}


def drop_map(
    folder: Source = "results",
    drop: int | None = None,
    *,
    labels: Labels = None,
    **filters: Any,
) -> style.ColumnFigure:
    """Plot a map of one drop of a drawn network: `drop`, or else the first that is stored."""
    summary = opened(folder, filters, labels)
    shown, results = slice_of(summary, "tau"), summary.results
    # A user's own design comes first, as its pilots and clusters are what they want to see.
    chosen = (summary.chose.get(str(row), ()) for row in shown.rows.index)
    has_array = [("clusters", None) in pairs for pairs in chosen]
    ranked = shown.rows.assign(is_own=shown.rows[CUSTOM].notna(), has_array=has_array)
    merits = ["has_array", "is_own", "drops"]
    config = ranked.sort_values(merits, ascending=False, kind="stable").iloc[0]
    stored = summary.samples.stored
    if config["network"] == keys.FROM_FILE:
        raise NothingToShowError("a gains file has no positions: only drawn networks have a map")
    config_id = next(
        member for member in summary.samples.pools[str(config.name)] if member in stored
    )
    drop = int(stored[config_id][0]) if drop is None else drop
    if drop not in stored[config_id]:
        raise NothingToShowError(f"drop {drop} is not stored: choose a drop that is")
    network = next(drops_of(results, config_id, [drop])).network
    stations, users = np.asarray(network.bs_km), np.asarray(network.user_km)[network.present]
    to_users = geometry.displacements(stations, users, network.periods_km or (1, 1j))
    to_own_bs = strongest(network, 1)
    serves = _serving(results, config_id, drop, network)
    others, to_own_bs = serves & ~to_own_bs, serves & to_own_bs
    of_users, _ = results.rows("users", {"config_id": config_id, "drop": drop})
    pilots = of_users["pilot"]
    is_numbered = not pilots.null_count and len(users) <= _MOST_NUMBERED
    links = [to_own_bs, others] if others.any() else [to_own_bs]
    if len(links) == 1 and "K" not in results.settings[config_id]:
        links = []  # with equal loads the cell's outline says whose a user is
    settings = results.configs.loc[[config_id]]
    station, entries = captions.station_word(settings), list(_LEGEND.items())[: 2 + len(links)]
    legend = style.Legend({name.format(station): look for name, look in entries})
    named = [
        key
        for key in summary.swept_keys
        if key not in ("tau", "M", "link", "fading", *points.PROCESSING)
    ]
    title = names.of_point(summary, dict(config), summary.selection.labels, named)
    size = float(np.clip(1500 / max(len(users), len(stations)), 1, 14))
    with style.panels(1, legend, height=2.4) as (figure, (panel,)):
        outline: dict[str, Any] = {"fill": False, "color": "0.6", "lw": 0.5}
        if corners := _CORNERS.get(config["network"]):
            radius = config["network.cell_km"] / 2 / math.cos(math.pi / corners)
            turn = math.pi / 4 if corners == 4 else 0.0
            for centre in zip(stations.real, stations.imag, strict=True):
                cell = RegularPolygon(centre, corners, radius=radius, orientation=turn, **outline)
                panel.add_patch(cell)
        else:
            panel.add_patch(Rectangle((0, 0), *[config["network.side_km"]] * 2, **outline))
        gain_db = 10 * np.log10(network.at_own_bs(network.link_gain))
        dots = panel.scatter(users.real, users.imag, size, gain_db, linewidths=0, zorder=3)
        panel.scatter(
            stations.real, stations.imag, size, "black", marker="^", linewidths=0, zorder=2
        )
        for order, (mask, look) in enumerate(zip(links, list(_LEGEND.values())[2:], strict=False)):
            ends = np.array([np.broadcast_to(users, mask.shape)[mask], (users - to_users)[mask]]).T
            lines = list(np.stack([ends.real, ends.imag], axis=-1))
            panel.add_collection(LineCollection(lines, zorder=1 - order / 2, **look), autolim=False)
        for user, pilot in zip(users, pilots.to_pylist(), strict=True) if is_numbered else ():
            place = user.real, user.imag
            panel.annotate(pilot, place, (2, 1), textcoords="offset points", fontsize=5.5, zorder=4)
        panel.set(xlabel="$x$ (km)", ylabel="$y$ (km)", title=style.plain(title))
        panel.set_aspect("equal")
        panel.grid(False)
        figure.colorbar(dots, label=f"Gain to the user's own {station} (dB)")
    figure.brief = f"Drop {drop} ({title})." if title else f"Drop {drop}."
    if is_numbered:
        figure.brief += f" Users with the same number share a pilot under {config['name']}."
    if config_id in summary.chose:
        figure.brief += f" {notes.on_choices(summary, ranked.loc[[config.name]], {})[0]}"
    counts = of_users["serving_bss"].fill_null(2 if config["serving"] != 1 else 1).to_numpy()
    if counts.max() > 1 and len(links) < 2:
        are_all = counts.min() == len(stations) or config["clusters"] == "all"
        serving = "All {}s serve" if are_all else "Several {}s may serve"
        drawn = f"only the link to the user's own {station} is" if links else "no link is"
        figure.brief += f" {serving.format(station)} each user, but {drawn} drawn."
    if links:
        figure.brief += f" A line that leaves the map goes to the {station}'s wrapped-around copy."
    model = captions.model(settings, {})
    figure.caption = (
        f"{figure.brief} {model['Network']} Seed: {results.settings[config_id]['seed']}."
    )
    if len(links) > 1:
        figure.caption += f" {model['Data']}"
    return figure


def _serving(results: Results, config_id: str, drop: int, network: Network) -> Mask:
    """Return the serving links to draw, as a mask [bs, user].

    Only each user's own BS is marked if all BSs serve, or if the pilots were not stored.
    """
    link = link_from_columns(results.settings[config_id])
    rows, _ = results.rows("pilots", {"config_id": config_id, "drop": drop})
    if not len(rows):
        is_known = link.clusters == "strongest" and not results.chose({config_id: np.array([drop])})
        return strongest(network, link.serving if is_known else 1)
    pilots = network.side_by_side(tables.unpacked_pilots(tables.records(rows)[0]))
    ((link, choices),) = results.choices({config_id: np.array([drop])})
    link, serves, _ = processing(network, pilots, link, **choices)
    return strongest(network, 1) if link.clusters == "all" else serves
