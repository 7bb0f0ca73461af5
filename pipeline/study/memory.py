"""The memory that one drop needs, and refusing a drop that needs too much."""

from collections.abc import Sequence

from pilotcore.designs import ASSIGNING
from pilotcore.links.fadings import is_simulated
from pilotcore.links.moments import KEPT_BYTES
from pilotcore.links.power_control import POWER_RULES
from pilotcore.networks.fading import SECTORS
from pipeline.errors import InputError
from pipeline.limits import MAX_DROP_BYTES, MAX_SCATTERING_ANTENNAS
from pipeline.study.settings import Config


def drop_bytes(config: Config, users: int, fullest: int) -> int:
    """Estimate the peak memory of one drop that has `users` in all, and `fullest` in one cell.

    Scoring holds a few complex arrays [user, serving BS, user] and [bs, symbol, user], but only
    [user, station] and [user, user] for an assignment under cooperative MR. `joint` holds about
    thirty copies of the pilots. The memory does not grow with the realizations.
    """
    cells, tau, link = config.network.cells, config.design.pilot_length, config.link
    serving = cells if link.clusters == "per_pilot" else link.serving
    side, pairs = max(fullest, tau, 4), users * serving
    sectors = min(link.antennas, SECTORS) if config.network.spread_deg else 1
    numbers = 12 * users * (cells * sectors + users)
    is_exact = not config.network.spread_deg and not is_simulated(link, config.network.fading)
    is_compiled = config.design.name in ASSIGNING and link.is_cooperative and is_exact
    if not is_compiled or link.power_control == "max_min_per_ap":
        numbers += 3 * users * max(pairs, cells * max(tau, 4)) + 2 * pairs * serving
    numbers += 4 * side * max(users, cells * tau) + 30 * users * tau + 2 * cells**2
    if config.network.spread_deg is not None:
        serving_bss, antennas = min(cells, pairs), link.antennas
        numbers += 3 * cells * users * (antennas + 200) + 3 * pairs * tau * antennas
        numbers += antennas * tau * (10 * serving_bss * tau + 8 * users)
        if is_simulated(link, config.network.fading):
            served = min(fullest * serving, users)
            numbers += 4 * serving_bss * users * (tau + 1) * antennas
            numbers += (served + 5) * antennas**2 + 400 * tau * antennas
    if link.is_centralised and is_simulated(link, config.network.fading):
        rank = link.antennas if config.network.spread_deg else min(link.antennas, tau)
        # Each pair has a whitener of its own, and maximum ratio stacks its noise as one matrix.
        numbers += 4 * pairs * rank**2 + 6 * cells * users * rank
        numbers += 2 * (serving * rank) ** 2 + 2**23
    if link.power_control == "max_min_per_ap":
        numbers += 5 * users * pairs
    options = config.design.options
    if options and options.uses_objective(link, config.network.fading, tau):
        with_moments = pairs if link.receiver == "mr" else users  # the pooled form has none
        numbers += users * (20 * users + 10 * with_moments * sectors)
        numbers += 10 * cells * sectors * tau * max(users, tau)
    return 16 * numbers  # each is a complex double


def kept_bytes(configs: Sequence[Config]) -> int:
    """Return the most bytes of fading draws that a worker keeps for these configs.

    Draws are kept to score further processings, or for further rounds of a power rule.
    """
    simulated = [
        config.link
        for config in configs
        if config.network.spread_deg and is_simulated(config.link, config.network.fading)
    ]
    shares_pilots = len({config.pilots_id for config in configs}) < len(configs)
    if any(shares_pilots or link.power_control in POWER_RULES for link in simulated):
        return KEPT_BYTES
    return 0


def checked_drop_bytes(config: Config, users: int, fullest: int) -> int:
    """Return `drop_bytes`, or refuse a drop that is too large."""
    network, link = config.network, config.link
    scattering = network.spread_deg is not None
    if scattering and link.antennas > MAX_SCATTERING_ANTENNAS:
        raise InputError(
            f"M={link.antennas} is over the limit of {MAX_SCATTERING_ANTENNAS:,} for "
            f"fading={network.fading}, whose time grows as M²: lower M"
        )
    needed = drop_bytes(config, users, fullest)
    if needed > MAX_DROP_BYTES:
        sizes = {"C": network.cells} | ({"N": network.users} if network.users else {"K": users})
        sizes["tau"] = config.design.pilot_length
        if scattering:
            sizes["M"] = link.antennas
        if link.serving > 1 and link.clusters == "strongest":
            sizes["serving"] = link.serving
        fix = f"lower {' or '.join(sizes)}"
        if network.file and not network.sampled:
            fix = "sample users from the file, as with K=40 drops=200"
        asked = " ".join(f"{key}={size}" for key, size in sizes.items())
        limit = f"over the limit of {MAX_DROP_BYTES // 2**30} GiB"
        raise InputError(f"{asked} needs {needed / 2**30:,.1f} GiB for one drop, {limit}: {fix}")
    return needed
