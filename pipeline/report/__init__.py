"""The report: one page that works offline, with every figure and table as files beside it."""

import base64
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import jinja2

from pipeline import plots
from pipeline.analysis import comparison, labels, wording
from pipeline.errors import RunError
from pipeline.plots.overview import has_several_models
from pipeline.plots.style import COLUMN_INCHES, ColumnFigure
from pipeline.plots.view import NothingToPlotError, View
from pipeline.report import contents
from pipeline.report.export import as_csv, as_latex

_Plot = Callable[[View], ColumnFigure]
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)


@dataclass(frozen=True)
class _Picture:
    name: str
    title: str
    caption: str
    png: str = ""  # in base 64. Without it, the caption says why there is no figure
    wide: bool = False


def write_report(view: View, db: bool) -> Path:
    """Returns the page's path. With `db` the NMSE is drawn in dB."""
    root = view.results.folder.report
    tables = contents.tables(view)
    try:
        for subfolder in ("figures", "tables"):
            (root / subfolder).mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            (root / "tables" / f"{name}.csv").write_bytes(as_csv(table))
            (root / "tables" / f"{name}.tex").write_text(as_latex(table), "utf-8")
        page = _TEMPLATES.get_template("page.html").render(
            view=view,
            model=wording.model(view.summary),
            header=comparison.HEADER,
            missing=int(view.summary.drop_duplicates("config_id")["missing"].sum()),
            pictures=[_draw(view, root / "figures", *each) for each in _figures(view, db)],
            tables=tables,
        )
        (root / "index.html").write_text(page, "utf-8", errors="backslashreplace")
    except OSError as error:
        raise RunError(
            f"cannot write to {root} ({error.strerror or error}): make room, or copy the results "
            "to a folder that you may write to"
        ) from None
    return root / "index.html"


def _figures(view: View, db: bool) -> Iterator[tuple[str, str, _Plot]]:
    if has_several_models(view):
        yield "overview", "Every design under every model", plots.overview
    yield "gains", f"Gains over {view.baseline or 'a baseline'}", plots.gains
    yield from _trends(view, db)
    yield "se-cdf", "SE of a user", plots.se_cdf
    yield "fig1-nmse-cdf", "NMSE of a cell (the paper's Fig. 1)", partial(plots.nmse_cdf, db=db)
    yield "fig2a-symbol-power-cdf", "Symbol power (the paper's Fig. 2a)", plots.symbol_power_cdf
    yield "fig2b-mean-power", "Mean power (the paper's Fig. 2b)", plots.mean_power
    yield "fig3-convergence", "Convergence (the paper's Fig. 3)", partial(plots.convergence, db=db)
    yield "drop-map", "One drop", plots.drop_map


def _trends(view: View, db: bool) -> Iterator[tuple[str, str, _Plot]]:
    names: set[str] = set()
    for key in view.swept_keys:
        # Among whole models, many keys only follow from another, and have nothing to show alone.
        is_many = has_several_models(view) and not labels.owner(key)
        if is_many and view.along(key).configs[key].nunique() < 2:
            continue
        name = "against-" + re.sub(r"[^A-Za-z0-9_]+", "-", key)[:80]
        while name.lower() in names:  # keys of users' designs may differ only in what was replaced
            name += "-"
        names.add(name.lower())
        yield name, f"NMSE and SE against {key}", partial(plots.against, key, db=db)


def _draw(view: View, folder: Path, name: str, title: str, plot: _Plot) -> _Picture:
    try:
        figure = plot(view)
    except NothingToPlotError as reason:
        return _Picture(name, title, f"Not drawn, because {reason}.")
    png = figure.encoded("png")
    (folder / f"{name}.png").write_bytes(png)
    (folder / f"{name}.pdf").write_bytes(figure.encoded("pdf"))
    wide = figure.get_figwidth() > COLUMN_INCHES
    return _Picture(name, title, figure.caption, base64.b64encode(png).decode(), wide)
