"""Every row of the table that says how `joint` goes about a processing, and what it then gives."""

import numpy as np
import pytest

import pilotcore
from pilotcore.links.link import Link
from pilotcore.objectives import routes
from pilotcore.objectives.routes import Case, Route

DOWN = {"direction": "downlink"}
# At τ = 10. The cases stand in the order of the rows that they need.
CASES = [
    ("nmse", {"power_control": "fractional"} | DOWN, Route("nmse")),
    ("fair", {"estimator": "despread"}, Route("despread")),
    ("se", {"antennas": 4}, Route("mr")),
    ("se", {"receiver": "zf"}, Route("zf")),
    ("se", {"receiver": "mmse", "antennas": 11}, Route("mmse")),
    ("se", {"receiver": "zf", "fading": "scattering"}, Route(None, True, has_nmse_rival=True)),
    ("se", {"receiver": "rzf", "serving": 2}, Route(None, True, has_nmse_rival=True)),
    ("se", {"receiver": "mmse", "antennas": 10}, Route(is_pooled=True)),
    ("se", {"power_control": "max_min"}, Route(powers="free", has_search_rival=True)),
    ("se", {"power_control": "max_sum"}, Route(powers="free")),
    (
        "se",
        {"receiver": "mmse", "antennas": 4, "power_control": "max_product"} | DOWN,
        Route(is_pooled=True),
    ),
    ("fair", {"power_control": "max_sum"}, Route(powers="held")),
    (
        "se",
        {"serving": 2, "operation": "centralised"} | DOWN,
        Route(powers="held", has_nmse_rival=True),
    ),
    ("weakest", {}, Route(has_search_rival=True)),
    ("se", {"fading": "scattering"}, Route(has_nmse_rival=True)),
    ("se", {"receiver": "rzf"}, Route()),
    ("weakest", {"clusters": "all"}, Route(has_search_rival=True, has_nmse_rival=True)),
    (
        "se",
        {"power_control": "max_min_per_ap", "serving": 2} | DOWN,
        Route(None, False, "free", True, True),
    ),
]


def route(objective, keys):
    keys = dict(keys)
    fading = keys.pop("fading", "uncorrelated")
    return Case(objective, Link(**keys).resolved(4), fading, 10).route


@pytest.mark.parametrize(("objective", "keys", "expected"), CASES, ids=str)
def test_a_processing_takes_its_route(objective, keys, expected):
    assert route(objective, keys) == expected


@pytest.mark.parametrize("row", range(len(routes.TABLE)))
def test_every_row_decides_its_case(row, monkeypatch):
    objective, keys, expected = CASES[row]
    monkeypatch.setattr(routes, "TABLE", routes.TABLE[:row] + routes.TABLE[row + 1 :])
    assert route(objective, keys) != expected


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("spread_deg", "link"),
    [
        (None, {"antennas": 1, "clusters": "all", "weights": "equal"}),
        (None, {"antennas": 2, "serving": 3, "power_control": "max_min"}),
        (10, {"antennas": 8}),
    ],
    ids=str,
)
def test_for_the_weakest_user_joint_never_ends_under_search(spread_deg, link, seed):
    network = pilotcore.draw_network(
        12, total_users=12, shape="cellfree", spread_deg=spread_deg, rng=seed
    )

    def lowest(design, **options):
        found = pilotcore.design_pilots(
            design, network, 3, rng=seed, objective="weakest", **options, **link
        )
        return np.nanmin(pilotcore.uplink_se(network, found.pilots, **link))

    assert lowest("joint", constraint="per_user", max_iterations=9) >= lowest("search") - 1e-12


def test_with_few_antennas_joint_designs_for_mmse_and_not_for_mr():
    network = pilotcore.draw_network(rng=0)
    for_mmse, for_mr = (
        pilotcore.design_pilots("joint", network, rng=0, objective="se", antennas=8, receiver=name)
        for name in ("mmse", "mr")
    )
    ours, theirs = (
        pilotcore.uplink_se(network, found.pilots, 8, receiver="mmse").mean()
        for found in (for_mmse, for_mr)
    )
    assert ours > 1.005 * theirs


def test_joint_refuses_zero_forcing_with_too_few_antennas():
    network = pilotcore.draw_network(rng=0)
    with pytest.raises(ValueError, match="receiver=zf"):
        pilotcore.design_pilots("joint", network, objective="se", antennas=8, receiver="zf")
