"""Ngo et al.'s rule, which papers call greedy: the worst user moves to the quietest pilot."""

from dataclasses import dataclass

import numpy as np

from pilotcore.arrays import Indices, Real, ratio
from pilotcore.designs.assignment import assigned
from pilotcore.designs.interface import Design, DesignOptions, Instance
from pilotcore.links.link import Link

REVISION = 1


@dataclass(frozen=True)
class Settings(DesignOptions):
    def reads(self, link: Link, fading: str, pilot_length: int) -> set[str]:
        return {"antennas", "data_power_mw"}


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Start at random, and stop when the worst user stays, or after K moves."""
    heard = problem.network.link_snr.sum(axis=0)
    chosen = rng.integers(problem.pilot_length, size=len(heard))
    for _ in heard:
        # No pilot would help a user that no BS hears.
        worst = np.where(heard > 0, sinr(problem, chosen), np.inf).argmin()
        loads = np.bincount(chosen, heard * (np.arange(len(heard)) != worst), problem.pilot_length)
        if loads[chosen[worst]] <= loads.min():
            break
        chosen[worst] = loads.argmin()
    return assigned(problem, problem.network.padded(chosen))


def sinr(problem: Instance, chosen: Indices) -> Real:
    """Return the uplink SINR under maximum ratio, with all BSs, equal weights and full power."""
    snr, link, shares_pilot = problem.network.link_snr, problem.link, chosen[:, None] == chosen
    filters = problem.power_limit * snr / (1 + problem.power_limit * snr @ shares_pilot)
    coherent = link.antennas * (filters.T @ snr) ** 2 * shares_pilot
    signal = coherent.diagonal().copy()
    np.fill_diagonal(coherent, 0)
    received = snr.sum(axis=1) + 1 / link.data_power_mw
    return ratio(signal, coherent.sum(axis=1) + received @ (filters * snr))
