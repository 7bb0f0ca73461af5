"""Uplink pilot design for multi-cell Massive MIMO: arrays in, arrays out.

The names below are the public interface. The modules behind them may change.
"""

from pilotcore.complexity import interior_point_cost
from pilotcore.designs.interface import Design, StopReason
from pilotcore.designs.problem import Problem
from pilotcore.designs.running import design_pilots
from pilotcore.links.bounds import nmse_bound, se_bound
from pilotcore.links.scores import downlink_se, mmse_estimate, nmse, uplink_se
from pilotcore.networks.network import Network
from pilotcore.networks.propagation import draw_network

__version__ = "0.3.0"

__all__ = [
    "Design",
    "Network",
    "Problem",
    "StopReason",
    "design_pilots",
    "downlink_se",
    "draw_network",
    "interior_point_cost",
    "mmse_estimate",
    "nmse",
    "nmse_bound",
    "se_bound",
    "uplink_se",
]
