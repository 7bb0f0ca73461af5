"""The answer: at each point the best design for each score, and those that are level with it."""

from typing import Any, NamedTuple

from pipeline.analysis.comparison import Block, Comparison, gain_cell, with_interval
from pipeline.analysis.intervals import mean_interval
from pipeline.analysis.summary import SCORES, on_shared_drops

HEADINGS = dict(
    zip(SCORES, ("lowest NMSE", "highest mean SE", "best for the weakest"), strict=True)
)
_MOST_LEVEL = 3


class Leader(NamedTuple):
    label: str
    gain: str  # over the baseline, with its interval
    level: list[str]

    def __str__(self) -> str:
        level = f" (level: {', '.join(self.level)})" * bool(self.level)
        return f"{self.label} {self.gain}".strip() + level


def legend(comparison: Comparison) -> str:
    return (
        f"Each leader's paired gain over {comparison.baseline}, with its 95% interval. For the "
        "weakest user of a drop the gain is in bit/s/Hz. A design is level if its paired "
        "difference to the leader is within that difference's interval."
    )


def of_block(comparison: Comparison, block: Block) -> list[Leader]:
    stored = [row for row in block.records if row["drops"]]
    return [_leader(comparison, stored, score) for score in SCORES]


def _leader(comparison: Comparison, rows: list[dict[Any, Any]], score: str) -> Leader:
    best, *others = sorted(rows, key=lambda row: -SCORES[score] * row[score])

    def lead(other: str) -> tuple[float, float]:
        ours, theirs = on_shared_drops(
            [comparison.drops[best["config_id"]], comparison.drops[other]]
        )
        return mean_interval(SCORES[score] * (ours[score] - theirs[score]).to_numpy())

    leads = [(row["label"], *lead(row["config_id"])) for row in others]
    level = [label for label, difference, half_width in leads if difference <= half_width]
    if len(level) > _MOST_LEVEL:
        level[_MOST_LEVEL - 1 :] = [f"{len(level) - _MOST_LEVEL + 1} more"]
    gain = ""
    if best["baseline_id"] not in ("", best["config_id"]):
        if f"{score}_gain" in best:
            gain = (cell := gain_cell(best, score)) and f"{cell}%"
        else:
            gain = with_interval(*lead(best["baseline_id"]), "+z.3f")
    return Leader(best["label"], gain, level)
