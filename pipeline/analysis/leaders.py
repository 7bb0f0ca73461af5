"""Ranking designs or pilot lengths by their paired differences, and the verdict on one design."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.arrays import Complex
from pilotcore.options import suggest
from pipeline.analysis import names, notes, points
from pipeline.analysis.metrics import Metric, metrics_named
from pipeline.analysis.results import Location, Results, as_list
from pipeline.analysis.samples import Samples
from pipeline.analysis.selection import Selection
from pipeline.analysis.summary import Summary
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.study.keys import REVISION

_ROUNDING = 1e-9  # scores that differ by a smaller fraction are equal
_VERDICTS = ("loses", "no interval", "ties", "wins")  # the worst first


class Ranking(NamedTuple):
    """How some rows of the summary stand on one metric, each by its `config_id`."""

    best: str
    leads: dict[str, tuple[float, float]]  # over each other row, with the interval

    @property
    def tied(self) -> list[str]:
        """The rows that are not significantly worse."""
        return [row for row, (lead, width) in self.leads.items() if lead <= np.fmax(width, 0)]


def rank(samples: Samples, rows: Sequence[str], metric: Metric) -> Ranking | None:
    """Rank rows by their paired differences on shared drops. Return None if they share none."""
    drops, best = samples.shared(rows), rows[0]
    if not len(drops):
        return None
    for row in rows[1:]:  # among equals the first stays, so that rounding does not choose
        best = row if _lead(samples, metric, row, best, drops)[0] > 0 else best
    return Ranking(
        best, {row: _lead(samples, metric, best, row, drops) for row in rows if row != best}
    )


def _lead(
    samples: Samples, metric: Metric, row: str, other: str, drops: Complex
) -> tuple[float, float]:
    """Return a row's lead on these drops, and its interval. A rounding error counts as zero."""
    ours, theirs = (samples.estimate(metric, it, drops) for it in (row, other))
    lead, width = metric.lead(ours, theirs)
    return (0.0 if abs(lead) <= _ROUNDING * (1e-3 + abs(ours.value)) else lead), width


def verdict(
    design: str,
    /,
    folder: Location = "results",
    *,
    y: str | Sequence[str] = ("se", "se_p5"),
    pool_seeds: bool | None = None,
    **filters: Any,
) -> pd.DataFrame:
    """Say whether a design beats the others, in a row for each point and each score in `y`.

    `design` names a design, or one of its variants as the tables do, such as `joint weakest`. Each
    variant is judged by itself, against the other designs only. The filter `design` chooses those
    rivals.

    The design `wins` if it is significantly better than every rival on the drops that they share,
    `loses` if a rival is significantly better, and otherwise `ties`. With too few drops for an
    interval, the verdict is `no interval`.

    The column `rival` names the rival against which the design does worst. The `lead` over that
    rival is in the score's own unit, and is positive when the design is better. `lead_ci` is half
    the width of the lead's 95% interval, and `drops` counts the drops that the two share.
    """
    metrics, results = metrics_named(y), Results(folder)
    named = _configs_named(design, results.configs)
    whole = named["design"].iloc[0]
    if "design" in filters:
        filters["design"] = [*as_list(filters["design"]), whole]
    summary = Summary(results, Selection(filters, pool_seeds=bool(pool_seeds)))
    summary.add(metrics)
    rows = summary.rows.assign(name=names.of_designs(summary.rows))
    judged, others = rows[rows.index.isin(named.index)], rows[rows["design"] != whole]
    if judged.empty:
        is_stored = named.index.isin(list(results.stored["drops"])).any()
        cause = "is filtered out or only an older version" if is_stored else "has no stored drops"
        raise InputError(f"{design} {cause}: check the filters, or run the design again")
    keys = [key for key in points.point_keys(named) if key not in summary.selection.pooled]
    at_point, found, met, lone = others.groupby("point").groups, [], set(), []
    for key, row in judged.iterrows():
        rivals = [
            it
            for it in at_point.get(row["point"], ())
            if len(summary.samples.shared([str(key), it]))
        ]
        met.update(rivals)
        lone += [] if rivals else [names.of_point(summary, dict(row), None)]
        for metric in metrics if rivals else ():
            outcomes = (
                _against(summary.samples, metric, key, it, rows["name"][it]) for it in rivals
            )
            worst = min(outcomes, key=lambda it: (_VERDICTS.index(it["verdict"]), it["lead"]))
            found.append(dict(row[keys]) | {"design": row["name"], "score": metric.name} | worst)
    left_out = _about_left_out(judged, others.drop(list(met)))
    if not found:
        cause = left_out[0] if left_out else "run a rival at the same points, or check the filters"
        raise InputError(f"no other design shares drops with {design}: {cause}")
    left_out += [f"this verdict leaves out {'; '.join(lone)}, where it has no rival."] * bool(lone)
    for note in (
        *left_out,
        *notes.on_choices(summary, summary.rows, None),
        *notes.on_versions(summary),
        *notes.on_seeds(summary) * (pool_seeds is None),
    ):
        say(f"note: {note}")
    return pd.DataFrame(found)


def _about_left_out(judged: pd.DataFrame, rivals: pd.DataFrame) -> list[str]:
    """Say why some rivals are left out, if any are."""
    if rivals.empty:
        return []
    apart = ", ".join(points.point_keys(pd.concat([judged, rivals]))) or REVISION
    where = f"at other points, which differ in {apart}"
    if rivals["point"].isin(judged["point"]).all():
        where = "on other drops or seeds"
    return [
        f"this verdict leaves out {', '.join(rivals['name'].unique())} where they were run "
        f"{where}. Run all designs with the same settings and fix any failure, or give `summarize` "
        "a baseline."
    ]


def _against(samples: Samples, metric: Metric, row: Any, rival: Any, name: str) -> dict[str, Any]:
    """Return a row's verdict and lead against one rival, on the drops that they share."""
    drops = samples.shared([row, rival])
    lead, width = _lead(samples, metric, row, rival, drops)
    outcome = "no interval" if lead and np.isnan(width) else "ties"
    if abs(lead) > width:
        outcome = "wins" if lead > 0 else "loses"
    return {"verdict": outcome, "rival": name, "lead": lead, "lead_ci": width, "drops": len(drops)}


def _configs_named(name: Any, configs: pd.DataFrame) -> pd.DataFrame:
    """Return the configs of a design or of its variant, as any table names it, or refuse it."""
    if isinstance(name, str):
        if name in set(configs["design"]):
            return configs[configs["design"] == name]
        rows = names.with_exact_options(configs).to_dict("records")
        named = configs[[_answers_to(name, config) for config in rows]]
        if named["design"].nunique() == 1:
            return named
    known = sorted({*configs["design"], *names.of_designs(configs)})
    raise InputError(f"{name!r} is not among the stored designs: {suggest(str(name), known)}")


def _answers_to(name: str, config: names.Row) -> bool:
    """Say whether the terminal or the report could give a config this name.

    A table names only the settings in which its own rows differ, so any of them may be left out.
    """
    keys = [*filter(points.owner, config), REVISION]
    return any(
        re.fullmatch(re.escape(first) + "".join(f"( {re.escape(word)})?" for word in rest), name)
        for first, *rest in (
            names.design_words(config, keys, renamed) for renamed in (None, dict[str, str]())
        )
    )
