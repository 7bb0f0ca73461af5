"""The report's figures, for notebooks. Each function returns a matplotlib figure.

They take a results folder and the filters of `pipeline.load`. Where several settings were swept, a
figure holds those that it does not show at one value, and names it. Filters choose another.
"""

from pipeline.plots.convergence import convergence
from pipeline.plots.distributions import nmse_cdf, se_cdf, symbol_power_cdf
from pipeline.plots.drop_map import drop_map
from pipeline.plots.trends import against, mean_power

__all__ = [
    "against",
    "convergence",
    "drop_map",
    "mean_power",
    "nmse_cdf",
    "se_cdf",
    "symbol_power_cdf",
]
