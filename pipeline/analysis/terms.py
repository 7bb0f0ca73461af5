"""The field's words and symbols for settings.

A key that is not listed is still named, as it is typed, and so is a value.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pilotcore.networks.propagation import CELL_FREE
from pipeline.study import keys

# For each value: its name in a legend, and its phrase in a caption, which may hold `{C}`.
Values = Mapping[str, tuple[str, str]]


@dataclass(frozen=True)
class Term:
    """The words, symbol and unit of one setting."""

    name: str  # on an axis, and after "the" in a sentence
    # In a caption, with `{}` for the values and `(s)` for a plural. By default: name, values, unit.
    phrase: str = ""
    symbol: str = ""
    unit: str = ""
    zero: str = ""  # the phrase for the value 0, if the usual one would read oddly
    values: Values = field(default_factory=dict)
    # Other words for some values, in rows where another key has a certain value.
    where: Mapping[tuple[str, str], Values] = field(default_factory=dict)


# Each topic is one sentence of a caption. It has an alternative for each value of its first key.
TOPICS: dict[str, dict[str, Term]] = {
    "Network": {
        "network": Term(
            "network",
            values={
                "square": ("square cells", "{C} square cell(s), wrapped around"),
                "hex": ("hexagonal cells", "{C} hexagonal cell(s), wrapped around"),
                CELL_FREE: ("cell-free", "cell-free, with {C} AP(s), wrapped around"),
                keys.FROM_FILE: ("gains file", "{C} BS(s)"),
            },
        ),
        "network.path": Term("gains file", "the gains in {}"),
        "network.unit": Term("file's unit", "read as {}"),
        keys.DIGEST: Term("gains' checksum"),
        keys.ANGLE_DIGEST: Term("angles' checksum"),
        keys.SAMPLED: Term("sampling", "users sampled for each drop"),
        "network.cell_km": Term("distance between BSs", "{} km between BSs", unit="km"),
        "network.side_km": Term("area's side", "a square of {} km", unit="km"),
        "network.height_km": Term(
            "BS height", "BSs {} km above the users", unit="km", zero="BSs at the users' height"
        ),
        "C": Term("number of BSs or APs", symbol="C"),
        "M": Term("number of antennas", "M = {} antenna(s) at each BS", "M"),
        "N": Term("number of users per cell", "N = {} user(s) in each cell", "N"),
        "K": Term("number of users", "K = {} user(s) in all", "K"),
        "network.min_distance_km": Term(
            "least distance to a BS",
            "no user within {} km of a BS",
            unit="km",
            zero="users at any distance",
        ),
        "network.association": Term(
            "association",
            values={
                "strongest": ("strongest BS", "each user assigned to its strongest BS"),
                "geometric": ("nearest BS", "each user assigned to its nearest BS"),
            },
        ),
        "network.path_loss_db": Term("path loss at 1 km", "{} dB path loss at 1 km", unit="dB"),
        "network.path_loss_exponent": Term("path-loss exponent"),
        "network.breakpoints_km": Term("path-loss breakpoints", unit="km"),
        "network.shadowing_db": Term(
            "shadowing", "{} dB shadowing", unit="dB", zero="no shadowing"
        ),
        "network.decorrelation_km": Term("decorrelation distance", unit="km"),
        "noise_dbm": Term("noise power", unit="dBm"),
    },
    "Fading": {
        "fading": Term(
            "fading",
            values={
                "uncorrelated": ("uncorrelated", "uncorrelated Rayleigh"),
                "scattering": ("local scattering", "Rayleigh with local scattering"),
            },
        ),
        "spread_deg": Term("angular spread", unit="°"),
        "elevation_spread_deg": Term("elevation spread", unit="°"),
    },
    "Pilots": {
        "estimator": Term(
            "estimator",
            values={
                "mmse": ("MMSE estimates", "MMSE channel estimates"),
                "despread": ("despread estimates", "despread channel estimates"),
            },
        ),
        "tau": Term("pilot length", "τ = {} symbol(s)", "τ", "symbols"),
        "pilot_power_mw": Term("pilot power", "up to {} mW per symbol on average", unit="mW"),
        "coherence": Term("coherence block", "a coherence block of {} symbols", unit="symbols"),
    },
    "Data": {
        "link": Term("direction", values={name: (name, name) for name in ("uplink", "downlink")}),
        "operation": Term(
            "operation",
            values={name: (name, f"{name} operation") for name in ("distributed", "centralised")},
        ),
        "receiver": Term(
            "receiver",
            values={
                "mr": ("MR", "maximum-ratio (MR) combining"),
                "zf": ("ZF", "zero-forcing (ZF) combining"),
                "mmse": ("MMSE", "multi-cell MMSE combining"),
                "partial_mmse": ("LP-MMSE", "local partial MMSE (LP-MMSE) combining"),
                "rzf": ("RZF", "regularised zero-forcing (RZF) combining"),
            },
            where={
                ("operation", "distributed"): {
                    "mmse": ("L-MMSE", "local MMSE (L-MMSE) combining"),
                },
                ("operation", "centralised"): {
                    "mmse": ("MMSE", "MMSE combining"),
                    "partial_mmse": ("P-MMSE", "partial MMSE (P-MMSE) combining"),
                    "rzf": ("P-RZF", "partial regularised zero-forcing (P-RZF) combining"),
                },
            },
        ),
        "clusters": Term(
            "clusters",
            values={
                "strongest": ("strongest BSs", "service by the strongest BSs"),
                "all": ("all BSs", "all BSs serving each user"),
                "per_pilot": ("DCC", "dynamic cooperation clusters (DCC)"),
            },
        ),
        "serving": Term("number of serving BSs", "each user served by {} of the BSs"),
        "weights": Term(
            "decoding weights",
            values={
                "optimal": ("LSFD", "optimal weights for large-scale fading decoding (LSFD)"),
                "equal": ("equal weights", "equal weights for the BSs' outputs"),
            },
        ),
        "power_control": Term(
            "power control",
            values={
                "full": ("full power", "full power"),
                "max_min": ("max-min power", "max-min power control"),
                "max_min_per_ap": ("per-AP max-min power", "max-min control of every AP's powers"),
                "max_product": ("max-product power", "power control for the largest SINR product"),
                "max_sum": ("max-sum power", "power control for the largest sum SE"),
                "fractional": ("fractional power", "fractional power control"),
            },
            where={
                ("link", "downlink"): {"full": ("equal power", "each BS's power split equally")}
            },
        ),
        "power_exponent": Term("power-control exponent"),
        "data_power_mw": Term("data power", "{} mW per user", unit="mW"),
        "bs_power_mw": Term("BS power", "at most {} mW from each BS", unit="mW"),
    },
    "SE": {
        "capacity_bound": Term(
            "capacity bound",
            values={
                "uatf": ("UatF capacity bound", "the use-and-then-forget (UatF) capacity bound"),
                "instantaneous": (
                    "instantaneous capacity bound",
                    "the instantaneous capacity bound",
                ),
            },
        ),
        "realizations": Term(
            "number of channel draws", "{} channel draw(s) where the SE is simulated"
        ),
    },
}
TERMS = {key: term for topic in TOPICS.values() for key, term in topic.items()}
# Values of the built-in designs' own keys, and power limits.
OPTIONS = {"nmse": "NMSE", "se": "SE", "per_user": "per-user", "max_iterations": "max. iterations"}
