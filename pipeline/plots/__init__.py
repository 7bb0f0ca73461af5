"""The report's figures, for notebooks. Each function returns a matplotlib figure.

The functions take a results folder, and the filters, `baseline` and `pool_seeds` of
`pipeline.summarize`. A figure holds each swept key that it does not show at one value, which its
caption names. Use a filter to choose another value.

There is a line for each design, and for each value of the keys in `lines`. `labels` gives another
name to a design, or to a value such as `mmse`.
"""

from pipeline.plots.convergence import convergence
from pipeline.plots.distributions import nmse_cdf, se_cdf, symbol_power_cdf
from pipeline.plots.drop_map import drop_map
from pipeline.plots.overview import overview
from pipeline.plots.trends import against, gains, mean_power

__all__ = [
    "against",
    "convergence",
    "drop_map",
    "gains",
    "mean_power",
    "nmse_cdf",
    "overview",
    "se_cdf",
    "symbol_power_cdf",
]
