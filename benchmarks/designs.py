"""What each design costs a drop."""

import time
from typing import Any

import numpy as np

from benchmarks.peers import LENGTHS
from benchmarks.reporting import Target, show
from pilotcore import design_pilots, draw_network
from pilotcore.designs import BUILT_IN

_DROPS = 40
# `joint` has its variants below, `search` is in `link_designs`, and `file` designs nothing.
_LEFT_OUT = ("joint", "search", "file")
_JOINT = {f"joint {name}": ("joint", {"objective": name}) for name in ("nmse", "se", "fair")}
_VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    name: (name, {}) for name in BUILT_IN if name not in _LEFT_OUT
} | _JOINT


def measure() -> list[Target]:
    """Time each design on default drops, beside `successive`."""
    seconds = {label: np.zeros(len(LENGTHS)) for label in _VARIANTS}
    for name, settings in _VARIANTS.values():  # loads the kernels
        design_pilots(name, draw_network(2, 2), 2, **settings)
    # Designs take turns on each drop, so that a busy spell of the machine hits all alike.
    for seed in range(_DROPS):
        network = draw_network(rng=seed)
        for column, length in enumerate(LENGTHS):
            for label, (name, settings) in _VARIANTS.items():
                started = time.perf_counter()
                design_pilots(name, network, length, rng=seed, **settings)
                seconds[label][column] += (time.perf_counter() - started) / _DROPS
    ratios = {label: taken / seconds["successive"] for label, taken in seconds.items()}
    rows = [
        (
            label,
            *(f"{1e3 * taken:.1f}" for taken in seconds[label]),
            *(f"{ratio:.2f}" for ratio in ratios[label]),
        )
        for label in _VARIANTS
    ]
    header = ("", *(f"{unit}, τ={length}" for unit in ("ms", "ratio") for length in LENGTHS))
    show("A drop of each design, and its ratio to successive", header, rows)
    worst_joint = max(ratios[label].max() for label in _JOINT)
    worst_fp = (ratios["fp"] / ratios["joint nmse"]).max()
    return [
        Target("joint over successive, at worst", worst_joint, at_most=4),
        Target("fp over joint nmse, at worst", worst_fp, at_most=1),
    ]
