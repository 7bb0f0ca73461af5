"""Ranking designs or pilot lengths by their paired differences, and the verdict on one design."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pilotcore.arrays import Real
from pilotcore.options import suggest
from pipeline.analysis import labels, wording
from pipeline.analysis.comparison import Comparison
from pipeline.analysis.improvements import SIGNS, on_shared_drops, score_interval
from pipeline.analysis.results import Location, Results
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.study.keys import REVISION

_ROUNDING = 1e-9  # scores that differ by a smaller fraction are equal
_VERDICTS = ("loses", "no interval", "ties", "wins")  # the worst first


class Ranking(NamedTuple):
    """How some rows of the summary stand on one score, each by its `config_id`."""

    best: str
    runner_up: str | None
    lead: tuple[float, float]  # over the runner-up, in the score's unit, and its interval
    tied: list[str]  # those that are not significantly worse
    drops: int  # the number that all the rows share


def rank(comparison: Comparison, row_ids: Sequence[str], score: str) -> Ranking | None:
    """Rank rows by their paired differences on shared drops. Return None if they share none."""
    frames = on_shared_drops([comparison.drops[row] for row in row_ids])
    if frames[0].empty:
        return None
    merits = {
        row: SIGNS[score] * frame[score].to_numpy()
        for row, frame in zip(row_ids, frames, strict=True)
    }
    top = max(merit.mean() for merit in merits.values())
    # Among equals the first is named, so that rounding does not choose.
    best = next(row for row in row_ids if merits[row].mean() >= top - _rounding(top))
    leads = {row: _lead(merits[best], merits[row], score) for row in row_ids if row != best}
    tied = [row for row, (lead, width) in leads.items() if lead <= np.fmax(width, 0)]
    runner_up = min(leads, key=leads.__getitem__, default=None)
    lead = leads[runner_up] if runner_up else (np.nan, np.nan)
    return Ranking(best, runner_up, lead, tied, len(frames[0]))


def across_lengths(configs: pd.DataFrame, pool_seeds: bool) -> Iterator[pd.DataFrame]:
    """Yield each set of rows that differ in τ alone, and so have the same drops."""
    points = labels.point_numbers(configs.assign(tau=0), pool_seeds)
    for _, rows in configs.groupby([points, labels.design_labels(configs)], sort=False):
        if len(rows) > 1:
            yield rows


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
    scores, results = wording.score_names(y), Results(folder)
    judged = _configs_named(design, results.configs)
    if not any(config_id in results.stored["drops"] for config_id in judged.index):
        raise InputError(f"{design} has no stored drops: run the design again, and fix any failure")
    if REVISION not in filters and results.superseded.issuperset(judged.index):
        raise InputError(f"{design} is stored only for an older version: run it again")
    whole_design = judged["design"].iloc[0]
    comparison = Comparison(results, filters, whole_design, bool(pool_seeds))
    summary = comparison.summary
    others = summary[summary["design"] != whole_design]
    shares_drops = others["se_weakest_gain"].notna()
    rivals = others[shares_drops]
    if not rivals["baseline_id"].isin(judged.index).any():
        raise InputError(
            f"no other design shares drops with {design}: run a rival at the same points, or "
            "check the filters"
        )
    if pool_seeds is None:
        comparison.note_unpooled_seeds()
    is_left_out = others["baseline_id"].isin(judged.index) & ~shares_drops
    _note_rivals_left_out(design, labels.design_labels(others)[is_left_out])
    design_configs = results.configs.loc[others["baseline_id"].dropna().unique()]
    names = labels.design_labels(design_configs)
    keys = [key for key in labels.point_keys(design_configs) if key != "seed" or not pool_seeds]
    rivals = rivals.assign(label=labels.design_labels(rivals))
    # Only now, so that a variant's rows are named as they are beside its design's other variants.
    rivals = rivals[rivals["baseline_id"].isin(judged.index)]
    rows = []
    for config_id, at_point in rivals.groupby("baseline_id", sort=False):
        point = {key: at_point[key].iloc[0] for key in keys} | {"design": names[str(config_id)]}
        records = at_point.to_dict("records")
        for score in scores:
            outcomes = [_against_rival(comparison, rival, score) for rival in records]
            hardest = min(outcomes, key=_worst_first)
            rows.append(point | {"score": score} | hardest)
    return pd.DataFrame(rows)


def _note_rivals_left_out(design: str, rivals: "pd.Series[str]") -> None:
    """Tell the user of the rivals that share no drops with a design, if there are any."""
    if len(rivals):
        say(
            f"note: this verdict leaves out {', '.join(rivals.unique())} at each point where "
            f"{design} has none of the same drops. Run all designs with the same drops and seeds, "
            "and fix any failure."
        )


def _configs_named(name: Any, configs: pd.DataFrame) -> pd.DataFrame:
    """Return the configs of a design or of its variant, as any table names it, or refuse it."""
    if isinstance(name, str):
        if name in set(configs["design"]):
            return configs[configs["design"] == name]
        rows = labels.lookalikes_as_json(configs).to_dict("records")
        named = configs[[_answers_to(name, config) for config in rows]]
        if named["design"].nunique() == 1:
            return named
    known = sorted({*configs["design"], *labels.design_labels(configs)})
    raise InputError(f"{name!r} is not among the stored designs: {suggest(str(name), known)}")


def _answers_to(name: str, config: wording.Row) -> bool:
    """Say whether the terminal or the report could give a config this name.

    A table names only the settings in which its own rows differ, so any of them may be left out.
    """
    design = config["design"]
    options = [
        labels.option_word(key, value)
        for key, value in config.items()
        if labels.owner(key) and pd.notna(value)
    ]
    typed = [design, *options, f"{REVISION}={config[REVISION]}"]
    in_words = wording.design_name(design, design, {})
    worded = [in_words]
    for word in typed[1:]:
        worded.append(wording.design_name(design, f"{design} {word}", {})[len(in_words) + 1 :])
    return any(
        re.fullmatch(re.escape(first) + "".join(f"( {re.escape(word)})?" for word in rest), name)
        for first, *rest in (typed, worded)
    )


def _worst_first(outcome: dict[str, Any]) -> tuple[int, float]:
    """Order outcomes by their verdict, and then by their lead."""
    return _VERDICTS.index(outcome["verdict"]), outcome["lead"]


def _against_rival(comparison: Comparison, rival: wording.Row, score: str) -> dict[str, Any]:
    """Return the verdict and the lead of the judged design, which is this rival's baseline."""
    pair = on_shared_drops([comparison.drops[rival[row]] for row in ("baseline_id", "config_id")])
    if score == "se_p5":
        lead, width = -rival["se_p5_gain"], rival["se_p5_gain_ci"]
        if abs(lead) <= _rounding(rival["se_p5"]):
            lead = 0.0
    else:
        column, cells = ("sum_se", rival["C"]) if score == "cell_sum_se" else (score, 1)
        ours, theirs = (frame[column].to_numpy() / cells for frame in pair)
        lead, width = _lead(theirs, ours, score) if score == "nmse" else _lead(ours, theirs, score)
    outcome = "ties"
    if lead and np.isnan(width):
        outcome = "no interval"
    elif abs(lead) > width:
        outcome = "wins" if lead > 0 else "loses"
    return {
        "verdict": outcome,
        "rival": rival["label"],
        "lead": lead,
        "lead_ci": width,
        "drops": len(pair[0]),
    }


def _lead(ours: Real, theirs: Real, score: str) -> tuple[float, float]:
    """Return the mean paired difference and its interval. A rounding error counts as zero."""
    lead, width = score_interval(score, ours - theirs)
    return (0.0 if abs(lead) <= _rounding(ours.mean()) else lead), width


def _rounding(score: float) -> float:
    """Return the largest difference from this score that is put down to rounding."""
    return _ROUNDING * (1e-3 + abs(score))
