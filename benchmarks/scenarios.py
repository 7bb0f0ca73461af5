"""The standard scenarios: centralised receivers, and assignments under scattering."""

from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy import linalg

from benchmarks.reporting import Target, in_turns, peak_bytes, show
from pilotcore import Network, design_pilots, draw_network
from pilotcore.arrays import Complex, Real, adjoint, complex_normal
from pilotcore.links.clusters import clusters_of
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring
from pilotcore.networks.fading import toeplitz

_CENTRAL = Link(
    4,
    100.0,
    receiver="mmse",
    capacity_bound="textbook",
    clusters="per_pilot",
    operation="centralised",
)
_CELLULAR = Link(100, 100.0, receiver="mmse", capacity_bound="instantaneous")


def _cell_free(seed: int, stations: int = 100) -> tuple[Network, Complex]:
    """Draw a drop of `demir2021` anew, so that its covariances count towards the time."""
    spreads: dict[str, Any] = {
        "spread_deg": 15,
        "elevation_spread_deg": 15,
        "decorrelation_km": 0.009,
    }
    network = draw_network(
        stations,
        total_users=stations * 2 // 5,
        shape="cellfree",
        noise_dbm=-94,
        rng=seed,
        **spreads,
    )
    return network, network.side_by_side(
        design_pilots("greedy", network, pilot_power_mw=100).pilots
    )


@cache
def _cellular(length: int, seed: int) -> tuple[Network, Complex]:
    """Return a drop like those of `bjornson2017`, and its pilots from `reuse`."""
    network = draw_network(
        16, cell_km=0.25, shadowing_db=10, spread_deg=10, noise_dbm=-94, rng=seed
    )
    pilots = design_pilots("reuse", network, length, pilot_power_mw=100, rng=seed).pilots
    return network, network.side_by_side(pilots)


def _score(drop: tuple[Network, Complex], *links: Link) -> list[Real]:
    """Compute a drop's NMSE, and return its SE for each processing, from one set of estimates."""
    scoring = Scoring([drop[0]], drop[1][None], links[0], keep_draws=len(links) > 1)
    scoring.nmse()
    return [scoring.with_link(link).se_and_powers([0])[0][0] for link in links]


def _plain_central_mmse(network: Network, x: Complex, draws: int = 100) -> Real:
    """Return the SE of centralised MMSE, from draws of every channel at the stacked antennas."""
    rng, (length, users), power = np.random.default_rng(0), x.shape, _CENTRAL.data_power_mw
    estimates, noises = [], []
    for covariance in toeplitz(network.correlation(4)) * network.link_snr[..., None, None]:
        values, vectors = np.linalg.eigh(covariance)
        channels = (
            vectors * np.sqrt(values.clip(0))[:, None] @ complex_normal(rng, users, 4, draws)
        ).T
        received = (channels @ x.T + complex_normal(rng, draws, 4, length)).reshape(draws, -1)
        cross = np.einsum("jmn,tj->jmtn", covariance, x).reshape(users, -1, 4)
        signal = np.einsum("jan,tj->ant", cross, x.conj()).reshape(4 * length, -1)
        filters = adjoint(np.linalg.inv(signal + np.eye(4 * length)) @ cross)
        estimates.append((filters @ received.T).T)
        noises.append(np.eye(4) + power * (covariance - filters @ cross).sum(axis=0))
    rates = []
    for user, serves in enumerate(clusters_of(network, _CENTRAL, x).T):
        own = np.flatnonzero(serves)
        stacked = np.concatenate([estimates[bs] for bs in own], axis=1)
        matrix = power * stacked @ adjoint(stacked) + linalg.block_diag(*(noises[bs] for bs in own))
        explained = power * (
            adjoint(stacked[..., [user]]) @ np.linalg.solve(matrix, stacked[..., [user]])
        )
        rates.append(-np.log2(1 - explained.real).mean())
    return np.asarray(np.array(rates) * (1 - length / _CENTRAL.coherence))


def centralised() -> list[Target]:
    """Time the receivers of `demir2021` as the network grows, beside a plain simulation."""
    partial_mmse = replace(_CENTRAL, receiver="partial_mmse")
    links = {
        "centralised mmse": _CENTRAL,
        "centralised partial_mmse": partial_mmse,
        "the downlink of partial_mmse": replace(
            partial_mmse, direction="downlink", power_control="fractional"
        ),
        "the downlink of mmse": replace(_CENTRAL, direction="downlink", power_control="fractional"),
        "distributed mmse": replace(_CENTRAL, operation="distributed"),
    }

    def drop(link: Link, stations: int, seed: int) -> object:
        return _score(_cell_free(seed, stations), link)

    cases = {name: partial(drop, link, 100) for name, link in links.items()}
    columns = [in_turns(cases | {"plain": lambda seed: _plain_central_mmse(*_cell_free(seed))}, 8)]
    for stations in (200, 400):
        columns.append(
            in_turns({name: partial(drop, link, stations) for name, link in links.items()}, 1)
        )
    rows = [(name, *(f"{column[name]:.2f}" for column in columns)) for name in links]
    show("A drop of demir2021: seconds", ("BSs, users", "100, 40", "200, 80", "400, 160"), rows)
    seconds, (ours,) = columns[0], _score(_cell_free(0), _CENTRAL)
    plain = _plain_central_mmse(*_cell_free(0))
    means = f"a mean SE of {plain.mean():.2f} against {ours.mean():.2f}"
    print(f"  The plain simulation takes {seconds['plain']:.1f} s, for {means}.")
    few, many = (
        peak_bytes(partial(drop, replace(_CENTRAL, realizations=count), 100, 0))
        for count in (200, 2000)
    )
    print(f"  Ours needs {few / 1e6:.0f} MB for 200 realizations, {many / 1e6:.0f} MB for 2,000.")
    costliest = max(seconds[name] for name in links) / seconds["centralised mmse"]
    return [
        Target(
            "plain over our centralised mmse",
            seconds["plain"] / seconds["centralised mmse"],
            at_least=10,
        ),
        Target("the other receivers over centralised mmse, at worst", costliest, at_most=3),
        Target("centralised mmse's memory, 2,000 over 200 realizations", many / few, at_most=1.1),
    ]


def assignments() -> list[Target]:
    """Time the quick path for orthogonal pilots under scattering, and the sharing of draws."""
    receivers = [replace(_CELLULAR, receiver=name) for name in ("mr", "zf", "rzf", "mmse")]

    def general(seed: int) -> object:
        with patch("pilotcore.links.fadings.as_assignment", return_value=None):
            return _score(_cellular(40, seed), _CELLULAR)

    seconds = in_turns(
        {
            "mmse, τ=10": lambda seed: _score(_cellular(10, seed), _CELLULAR),
            "mmse, τ=40": lambda seed: _score(_cellular(40, seed), _CELLULAR),
            "mmse, τ=40, by the general path": general,
            "four receivers at τ=40, together": lambda seed: _score(
                _cellular(40, seed), *receivers
            ),
            "four receivers at τ=40, one by one": lambda seed: [
                _score(_cellular(40, seed), link) for link in receivers
            ],
        },
        3,
    )
    show(
        "A drop of bjornson2017",
        ("", "seconds"),
        [(name, f"{value:.2f}") for name, value in seconds.items()],
    )
    short, long, slow, together, apart = seconds.values()
    return [
        Target("an assignment at τ=40 over τ=10", long / short, at_most=1.3),
        Target("the general path over that of an assignment", slow / long, at_least=8),
        Target("four receivers together over one by one", together / apart, at_most=0.8),
    ]
