"""The report: one page that works offline, with every figure and table as files beside it."""

import base64
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import jinja2

from pilotcore.designs import SOURCE_PAPER_DESIGN
from pipeline.analysis import captions, notes
from pipeline.analysis.comparison import Best
from pipeline.analysis.summary import NothingToShowError, Summary
from pipeline.errors import RunError
from pipeline.messages import say
from pipeline.plots.style import COLUMN_INCHES
from pipeline.report import contents
from pipeline.report.figures import Plot, figures
from pipeline.report.table_formats import as_csv, as_latex

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__, "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.tests["best"] = lambda cell: isinstance(cell, Best)


@dataclass(frozen=True)
class _Picture:
    """What the page shows of one figure."""

    name: str
    title: str
    brief: str
    caption: str = ""
    png: str = ""  # in base 64. Without it, the brief says why there is no figure
    wide: bool = False


@contextmanager
def _warnings_said_once() -> Iterator[None]:
    """Print each warning once, as one line, however many figures and tables give it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say(f"warning: {message}")


@_warnings_said_once()
def write_report(summary: Summary, db: bool) -> Path:
    """Write the report, and return the page's path. With `db` the NMSE is drawn in dB."""
    root = summary.results.folder.report
    tables = contents.tables(summary)
    try:
        # The page does not link a table without rows, but its files stay.
        written = {root / "tables" / f"{name}.{kind}" for name in tables for kind in ("csv", "tex")}
        earlier = _linked_files(root) - written
        for subfolder in ("figures", "tables"):
            (root / subfolder).mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            (root / "tables" / f"{name}.csv").write_bytes(as_csv(table))
            (root / "tables" / f"{name}.tex").write_text(as_latex(table), "utf-8")
        page = _TEMPLATES.get_template("page.html").render(
            choices=notes.on_choices(summary, summary.rows, summary.selection.labels),
            notes=[*notes.on_versions(summary), *notes.on_max_min(summary)],
            model=captions.model(
                summary.configs_of(summary.table["config_id"].unique()), summary.selection.labels
            ),
            has_source_paper_design=SOURCE_PAPER_DESIGN in set(summary.rows["design"]),
            missing=int(summary.table.drop_duplicates("config_id")["missing"].sum()),
            pictures=[_draw(summary, root / "figures", *entry) for entry in figures(summary, db)],
            tables={name: table for name, table in tables.items() if table.rows},
        )
        (root / "index.html").write_text(page, "utf-8", errors="backslashreplace")
        for stale in earlier - _linked_files(root):
            stale.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"cannot write to {root} ({error.strerror or error}): make room, or copy the results "
            "to a folder that you may write to"
        ) from None
    return root / "index.html"


def _linked_files(root: Path) -> set[Path]:
    """Return the figures and tables of the report in a folder. Other files there are the user's."""
    with suppress(FileNotFoundError):
        page = (root / "index.html").read_text("utf-8", errors="replace")
        links = re.findall(r'href="((?:figures|tables)/[\w-]+\.\w+)"', page)
        return {root / link for link in links}
    return set()


def _draw(summary: Summary, folder: Path, name: str, title: str, plot: Plot) -> _Picture:
    """Draw a figure, save it as PNG and PDF, and return what the page shows of it."""
    try:
        figure = plot(summary)
    except NothingToShowError as reason:
        return _Picture(name, title, f"Not drawn, because {reason}.")
    png = figure.encoded("png")
    figure.keep_layout()
    (folder / f"{name}.png").write_bytes(png)
    (folder / f"{name}.pdf").write_bytes(figure.encoded("pdf"))
    wide = figure.get_figwidth() > COLUMN_INCHES
    return _Picture(name, title, figure.brief, figure.caption, base64.b64encode(png).decode(), wide)
