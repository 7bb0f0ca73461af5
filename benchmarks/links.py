"""What scoring and designing cost for each processing, network and fading."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import linalg

import pilotcore
from benchmarks.peers import LENGTHS
from benchmarks.reporting import Target, in_turns, peak_bytes, show
from pilotcore import Network, design_pilots, draw_network
from pilotcore.arrays import Complex, adjoint, complex_normal
from pilotcore.links.power_control import POWER_RULES

_DROPS = 20


@cache
def _designed(length: int, seed: int, **network: Any) -> tuple[Network, Complex]:
    """Return a drop and its pilots from `successive`, made once so that no timing includes them."""
    drawn = draw_network(rng=seed, **network)
    return drawn, design_pilots("successive", drawn, length, rng=seed).pilots


def _design(name: str, length: int, seed: int, **settings: Any) -> object:
    return design_pilots(name, _designed(length, seed)[0], length, rng=seed, **settings)


def _score(score: Callable[..., Any], length: int, seed: int, **link: Any) -> object:
    return score(*_designed(length, seed), rng=seed + link.get("antennas", 0) * 1000, **link)


def receivers_and_rules() -> list[Target]:
    """Time each receiver and power rule on default drops, beside the designs."""
    up, down = pilotcore.uplink_se, pilotcore.downlink_se
    closed_forms = {
        f"{receiver} {rule}, {name}": partial(_score, score, receiver=receiver, power_control=rule)
        for receiver in ("mr", "zf")
        for rule in POWER_RULES
        for name, score in (("up", up), ("down", down))
    } | {"zf": partial(_score, up, receiver="zf")}
    joint = {
        f"joint {name}, mmse": partial(_design, "joint", objective=name, receiver="mmse")
        for name in ("se", "fair")
    }
    cases = {
        "successive": partial(_design, "successive"),
        "mr": partial(_score, up),
        **closed_forms,
        "mmse": partial(_score, up, receiver="mmse"),
        **{
            f"mmse, M={count:,}": partial(_score, up, receiver="mmse", antennas=count)
            for count in (100, 10_000)
        },
        "mmse max_min, up": partial(_score, up, receiver="mmse", power_control="max_min"),
        **joint,
        "joint se, zf": partial(_design, "joint", objective="se", receiver="zf"),
    }
    for length in LENGTHS:
        for seed in range(_DROPS + 1):
            _designed(length, seed)
    columns = [
        in_turns({name: partial(case, length) for name, case in cases.items()}, _DROPS)
        for length in LENGTHS
    ]
    seconds = {name: np.array([column[name] for column in columns]) for name in cases}
    rows = [(name, *(f"{1e3 * taken:.1f}" for taken in seconds[name])) for name in cases]
    show(
        "A default drop: ms to score it or design it",
        ("", *(f"τ={length}" for length in LENGTHS)),
        rows,
    )

    def worst(names: Any, over: str = "successive") -> float:
        return float(max((seconds[name] / seconds[over]).max() for name in names))

    def score_all_drops(turn: int) -> object:
        return [_score(up, 10, seed, receiver="mmse") for seed in range(_DROPS)]

    def simulate_plainly(turn: int) -> object:
        return _plain_mmse(*_designed(10, turn), 500)

    race = in_turns({"plain": simulate_plainly, "ours": score_all_drops}, 5)
    print(f"  The plain simulation of 500 antennas takes {race['plain']:.1f} s at τ=10.")
    return [
        Target("mmse over successive, at worst", worst(["mmse"]), at_most=1.5),
        Target("M=10,000 over M=100", worst(["mmse, M=10,000"], "mmse, M=100"), at_most=1.2),
        Target(
            "the plain simulation over ours", _DROPS * race["plain"] / race["ours"], at_least=1000
        ),
        Target("zf and the power rules over successive, at worst", worst(closed_forms), at_most=1),
        Target("joint for mmse over successive, at worst", worst(joint), at_most=8),
    ]


def _plain_mmse(network: Network, pilots: Complex, antennas: int, draws: int = 100) -> Any:
    """Return the SINRs of MMSE combining, from draws of every channel in all M dimensions."""
    rng, x, power = np.random.default_rng(0), network.side_by_side(pilots), 200.0
    sinr = []
    for bs, beta in enumerate(network.link_snr):
        own = np.flatnonzero(network.cell_of == bs)
        filters = np.linalg.solve(np.eye(len(x)) + x * beta @ adjoint(x), x * beta)
        noise = 1 + power * (beta - (x.conj() * filters).sum(axis=0).real * beta).sum()
        responses, energy = [], 0.0
        for _ in range(draws):
            channels = complex_normal(rng, antennas, len(beta)) * np.sqrt(beta)
            estimates = (channels @ adjoint(x) + complex_normal(rng, antennas, len(x))) @ filters
            received = power * estimates @ adjoint(estimates) + noise * np.eye(antennas)
            combiners = np.linalg.solve(received, estimates[:, own])
            responses.append(adjoint(combiners) @ channels)
            energy += (np.abs(combiners) ** 2).sum(axis=0) / draws
        signal = power * np.abs(np.mean(responses, axis=0)[range(len(own)), own]) ** 2
        sinr += list(
            signal / (power * np.mean(np.abs(responses) ** 2, axis=0).sum(axis=1) - signal + energy)
        )
    return sinr


def realizations() -> list[Target]:
    """Measure the sampling error of the default 100 realizations, and the memory for more.

    The reference has fifty times as many draws. There are 5 drops, with 20 seeds each.
    """
    cell_free = {"cells": 25, "shape": "cellfree", "total_users": 10, "side_km": 0.5}
    cases: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "mmse, M=500": ({}, {"receiver": "mmse"}),
        "mmse, M=24": ({}, {"receiver": "mmse", "antennas": 24}),
        "mr, instantaneous, M=24": ({}, {"capacity_bound": "instantaneous", "antennas": 24}),
        "cell-free mmse, M=4": (cell_free, {"receiver": "mmse", "antennas": 4, "serving": 10}),
        "scattering mmse, M=16": ({"spread_deg": 10}, {"receiver": "mmse", "antennas": 16}),
    }
    rows = []
    for name, (network, link) in cases.items():
        errors = []
        for drop in range(5):
            score = partial(pilotcore.uplink_se, *_designed(10, drop, **network), **link)
            exact = np.nanmean(score(realizations=5000, rng=999))
            errors.append(
                [np.nanmean(score(rng=40 * drop + seed)) / exact - 1 for seed in range(20)]
            )
        spread = np.std(errors, axis=1, ddof=1).mean()
        # The 95% interval, in %: 100 estimates, and 5 references that are worth 50 estimates each.
        margin = 196 * spread * (1 / 100 + 1 / 250) ** 0.5
        rows.append((name, f"{100 * np.mean(errors):+.2f} ±{margin:.2f}", f"{100 * spread:.2f}"))
    show(
        "What 100 realizations leave in a drop's mean SE, in %",
        ("", "bias", "standard deviation"),
        rows,
    )
    few, many = (
        peak_bytes(partial(_score, pilotcore.uplink_se, 10, 0, receiver="mmse", realizations=count))
        for count in (200, 20_000)
    )
    return [Target("memory for 100 times the realizations", many / few, at_most=1.1)]


def cell_free() -> list[Target]:
    """Time cell-free drops of growing size, and a network that is padded with empty cells."""

    def drop(stations: int, length: int, seed: int) -> object:
        size = {"total_users": stations * 2 // 5, "side_km": (stations / 100) ** 0.5}
        network = draw_network(stations, rng=seed, shape="cellfree", noise_dbm=-94, **size)
        design: dict[str, Any] = {"pilot_power_mw": 100, "serving": 10, "constraint": "per_user"}
        pilots = design_pilots("joint", network, length, rng=seed, **design).pilots
        nmse = pilotcore.nmse(network, pilots, 4, serving=10)
        return nmse, pilotcore.uplink_se(network, pilots, 4, 100, serving=10)

    def with_empty_cells(empty: int, seed: int) -> object:
        gain = np.pad(draw_network(rng=seed, total_users=40).link_gain, [(0, empty), (0, 0)])
        network = Network.from_links(gain, 10**-9.6)
        return pilotcore.uplink_se(network, design_pilots("joint", network, rng=seed).pilots)

    sizes = {
        f"{stations} BSs, τ={length}": partial(drop, stations, length)
        for stations, length in ((100, 5), (100, 10), (200, 10), (400, 10))
    }
    padding = {
        f"40 users in 4 of {4 + empty} cells": partial(with_empty_cells, empty) for empty in (0, 96)
    }
    seconds = in_turns(
        {"successive, default": partial(_design, "successive", 10), **sizes, **padding}, 5
    )
    show(
        "A cell-free drop with 2 users for 5 BSs, by joint and mr",
        ("", "ms"),
        [(name, f"{1e3 * taken:,.0f}") for name, taken in seconds.items()],
    )
    tight, padded = (seconds[name] for name in padding)
    return [
        Target(
            "a cell-free drop over a default one",
            seconds["100 BSs, τ=10"] / seconds["successive, default"],
            at_most=30,
        ),
        Target("25 times the cells, all empty", padded / tight, at_most=1.5),
    ]


def scattering() -> list[Target]:
    """Time the scores under local scattering as M grows, beside a dense solve."""

    def score(function: Callable[..., Any], antennas: int, seed: int, **link: Any) -> object:
        network = draw_network(rng=seed, spread_deg=10)  # anew, so that nothing is prepared
        return function(network, _designed(10, seed)[1], antennas, **link)

    cases = {
        f"{name}, M={antennas}": partial(score, function, antennas, **link)
        for name, function, link in (
            ("NMSE", pilotcore.nmse, {}),
            ("mr", pilotcore.uplink_se, {}),
            ("mmse", pilotcore.uplink_se, {"receiver": "mmse"}),
        )
        for antennas in (100, 400, 500)
    }
    seconds = in_turns(cases, 2)
    race = in_turns({"dense": partial(_dense_nmse, 500), "ours": cases["NMSE, M=500"]}, 1)
    dense, peak = 4 * race["dense"], peak_bytes(partial(cases["mmse, M=500"], 0))
    rows = [
        (name, f"{taken:.2f}") for name, taken in (seconds | {"dense NMSE, M=500": dense}).items()
    ]
    show(
        "A drop under scattering at τ=10. The dense solve is timed on one of 4 BSs",
        ("", "seconds"),
        rows,
    )
    return [
        Target("the dense NMSE over ours", dense / race["ours"], at_least=50),
        Target(
            "mmse at M=400 over M=100", seconds["mmse, M=400"] / seconds["mmse, M=100"], at_most=20
        ),
        Target("MB of arrays for mmse at M=500", peak / 1e6, at_most=700),
    ]


def _dense_nmse(antennas: int, turn: int) -> Any:
    """Return the NMSE of one BS's users, by a Cholesky factor and triangular solves."""
    if turn > 0:  # the untimed turn, which only loads code
        antennas = 2
    network, pilots = draw_network(rng=0, spread_deg=10), _designed(10, 0)[1]
    x = network.side_by_side(pilots)
    covariances = np.array([network.covariance(0, *divmod(j, 10), antennas) for j in range(40)])
    covariances /= network.noise_mw
    blocks = np.tensordot(covariances, np.einsum("tj,sj->jts", x, x.conj()), (0, 0))
    received = blocks.transpose(0, 2, 1, 3).reshape(10 * antennas, -1) + np.eye(10 * antennas)
    factor = np.linalg.cholesky(received)
    errors = []
    for user, covariance in enumerate(covariances[:10]):
        cross = np.kron(covariance, x[:, [user]])
        whitened = linalg.solve_triangular(factor, cross, lower=True, check_finite=False)
        errors.append(1 - np.linalg.norm(whitened) ** 2 / covariance.trace().real)
    return errors
