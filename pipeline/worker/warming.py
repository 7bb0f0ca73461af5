"""Running a config on a toy, so that no drop's `seconds` includes imports or compiling."""

from contextlib import suppress
from functools import cache

import numpy as np

from pilotcore import Network
from pilotcore.designs import run_design
from pilotcore.designs.interface import DesignOptions, Problem
from pilotcore.links.link import Link
from pilotcore.links.scoring import Scoring
from pipeline.study.settings import Config

_GAIN = np.ones((2, 2, 2))


def warm_design(config: Config) -> None:
    if options := config.design.options and config.design.options.toy():
        _design(config.design.name, options)


def warm_link(config: Config) -> None:
    _score(config.link.receiver, config.network.spread_deg is not None)


@cache
def _design(name: str, options: DesignOptions) -> None:
    with suppress(ValueError):  # MOSEK has no licence on this node, which the drops will report
        run_design(name, options, Problem(Network(_GAIN, 100.0), 2, 1.0, Link()), 0)


@cache
def _score(receiver: str, scattering: bool) -> None:
    toy = Network(_GAIN, 100.0, angle_rad=_GAIN if scattering else None)
    link = Link(antennas=3, receiver=receiver, realizations=1)
    Scoring([toy], np.eye(2, 4, dtype=complex)[None], link).se_and_powers([0])
