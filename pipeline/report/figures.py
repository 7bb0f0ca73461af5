"""Which figures a study gets, and what their lines are."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from pilotcore.designs import SOURCE_PAPER_DESIGN
from pipeline import plots
from pipeline.analysis import labels, wording
from pipeline.analysis.terms import CHOICES
from pipeline.plots.style import ColumnFigure
from pipeline.plots.view import View, is_cell_free

Plot = Callable[[View], ColumnFigure]
Entry = tuple[str, str, Plot]  # the file's name, the heading, and how to draw it


def figures(view: View, db: bool) -> Iterator[Entry]:
    """Yield the report's figures in their order. With `db` the NMSE is drawn in dB."""
    lines = view.usual_lines
    if view.names(view.configs).nunique() > 1 and _has_several_models(view):
        for name, score in (("", "se"), ("-nmse", "nmse"), ("-weakest", "se_weakest")):
            title = f"Every design under every model: {wording.term(score).name}"
            yield f"overview{name}", title, partial(plots.overview, y=score)
    yield "se-cdf", "CDF of the users' SE", partial(plots.se_cdf, lines=lines)
    yield from _against_sizes(view, lines)
    if view.baseline:
        plot = partial(plots.gains, lines=[key for key in lines if key != view.improvement_key()])
        yield "gains", f"Improvement over {view.baseline_name}", plot
    yield from _against_keys(view, lines, db)
    if SOURCE_PAPER_DESIGN in set(view.configs["design"]):
        for name, title, number, plot in (
            ("nmse-cdf", "NMSE of a cell", "1", partial(plots.nmse_cdf, db=db)),
            ("symbol-power-cdf", "Symbol power", "2a", partial(plots.symbol_power_cdf)),
            ("mean-power", "Mean power", "2b", partial(plots.mean_power)),
            ("convergence", "Convergence", "3", partial(plots.convergence, db=db)),
        ):
            yield f"fig{number}-{name}", f"{title} (the paper's Fig. {number})", plot
    yield "drop-map", "One drop", plots.drop_map


def _has_several_models(view: View) -> bool:
    """Say whether the sweep varies at least two choices of scenario or processing."""
    return sum(key in CHOICES for key in view.swept_keys) > 1


def _against_sizes(view: View, lines: list[str]) -> Iterator[Entry]:
    """Yield the sum SE and the 95%-likely SE against M, N, K and C, or else against τ."""
    keys = [key for key in view.swept_keys if key not in lines and not labels.owner(key)]
    sizes = [key for key in keys if wording.term(key).symbol and view.configs[key].nunique() > 1]
    cell_free = is_cell_free(view.configs)
    scores = {"sum-se": "sum_se" if cell_free.any() else "cell_sum_se"}
    if cell_free.any() and not cell_free.all():
        scores["cell-sum-se"] = "cell_sum_se"
    scores["likely-se"] = "se_p5"
    for key in [key for key in sizes if key != "tau"] or sizes:
        by = next((other for other in keys if other != key), "")
        if not view.along(key, lines, by).has_trend:
            continue
        for name, score in scores.items():
            title = f"{wording.capital(wording.term(score).name)} against {wording.quantity(key)}"
            plot = partial(plots.against, key, y=score, by=by, lines=lines)
            yield f"{name}-against-{key}", title, plot


def _against_keys(view: View, lines: list[str], db: bool) -> Iterator[Entry]:
    """Yield the mean NMSE and SE against each swept key that moves while the model stays."""
    names: set[str] = set()
    for key in view.swept_keys:
        others = [other for other in lines if other != key]
        if not view.along(key, others).has_trend:
            continue
        name = "against-" + re.sub(r"[^A-Za-z0-9_]+", "-", key)[:80]
        while name.lower() in names:  # keys of users' designs may differ only in what was replaced
            name += "-"
        names.add(name.lower())
        plot = partial(plots.against, key, db=db, lines=others)
        yield name, f"NMSE and SE against {wording.quantity(key)}", plot
