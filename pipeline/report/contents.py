"""What the report's tables hold. A table of scores is a pivot of the summary, and is complete."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pilotcore.designs import SOURCE_PAPER_DESIGN
from pipeline.analysis import captions, comparison, names, notes, points
from pipeline.analysis.metrics import LIKELY, SE, Metric, metric_named
from pipeline.analysis.opening import Labels, opened
from pipeline.analysis.results import Location
from pipeline.analysis.selection import Selection
from pipeline.analysis.summary import UNSERVED_SE, Summary
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.report import answers
from pipeline.report.table_formats import Table, as_latex

_ABOUT_RESULTS = (
    "NMSE and SE are means over the users, and the SE is in bit/s/Hz. ± gives a 95% confidence "
    'interval over the drops. "gain %" is the improvement over the baseline. Positive is better, '
    'for the NMSE too. {} "SE 5%" is the 95%-likely SE. "unserved" is the share of users whose SE '
    f'is under {UNSERVED_SE} bit/s/Hz. "limit" is the strictest power limit that the pilots meet. '
    "The per-user limit caps each pilot's energy. The spectral limit is stricter: for example, two "
    'users of a cell cannot both spend that energy on the same pilot. A row "bound" has scores '
    "that no pilots under its limit can beat. The best entries are bold."
)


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
    setting with most values. Further swept settings make blocks of rows. Filters and
    `pool_seeds` are those of `summarize`, and `labels` gives designs other names.
    """
    metric = metric_named(y)
    if by == "design":
        raise InputError("by=design is not valid, as designs are the rows: name a key such as tau")
    summary = opened(folder, filters, labels, metric)
    summary.check_keys([by] if by else [])
    drops = summary.rows["drops"]
    # With one design, bold compares points, and a bare `tabular` has no caption for their drops.
    if summary.rows["design"].nunique() == 1 and drops.nunique() > 1:
        say(f"note: this table's entries rest on {drops.min():,} to {drops.max():,} drops.")
    return as_latex(pivot(summary, metric, by))


def tables(summary: Summary) -> dict[str, Table]:
    """Return the tables that have rows or numbers, by file name."""
    found = {"answer": answers.best_designs(summary), "best-tau": answers.best_lengths(summary)}
    if len(summary.rows):
        found |= {"mean-se": pivot(summary, SE), "likely-se": pivot(summary, LIKELY)}
    if SOURCE_PAPER_DESIGN in set(summary.rows["design"]):
        found["table1"] = pivot(summary, SE, "tau", with_gains=True)
    found |= {"results": _results(summary), "settings": _settings(summary)}
    found["provenance"] = _provenance(summary)
    return {name: table for name, table in found.items() if table.rows or table.numbers is not None}


