"""The system's parameters. The defaults are those of the paper's Section IV."""

from pilotcore.options import Rule

PILOT_LENGTH = Rule(10, "pilot length τ_p in symbols, below `coherence`", (1, 1024))
USERS = Rule(10, "users in each cell", (1, 256))
TOTAL_USERS = Rule(
    0,
    "users in the whole network, in place of `N`; each joins its strongest BS",
    (1, 100_000),
    optional=True,
)
CELLS = Rule(4, "cells, each with one BS or AP", (1, 1024))
ANTENNAS = Rule(500, "antennas at each BS or AP", (1, 1_000_000))
PILOT_POWER_MW = Rule(200.0, "power of one pilot symbol, mW", (1e-6, 1e6))
DATA_POWER_MW = Rule(200.0, "power of one data symbol, mW", (1e-6, 1e6))
NOISE_DBM = Rule(-96.0, "noise power, noise figure included, dBm", (-200, 100))
COHERENCE = Rule(200, "symbols in a coherence block, τ_c", (2, 1_000_000))
SPREAD_DEG = Rule(10.0, "standard deviation of the scatterers' angles, degrees", (0.1, 180))
ELEVATION_SPREAD_DEG = Rule(
    0.0,
    "standard deviation of the scatterers' elevations, degrees; if unset, elevation is ignored",
    (0, 180),
    optional=True,
)


def check_room_for_data(pilot_length: int, coherence: int) -> None:
    """Raise a ValueError if the pilots fill the whole coherence block."""
    if pilot_length >= coherence:
        raise ValueError(
            f"tau={pilot_length} leaves no symbol for data: tau must be below coherence={coherence}"
        )
