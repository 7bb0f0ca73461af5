"""Which figures a study gets, and what their lines are."""

import re
from collections.abc import Callable, Iterator
from functools import partial

from pilotcore.designs import SOURCE_PAPER_DESIGN
from pipeline import plots
from pipeline.analysis import names, points
from pipeline.analysis.metrics import METRICS
from pipeline.analysis.points import CHOICES
from pipeline.analysis.summary import Summary
from pipeline.custom import CUSTOM
from pipeline.plots.slices import slice_of, usual_lines
from pipeline.plots.style import ColumnFigure
from pipeline.plots.trends import gains_key
from pipeline.study.keys import OBJECTIVE_KEYS

Plot = Callable[[Summary], ColumnFigure]
Entry = tuple[str, str, Plot]  # the file's name, the heading, and how to draw it


def figures(summary: Summary, db: bool) -> Iterator[Entry]:
    """Yield the report's figures in their order. With `db` the NMSE is drawn in dB."""
    lines = usual_lines(summary)
    if names.of_designs(summary.rows).nunique() > 1 and _has_several_models(summary):
        for name, score in (("", "se"), ("-nmse", "nmse"), ("-weakest", "se_weakest")):
            title = f"Every design under every model: {METRICS[score].label}"
            yield f"overview{name}", title, partial(plots.overview, y=score)
    yield "se-cdf", "CDF of the users' SE", partial(plots.se_cdf, lines=lines)
    yield from _against_sizes(summary, lines)
    if summary.selection.baseline:
        others = [key for key in lines if key != gains_key(summary)]
        plot = partial(plots.gains, y=_scores(summary), lines=others)
        yield "gains", f"Improvement over {names.of_first_baseline(summary)}", plot
    yield from _against_keys(summary, lines, db)
    if SOURCE_PAPER_DESIGN in set(summary.rows["design"]):
        for name, title, number, plot in (
            ("nmse-cdf", "NMSE of a cell", "1", partial(plots.nmse_cdf, db=db)),
            ("symbol-power-cdf", "Symbol power", "2a", partial(plots.symbol_power_cdf)),
            ("mean-power", "Mean power", "2b", partial(plots.mean_power)),
            ("convergence", "Convergence", "3", partial(plots.convergence, db=db)),
        ):
            yield f"fig{number}-{name}", f"{title} (the paper's Fig. {number})", plot
    if summary.rows[[CUSTOM, *OBJECTIVE_KEYS]].notna().any(axis=None):
        yield "objective", "Each design's own objective", partial(plots.convergence, y="objective")
    yield "drop-map", "One drop", plots.drop_map


def _scores(summary: Summary) -> list[str]:
    """Return the usual scores, and the weakest user's SE if a design is made for it."""
    is_for_weakest = (summary.rows[OBJECTIVE_KEYS] == "weakest").to_numpy().any()
    return ["nmse", "se", "se_weakest"] if is_for_weakest else ["nmse", "se"]


def _has_several_models(summary: Summary) -> bool:
    """Say whether the sweep varies at least two choices of scenario or processing."""
    return sum(key in CHOICES for key in summary.swept_keys) > 1


def _against_sizes(summary: Summary, lines: list[str]) -> Iterator[Entry]:
    """Yield the sum SE and the 95%-likely SE against M, N, K and C, or else against τ."""
    keys = [key for key in summary.swept_keys if key not in lines]
    sizes = [key for key in keys if names.term(key).symbol and summary.rows[key].nunique() > 1]
    cell_free = points.is_cell_free(summary.rows)
    scores = {"sum-se": "sum_se" if cell_free.any() else "cell_sum_se"}
    if cell_free.any() and not cell_free.all():
        scores["cell-sum-se"] = "cell_sum_se"
    scores["likely-se"] = "se_p5"
    for key in [key for key in sizes if key != "tau"] or sizes:
        by = next((other for other in keys if other != key), "")
        if not _has_trend(summary, key, by, lines):
            continue
        for name, score in scores.items():
            title = f"{names.capital(METRICS[score].label)} against {names.quantity(key)}"
            plot = partial(plots.against, key, y=score, by=by, lines=lines)
            yield f"{name}-against-{key}", title, plot


def _against_keys(summary: Summary, lines: list[str], db: bool) -> Iterator[Entry]:
    """Yield the mean NMSE and SE against each swept key that moves while the model stays."""
    taken: set[str] = set()
    for key in [*summary.swept_keys, *points.option_keys(summary.rows)]:
        others = [other for other in lines if other != key]
        if not _has_trend(summary, key, "", others):
            continue
        name = "against-" + re.sub(r"[^A-Za-z0-9_]+", "-", key)[:80]
        while name.lower() in taken:  # keys of users' designs may differ only in what was replaced
            name += "-"
        taken.add(name.lower())
        plot = partial(plots.against, key, y=_scores(summary), db=db, lines=others)
        yield name, f"NMSE and SE against {names.quantity(key)}", plot


def _has_trend(summary: Summary, key: str, by: str, lines: list[str]) -> bool:
    """Say whether some line has several values of a key, with all else equal.

    A numeric key may take other keys along, as under `N=${tau}`. If a choice such as the fading
    takes other keys along, its values are different models, and show no trend.
    """
    if summary.rows[key].nunique() < 2:
        return False
    shown = slice_of(summary, key, by, lines)
    equal = shown.rows[["line", *shown.following] if key in CHOICES else ["line"]]
    return bool(shown.rows[key].groupby(points.group_numbers(equal)).nunique().max() > 1)
