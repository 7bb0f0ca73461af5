"""One drop: draw its network, and run a design on it. Runs on the workers."""

import hashlib
import json
import pkgutil
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

import pilotcore
from pilotcore import Design, Network
from pilotcore.networks.propagation import from_db
from pipeline import user_designs
from pipeline.gains import Gains, Labels
from pipeline.settings import CUSTOM, DRAWN, Settings, section


@dataclass(frozen=True)
class Drop:
    number: int
    network: Network
    labels: Labels | None  # a gains file's own names, for this drop alone


@dataclass(frozen=True)
class Designed:
    drop: Drop
    design: Design
    seconds: float


def make_drop(settings: Settings, number: int, gains: Gains | None, position: int) -> Drop:
    """Draw drop `number`, or take it from `position` in `gains`."""
    if gains is None:
        network = pilotcore.draw_network(
            settings["C"],
            settings["N"],
            rng=_stream(settings["seed"], number, "network"),
            shape=settings["network"],
            noise_dbm=settings["noise_dbm"],
            **section("network", {key: settings[key] for key in DRAWN}),
        )
    else:
        network = Network(gains.linear(position), from_db(settings["noise_dbm"]))
    return Drop(number, network, None if gains is None else gains.take([position]).labels)


def run_design(settings: Settings, drop: Drop) -> Designed:
    design: Any = settings["design"]
    rng = _stream(settings["seed"], drop.number, f"design {design}")
    own = section(design, settings)
    if CUSTOM in settings:
        custom = json.loads(settings[CUSTOM])
        function = pkgutil.resolve_name(custom[user_designs.TARGET])
        # Bound here, so that the user's parameters may have any names, ours included.
        design, own = lambda *given: function(*given, **user_designs.parameters(custom)), {}
    started = time.perf_counter()
    result = pilotcore.design_pilots(
        design,
        drop.network,
        settings["tau"],
        rng=rng,
        pilot_power_mw=settings["pilot_power_mw"],
        estimator=settings["estimator"],
        antennas=settings["M"],
        data_power_mw=settings["data_power_mw"],
        **own,
    )
    return Designed(drop, result, time.perf_counter() - started)


def _stream(seed: int, drop: int, purpose: str) -> np.random.SeedSequence:
    """Random numbers that depend on nothing else: not on τ, the batch, or the other designs."""
    name = hashlib.sha256(f"{seed} {drop} {purpose}".encode()).digest()
    return np.random.SeedSequence(int.from_bytes(name[:16]))