def pivot(summary: Summary, metric: Metric, by: str = "", with_gains: bool = False) -> Table:
    """Return one metric with a column for each value of `by`, and a block for each other point.

    With one design, the points are the rows. If `by` is one design's key, the other designs
    stand in every column.
    """
    renamed, rows, name = summary.selection.labels, summary.rows, metric.name
    whole = (key for key in summary.swept_keys if rows[key].notna().all())
    by = by or max(whole, key=lambda key: rows[key].nunique(), default="tau")
    leading = summary.leading_keys([by])
    others = [key for key in summary.keys if key != by and key in (*leading, *summary.swept_keys)]
    rows = rows.assign(name=names.of_designs(rows, renamed, [by]))
    is_lone, headings = rows["name"].nunique() == 1, names.of_values(rows, by, renamed)
    readers = rows[rows["design"] == points.owner(by)] if points.owner(by) else rows
    headings |= {None: f"{names.term(by).name} unset"} if readers[by].isna().any() else {}
    blocks: dict[str, dict[str, dict[Any, names.Row]]] = {}  # by heading, row and column
    for row in rows.to_dict("records"):
        unset = ", ".join(f"{names.term(key).name} unset" for key in others)
        point = names.of_point(summary, row, renamed, others) or unset
        heading, line = ("", point or row["name"]) if is_lone else (point, row["name"])
        values = [row[by] if pd.notna(row[by]) else None]
        values = values if points.owner(by) in (None, row["design"]) else list(headings)
        blocks.setdefault(heading, {}).setdefault(line, {}).update(dict.fromkeys(values, row))
    lines: list[Sequence[str]] = []
    for heading, block in blocks.items():
        lines += [(heading,)] * bool(heading) + _block_lines(
            metric, block, list(headings), with_gains
        )
    subject = f"{names.axis_label(metric)}, with 95% intervals and the best in bold"
    about_gains = f"gain % is the improvement over {names.of_first_baseline(summary)}"
    has_gains = with_gains and rows[f"{name}_gain"].notna().any()
    brief, caption = captions.caption(summary, rows, subject, [about_gains] if has_gains else [])
    scores = [
        name + ending for ending in ("", "_ci", "_gain", "_gain_ci")[: 4 if with_gains else 2]
    ]
    others += ["K"] * ("N" in (*others, by) and "K" in {*summary.keys} - {*others, by})
    numbers = rows[[*others, by, "name", "drops", *scores]].rename(columns={"name": "design"})
    return Table(caption, ["design", *headings.values()], lines, numbers, brief)


def _block_lines(
    metric: Metric, block: dict[str, dict[Any, names.Row]], values: list[Any], with_gains: bool
) -> list[Sequence[str]]:
    """Format a block, whose rows are given by line and then by column."""
    cells = {line: [line] for line in block}
    gains = {line: [f"{line}: gain %"] for line in block if with_gains}
    for value in values:
        rows = {line: columns[value] for line, columns in block.items() if value in columns}
        texts = dict(zip(rows, comparison.column(metric, list(rows.values())), strict=True))
        for line in block:
            cells[line].append(texts.get(line, ""))
        for line in gains:
            gains[line].append(comparison.gain_cell(metric, rows[line]) if line in rows else "")
    return [*cells.values(), *(line for line in gains.values() if any(line[1:]))]


def _results(summary: Summary) -> Table:
    """Return the table that the terminal shows, with designs and points named in words."""
    selection, rows = summary.selection, list[Sequence[str]]()
    for block in comparison.blocks(summary, selection.labels):
        rows.append((block.title,))
        rows += [(*cells, limit.replace("_", "-")) for *cells, limit in block.rows]
        rows += [(note,) for note in block.notes]
    # Programs read the CSV, so it keeps every seed and version.
    every = Summary(summary.results, Selection(selection.filters, selection.baseline), True)
    chose = {
        row: ",".join(key if value is None else f"{key}={value}" for key, value in pairs)
        for row, pairs in every.chose.items()
    }
    whole = every.table.assign(chose=every.table["config_id"].map(chose))
    caption = _ABOUT_RESULTS.format(notes.on_improvements(summary, selection.labels))
    return Table(caption, comparison.HEADER, rows, whole.dropna(axis=1, how="all"))


def _settings(summary: Summary) -> Table:
    """Return the table of every key's values."""
    shown = summary.configs_of(summary.table["config_id"].unique()).drop(columns=CUSTOM)
    values = {key: ", ".join(map(names.text, shown[key].dropna().unique())) for key in shown}
    rows = [(key, text) for key, text in values.items() if shown[key].notna().any()]
    return Table("This table lists every setting behind these results.", ("key", "values"), rows)


def _provenance(summary: Summary) -> Table:
    """Return the table of the commands, hosts and versions behind the results."""
    rows = []
    for number, run in enumerate(summary.results.provenance, start=1):
        versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
        facts = {**run, "versions": versions, "git_commit": run["git_commit"] or "none"}
        rows += [(str(number), name.replace("_", " "), fact) for name, fact in facts.items()]
    return Table("These commands stored the results.", ("run", "fact", "value"), rows)
