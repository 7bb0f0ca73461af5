"""Every receiver, direction, capacity bound and fading against a plain simulation."""

from functools import lru_cache

import numpy as np
import plain
import pytest
from support import spread_network

import pilotcore
from pilotcore import Network
from pilotcore.links import toeplitz
from pilotcore.links.clusters import strongest
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring


def small_case(length, spread_deg=None, flaw=None):
    """Return a network with loads of 3, 0 and 2, and random pilots with this flaw."""
    rng, cell = np.random.default_rng(length), np.array([0, 0, 0, 2, 2])
    gain = rng.uniform(0.1, 0.6, (3, 5)) * np.where(np.arange(3)[:, None] == cell, 8, 1)
    angles = None if spread_deg is None else rng.uniform(-np.pi, np.pi, (3, 5))
    network = Network.from_links(gain, 1.0, cell=cell, angle_rad=angles, spread_deg=spread_deg)
    pilots = plain.normal(rng, 3, length, 3)
    if flaw == "shared":
        pilots[0, :, 1] = 0.5j * pilots[0, :, 0]
    elif flaw == "silent":
        pilots[0, :, 1] = 0
    return network, pilots


# Consecutive tests share one simulation, and then one receiver's combiners.
@lru_cache(maxsize=1)
def simulated(case, antennas, serving):
    """Return the serving BSs of `small_case(*case)`, and a simulation of their channels."""
    network, pilots = small_case(*case)
    serves = strongest(network, serving)
    return serves, plain.simulate(network, pilots, antennas, np.flatnonzero(serves.any(axis=1)))


@lru_cache(maxsize=1)
def plain_se(case, antennas, receiver, serving):
    serves, simulation = simulated(case, antennas, serving)
    return plain.se(*small_case(*case), simulation, receiver, serves, np.full(5, 2.0))


def assert_matches(case, antennas, receiver, kind, serving=1):
    """Check our SE on `small_case(*case)` against the plain simulation's."""
    network, pilots = small_case(*case)
    link = {"estimator": "despread"} if receiver == "despread" else {"receiver": receiver}
    link |= {"capacity_bound": kind} if kind == "instantaneous" else {}
    score = pilotcore.downlink_se if kind == "downlink" else pilotcore.uplink_se
    ours = score(network, pilots, antennas, 2.0, serving=serving, realizations=4000, **link)
    theirs = plain_se(case, antennas, receiver, serving)[kind] * (1 - pilots.shape[1] / 200)
    assert ours[network.present] == pytest.approx(theirs, rel=0.04, abs=0.005)  # sampling error
    assert np.nanmean(ours) == pytest.approx(theirs.mean(), rel=0.012)


@pytest.mark.parametrize("kind", ["uplink", "downlink", "instantaneous"])
@pytest.mark.parametrize("receiver", ["mr", "zf", "mmse"])
@pytest.mark.parametrize(
    ("length", "antennas", "spread_deg", "flaw"),
    [
        (2, 8, None, None),
        (3, 8, None, "silent"),
        (4, 8, None, "shared"),
        (9, 7, None, None),
        (2, 12, 25, None),
        (4, 12, 25, "silent"),
    ],
)
def test_se(length, antennas, spread_deg, flaw, receiver, kind):
    assert_matches((length, spread_deg, flaw), antennas, receiver, kind)


@pytest.mark.parametrize("kind", ["uplink", "downlink", "instantaneous"])
def test_se_after_despreading(kind):
    assert_matches((2, None), 4, "despread", kind)


@pytest.mark.parametrize("receiver", ["mr", "mmse"])
@pytest.mark.parametrize(("serving", "spread_deg"), [(2, None), (3, None), (2, 15)])
def test_se_over_several_serving_bss(receiver, serving, spread_deg):
    assert_matches((3, spread_deg), 2, receiver, "uplink", serving)


@pytest.mark.parametrize("spread_deg", [None, 25])
def test_mmse_follows_the_controlled_powers(spread_deg):
    network, pilots = small_case(3, spread_deg)
    link = Link(6, 2.0, receiver="mmse", power_control="max_min", realizations=3000)
    (se,), (powers,) = Scoring([network], network.side_by_side(pilots)[None], link).se_and_powers(
        [0]
    )
    assert powers.min() < 1 < powers.max()
    serves, simulation = simulated((3, spread_deg), 6, 1)
    theirs = plain.se(network, pilots, simulation, "mmse", serves, powers)["uplink"]
    assert se == pytest.approx(0.985 * theirs, rel=0.04)


@pytest.mark.parametrize("spread_deg", [1, 10, 60])
@pytest.mark.parametrize(("length", "antennas"), [(1, 1), (3, 1), (1, 30), (3, 2), (5, 45)])
@pytest.mark.parametrize("serving", [1, 2])
def test_nmse_under_scattering_matches_a_dense_solve(spread_deg, length, antennas, serving):
    rng = np.random.default_rng(antennas)
    angles = rng.uniform(-np.pi, np.pi, (3, 3, 2))
    angles[0, 0] = np.pi / 2, -np.pi / 2  # endfire
    pilots = 14 * plain.normal(rng, 3, length, 2)
    drawn, spread = pilotcore.draw_network(3, 2, rng=rng), spread_network(3, 2, rng)
    for gain, tolerance in ((drawn.gain, 1e-8), (spread.gain, 1e-6)):  # the dense solve's own error
        network = Network(gain, 10**-9.6, angle_rad=angles, spread_deg=spread_deg)
        theirs = plain.nmse(network, pilots, antennas, strongest(network, serving))
        ours = pilotcore.nmse(network, pilots, antennas, serving)
        assert np.abs(ours.ravel() - theirs).max() < tolerance


