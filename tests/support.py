"""What several test files share."""

from pathlib import Path

from pilotcore import Network

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"


def spread_network(cells, users, rng):
    """Gains spread over 100 dB, with no regard to which BS is the nearest."""
    return Network(10 ** rng.uniform(-16, -6, (cells, cells, users)), 10**-9.6)
