"""The tables that name the best design at each point, and each design's best τ."""

from typing import NamedTuple

import pandas as pd

from pipeline.analysis import labels, leaders
from pipeline.analysis.comparison import gain_cell, nmse_cell, with_interval
from pipeline.analysis.summary import SCORES
from pipeline.plots.view import View
from pipeline.report.export import Table

_HEADINGS = {"nmse": "lowest NMSE", "se": "highest mean SE", "se_weakest": "best for the weakest"}
_MOST_LEVEL = 3


class Leader(NamedTuple):
    label: str
    gain: str = ""  # over the baseline, with its interval
    lead: str = ""  # over the runner-up, which it names
    level: str = ""

    @property
    def without_lead(self) -> str:
        level = f" (level: {self.level})" if self.level else ""
        return f"{self.label} {self.gain}".strip() + level

    def __str__(self) -> str:
        return f"{self.without_lead}; leads {self.lead}" if self.lead else self.without_lead


def best_designs(view: View) -> Table:
    """Return a row for each point, with its `Leader` for each score."""
    configs = view.configs.assign(name=view.names(view.configs))
    keys = list(dict.fromkeys(["tau", *view.point_keys]))
    rows, records = [], []
    for _, point in configs.groupby(labels.point_numbers(configs, view.pool_seeds)):
        first = point.iloc[0].to_dict()
        rankings = {score: leaders.rank(view, list(point.index), score) for score in SCORES}
        best = {score: _leader(point, score, ranking) for score, ranking in rankings.items()}
        shared = rankings["se"].drops if rankings["se"] else 0
        fewer = f" (shared drops: {shared:,})" if shared < point["drops"].max() else ""
        rows.append([view.point_name(first) + fewer, *best.values()])
        records.append(
            {"point": labels.describe(first, labels.worth_naming(first, keys)) + fewer}
            | {_HEADINGS[score]: best[score].without_lead for score in best}
            | {f"{_HEADINGS[score]}: leads": best[score].lead for score in best}
        )
    gains = f"Beside it is its gain. {view.about_gains} " if view.baseline else ""
    caption = (
        f"The best design is found on the drops that a point's designs share. {gains}"
        "Its lead over the runner-up, and the weakest user's gain, are differences in NMSE or in "
        "bit/s/Hz. ± is a 95% interval. A level design is not significantly worse: its paired "
        "difference to the best is within that difference's interval."
    )
    header = ["point", *_HEADINGS.values()]
    return Table(caption, header, rows, pd.DataFrame(records) if records else None)


def _leader(point: pd.DataFrame, score: str, ranking: leaders.Ranking | None) -> Leader:
    if ranking is None:
        return Leader("none")
    names, best = point["name"], point.loc[ranking.best].to_dict()
    if score == "se_weakest":
        gain = with_interval(best["se_weakest_gain"], best["se_weakest_gain_ci"], "+z.3f")
    elif gain := gain_cell(best, score):
        gain += "%"
    lead = ""
    if ranking.runner_up:
        size = nmse_cell(*ranking.lead) if score == "nmse" else with_interval(*ranking.lead, ".3f")
        size = size if ranking.lead[0] else "0"
        lead = f"{names[ranking.runner_up]} by {size}"
    level = list(names[ranking.level])
    if len(level) > _MOST_LEVEL:
        level[_MOST_LEVEL - 1 :] = [f"{len(level) - _MOST_LEVEL + 1} more"]
    return Leader(best["name"], gain, lead, ", ".join(level))


def best_lengths(view: View) -> Table:
    """Return a row for each design and each value of the other settings, where τ was swept."""
    names, rows = view.names(view.configs), []
    for own in leaders.across_lengths(view.configs, view.pool_seeds):
        others = view.point_name(own.iloc[0].to_dict(), without=["tau"])
        cells = [", ".join(filter(None, [names[own.index[0]], others]))]
        for score in ("se", "se_weakest"):
            if ranking := leaders.rank(view, list(own.index), score):
                level = ", ".join(map(str, own["tau"][ranking.level]))
                cells += [str(own["tau"][ranking.best]), level]
            else:
                cells += ["", ""]
        rows.append(cells)
    caption = (
        "Each design's best pilot length, on the drops that its lengths share. A level one is not "
        "significantly worse: its paired difference to the best is within that difference's 95% "
        "interval."
    )
    header = ["design", "best τ: mean SE", "level: mean SE", "best τ: weakest", "level: weakest"]
    return Table(caption, header, rows)
