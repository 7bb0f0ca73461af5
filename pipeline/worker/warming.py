"""Running a config on a toy network, so that no drop's `seconds` includes imports or compiling."""

from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from pilotcore import Network, Problem
from pilotcore.designs.built_in import run_design
from pilotcore.designs.interface import DesignOptions, Instance
from pilotcore.links.fadings import is_small_array
from pilotcore.links.link import Link
from pilotcore.links.receivers import RECEIVERS
from pilotcore.links.scoring import Scoring
from pipeline.study.settings import Config

_GAIN = np.ones((2, 2, 2))


def warm_design(config: Config) -> None:
    """Load or compile what a config's design needs."""
    options = config.design.options.toy() if config.design.options else None
    if options:
        _design_toy(config.design.name, options, config.link.is_max_min)


def warm_scoring(config: Config) -> None:
    """Load or compile the kernels that a config's processing needs."""
    _score_toy(*scoring_kernels(config))


def scoring_kernels(config: Config) -> tuple[bool, bool, bool, bool]:
    """Say whether it needs the kernels for scattering, MMSE, centralised MMSE and assignments."""
    link = config.link
    is_small = is_small_array(link.antennas, config.design.pilot_length)
    is_mmse = RECEIVERS[link.receiver].reads_powers
    has_scattering = bool(config.network.spread_deg) and not is_small
    assigns = config.design.sees_all or (link.is_cooperative and not config.network.spread_deg)
    return has_scattering, is_mmse, is_mmse and link.is_centralised, assigns


@cache
def _design_toy(name: str, options: DesignOptions, is_max_min: bool) -> None:
    link = Link(power_control="max_min") if is_max_min else Link()  # which may add a rival
    with suppress(ValueError):  # MOSEK has no licence on this node, which the drops will report
        run_design(name, options, Instance(Network(_GAIN, 100.0), 2, 1.0, link), 0)


@cache
def _score_toy(has_scattering: bool, is_mmse: bool, is_centralised: bool, assigns: bool) -> None:
    if assigns:
        Problem(Network(_GAIN, 100.0), 2).nmse([0, 1, 0, 1])
    gain = np.ones((2, 2, 5))
    toy = Network(gain, 100.0, angle_rad=gain if has_scattering else None)
    link = Link(antennas=9, receiver="mmse" if is_mmse else "mr", realizations=1)
    if is_centralised:
        link = replace(link, operation="centralised", serving=2)
    scoring = Scoring([toy], 1j + np.eye(2, 10)[None], link)
    for bound in ("uatf", "textbook"):
        scoring.with_link(replace(link, capacity_bound=bound)).se_and_powers([0])
