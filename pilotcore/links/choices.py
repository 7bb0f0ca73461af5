"""Clusters and data powers that are chosen for one drop: as a rule's name, or as an array."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Complex, Mask, Real, ratio
from pilotcore.links import fractional
from pilotcore.links.clusters import clusters_of
from pilotcore.links.link import Link
from pilotcore.networks.network import Network

CHOICES = ("clusters", "serving", "power_control", "power_exponent")
_TOLERANCE = 1e-6  # wide enough for powers that were scaled in single precision


class WrongReturnError(ValueError):
    """A design returned none of the accepted forms, so its code must change."""


class Processing(NamedTuple):
    """A resolved `Link` with the choices in it, and the arrays that go with it."""

    link: Link
    serves: Mask  # [bs, user]
    powers: Real | None  # if they were given: [user], or in the distributed downlink [bs, user]


def processing(network: Network, pilots: Complex, link: Link, **choices: Any) -> Processing:
    """Apply some `CHOICES` to the keys of a run, or refuse them. Pilots are [symbol, user]."""
    if unknown := [key for key in choices if key not in CHOICES]:
        raise ValueError(
            f"{unknown[0]} cannot be chosen: choose among {', '.join(CHOICES)} and tau"
        )
    choices = {key: value for key, value in choices.items() if value is not None}
    clusters, powers = (choices.get(key, "") for key in ("clusters", "power_control"))
    if not isinstance(clusters, str):
        clusters = choices["clusters"] = _checked_clusters(network, clusters)
    cells = network.cells
    link = with_choices(link, choices, cells, network.fading) if choices else link.resolved(cells)
    serves = clusters_of(network, link, pilots) if isinstance(clusters, str) else clusters
    if isinstance(powers, str):
        return Processing(link, serves, None)
    return Processing(link, serves, _checked_powers(network, link, serves, powers))


def with_choices(link: Link, choices: Mapping[str, Any], cells: int, fading: str) -> Link:
    """Return the link as a run with these further keys would have it."""
    keys = dict(choices)
    if not isinstance(keys.get("clusters", ""), str):
        if "serving" in keys:
            raise ValueError("an array for clusters says who serves whom: leave serving out")
        # Or else clusters of one BS would get the budgets of cells, which their rivals lack.
        least = 2 if link.is_cooperative else 1
        keys["serving"] = max(int(keys.pop("clusters").sum(axis=0).max()), least)
    if "serving" in keys:
        keys.setdefault("clusters", Link.clusters)
    elif keys.get("clusters", link.clusters) != link.clusters:
        keys["serving"] = Link.serving
    if not isinstance(keys.get("power_control", ""), str):
        del keys["power_control"]
        # Where a user has one power and several BSs, they share it as under the link's own rule.
        exponent = replace(link, **keys).resolved(cells).power_exponent or 0.0
        keys = {"power_exponent": exponent} | keys | {"power_control": "fractional"}
    replace(link, **{"power_exponent": None} | keys).check_all_read(cells)
    link = replace(link, **keys).resolved(cells)
    try:
        link.check_combination(fading)
    except ValueError as error:
        raise ValueError(f"with these clusters, {error}") from None
    return link


def as_array(values: Any) -> NDArray[Any]:
    """Return what a user gave as an array, which holds None if it cannot be one."""
    try:
        return np.asarray(values)
    except (ValueError, TypeError, RuntimeError):  # ragged, or a tensor that wants a gradient
        return np.array(None)


def _checked_clusters(network: Network, clusters: Any) -> Mask:
    serves, shape = as_array(clusters), network.link_gain.shape
    if serves.shape != shape or serves.dtype != bool:
        raise ValueError(
            f"clusters must be a rule's name, or booleans [bs, user] = {shape}, not "
            f"{serves.dtype} {serves.shape}{': add .astype(bool)' * (serves.shape == shape)}"
        )
    return np.array(serves)


def _checked_powers(network: Network, link: Link, serves: Mask, given: Any) -> Real:
    """Return the data powers as `Processing` has them, within every limit that can be known."""
    powers, is_per_bs = as_array(given), link.is_downlink and not link.is_centralised
    shapes = {serves.shape[1:]: "[user]"} | ({serves.shape: "[bs, user]"} if is_per_bs else {})
    forms = " or ".join(f"{axes} = {shape}" for shape, axes in shapes.items())
    if powers.shape not in shapes or powers.dtype.kind not in "iuf":
        raise ValueError(
            f"power_control must be a rule's name, or data powers {forms} in mW, not "
            f"{powers.dtype} {powers.shape}"
        )
    powers = powers.astype(float)
    if not (np.isfinite(powers) & (powers >= 0)).all():
        raise ValueError(f"power_control must hold data powers {forms} that are finite and >= 0")
    if not link.is_downlink and powers.max() > link.data_power_mw * (1 + _TOLERANCE):
        raise ValueError(
            f"power_control gives user {powers.argmax()} {powers.max():.7g} mW: give data powers "
            f"{forms} of at most data_power_mw={link.data_power_mw:g}"
        )
    if not is_per_bs:
        return np.asarray(powers * (serves.any(axis=0) | (not link.is_downlink)))
    if powers.ndim == 1:
        powers = powers * shares_by_rule(network, link, serves)
    if powers[~serves].any():
        raise ValueError(
            "power_control gives power to a user at a BS that does not serve it: multiply the "
            "powers [bs, user] by the clusters, or return clusters=powers > 0 too"
        )
    highest_load(link, serves, powers)
    return np.asarray(powers)


def shares_by_rule(network: Network, link: Link, serves: Mask) -> Real:
    """Return each BS's share [bs, user] of a user's one power in the distributed downlink."""
    split = fractional.in_distributed_downlink(network, link, serves)
    return ratio(split, split.sum(axis=0))


def highest_load(link: Link, serves: Mask, spent: Real, slack: float = 0) -> float:
    """Return the largest share of its budget that a BS spends, and refuse more than 1 + `slack`.

    `spent` is [bs, user], in mW.
    """
    budgets = fractional.bs_budgets(link, serves)
    loads = ratio(spent.sum(axis=1), budgets)
    if loads[bs := loads.argmax()] > 1 + _TOLERANCE + slack:
        source = "" if link.bs_power_mw else ", which is unset and so follows from data_power_mw"
        forms = "[user]" if link.is_centralised else "[bs, user] or [user]"
        raise WrongReturnError(
            f"power_control has BS {bs} send {spent[bs].sum():.7g} mW, over its {budgets[bs]:.7g} "
            f"mW of bs_power_mw{source}: scale the data powers {forms} down"
        )
    return float(loads[bs])