def test_the_estimate_follows_the_fading():
    network, pilots = small_case(3, 15)
    received = plain.normal(np.random.default_rng(0), 3, 3, 40)
    ours = pilotcore.mmse_estimate(network, pilots, received)[network.present]
    for user, bs in enumerate(network.cell_of):
        covariance = plain.covariances(network, bs, 40)
        filters, _ = plain.estimators(covariance, network.side_by_side(pilots))
        theirs = filters[user] @ received[bs].T.ravel() / network.link_snr[bs, user] ** 0.5
        assert np.allclose(ours[user], theirs)
    assert np.allclose(network.covariance(2, 2, 1, antennas=40), covariance[4])


def test_with_identity_covariances_the_recursion_gives_the_uncorrelated_results(monkeypatch):
    correlated, pilots = small_case(3, 10)
    uncorrelated = Network(correlated.gain, 1.0, present=correlated.present)
    monkeypatch.setitem(vars(correlated), "correlation", uncorrelated.correlation)
    for score, link, tolerance in [
        (pilotcore.nmse, {"serving": 2}, 1e-10),
        (pilotcore.uplink_se, {"serving": 2}, 1e-10),
        (pilotcore.downlink_se, {}, 1e-10),
        (pilotcore.uplink_se, {"receiver": "mmse", "realizations": 3000}, 0.02),
        (pilotcore.uplink_se, {"receiver": "zf", "realizations": 3000}, 0.02),
    ]:
        ours, theirs = (
            score(network, pilots, 12, **link) for network in (correlated, uncorrelated)
        )
        assert ours == pytest.approx(theirs, rel=tolerance, nan_ok=True)


def test_a_recursion_that_loses_its_accuracy_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    angles, pilots = rng.uniform(-3, 3, (1, 1, 3)), plain.normal(rng, 1, 4, 3)
    with pytest.raises(ArithmeticError, match="lost its accuracy"):
        pilotcore.nmse(Network(np.ones((1, 1, 3)), 1e-15, angle_rad=angles), pilots, 64)
    monkeypatch.setattr(toeplitz, "_TOLERANCE", 1e-20)
    with pytest.raises(ArithmeticError, match="lost its accuracy"):
        pilotcore.nmse(Network(np.ones((1, 1, 3)), 1.0, angle_rad=angles), pilots, 64)


@pytest.mark.parametrize(
    "link",
    [
        *({}, {"serving": 2}, {"receiver": "mmse"}, {"receiver": "mmse", "serving": 2}),
        {"receiver": "zf", "power_control": "max_min"},
    ],
)
@pytest.mark.parametrize("spread_deg", [None, 20])
def test_neither_padding_nor_renumbering_changes_a_score(link, spread_deg):
    network, pilots = small_case(3, spread_deg)

    def scores(network, pilots):
        nmse = pilotcore.nmse(network, pilots, 8, link.get("serving", 1))
        return np.array([nmse, pilotcore.uplink_se(network, pilots, 8, **link)])

    def changed(change):
        angles = None if spread_deg is None else change(network.angle_rad)
        present = change(network.present[None].repeat(3, axis=0))[0]
        return Network(
            change(network.gain), 1.0, angle_rad=angles, spread_deg=spread_deg, present=present
        )

    def pad(array):
        return np.pad(array, [(0, 0), (0, 0), (0, 4)])

    expected = scores(network, pilots)
    assert np.array_equal(np.isnan(expected[0]), ~network.present)
    assert np.array_equal(scores(changed(pad), pad(pilots))[..., :3], expected, equal_nan=True)
    cells, users = [2, 0, 1], [1, 0, 2]
    renumbered = changed(lambda array: array[cells][:, cells][..., users])
    ours = scores(renumbered, pilots[cells][..., users])
    # Each of a user's several BSs has draws of its own, which go with its number.
    compared = 1 if link == {"receiver": "mmse", "serving": 2} else 2
    expected = expected[:compared, cells][..., users]
    assert ours[:compared] == pytest.approx(expected, rel=1e-7, nan_ok=True)


@pytest.mark.parametrize(
    ("score", "link", "message"),
    [
        ("downlink_se", {"capacity_bound": "instantaneous"}, "instantaneous cannot.*downlink"),
        ("uplink_se", {"serving": 2, "capacity_bound": "instantaneous"}, "with serving=2"),
        ("uplink_se", {"serving": 2, "receiver": "zf"}, "receiver=zf cannot"),
        ("uplink_se", {"estimator": "despread", "receiver": "mmse"}, "despread cannot"),
        ("uplink_se", {"receiver": "zf", "antennas": 3}, "than the 3 dimensions.*M=3"),
        ("uplink_se", {"receiver": "zf", "antennas": 3, "capacity_bound": "instantaneous"}, "M=3"),
        ("uplink_se", {"serving": np.ones(3, bool)}, r"\[bs, cell, user\]"),
        ("uplink_se", {"receiver": "lmmse"}, "one of mr, zf, .*mmse"),
    ],
)
def test_processing_without_meaning_is_refused(score, link, message):
    with pytest.raises(ValueError, match=message):
        getattr(pilotcore, score)(*small_case(4), **link)
