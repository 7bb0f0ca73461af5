"""Running a built-in design by its name, from the keywords that users give."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pilotcore.arrays import Seed
from pilotcore.designs import BUILT_IN
from pilotcore.designs.forms import checked
from pilotcore.designs.interface import Design, DesignOptions, Instance
from pilotcore.links.choices import WrongReturnError
from pilotcore.links.link import Link
from pilotcore.networks.network import Network
from pilotcore.options import suggest
from pilotcore.parameters import PILOT_LENGTH, PILOT_POWER_MW

# The keywords of `design_pilots` that set a field of `Link`.
LINK_KEYWORDS = {"link" if name == "direction" else name: name for name in Link.rules()}


def run_design(name: str, options: DesignOptions | None, instance: Instance, rng: Seed) -> Design:
    """Run a built-in design, and check what it returns."""
    result = BUILT_IN[name].design(instance, options, np.random.default_rng(rng))
    try:
        return checked(result, instance)
    except WrongReturnError as error:
        if instance.file_pilots is not None:
            raise
        raise ValueError(str(error)) from None  # a built-in design may fail on one drop alone


def instance_of(
    network: Network, tau: int, pilot_power_mw: float, keywords: dict[str, Any]
) -> Instance:
    """Check a user's arguments, and take those of the processing out of `keywords`."""
    length = PILOT_LENGTH.check("pilot_length", tau)
    link = Link(
        **{name: keywords.pop(key) for key, name in LINK_KEYWORDS.items() if key in keywords}
    )
    link.check_all_read(network.cells)
    resolved = link.resolved(network.cells)
    resolved.check_combination("uncorrelated")
    limit = length * PILOT_POWER_MW.check("pilot_power_mw", pilot_power_mw)
    return Instance(network, length, limit, resolved, open_keys=link.open_keys(network.cells))


def options_of(name: str, settings: Mapping[str, Any]) -> DesignOptions:
    """Return a built-in design's options, or refuse its name or an unknown option."""
    if name not in BUILT_IN:
        raise ValueError(f"unknown design {name}: {suggest(name, BUILT_IN)}")
    options: DesignOptions = BUILT_IN[name].Settings.from_mapping(settings, LINK_KEYWORDS)
    return options
