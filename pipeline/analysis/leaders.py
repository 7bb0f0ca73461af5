"""The answer: at each point the best design for each score, and those that are level with it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pipeline.analysis.comparison import Comparison, gain_cell, with_interval
from pipeline.analysis.intervals import mean_interval
from pipeline.analysis.summary import SCORES, gains_over, on_shared_drops

HEADINGS = ("lowest NMSE", "highest mean SE", "best for the weakest")  # of the SCORES
_MOST_LEVEL = 3
_ROUNDING = 1e-9  # scores that differ by a smaller fraction are equal


class Leader(NamedTuple):
    label: str
    gain: str  # over the baseline, with its interval
    level: list[str]

    def __str__(self) -> str:
        level = f" (level: {', '.join(self.level)})" if self.level else ""
        return f"{self.label} {self.gain}".strip() + level


def legend(comparison: Comparison) -> str:
    return (
        f"Leaders are found on the drops that a point's designs share. {comparison.about_gains} "
        "± is a 95% interval. For the weakest user of a drop the gain is in bit/s/Hz. A design is "
        "level if its paired difference to the leader is within that difference's interval."
    )


def answers(comparison: Comparison) -> Iterator[tuple[str, list[Leader]]]:
    """Yield each point that has results, and its leader for each score."""
    for block in comparison.blocks:
        if rows := [row for row in block.records if row["drops"]]:
            frames = on_shared_drops([comparison.drops[row["config_id"]] for row in rows])
            shared = dict(zip((row["label"] for row in rows), frames, strict=True))
            baseline = comparison.drops.get(rows[0]["baseline_id"])
            fewer = f" (shared drops: {len(frames[0]):,})" if len(frames[0]) < block.drops else ""
            yield block.point + fewer, [_leader(shared, baseline, score) for score in SCORES]


def _leader(shared: dict[str, pd.DataFrame], baseline: pd.DataFrame | None, score: str) -> Leader:
    merits = {label: SCORES[score] * frame[score].to_numpy() for label, frame in shared.items()}
    if not all(map(len, merits.values())):
        return Leader("none", "", [])
    top = max(merit.mean() for merit in merits.values())
    rounding = _ROUNDING * (1e-3 + abs(top))
    # Among equals the first is named, so that rounding does not choose.
    best = next(label for label, merit in merits.items() if merit.mean() >= top - rounding)
    leads = {name: mean_interval(merits[best] - merits[name]) for name in merits if name != best}
    level = [name for name, (lead, width) in leads.items() if lead <= np.fmax(width, rounding)]
    if len(level) > _MOST_LEVEL:
        level[_MOST_LEVEL - 1 :] = [f"{len(level) - _MOST_LEVEL + 1} more"]
    ours, theirs = on_shared_drops([shared[best], shared[best] if baseline is None else baseline])
    if ours.equals(theirs):
        return Leader(best, "", level)
    if score == "se_weakest":
        gain = mean_interval((ours[score] - theirs[score]).to_numpy())
        return Leader(best, with_interval(*gain, "+z.3f"), level)
    percent = gain_cell(gains_over(ours, theirs), score)
    return Leader(best, f"{percent}%" if percent else "", level)
