"""Figures from two textbooks' code. tests/data/README.md has the sources."""

import numpy as np
import pandas as pd
import pytest
from support import DATA

import pilotcore
from pilotcore import Network
from pilotcore.links.clusters import clusters_of
from pilotcore.links.link import Link
from pilotcore.networks.fading import local_scattering

NOISE_MW = 10 ** (-93.989700043360187 / 10)


def read(name):
    return pd.read_csv(DATA / "textbook" / f"{name}.csv")


def cellular(fading):
    """Return the book's network, its pilots, and its figures under this fading."""
    links = read("cellular_gains")
    gain_db, angles = (links[key].to_numpy().reshape(4, 4, 3) for key in ("gain_db", "angle_rad"))
    correlated = {"angle_rad": angles, "spread_deg": 10} if fading == "scattering" else {}
    chosen = np.eye(3)[read("cellular_pilots")["pilot"].to_numpy().reshape(4, 3)]
    network = Network(10 ** (gain_db / 10), NOISE_MW, **correlated)
    return network, 300**0.5 * chosen.swapaxes(1, 2), read(f"cellular_{fading}")


@pytest.mark.parametrize(("fading", "tolerance"), [("uncorrelated", 1e-10), ("scattering", 1e-6)])
def test_closed_forms(fading, tolerance):
    network, pilots, book = cellular(fading)
    for column, ours in {
        "nmse": pilotcore.nmse(network, pilots, 16),
        "ul_mr_closed": pilotcore.uplink_se(network, pilots, 16, 100),
        "dl_mr_closed": pilotcore.downlink_se(network, pilots, 16, 100),
    }.items():
        assert np.abs(ours.ravel() - book[column]).max() < tolerance


@pytest.mark.parametrize("fading", ["uncorrelated", "scattering"])
@pytest.mark.parametrize(("receiver", "column"), [("mr", "mr"), ("zf", "zf"), ("mmse", "mmmse")])
def test_the_instantaneous_capacity_bound(fading, receiver, column):
    network, pilots, book = cellular(fading)
    link = {"receiver": receiver, "capacity_bound": "instantaneous", "realizations": 4000}
    ours = pilotcore.uplink_se(network, pilots, 16, 100, **link).ravel()
    assert ours == pytest.approx(book[f"ul_{column}"], rel=0.04)
    assert ours.mean() == pytest.approx(book[f"ul_{column}"].mean(), rel=0.005)


def test_the_correlation():
    for angle, book in read("correlation_first_row").groupby("angle_rad"):
        ours = local_scattering(np.array(angle), 10, len(book))
        assert np.abs(ours - (book["real"] + 1j * book["imag"])).max() < 1e-7


def cell_free(name, stations, pilot_of, **more):
    """Return the network, the book's pilots and clusters, and its figures in our order of users."""
    links = read(f"{name}_gains").sort_values([stations, "user"])
    users = links["user"].nunique()
    arrays = {column: links[column].to_numpy().reshape(-1, users) for column in links}
    angles = {key: arrays[key] for key in ("angle_rad", "elevation_rad") if key in arrays}
    network = Network.from_links(10 ** (arrays["gain_db"] / 10), NOISE_MW, **angles, **more)
    order = arrays["gain_db"].argmax(axis=0).argsort(kind="stable")
    pilots = network.by_cell(20 * np.eye(4)[:, pilot_of.to_numpy()[order]])
    return network, pilots, arrays["serves"][:, order] == 1, read(f"{name}_se").iloc[order]


CENTRAL = {"operation": "centralised", "capacity_bound": "instantaneous"}
EQUAL = {"weights": "equal"}
CELL_FREE = {
    "mr_closed": EQUAL,
    "mr_closed_all_aps": EQUAL | {"clusters": "all"},
    "mr_closed_all_aps_lsfd": {"clusters": "all"},
    "mr_closed_lsfd": {},
    "central_mmse": CENTRAL | {"receiver": "mmse"},
    "central_pmmse": CENTRAL | {"receiver": "partial_mmse"},
    "central_przf": CENTRAL | {"receiver": "rzf"},
    "central_mr": CENTRAL,
    "local_lmmse": EQUAL | {"receiver": "mmse"},
    "local_lmmse_lsfd": {"receiver": "mmse"},
    "local_lpmmse": EQUAL | {"receiver": "partial_mmse"},
    "local_lpmmse_lsfd": {"receiver": "partial_mmse"},
}


@pytest.mark.parametrize(
    "column", [name for name in read("cellfree_se") if "_" in name and "stderr" not in name]
)
def test_cell_free(column):
    network, pilots, serves, book = cell_free("cellfree", "ap", read("cellfree_pilots")["pilot"])
    link = {"realizations": 3000} | CELL_FREE[column]
    link |= {} if "clusters" in link else {"serving": network.padded(serves)}
    ours = pilotcore.uplink_se(network, pilots, 2, 100, **link)[network.present]
    if column == "mr_closed_lsfd":  # the book's weights leave far users out
        assert (ours > book[column] - 1e-10).all()
    tolerance = (
        {"abs": 1e-10} if "closed" in column and column != "mr_closed_lsfd" else {"rel": 0.04}
    )
    assert ours == pytest.approx(book[column], **tolerance)


@pytest.fixture(scope="module")
def user_centric():
    pilot_of = read("usercentric_se")["pilot"]
    return cell_free("usercentric", "bs", pilot_of, spread_deg=15, elevation_spread_deg=15)


def test_the_textbooks_clusters_and_nmse(user_centric):
    network, pilots, serves, book = user_centric
    ours = clusters_of(network, Link(clusters="per_pilot"), network.side_by_side(pilots))
    assert np.array_equal(ours, serves)
    nmse = pilotcore.nmse(network, pilots, 3, clusters="per_pilot")[network.present]
    assert np.abs(nmse - book["nmse"]).max() < 1e-8


@pytest.mark.parametrize(
    "column", [name for name in read("usercentric_se") if "_" in name and "stderr" not in name]
)
def test_user_centric(user_centric, column):
    network, pilots, _, book = user_centric
    direction, operation, receiver = (
        column.removesuffix("_near_optimal").removesuffix("_equal").split("_", 2)
    )
    link = {"receiver": receiver, "clusters": "per_pilot", "capacity_bound": "textbook"}
    link |= {"operation": "centralised" if operation == "central" else "distributed"}
    link |= EQUAL if column.endswith("equal") else {}
    link |= {"power_control": "fractional", "bs_power_mw": 200} if direction == "dl" else {}
    se_of = pilotcore.downlink_se if direction == "dl" else pilotcore.uplink_se
    ours = se_of(network, pilots, 3, 100, realizations=2000, **link)[network.present]
    if column in ("ul_local_mr_equal", "dl_local_mr"):
        assert np.abs(ours - book[column]).max() < 1e-8
    assert ours == pytest.approx(book[column], rel=0.04)
    assert ours.mean() == pytest.approx(book[column].mean(), rel=0.005)
