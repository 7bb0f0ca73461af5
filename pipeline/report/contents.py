"""What the report's tables hold."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pandas as pd

from pilotcore.designs import SOURCE_PAPER_DESIGN
from pipeline.analysis import comparison, labels, wording
from pipeline.analysis.results import Location
from pipeline.analysis.summary import summarize_results
from pipeline.analysis.terms import SCENARIO_NAME
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.plots.view import Labels, NothingToPlotError, View, value_names, with_few_values
from pipeline.report import answers
from pipeline.report.table_formats import Best, Table, as_latex

_MOST_COLUMNS = 7
_SCORE_OF_COLUMN = {"NMSE": "nmse", "SE": "se", "SE 5%": "se_p5"}  # of the printed table's columns


def latex_table(
    folder: Location = "results",
    *,
    y: str = "se",
    by: str = "",
    labels: Labels = None,
    **filters: Any,
) -> str:
    """Return a LaTeX `tabular` of one score with its 95% intervals, the best entries in bold.

    It has a row for each design, and a column for each value of `by`, which is by default the
    setting with most values. Further swept settings make blocks of rows. Filters, `baseline` and
    `pool_seeds` are those of `summarize`, and `labels` gives designs other names.
    """
    score = wording.score_name(y)
    if by == "design":
        raise InputError("by=design is not valid, as designs are the rows: name a key such as tau")
    table = _scores(View.of(folder, filters, labels), score, by)
    assert table.numbers is not None
    drops = table.numbers["drops"]
    # With one design, bold compares points, and a bare `tabular` has no caption for their drops.
    if table.numbers["design"].nunique() == 1 and drops.nunique() > 1:
        say(f"note: this table's entries rest on {drops.min():,} to {drops.max():,} drops.")
    return as_latex(table)


def tables(view: View) -> dict[str, Table]:
    """Return the tables that have rows or numbers, by file name."""
    by_name = {"answer": answers.best_designs(view), "best-tau": answers.best_lengths(view)}
    with suppress(NothingToPlotError):
        by_name |= {"mean-se": _scores(view, "se"), "likely-se": _scores(view, "se_p5")}
        if SOURCE_PAPER_DESIGN in set(view.configs["design"]):
            by_name["table1"] = _papers_table(view)
    by_name |= {
        "results": _results(view),
        "settings": _settings(view),
        "provenance": _provenance(view),
    }
    return {
        name: table for name, table in by_name.items() if table.rows or table.numbers is not None
    }


def _scores(view: View, score: str, by: str = "") -> Table:
    """Return the table of one score. With one design, its rows are the other settings' values."""
    swept = [key for key in view.swept_keys if not labels.owner(key)]
    by = by or max(swept, key=lambda key: view.configs[key].nunique(), default="tau")
    others = [key for key in swept if key != by]
    shown = with_few_values(view.across(by, others), by, _MOST_COLUMNS)
    configs = shown.configs
    headings = value_names(configs, by, view.setting)
    unnamed = [by] if "tau" in others else [by, "tau"]
    points = [view.point_name(row, unnamed) for row in configs.to_dict("records")]
    is_lone = configs["name"].nunique() == 1
    configs = configs.assign(point="" if is_lone else points)
    rows: list[Sequence[str]] = []
    for point, block in configs.groupby("point", sort=False):
        columns = [
            _column(block[block[by].isna() | (block[by] == value)], score) for value in headings
        ]
        rows += [(str(point),)] if point else []
        for first in block.drop_duplicates("line").to_dict("records"):
            name = first["line"] if is_lone else first["name"]
            rows.append([name, *(column.get(first["line"], "") for column in columns)])
    header = ["design", *headings.values()]
    subject = f"{wording.axis_label(score)}, with 95% intervals and the best in bold"
    numbers = configs[[*others, by, "name", "drops", score, f"{score}_ci"]]
    numbers = numbers.rename(columns={"name": "design"})
    return Table(shown.caption(subject), header, rows, numbers, shown.brief(subject))


def _column(rows: pd.DataFrame, score: str) -> dict[str, str]:
    """Format one score of each line as a cell, by the line's name, with the best one marked."""
    pairs = zip(rows[score], rows[f"{score}_ci"], strict=True)
    is_small = score in ("se_p5", "se_weakest")
    style = ".3f" if is_small else comparison.se_style(rows[f"{score}_ci"])
    cell: Callable[[float, float], str] = partial(comparison.with_interval, style=style)
    if score == "nmse":
        cell = comparison.nmse_cell
    cells = [cell(*pair) for pair in pairs]
    return dict(zip(rows["line"], _marked(cells, list(rows[score]), score), strict=True))


