"""What each design costs a drop."""

import time

import numpy as np

from benchmarks.peers import LENGTHS
from benchmarks.reporting import Target, show
from pilotcore import design_pilots, draw_network
from pilotcore.designs import BUILT_IN

_DROPS = 40
_ELSEWHERE = ("joint", "search", "file")
_JOINT = {f"joint {each}": ("joint", {"objective": each}) for each in ("nmse", "se", "fair")}
_VARIANTS = {name: (name, {}) for name in BUILT_IN if name not in _ELSEWHERE} | _JOINT


def measure() -> list[Target]:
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
    ratios = {label: each / seconds["successive"] for label, each in seconds.items()}
    rows = [
        (
            label,
            *(f"{1e3 * each:.1f}" for each in seconds[label]),
            *(f"{each:.2f}" for each in ratio),
        )
        for label, ratio in ratios.items()
    ]
    header = ("", *(f"{unit}, τ={length}" for unit in ("ms", "ratio") for length in LENGTHS))
    show("A drop of each design, and its ratio to successive", header, rows)
    return [
        Target(
            "joint over successive, at worst", max(ratios[each].max() for each in _JOINT), at_most=4
        ),
        Target(
            "fp over joint nmse, at worst", (ratios["fp"] / ratios["joint nmse"]).max(), at_most=1
        ),
    ]
