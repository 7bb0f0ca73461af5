"""What the report's tables hold."""

from functools import partial

from pipeline.analysis import comparison, labels, leaders
from pipeline.analysis.summary import summarize_results
from pipeline.custom import CUSTOM
from pipeline.plots.view import NothingToPlotError, View
from pipeline.report.export import Table


def tables(view: View) -> dict[str, Table]:
    """Return the tables by file name."""
    answers = [(point, *best) for point, best in leaders.answers(view)]
    return {
        "answer": Table(leaders.legend(view), ("point", *leaders.HEADINGS), answers),
        "results": _results(view),
        "table1": _papers_table(view),
        "settings": _settings(view),
        "provenance": _provenance(view),
    }


def _results(view: View) -> Table:
    rows: list[tuple[str, ...]] = []
    for block in view.blocks:
        rows += [(block.title,), *block.rows, *block.bounds, *((note,) for note in block.notes)]
    numbers = view.summary
    if view.pool_seeds or view.notes:  # programs read the CSV, so it keeps every seed and version
        numbers = summarize_results(view.results, view.filters, view.baseline).table
    return Table(view.legend, comparison.HEADER, rows, numbers.dropna(axis=1, how="all"))


def _papers_table(view: View) -> Table:
    """The layout of the paper's Table I: a column for each τ, rows of SE, then rows of gains."""
    try:
        shown = view.in_panels("tau")
    except NothingToPlotError:
        return Table("No drop is stored yet.", ["design"], [])
    configs = shown.configs
    lengths = sorted(set(configs["tau"]))
    rows = []
    for column, suffix, cell in (
        ("se", "", comparison.se_cell),
        ("se_gain", ": gain %", partial(comparison.gain_cell, score="se")),
    ):
        for label, own in configs.dropna(subset=column).groupby("label", sort=False):
            cells = {row["tau"]: cell(row) for row in own.to_dict("records")}
            rows.append([f"{label}{suffix}", *(cells.get(length, "") for length in lengths)])
    caption = shown.caption("Mean SE of a user in bit/s/Hz, with 95% intervals")
    if configs["se_gain"].notna().any():
        baselines = configs["label"][configs.index.isin(configs["baseline_id"])]
        caption += f" Gains are over {', '.join(baselines.unique()) or view.baseline}."
    numbers = configs[["tau", "label", "drops", "se", "se_ci", "se_gain", "se_gain_ci"]]
    header = ["design", *(f"τ = {length}" for length in lengths)]
    return Table(caption, header, rows, numbers.rename(columns={"label": "design"}))


def _settings(view: View) -> Table:
    behind = [identity for row in view.summary["config_id"] for identity in view.pools[row]]
    shown = view.results.configs.loc[behind].drop(columns=CUSTOM)
    values = {key: shown[key].dropna().unique() for key in shown}
    rows = [(key, ", ".join(map(labels.text, each))) for key, each in values.items() if len(each)]
    return Table("Every setting behind these results.", ("key", "values"), rows)


def _provenance(view: View) -> Table:
    rows = []
    for number, run in enumerate(view.results.provenance, start=1):
        versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
        facts = {**run, "versions": versions, "git_commit": run["git_commit"] or "none"}
        rows += [(str(number), name.replace("_", " "), fact) for name, fact in facts.items()]
    return Table("The commands that stored these results.", ("run", "fact", "value"), rows)
