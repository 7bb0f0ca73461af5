"""One drop: draw its network, run a design on it, and score the pilots. Runs on the workers."""

import hashlib
import json
import pkgutil
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import pilotcore
from pilotcore import Design, Network, power
from pilotcore.arrays import squared_magnitude
from pilotcore.propagation import from_db
from pipeline import user_designs
from pipeline.gains import Gains
from pipeline.settings import CUSTOM, DRAWN, Settings, section
from pipeline.tables import Rows


@dataclass(frozen=True)
class Drop:
    number: int
    network: Network
    columns: dict[str, Rows]  # by table: what is the same for every design


def make_drop(settings: Settings, number: int, gains: Gains | None, position: int) -> Drop:
    """Draw drop `number`, or take it from `position` in `gains`."""
    cells, users = settings["C"], settings["N"]
    if gains is None:
        network = pilotcore.draw_network(
            cells,
            users,
            rng=_stream(settings["seed"], number, "network"),
            shape=settings["network"],
            noise_dbm=settings["noise_dbm"],
            **section("network", {key: settings[key] for key in DRAWN}),
        )
    else:
        network = Network(gains.linear(position), from_db(settings["noise_dbm"]))
    cell, user = np.divmod(np.arange(cells * users), users)
    with np.errstate(divide="ignore"):  # no link is -inf dB
        gain_db = 10 * np.log10(network.gain[cell, cell, user])
    of_users = {"cell": cell, "user": user, "gain_db": gain_db}
    of_drop = {}
    if network.user_km is not None and network.bs_km is not None:
        places, stations = network.user_km.ravel(), network.bs_km[cell]
        of_users |= {"x_km": places.real, "y_km": places.imag}
        of_users |= {"bs_x_km": stations.real, "bs_y_km": stations.imag}
    if gains is not None and gains.labels is not None:
        of_users["cell_label"] = gains.labels.cells[cell]
        of_users["user_label"] = gains.labels.users[position].ravel()
        of_drop["drop_label"] = gains.labels.drops[[position]]
    return Drop(number, network, {"drops": of_drop, "users": of_users})


def run_design(settings: Settings, network: Network, number: int) -> tuple[Design, float]:
    """The design's result, and the seconds that it took."""
    design: Any = settings["design"]
    rng = _stream(settings["seed"], number, f"design {design}")
    own = section(design, settings)
    if CUSTOM in settings:
        custom = json.loads(settings[CUSTOM])
        function = pkgutil.resolve_name(custom[user_designs.TARGET])
        # Bound here, so that the user's parameters may have any names, ours included.
        design, own = lambda *given: function(*given, **user_designs.parameters(custom)), {}
    started = time.perf_counter()
    result = pilotcore.design_pilots(
        design,
        network,
        settings["tau"],
        rng=rng,
        pilot_power_mw=settings["pilot_power_mw"],
        estimator=settings["estimator"],
        antennas=settings["M"],
        data_power_mw=settings["data_power_mw"],
        **own,
    )
    return result, time.perf_counter() - started


def score(settings: Settings, drop: Drop, design: Design, seconds: float) -> dict[str, Rows]:
    """The rows of every table. All designs are scored by this one function."""
    network, pilots = drop.network, design.pilots
    length, symbol_power = settings["tau"], settings["pilot_power_mw"]
    link = settings["M"], settings["data_power_mw"], settings["coherence"]
    nmse = pilotcore.nmse(network, pilots).ravel()
    se = pilotcore.uplink_se(network, pilots, *link, settings["estimator"]).ravel()
    if not (np.isfinite(nmse).all() and np.isfinite(se).all()):
        raise ArithmeticError("the NMSE or the SE is not finite: check the gains and the powers")
    constraint = design.constraint
    if constraint != "spectral" and power.meets(pilots, length * symbol_power, "spectral"):
        constraint = "spectral"
    of_drop = {
        "nmse": nmse.mean(),
        "se": se.mean(),
        "iterations": design.iterations,
        "stop_reason": str(design.stop_reason),
        "seconds": seconds,
        "fallbacks": design.fallbacks,
        "constraint": constraint,
        "nmse_bound": pilotcore.nmse_bound(network, length, symbol_power, constraint).mean(),
        "se_bound": pilotcore.se_bound(network, length, symbol_power, *link).mean(),
    }
    powers = squared_magnitude(pilots).mean(axis=1).ravel()
    iterated = len(design.nmse_trace) > 0
    return {
        "drops": {**{name: [value] for name, value in of_drop.items()}, **drop.columns["drops"]},
        "users": {"nmse": nmse, "se": se, "pilot_power_mw": powers, **drop.columns["users"]},
        "iterations": {
            "iteration": np.arange(design.iterations + 1),
            "nmse": design.nmse_trace if iterated else [nmse.mean()],
            "step": design.step_trace if iterated else [0.0],
        },
        "pilots": {"real": pilots.real.reshape(1, -1), "imag": pilots.imag.reshape(1, -1)},
    }


def _stream(seed: int, drop: int, purpose: str) -> np.random.SeedSequence:
    """Random numbers that depend on nothing else: not on τ, the batch, or the other designs."""
    name = hashlib.sha256(f"{seed} {drop} {purpose}".encode()).digest()
    return np.random.SeedSequence(int.from_bytes(name[:16]))