def _marked(cells: Sequence[str], values: Sequence[float], score: str) -> Iterator[str]:
    """Mark the best of several cells, and every cell that prints the same value."""
    known = {cell: value for cell, value in zip(cells, values, strict=True) if pd.notna(value)}
    best = None
    if len(cells) > 1 and known:
        best = (min if score == "nmse" else max)(known, key=known.__getitem__).partition(" ")[0]
    return (Best(cell) if cell.partition(" ")[0] == best else cell for cell in cells)


def _results(view: View) -> Table:
    """Return the table that the terminal shows, with designs and points named in words."""
    rows: list[Sequence[str]] = []
    for block in view.blocks:
        columns = dict(enumerate(zip(*block.rows, strict=True)))
        columns[0] = tuple(
            wording.design_name(row["design"], row["label"], view.renamed) for row in block.records
        )
        for place, heading in enumerate(comparison.HEADER):
            if score := _SCORE_OF_COLUMN.get(heading):
                values = [row[score] for row in block.records]
                columns[place] = tuple(_marked(columns[place], values, score))
        rows.append((view.point_name(block.records[0]) + block.title.removeprefix(block.point),))
        for *cells, limit in (*zip(*columns.values(), strict=True), *block.bounds):
            rows.append((*cells, limit.replace("_", "-")))
        rows += [(note,) for note in block.notes]
    numbers = view.summary.drop(columns=SCENARIO_NAME, errors="ignore")
    if view.pool_seeds or view.notes:  # programs read the CSV, so it keeps every seed and version
        numbers = summarize_results(view.results, view.filters, view.baseline).table
    caption = " ".join(view.legend).replace("per_user", "per-user") + " The best entries are bold."
    return Table(caption, comparison.HEADER, rows, numbers.dropna(axis=1, how="all"))


def _papers_table(view: View) -> Table:
    """Return the paper's Table I: a column for each τ, with rows of SE and of improvements."""
    shown = view.in_panels("tau")
    configs = shown.configs
    lengths = sorted(set(configs["tau"]))
    columns = [_column(configs[configs["tau"] == length], "se") for length in lengths]
    rows = [
        [line, *(cells.get(line, "") for cells in columns)] for line in configs["line"].unique()
    ]
    for line, line_rows in configs.dropna(subset="se_gain").groupby("line", sort=False):
        cells = {
            row["tau"]: comparison.improvement_cell(row, "se")
            for row in line_rows.to_dict("records")
        }
        rows.append([f"{line}: gain %", *(cells.get(length, "") for length in lengths)])
    if configs["se_gain"].notna().any():
        baselines = configs["line"][configs.index.isin(configs["baseline_id"])].unique()
        shown = shown.narrowed(
            configs, f"gain % is the improvement over {', '.join(baselines) or view.baseline_name}"
        )
    subject = "Mean SE per user in bit/s/Hz, with 95% intervals"
    numbers = configs[["tau", "line", "drops", "se", "se_ci", "se_gain", "se_gain_ci"]]
    numbers = numbers.rename(columns={"line": "design"})
    header = ["design", *(f"τ = {length}" for length in lengths)]
    return Table(shown.caption(subject), header, rows, numbers, shown.brief(subject))


def _settings(view: View) -> Table:
    """Return the table of every key's values."""
    shown = view.settings.drop(columns=CUSTOM)
    values = {key: shown[key].dropna().unique() for key in shown}
    rows = [
        (key, ", ".join(map(labels.text, found))) for key, found in values.items() if len(found)
    ]
    return Table("This table lists every setting behind these results.", ("key", "values"), rows)


def _provenance(view: View) -> Table:
    """Return the table of the commands, hosts and versions behind the results."""
    rows = []
    for number, run in enumerate(view.results.provenance, start=1):
        versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
        facts = {**run, "versions": versions, "git_commit": run["git_commit"] or "none"}
        rows += [(str(number), name.replace("_", " "), fact) for name, fact in facts.items()]
    return Table("These commands stored the results.", ("run", "fact", "value"), rows)
