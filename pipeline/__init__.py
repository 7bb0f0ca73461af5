"""Sweeps of pilot designs on Ray, stored as Parquet: `python -m pipeline run`, or `pipeline.run`.

The names below and those of `pipeline.plots` are the public interface.
The modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.analysis.leaders import verdict
    from pipeline.analysis.opening import summarize
    from pipeline.analysis.results import load, load_link, load_pilots
    from pipeline.analysis.stored_drops import load_network
    from pipeline.notebook import run, training_networks, training_problems
    from pipeline.report.contents import latex_table

__all__ = [
    "latex_table",
    "load",
    "load_link",
    "load_network",
    "load_pilots",
    "run",
    "summarize",
    "training_networks",
    "training_problems",
    "verdict",
]

# Loaded on first use, so that `--help` does not wait for pandas.
_HOMES = {
    "latex_table": "report.contents",
    "load": "analysis.results",
    "load_link": "analysis.results",
    "load_network": "analysis.stored_drops",
    "load_pilots": "analysis.results",
    "run": "notebook",
    "summarize": "analysis.opening",
    "training_networks": "notebook",
    "training_problems": "notebook",
    "verdict": "analysis.leaders",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
