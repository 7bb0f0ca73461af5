"""Figures from two textbooks' code. tests/data/README.md has the sources."""

import numpy as np
import pandas as pd
import pytest
from support import DATA

import pilotcore
from pilotcore import Network
from pilotcore.networks.fading import local_scattering

NOISE_MW = 10 ** (-93.989700043360187 / 10)


def read(name):
    return pd.read_csv(DATA / "textbook" / f"{name}.csv")


def cellular(fading):
    links = read("cellular_gains")
    gain_db, angles = (links[each].to_numpy().reshape(4, 4, 3) for each in ("gain_db", "angle_rad"))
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
def test_the_instantaneous_bound(fading, receiver, column):
    network, pilots, book = cellular(fading)
    link = {"receiver": receiver, "capacity_bound": "instantaneous", "realizations": 8000}
    ours = pilotcore.uplink_se(network, pilots, 16, 100, **link).ravel()
    assert ours == pytest.approx(book[f"ul_{column}"], rel=0.04)
    assert ours.mean() == pytest.approx(book[f"ul_{column}"].mean(), rel=0.005)


def test_the_correlation():
    for angle, book in read("correlation_first_row").groupby("angle_rad"):
        ours = local_scattering(np.array(angle), 10, len(book))
        assert np.abs(ours - (book["real"] + 1j * book["imag"])).max() < 1e-7


def test_cell_free():
    links = read("cellfree_gains").sort_values(["ap", "user"])
    gain_db, serves = (links[each].to_numpy().reshape(12, 8) for each in ("gain_db", "serves"))
    network = Network.from_links(10 ** (gain_db / 10), NOISE_MW)
    order = gain_db.argmax(axis=0).argsort(kind="stable")
    pilots = network.by_cell(20 * np.eye(4)[:, read("cellfree_pilots")["pilot"][order]])
    book = read("cellfree_se").iloc[order]
    exact = pilotcore.uplink_se(network, pilots, 2, 100, serving=12)[network.present]
    assert np.abs(exact - book["mr_closed_all_aps_lsfd"]).max() < 1e-10
    marked = network.padded(serves[:, order].astype(bool))
    local = pilotcore.uplink_se(
        network, pilots, 2, 100, receiver="mmse", serving=marked, realizations=10_000
    )
    assert local[network.present] == pytest.approx(book["local_lmmse_lsfd"], rel=0.04)
