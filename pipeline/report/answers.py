"""The tables that name the best design at each point, and each design's best τ."""

from typing import NamedTuple

import pandas as pd

from pipeline.analysis import labels, leaders, wording
from pipeline.analysis.baselines import Baseline
from pipeline.analysis.comparison import improvement_cell, nmse_cell, with_interval
from pipeline.analysis.improvements import SIGNS, on_shared_drops, paired_improvements
from pipeline.plots.view import View
from pipeline.report.table_formats import Table

_HEADINGS = {"nmse": "lowest NMSE", "se": "highest mean SE", "se_weakest": "best for the weakest"}
_LENGTH_SCORES = ("se", "se_p5", "se_weakest")
_MOST_TIED = 3


class Leader(NamedTuple):
    """The best design at one point on one score, in words."""

    label: str
    improvement: str = ""  # over the baseline, with its interval
    lead: str = ""  # the runner-up and the lead over it, unless the two tie
    tied: str = ""  # the designs that tie with it

    @property
    def without_lead(self) -> str:
        """The design, its improvement and its ties, as a cell of `answer.csv`."""
        tied = f" (level: {self.tied})" if self.tied else ""
        return f"{self.label} {self.improvement}".strip() + tied

    @property
    def lead_in_words(self) -> str:
        return f"leads {self.lead}" if self.lead else ""

    def __str__(self) -> str:
        tie = f"tie with {self.tied}" if self.tied else ""
        named = f"{self.label} {self.improvement}".strip()
        return "; ".join(filter(None, [named, self.lead_in_words, tie]))


def best_designs(view: View) -> Table:
    """Return a row for each point with several designs, with its `Leader` for each score.

    Programs read the CSV, so that has the points with one design too.
    """
    # An improvement over other settings says nothing of how the designs at a point compare.
    baseline = Baseline.of(view.baseline) if view.baseline else None
    has_improvements = bool(baseline and baseline.design and not baseline.point_keys)
    configs = view.configs.assign(name=view.names(view.configs))
    rows, records = [], []
    for _, point in configs.groupby(labels.point_numbers(configs, view.pool_seeds)):
        first = point.iloc[0].to_dict()
        rankings = {score: leaders.rank(view, list(point.index), score) for score in SIGNS}
        compared = _with_shared_improvements(view, point) if has_improvements else point
        best = {
            score: _leader(compared, score, rankings[score], has_improvements) for score in SIGNS
        }
        shared = rankings["se"].drops if rankings["se"] else 0
        fewer = f" (shared drops: {shared:,})" if shared < point["drops"].max() else ""
        if len(point) > 1:
            rows.append([view.point_name(first) + fewer, *best.values()])
        no_lead = "tie" if len(point) > 1 and shared else ""
        records.append(
            {"point": view.typed_point(first) + fewer}
            | {_HEADINGS[score]: best[score].without_lead for score in best}
            | {f"{_HEADINGS[score]}: leads": best[score].lead_in_words or no_lead for score in best}
        )
    sentences = ["The best design is found on the drops that all of a point's designs share."]
    if has_improvements:
        sentences.append(
            f"Beside its name is its improvement over {view.baseline_name}, on as many of those "
            "drops as the baseline has. It is in per cent, or in bit/s/Hz for the weakest user."
        )
    sentences.append(
        "Its lead over the runner-up is a difference in NMSE or in bit/s/Hz. ± gives a 95% "
        "confidence interval. A design ties with the best design if their paired difference is "
        "within its own interval."
    )
    caption = " ".join(sentences)
    header = ["point", *_HEADINGS.values()]
    return Table(caption, header, rows, pd.DataFrame(records) if records else None)


def _with_shared_improvements(view: View, point: pd.DataFrame) -> pd.DataFrame:
    """Return a point's rows, with their improvements on the drops that all those rows share."""
    rows = point.copy()
    shared = on_shared_drops([view.drops[row_id] for row_id in point.index])
    for row_id, scores in zip(point.index, shared, strict=True):
        if len(scores) < point["drops"][row_id] and pd.notna(point["paired"][row_id]):
            improvements = paired_improvements(scores, view.drops[point["baseline_id"][row_id]])
            rows.loc[row_id, list(improvements)] = list(improvements.values())
    return rows


def _leader(
    point: pd.DataFrame, score: str, ranking: leaders.Ranking | None, has_improvements: bool
) -> Leader:
    """Put the ranking of a point's designs on one score into words."""
    if ranking is None:
        return Leader("none")
    names, best = point["name"], point.loc[ranking.best].to_dict()
    if not has_improvements:
        improvement = ""
    elif score == "se_weakest":
        improvement = with_interval(best["se_weakest_gain"], best["se_weakest_gain_ci"], "+z.3f")
    else:
        percent = improvement_cell(best, score)
        improvement = f"{percent}%" if percent else ""
    lead = ""
    if ranking.runner_up and ranking.runner_up not in ranking.tied:
        is_small = score == "nmse" or ranking.lead[0] < 0.001
        size = nmse_cell(*ranking.lead) if is_small else with_interval(*ranking.lead, ".3f")
        lead = f"{names[ranking.runner_up]} by {size}"
    tied = list(names[ranking.tied])
    if len(tied) > _MOST_TIED:
        tied[_MOST_TIED - 1 :] = [f"{len(tied) - _MOST_TIED + 1} more"]
    return Leader(best["name"], improvement, lead, ", ".join(tied))


def best_lengths(view: View) -> Table:
    """Return a row for each design and each value of the other settings, where τ was swept."""
    names, rows = view.names(view.configs), []
    for lengths in leaders.across_lengths(view.configs, view.pool_seeds):
        others = view.point_name(lengths.iloc[0].to_dict(), without=["tau"])
        name = ", ".join(filter(None, [names[lengths.index[0]], others]))
        rows.append([name, *(_best_length(view, lengths, score) for score in _LENGTH_SCORES)])
    caption = (
        "The table gives each design's best pilot length. If that is the smallest or largest "
        "length tried, an untried length may be better. A length ties with the best length if "
        "their paired difference, on the drops that they share, is within its own 95% confidence "
        "interval. For the 95%-likely SE no such test is made, and only equal values tie."
    )
    header = ["design", *(f"best τ for the {wording.term(score).name}" for score in _LENGTH_SCORES)]
    return Table(caption, header, rows)


def _best_length(view: View, rows: pd.DataFrame, score: str) -> str:
    """Name the best τ of rows that differ in nothing else, and those that tie with it."""
    lengths = rows["tau"]
    if score == "se_p5":
        best, *tied = lengths[rows[score] == rows[score].max()]
    elif ranking := leaders.rank(view, list(rows.index), score):
        best, tied = lengths[ranking.best], list(lengths[ranking.tied])
    else:
        return ""
    edge = {lengths.min(): " (smallest tried)", lengths.max(): " (largest tried)"}.get(best, "")
    tie = f"; tie with {', '.join(map(str, tied))}" if tied else ""
    return f"{best}{edge}{tie}"
