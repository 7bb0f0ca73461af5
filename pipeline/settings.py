"""Every config key, with its default and valid range.

Hydra's schema, the help, the validation and the tables' columns are all made from these.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pilotcore import parameters
from pilotcore.designs import BUILT_IN
from pilotcore.networks.propagation import SHAPE, Propagation
from pilotcore.links.link import Link
from pilotcore.options import Rule, suggest
from pipeline.errors import InputError

Settings = Mapping[str, Any]


def prefixed(prefix: str, values: Settings) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def section(prefix: str, values: Settings) -> dict[str, Any]:
    """The values whose keys start with `prefix.`, without it."""
    start = prefix + "."
    return {
        key.removeprefix(start): value for key, value in values.items() if key.startswith(start)
    }


SYSTEM = {
    "tau": parameters.PILOT_LENGTH,
    "N": parameters.USERS,
    "C": parameters.CELLS,
    "M": parameters.ANTENNAS,
    # Up to 2⁵³ a seed survives pandas turning its column into floats.
    "seed": Rule(0, "root seed of all randomness", (0, 2**53)),
    "pilot_power_mw": parameters.PILOT_POWER_MW,
    "data_power_mw": parameters.DATA_POWER_MW,
    "noise_dbm": parameters.NOISE_DBM,
    "coherence": parameters.COHERENCE,
    "estimator": Link.rules()["estimator"],
    "network": replace(SHAPE, meaning="where gains come from", choices=("square", "hex", "file")),
}
DRAWN = prefixed(
    "network", {key: Propagation.rules()[key] for key in Propagation().in_use("square", True)}
)
FILE = {
    "network.path": Rule("", "the gains file of `network=file`"),
    "network.unit": Rule(
        "db", "what the file's numbers are", choices=("db", "linear", "path_loss_db")
    ),
    "network.variable": Rule("", "which array of a .npz or .mat file, if it has several"),
    "network.axes": Rule((), "an array's axis order, such as [drop,bs,cell,user]"),
}
DESIGN = {
    key: rule
    for name, module in BUILT_IN.items()
    for key, rule in prefixed(name, module.Settings.rules()).items()
}
# How much is computed. None of these changes a row.
EXTENT = {
    "drops": Rule(200, "user drops at each point; with a file, all that it has", (1, 10_000_000)),
    "designs": Rule(("orthogonal", "successive"), "what runs on each drop"),
    "save_pilots": Rule(True, "`false` leaves the pilots out of the results"),
}
# One value of these serves a whole command.
COMMAND = {
    "out": Rule("results", "the results folder"),
    "ray.address": Rule("", "HOST:PORT or `auto` joins a cluster; else RAY_ADDRESS, else local"),
    "ray.num_cpus": Rule(0, "workers of the local Ray; 0 means all usable cores", (0, 4096)),
}
RULES: dict[str, Rule] = SYSTEM | DRAWN | FILE | DESIGN | EXTENT | COMMAND

# A gains file fills these in where they are null.
FROM_FILE = ("C", "N", "drops")
# The section for users' own designs, whose keys we cannot know.
CUSTOM = "custom"


def unknown_key(key: str) -> InputError:
    hint = suggest(key, [*RULES, "experiment"], otherwise="see python -m pipeline run --help")
    return InputError(f"unknown key {key}: {hint}")


def validate(values: Settings) -> dict[str, Any]:
    """Check one point's flat settings, and fill in the defaults."""
    for key in values:
        if key not in RULES and key != CUSTOM:
            raise unknown_key(key)
    checked: dict[str, Any] = {CUSTOM: values.get(CUSTOM) or {}}
    for key, rule in RULES.items():
        value = values.get(key)
        if value is None and key in FROM_FILE and values.get("network") == "file":
            checked[key] = None
            continue
        try:
            checked[key] = rule.check(key, rule.default if value is None else value)
        except ValueError as error:
            raise InputError(str(error)) from None
    return checked
