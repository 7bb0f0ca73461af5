"""What was simulated, in plain words made from the settings."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import PurePath
from typing import Any

import pandas as pd

from pilotcore.networks.propagation import CELL_FREE
from pipeline.analysis import labels
from pipeline.study import keys

# The keys that choose a model, with the long and the short name of each value.
CHOICES: dict[str, dict[str, tuple[str, str]]] = {
    "receiver": {
        "mr": ("maximum-ratio", "MR"),
        "zf": ("zero-forcing", "ZF"),
        "mmse": ("multi-cell MMSE", "MMSE"),
    },
    "link": {"uplink": ("uplink", ""), "downlink": ("downlink", "downlink")},
    "power_control": {
        "full": ("at full power", ""),
        "max_min": ("with max-min power control", "max-min"),
        "max_product": ("with power control for the largest product of SINRs", "max-product"),
        "max_sum": ("with power control for the largest sum SE", "max-sum"),
    },
    "capacity_bound": {
        "uatf": ("the use-and-then-forget bound", ""),
        "instantaneous": ("the instantaneous bound", "instantaneous"),
    },
    "estimator": {"mmse": ("MMSE", ""), "despread": ("despread", "despread")},
    "fading": {
        "uncorrelated": ("uncorrelated", ""),
        "scattering": ("local scattering", "scattering"),
    },
    "network": {
        "square": ("square", ""),
        "hex": ("hexagonal", "hexagons"),
        CELL_FREE: ("cell-free", "cell-free"),
        keys.FROM_FILE: ("file", "file"),
    },
}
_QUANTITIES = {
    "tau": "the pilot length",
    "N": "the users in a cell",
    "K": "the users in the network",
    "C": "the number of cells",
    "M": "the antennas of a BS",
    "serving": "the BSs that serve a user",
    "spread_deg": "the angular spread",
    "link": "the link's direction",
    **{key: f"the {key.replace('_', ' ')}" for key in CHOICES if key != "link"},
}
_MOST_LISTED = 4


def quantity(key: str) -> str:
    return _QUANTITIES.get(key, key)


def short_name(row: Mapping[Any, Any]) -> str:
    """Of a row's model, such as `MMSE, downlink`."""
    return ", ".join(filter(None, (_names(key, row[key])[1] for key in CHOICES)))


def listed(values: Iterable[Any]) -> str:
    *first, last = (labels.text(each) for each in values)
    if len(first) >= _MOST_LISTED:
        return f"{first[0]} to {last}"
    return f"{', '.join(first)} or {last}" if first else last


def model(configs: pd.DataFrame) -> dict[str, str]:
    """A sentence on each aspect of these rows. Where they differ, it gives the alternatives."""
    aspects: dict[str, tuple[list[str], Callable[[pd.DataFrame], str]]] = {
        "Network": (["network"], _network),
        "Fading": (["fading"], _fading),
        "Pilots": (["estimator"], _pilots),
        "Data": (["link", "power_control"], _data),
        "SE": (["capacity_bound"], _bound),
    }
    sentences = {}
    for name, (by, describe) in aspects.items():
        alternatives = (describe(own) for _, own in configs.groupby(by, sort=False))
        sentences[name] = f"{name}: {'; or '.join(alternatives)}."
    return sentences


def _names(key: str, value: str) -> tuple[str, str]:
    return CHOICES[key].get(value, (value, value))


def _values(rows: pd.DataFrame, key: str) -> str:
    found = sorted(rows[key].dropna().unique())
    return listed(found) if found else ""


def _choice(rows: pd.DataFrame, key: str) -> str:
    return listed(_names(key, each)[0] for each in rows[key].unique())


def _network(rows: pd.DataFrame) -> str:
    kind, cells = rows["network"].iloc[0], _values(rows, "C")
    counts = {"in each cell": _values(rows, "N"), "in all": _values(rows, "K")}
    users = " or ".join(f"{count} users {where}" for where, count in counts.items() if count)
    if kind == keys.FROM_FILE:
        files = listed(PurePath(path).name for path in rows["network.path"].unique())
        sampled = ", sampled for each drop" * bool(rows[keys.SAMPLED].notna().any())
        where = f"the gains in {files}, for {cells} BSs and {users or 'unequal loads'}{sampled}"
    elif kind == CELL_FREE:
        side = _values(rows, "network.side_km")
        where = f"cell-free, with {cells} BSs on a wrapped square of {side} km, {users}"
    else:
        shape, size = _choice(rows, "network"), _values(rows, "network.cell_km")
        where = f"{cells} {shape} cells of {size} km, wrapped around, with {users}"
    where += f", {_values(rows, 'M')} antennas at each BS"
    if (rows["serving"] > 1).any():
        where += f", and {_values(rows, 'serving')} BSs serving each user"
    return where


def _fading(rows: pd.DataFrame) -> str:
    if spread := _values(rows, "spread_deg"):
        return f"Rayleigh with {_choice(rows, 'fading')} and an angular spread of {spread}°"
    return f"{_choice(rows, 'fading')} Rayleigh"


def _pilots(rows: pd.DataFrame) -> str:
    return (
        f"{_values(rows, 'tau')} symbols of up to {_values(rows, 'pilot_power_mw')} mW on average, "
        f"and {_choice(rows, 'estimator')} channel estimates"
    )


def _data(rows: pd.DataFrame) -> str:
    downlink = rows["link"].iloc[0] == "downlink"
    rule = _choice(rows, "power_control")
    if downlink and rows["power_control"].iloc[0] == "full":
        rule = "with each BS's power split equally"
    return (
        f"{_choice(rows, 'link')} with {_choice(rows, 'receiver')} "
        f"{'precoding' if downlink else 'combining'}, {rule} "
        f"({_values(rows, 'data_power_mw')} mW a user)"
    )


def _bound(rows: pd.DataFrame) -> str:
    bound, draws = _choice(rows, "capacity_bound"), _values(rows, "realizations")
    where = "where it has no closed form, " if rows["realizations"].isna().any() else ""
    return f"{bound}, {where}simulated over {draws} channel draws" if draws else bound
