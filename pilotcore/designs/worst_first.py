"""Ngo et al.'s rule, which papers call greedy: the worst user moves to the quietest pilot."""

from dataclasses import dataclass

import numpy as np

from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance
from pilotcore.links.evaluator import Evaluator
from pilotcore.links.link import Link
from pilotcore.networks.network import Network

REVISION = 1


@dataclass(frozen=True)
class Settings(DesignOptions):
    is_compiled = True

    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        return {"antennas", "data_power_mw"}


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Start at random, and stop when the worst user stays, or after K moves.

    Users are ranked by their uplink SINR under MR, with all BSs, equal weights and full power.
    """
    heard = problem.network.link_snr.sum(axis=0)
    network = Network.from_links(
        problem.network.link_snr, 1.0, cell=problem.network.cell_of
    )  # without angles
    chosen = rng.integers(problem.pilot_length, size=len(heard))
    link = Link(problem.link.antennas, problem.link.data_power_mw, clusters="all", weights="equal")
    everyone, powers = (
        np.ones(network.link_snr.shape, bool),
        np.full(len(heard), link.data_power_mw),
    )
    evaluator = Evaluator(
        network, link, everyone, problem.pilot_length, problem.power_limit, powers
    )
    for _ in heard:
        # No pilot would help a user that no BS hears.
        worst = np.where(heard > 0, evaluator.scores(chosen[None])[0], np.inf).argmin()
        loads = np.bincount(chosen, heard * (np.arange(len(heard)) != worst), problem.pilot_length)
        if loads[chosen[worst]] <= loads.min():
            break
        chosen[worst] = loads.argmin()
    return assigned(problem, problem.network.padded(chosen))
