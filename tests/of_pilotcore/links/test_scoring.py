"""The scores against a textbook and a simulation, and what must hold for any pilots."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import DATA

import pilotcore
from pilotcore import Network
from pilotcore.arrays import complex_normal
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring


@pytest.mark.parametrize("estimator", ["mmse", "despread"])
@pytest.mark.parametrize(("name", "length", "antennas"), [("4x3", 3, 64), ("16x5", 10, 100)])
def test_se_matches_the_textbooks_code(name, length, antennas, estimator):
    cells, users = map(int, name.split("x"))
    links = pd.read_csv(DATA / f"textbook_{name}_gains.csv").sort_values(["bs", "cell", "user"])
    book = pd.read_csv(DATA / f"textbook_{name}_se.csv").sort_values(["cell", "user"])
    gain = 10 ** (links["gain_db"].to_numpy().reshape(cells, cells, users) / 10)
    chosen = np.eye(length)[book["pilot"].to_numpy().reshape(cells, users)]
    pilots = np.sqrt(100 * length) * chosen.transpose(0, 2, 1)
    se = pilotcore.uplink_se(Network(gain, 10**-9.4), pilots, antennas, 100, 200, estimator)
    assert np.abs(se.ravel() - book["se"]).max() < 1e-10


@pytest.fixture(scope="module")
def simulation():
    """Fading, noise and received pilots, in mW and with pilots that are not orthogonal."""
    rng = np.random.default_rng(0)
    cells, users, length, antennas, trials = 2, 3, 2, 6, 40_000
    gain = 1e-12 * rng.uniform(0.05, 0.5, (cells, cells, users))
    gain[range(cells), range(cells)] *= 5
    network = Network(gain, 1e-10)
    pilots = 10 * complex_normal(rng, cells, length, users)
    fading = complex_normal(rng, cells, cells, users, trials * antennas)
    noise = np.sqrt(network.noise_mw) * complex_normal(rng, cells, length, trials * antennas)
    channels = np.sqrt(gain)[..., None] * fading
    received = np.einsum("ctn,bcnm->btm", pilots, channels) + noise
    return network, pilots, channels, received, antennas


def test_nmse_matches_a_simulated_channel(simulation):
    network, pilots, channels, received, _ = simulation
    truth = np.einsum("ccnm->cnm", channels / np.sqrt(network.gain)[..., None])
    error = pilotcore.mmse_estimate(network, pilots, received) - truth
    measured = np.mean(np.abs(error) ** 2, axis=2)
    assert pilotcore.nmse(network, pilots) == pytest.approx(measured, rel=0.01)
    for cell in range(network.cells):  # no linear estimator does better than a fitted one
        fitted = np.linalg.lstsq(received[cell].T, truth[cell].T)[0].T @ received[cell]
        least = np.mean(np.abs(fitted - truth[cell]) ** 2, axis=1)
        assert measured[cell] == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("estimator", ["mmse", "despread"])
def test_se_matches_a_simulated_channel(simulation, estimator):
    network, pilots, channels, received, antennas = simulation
    if estimator == "mmse":
        combiners = pilotcore.mmse_estimate(network, pilots, received)
    else:
        combiners = np.einsum("btn,btm->bnm", pilots.conj(), received)
    combiners = combiners.reshape(*combiners.shape[:2], -1, antennas)
    channels = channels.reshape(*channels.shape[:3], -1, antennas)
    responses = np.einsum("bkim,bcnim->bkcni", combiners.conj(), channels)
    signal = 50 * np.abs(np.einsum("bkbki->bki", responses).mean(axis=2)) ** 2
    everything = 50 * np.mean(np.abs(responses) ** 2, axis=4).sum(axis=(2, 3))
    noise = network.noise_mw * np.mean(np.abs(combiners) ** 2, axis=2).sum(axis=2)
    measured = (1 - 2 / 20) * np.log2(1 + signal / (everything - signal + noise))
    se = pilotcore.uplink_se(network, pilots, antennas, 50, 20, estimator)
    assert se == pytest.approx(measured, rel=0.015, abs=2e-3)  # the sampling error


@pytest.mark.parametrize("seed", range(10))
def test_scores_ignore_a_common_rotation_and_each_pilots_phase(seed):
    rng = np.random.default_rng(seed)
    cells, length, users = map(int, rng.integers(1, 7, 3))
    network = pilotcore.draw_network(cells, users, rng=rng)
    pilots = 14 * complex_normal(rng, cells, length, users)
    rotation = np.linalg.qr(complex_normal(rng, length, length))[0]
    turned = rotation @ pilots * np.exp(2j * np.pi * rng.random((cells, 1, users)))
    for score in (pilotcore.nmse, pilotcore.uplink_se):
        assert score(network, turned) == pytest.approx(score(network, pilots), rel=1e-8)


@pytest.mark.parametrize("estimator", ["mmse", "despread"])
def test_a_silent_or_unheard_user_scores_one_and_zero(estimator):
    gain = np.full((2, 2, 2), 1e-11)
    gain[1, 1, 1] = 0
    pilots = complex_normal(np.random.default_rng(0), 2, 3, 2)
    pilots[0, :, 0] = 0
    network = Network(gain, 1e-10)
    assert np.diag(pilotcore.nmse(network, pilots)) == pytest.approx([1, 1])
    assert np.diag(pilotcore.uplink_se(network, pilots, estimator=estimator)).tolist() == [0, 0]


@pytest.mark.parametrize("spread_deg", [None, 10])
@pytest.mark.parametrize("score", [pilotcore.uplink_se, pilotcore.downlink_se])
@pytest.mark.parametrize(
    "processing",
    [
        {"receiver": "mr"},
        {"receiver": "zf"},
        {"receiver": "mmse", "power_control": "max_min"},
        {"receiver": "rzf", "serving": 2},
        {"receiver": "mmse", "serving": 2, "operation": "centralised"},
    ],
    ids=str,
)
def test_a_pilot_may_fade_until_its_energy_underflows(spread_deg, score, processing):
    """Algorithm 1 does this to the users that it gives up, within 1,000 iterations."""
    network = pilotcore.draw_network(3, 2, rng=0, spread_deg=spread_deg)
    loud = 8 * complex_normal(np.random.default_rng(0), 3, 3, 2)
    for exponent in range(146, 164, 2):
        pilots = loud.copy()
        pilots[0, :, 0] *= 10.0**-exponent
        se = score(network, pilots, 8, realizations=2, **processing)
        assert se[0, 0] < 1e-200 < se[1:].min() <= se.max() < np.inf


def test_a_very_strong_users_nmse_keeps_its_digits():
    nmse = pilotcore.nmse(Network(np.full((1, 1, 1), 1e14), 1.0), np.ones((1, 1, 1)))
    assert nmse.item() * 1e14 == pytest.approx(1, rel=1e-10)


def test_a_lone_user_at_full_power_is_on_both_bounds():
    network = pilotcore.draw_network(1, 1, rng=0)
    pilots = np.full((1, 4, 1), 200**0.5)
    assert pilotcore.nmse_bound(network, 4) == pytest.approx(pilotcore.nmse(network, pilots)[0])
    assert pilotcore.se_bound(network, 4) == pytest.approx(pilotcore.uplink_se(network, pilots))


@pytest.mark.parametrize(("users", "length"), [(1, 1), (10, 6), (40, 16)])
def test_lemma_1_is_the_general_cost_of_its_three_lmis(users, length):
    m = (2 * users + length) * users
    cubes = 10 * users**3 + 3 * users**2 * length + 3 * users * length**2 + length**3
    squares = 6 * users**2 + 2 * users * length + length**2
    expected = np.log(1e3) * np.sqrt(4 * users + length) * (cubes + m * squares + m**2) * m
    assert pilotcore.interior_point_cost(users, length, 1e-3) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: Network(-100 * np.ones((2, 2, 3)), 1.0), "from dB"),
        (lambda n: Network(np.ones((2, 3, 3)), 1.0), "one BS a cell"),
        (lambda n: Network(n.gain, -96), "from dBm"),
        (lambda n: pilotcore.nmse(n, np.ones((2, 3, 4))), r"\[cell, symbol, user\]"),
        (lambda n: pilotcore.nmse(n, np.full((2, 4, 3), np.nan)), "finite"),
        (lambda n: pilotcore.uplink_se(n, np.ones((2, 4, 3)), coherence=4), "below coherence"),
        (lambda n: pilotcore.uplink_se(n, np.ones((2, 4, 3)), estimator="ls"), "despread"),
    ],
)
def test_bad_arrays_are_refused_with_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call(Network(np.ones((2, 2, 3)), 1.0))


LINKS = [
    {},
    {"estimator": "despread"},
    {"receiver": "zf", "power_control": "max_min", "direction": "downlink"},
    {"receiver": "mmse", "power_control": "max_sum", "realizations": 5},
    {"capacity_bound": "instantaneous", "realizations": 5},
    {"serving": 3, "power_control": "max_product"},
]


@pytest.mark.parametrize("seed", range(72))
def test_drops_score_together_as_each_does_alone_to_the_bit(seed):
    rng = np.random.default_rng(seed)
    cells, length, users = (int(rng.choice([1, 2, 3, 9])) for _ in range(3))
    link = Link(antennas=100, **LINKS[seed % len(LINKS)])
    kind = {"total_users": cells * users} if rng.random() < 0.5 else {}
    if link.receiver != "zf" and link.estimator == "mmse" and rng.random() < 0.3:
        kind, link = kind | {"spread_deg": 20}, replace(link, antennas=5)
    count = rng.integers(2, 5)
    networks = [pilotcore.draw_network(cells, users, rng=rng, **kind) for _ in range(count)]
    pilots = 14 * complex_normal(rng, count, length, cells * users)
    together = Scoring(networks, pilots, link)
    scores = together.nmse(), *together.se_and_powers(range(count))
    for drop in range(count):
        alone = Scoring(networks[drop : drop + 1], pilots[drop : drop + 1], link)
        own_scores = alone.nmse(), *alone.se_and_powers([drop])
        for own, batched in zip(own_scores, scores, strict=True):
            assert np.array_equal(own[0], batched[drop])


@pytest.mark.parametrize(
    ("score", "keys", "message"),
    [
        ("nmse", {"clusters": "all", "serving": 2}, "both say who serves whom"),
        ("uplink_se", {"clusters": "all", "serving": 2}, "both say who serves whom"),
        ("downlink_se", {"clusters": "per_pilot", "serving": 4}, "both say who serves whom"),
        ("uplink_se", {"power_exponent": 0.5}, "power_control='fractional'"),
        ("downlink_se", {"power_exponent": 0, "serving": np.ones((4, 4, 2))}, "no effect"),
    ],
)
def test_a_keyword_that_the_others_leave_unread_is_refused(score, keys, message):
    with pytest.raises(ValueError, match=message):
        getattr(pilotcore, score)(pilotcore.draw_network(4, 2, rng=0), np.ones((4, 2, 2)), **keys)
