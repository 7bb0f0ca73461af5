"""Every config key, with its default and valid range.

Hydra's schema, the help, the validation and the tables' columns are all made from these.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from pilotcore import designs, parameters
from pilotcore.links.fadings import FADINGS
from pilotcore.links.link import Link
from pilotcore.networks.propagation import SHAPE, Propagation
from pilotcore.options import Rule, suggest
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.gains.file_keys import GainsFile
from pipeline.limits import MAX_DROPS

FROM_FILE = "file"  # the value of `network` that reads its gains


def prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values with `prefix.` before each key."""
    return {f"{prefix}.{name}": value for name, value in values.items()}


def section(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values whose keys start with `prefix.`, with that start removed."""
    start = prefix + "."
    return {
        key.removeprefix(start): value for key, value in values.items() if key.startswith(start)
    }


# A field of `Link` is a key of the same name, except for these two.
LINK_KEYS = {name: name for name in Link.rules()} | {"antennas": "M", "direction": "link"}
LINK = {LINK_KEYS[name]: rule for name, rule in Link.rules().items()}
# What all designs at one point share.
SYSTEM = {
    "tau": parameters.PILOT_LENGTH,
    "N": parameters.USERS,
    "C": parameters.CELLS,
    "M": LINK["M"],
    "K": parameters.TOTAL_USERS,
    # Up to 2⁵³ a seed survives pandas turning its column into floats.
    "seed": Rule(0, "root seed of all randomness", (0, 2**53)),
    "pilot_power_mw": parameters.PILOT_POWER_MW,
    "noise_dbm": parameters.NOISE_DBM,
    **LINK,
    "fading": Rule(
        "uncorrelated", "how the antennas' channels are correlated", choices=tuple(FADINGS)
    ),
    "spread_deg": parameters.SPREAD_DEG,
    "elevation_spread_deg": parameters.ELEVATION_SPREAD_DEG,
    "network": replace(SHAPE, meaning="where gains come from", choices=(*SHAPE.choices, FROM_FILE)),
}
DRAWN = prefixed("network", Propagation.rules())
FILE = prefixed("network", GainsFile.rules())
DESIGN = {
    key: rule
    for name, module in designs.BUILT_IN.items()
    for key, rule in prefixed(name, module.Settings.rules()).items()
}
OBJECTIVE_KEYS = [key for key in DESIGN if key.endswith(".objective")]
# How much is computed. None of these changes a row.
EXTENT = {
    "drops": Rule(200, "drops at each point; by default, all of a gains file's", (1, MAX_DROPS)),
    "designs": Rule(
        (designs.BASELINE, designs.SOURCE_PAPER_DESIGN), "the pilot designs to compare"
    ),
    "save_pilots": Rule(True, "`false` leaves the pilots out of the results"),
}
# One value of these serves a whole command.
COMMAND = {
    "precision": Rule(
        0.01,
        "after `drops`, add drops until each 95% interval is within this fraction of its mean SE",
        (1e-6, 0.5),
        optional=True,
    ),
    "max_drops": Rule(100_000, "the most drops that `precision` takes at a point", (1, MAX_DROPS)),
    "skip_invalid": Rule(False, "`true` names a sweep's refused combinations and runs the rest"),
    "out": Rule("results", "the results folder"),
    "ray.enabled": Rule(
        True, "`false` computes in this process, where `print` and a debugger work"
    ),
    "ray.address": Rule("", "a cluster to join, as HOST:PORT or `auto`; unset, RAY_ADDRESS"),
    "ray.num_cpus": Rule(0, "the most tasks at once; 0 means all usable cores", (0, 1_000_000)),
}
RULES: dict[str, Rule] = {
    key: replace(rule, meaning=f"{rule.meaning}; `null` unsets it") if rule.optional else rule
    for key, rule in (SYSTEM | DRAWN | FILE | DESIGN | EXTENT | COMMAND).items()
}

# The order in which `--help` and the manual list the keys.
_MOST_NEEDED = ("designs", "tau", "drops", "C", "N", "K", "M", "receiver", "link", "out")
_TOPICS: dict[str, Iterable[str]] = {
    "Most needed": _MOST_NEEDED,
    "Power and noise": (
        *("pilot_power_mw", "data_power_mw", "bs_power_mw", "noise_dbm"),
        *("power_control", "power_exponent"),
    ),
    "Cooperation between APs": ("clusters", "serving", "operation", "weights"),
    "Fading and the SE": ("fading", "spread_deg", "elevation_spread_deg", *LINK),
    "Drawn networks": ("network", *DRAWN),
    "Gains files": FILE,
    "Options of the designs": DESIGN,
    "Running": ("seed", *EXTENT, *COMMAND),
}

# A gains file fills these in where they are null.
FILLED_BY_FILE = ("C", "N", "drops")
# Columns that are settings, but not keys.
DIGEST, ANGLE_DIGEST, SAMPLED = "network.digest", "network.angle_digest", "network.sampled"
REVISION = "revision"


def keys_by_topic() -> dict[str, list[str]]:
    """Return the keys under each topic. A key that fits several topics goes under the first."""
    listed: set[str] = set()
    grouped = {}
    for topic, keys in _TOPICS.items():
        grouped[topic] = [key for key in keys if key not in listed]
        listed.update(keys)
    return grouped


def value_type(key: str) -> type | None:
    """Return the type of a key's values, or None for an unknown key."""
    return type(RULES[key].default) if key in RULES else None


def as_column(value: Any) -> Any:
    """Return a setting as its column holds it: a list is text, with commas."""
    return ",".join(map(str, value)) if isinstance(value, tuple) else value


def from_column(key: str, value: Any) -> Any:
    """Return a column's value as its key takes it."""
    if value_type(key) is tuple and isinstance(value, str):
        return tuple(map(RULES[key].items, filter(None, value.split(","))))
    return value


def unknown_key(key: str) -> InputError:
    """Return the error for an unknown key, with the key that was probably meant."""
    if key == "baseline":
        return InputError("baseline is a flag, and not a key: write --baseline NAME")
    hint = suggest(key, [*RULES, "experiment"], otherwise="see python -m pipeline run --help")
    return InputError(f"unknown key {key}: {hint}")


def checked(key: str, value: Any) -> Any:
    """Return a value as its key's type. Null passes only where it has a meaning."""
    rule = RULES[key]
    if value is None and (rule.initial in (None, "") or key in (*FILLED_BY_FILE, "ray.num_cpus")):
        return rule.initial
    if value is None:
        raise InputError(f"{key} has no value: it must be {rule.valid}, or be left out")
    try:
        return rule.check(key, value)
    except ValueError as error:
        raise InputError(str(error)) from None


def validate(values: Mapping[str, Any]) -> dict[str, Any]:
    """Check one point's flat settings, and fill in the defaults."""
    for key in values:
        if key not in RULES and key != CUSTOM:
            raise unknown_key(key)
    point = {key: checked(key, values.get(key, rule.initial)) for key, rule in RULES.items()}
    # Where these were not set, a gains file or K decides them, and not their defaults.
    open_keys: tuple[str, ...] = ()
    if point["network"] == FROM_FILE:
        open_keys = FILLED_BY_FILE
    elif point["K"]:
        open_keys = ("N",)
    point |= {key: None for key in open_keys if values.get(key) is None}
    return point | {CUSTOM: values.get(CUSTOM) or {}}
