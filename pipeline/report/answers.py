"""The tables that name the best design at each point, and each design's best τ."""

from typing import NamedTuple

import pandas as pd

from pipeline.analysis import comparison, leaders, names, notes, points
from pipeline.analysis.metrics import LIKELY, NMSE, SE, WEAKEST, Metric
from pipeline.analysis.summary import Summary
from pipeline.report.table_formats import Table
from pipeline.study.keys import REVISION

_HEADINGS = {NMSE: "lowest NMSE", SE: "highest mean SE", WEAKEST: "best for the weakest"}
_MOST_TIED = 3
_TIES = "ties with the best if their paired difference is within its own 95% confidence interval."


class Leader(NamedTuple):
    """The best design at one point on one score, in words."""

    label: str
    improvement: str = ""  # over the baseline, with its interval
    lead: str = ""  # over the runner-up, unless the two tie
    tied: str = ""  # the designs that tie with it

    @property
    def named(self) -> str:
        return f"{self.label} {self.improvement}".strip()

    def __str__(self) -> str:
        return "; ".join(
            filter(None, [self.named, self.lead, self.tied and f"tie with {self.tied}"])
        )


def best_designs(summary: Summary) -> Table:
    """Return a row for each point with several designs, with its `Leader` for each score.

    Programs read the CSV, so that has the points with one design too.
    """
    selection, rows, records = summary.selection, [], []
    named = summary.rows.assign(name=names.of_designs(summary.rows, selection.labels))
    by_point: dict[int, dict[str, names.Row]] = {}
    for config_id, row in named.to_dict("index").items():
        by_point.setdefault(row["point"], {})[str(config_id)] = row
    for point in by_point.values():
        first, shared = next(iter(point.values())), len(summary.samples.shared(point))
        is_uneven = shared < max(row["drops"] for row in point.values())
        fewer = f" (shared drops: {shared:,})" if is_uneven else ""
        best = {heading: _leader(summary, point, metric) for metric, heading in _HEADINGS.items()}
        if len(point) > 1:
            rows.append([names.of_point(summary, first, selection.labels) + fewer, *best.values()])
        no_lead = "tie" if len(point) > 1 and shared else ""
        records.append(
            {"point": names.of_point(summary, first, None) + fewer}
            | {key: it.named + (it.tied and f" (level: {it.tied})") for key, it in best.items()}
            | {f"{key}: leads": it.lead or no_lead for key, it in best.items()}
        )
    caption = "The best design is found on the drops that all of a point's designs share. "
    if _has_improvements(summary):
        caption += (
            f"Beside its name is its improvement over {names.of_first_baseline(summary)}, on as "
            "many of those drops as the baseline has. It is in per cent, or in bit/s/Hz for the "
            "weakest user. "
        )
    caption += (
        f"Its lead over the runner-up is a difference in NMSE or in bit/s/Hz. A design {_TIES}"
    )
    caption = _with_notes(summary, caption)
    header = ["point", *_HEADINGS.values()]
    return Table(caption, header, rows, pd.DataFrame(records) if records else None)


def _with_notes(summary: Summary, caption: str) -> str:
    choices = notes.on_choices(summary, summary.rows, summary.selection.labels)
    return " ".join([caption, *choices, *notes.on_versions(summary)])


def _has_improvements(summary: Summary) -> bool:
    """An improvement over other settings says nothing of how the designs at a point compare."""
    return "design" in summary.selection.baseline and not summary.selection.elsewhere


def _leader(summary: Summary, point: dict[str, names.Row], metric: Metric) -> Leader:
    """Put the ranking of a point's designs on one metric into words."""
    samples, ranking = summary.samples, leaders.rank(summary.samples, list(point), metric)
    if ranking is None:
        return Leader("none")
    best, improvement, lead = point[ranking.best], "", ""
    if _has_improvements(summary) and best["paired"] is True:
        drops = samples.shared([*point, best["baseline_id"]])
        pair = (samples.estimate(metric, row, drops) for row in (ranking.best, best["baseline_id"]))
        improvement = comparison.gain_text(metric, *metric.paired_gain(*pair))
        improvement += "%" if improvement and metric.is_relative else ""
    runner_up = min(ranking.leads, key=ranking.leads.__getitem__, default=None)
    if runner_up and runner_up not in ranking.tied:
        size, width = ranking.leads[runner_up]
        style = comparison.style_by_size(size) if metric is NMSE or size < 0.001 else ".3f"
        lead = f"leads {point[runner_up]['name']} by {comparison.with_interval(size, width, style)}"
    tied = [point[row]["name"] for row in ranking.tied]
    if len(tied) > _MOST_TIED:
        tied[_MOST_TIED - 1 :] = [f"{len(tied) - _MOST_TIED + 1} more"]
    return Leader(best["name"], improvement, lead, ", ".join(tied))


def best_lengths(summary: Summary) -> Table:
    """Return a row for each design and each value of the other settings, where τ was swept."""
    rows, selection, metrics, lines = summary.rows, summary.selection, (SE, LIKELY, WEAKEST), []
    designs = names.of_designs(rows, selection.labels)
    others = [key for key in summary.swept_keys if key != "tau"]
    but_for_tau = points.point_numbers(rows, ["tau", REVISION, *selection.pooled])
    for (_, design), group in rows.groupby([but_for_tau, designs], sort=False):
        if len(group) > 1:
            point = names.of_point(summary, dict(group.iloc[0]), selection.labels, others)
            cells = (_best_length(summary, group["tau"].to_dict(), metric) for metric in metrics)
            lines.append([", ".join(filter(None, [str(design), point])), *cells])
    caption = (
        "The table gives each design's best pilot length, on the drops that the lengths share. If "
        "that is the smallest or largest length tried, an untried one may be better. "
        f"A length {_TIES}"
    )
    caption = _with_notes(summary, caption)
    return Table(caption, ["design", *(f"best τ for the {it.label}" for it in metrics)], lines)


def _best_length(summary: Summary, lengths: names.Row, metric: Metric) -> str:
    """Name the best τ of rows that differ in nothing else, and those that tie with it."""
    if not (ranking := leaders.rank(summary.samples, list(lengths), metric)):
        return ""
    best, tied = lengths[ranking.best], ", ".join(str(lengths[row]) for row in ranking.tied)
    edges = {min(lengths.values()): " (smallest tried)", max(lengths.values()): " (largest tried)"}
    return f"{best}{edges.get(best, '')}{tied and f'; tie with {tied}'}"
