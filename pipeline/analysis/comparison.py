"""The comparison table as text cells, for the terminal and the report alike."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import pandas as pd

from pilotcore.designs import BASELINE, PLAINEST_FIRST
from pipeline.analysis import labels
from pipeline.analysis.baselines import Baseline, BaselineChoice
from pipeline.analysis.improvements import on_shared_drops
from pipeline.analysis.results import Results, is_corrected_since
from pipeline.analysis.samples import UNSERVED_SE
from pipeline.analysis.summary import block_keys, summarize_results
from pipeline.analysis.terms import CHOICES
from pipeline.messages import say
from pipeline.study.keys import DESIGN, REVISION

HEADER = ("design", "NMSE", "gain %", "SE", "gain %", "SE 5%", "unserved", "limit")
UNEVEN_DROPS = "the designs do not all have the same drops, which can change their order"
_FOR_WEAKEST = ("se", "fair", "weakest")  # these objectives agree under max-min control
_NOTABLE_UNSERVED = 0.01  # the share of unserved users that is worth a note


@dataclass(frozen=True)
class Block:
    """The rows of one point's designs that are compared with the same baseline."""

    point: str  # the settings that tell it from the others
    records: list[dict[Any, Any]]  # rows of the summary, with a `label`
    notes: list[str]  # on the designs that lack some of its drops, or have others
    remark: str = ""  # on its baseline, where the legend does not say enough

    @property
    def drops(self) -> int:
        """The most drops that any of the block's designs has."""
        return int(max(row["drops"] for row in self.records))

    @property
    def title(self) -> str:
        """The block's heading: its point, its numbers of drops and seeds, and the remark."""
        seeds = max(row.get("seeds", 1) for row in self.records)
        facts = ["1 drop" if self.drops == 1 else f"{self.drops:,} drops"]
        if seeds > 1:
            facts.append(f"{seeds:,} seeds")
        if self.remark:
            facts.append(self.remark)
        return f"{self.point} ({', '.join(facts)})"

    @property
    def rows(self) -> list[tuple[str, ...]]:
        """The designs' rows, as cells under HEADER."""
        return [_design_cells(row, self._se_style) for row in self.records]

    @property
    def _se_style(self) -> str:
        return se_style(row["se_ci"] for row in self.records)

    @property
    def bounds(self) -> list[tuple[str, ...]]:
        """A row of bounds for each power limit in use, from its design with the most drops."""
        bounded = (row for row in self.records if not math.isnan(row["nmse_bound"]))
        by_limit = {row["constraint"]: row for row in sorted(bounded, key=itemgetter("drops"))}
        # With a pilot for each user of a cell, both limits give the same bounds.
        if any(row["tau"] >= (row["N"] or math.inf) for row in by_limit.values()):
            by_limit = {"either": max(by_limit.values(), key=itemgetter("drops"))}
        lines: list[tuple[str, ...]] = []
        for limit, row in sorted(by_limit.items(), reverse=True):
            se = with_interval(row["se_bound"], math.nan, self._se_style)
            lines.append(("bound", nmse_cell(row["nmse_bound"]), "", se, "", "", "", limit))
        return lines


class Comparison:
    """A summary for people to read, which has only the newest version of each design."""

    def __init__(
        self,
        results: Results,
        filters: Mapping[str, Any],
        baseline: BaselineChoice | None,
        pool_seeds: bool,
    ) -> None:
        self.results, self.filters, self.pool_seeds = results, filters, pool_seeds
        # The baseline as it is typed, such as `greedy` or `tau=20`.
        self.baseline = str(Baseline.of(baseline)) if baseline else baseline_among(results, filters)
        self._parsed_baseline = Baseline.of(self.baseline or BASELINE)
        found = summarize_results(results, filters, self.baseline, pool_seeds, newest_only=True)
        self.summary, self.pools, self.drops = found

    @cached_property
    def blocks(self) -> list[Block]:
        """The table's blocks, in reading order."""
        summary = self.summary
        points = labels.point_numbers(summary, self.pool_seeds)
        beside = block_keys(summary, self._parsed_baseline)
        named = summary.assign(label=labels.design_labels(summary), point=points, block=beside)
        rows = named.astype({"baseline_id": object}).fillna({"baseline_id": ""}).to_dict("records")
        blocks = []
        # The summary is in reading order, so a block's rows follow each other.
        for _, at_point in groupby(rows, itemgetter("point")):
            groups = [list(group) for _, group in groupby(at_point, itemgetter("block"))]
            fullest = max(chain(*groups), key=itemgetter("drops"))
            for records in groups:
                remark = self._remark(records, is_one_of_several=len(groups) > 1)
                notes = self._notes_on_drops(records, fullest)
                blocks.append(Block(self.typed_point(records[0]), records, notes, remark))
        return blocks

    def _notes_on_drops(self, records: list[dict[Any, Any]], fullest: dict[Any, Any]) -> list[str]:
        """Return notes on the rows of a block that lack some of its drops, or have other drops.

        `fullest` is the row with the most drops at the block's point.
        """
        notes, most = [], max(row["drops"] for row in records)
        for row in records:
            name, stored, missing = row["label"], row["drops"], row["missing"]
            shared = self._count_shared_drops([row["config_id"], fullest["config_id"]])
            if missing:
                notes.append(f"{name} is missing {missing:,} of its {stored + missing:,} drops.")
            elif shared == stored != most:
                notes.append(f"{name} was run on only {stored:,} of these drops.")
            if shared < stored:
                notes.append(
                    f"{name} shares {shared:,} of its {stored:,} drops with {fullest['label']}."
                )
        return notes

    def _count_shared_drops(self, row_ids: Iterable[str]) -> int:
        """Count the drops that all of these rows have."""
        return len(on_shared_drops([self.drops[row_id] for row_id in row_ids])[0])

    def uneven_points(self, rows: pd.DataFrame) -> list[pd.DataFrame]:
        """Return the rows of each point whose designs do not all have the same drops."""
        stored = rows[rows["drops"] > 0]
        return [
            point
            for _, point in stored.groupby(labels.point_numbers(stored, self.pool_seeds))
            if self._count_shared_drops(point["config_id"]) < point["drops"].max()
        ]

    def note_uneven_drops(self) -> None:
        """Tell the user if the designs at some point have different drops."""
        if points := self.uneven_points(self.summary):
            first, *others = points
            where = self.typed_point(first.iloc[0].to_dict())
            if others:
                where += f" and {len(others):,} more of the points"
            say(
                f"note: at {where}, {UNEVEN_DROPS}. Run them all with the same drops and seeds, "
                "and fix any failure. Stored rows are reused."
            )

    def note_unpooled_seeds(self) -> None:
        """Tell the user if there are several seeds, which a Python function does not pool."""
        if (seeds := self.summary["seed"].nunique()) > 1:
            say(
                f"note: these results have {seeds} seeds, which are not pooled. To count all their "
                "drops together, as `report` does, pass pool_seeds=True."
            )

    def typed_point(self, row: Mapping[Any, Any]) -> str:
        """Name a row's point by its settings, as they are typed."""
        named = labels.worth_naming(row, *self._heading_keys)
        return labels.describe(row, dict.fromkeys(["tau", *named]))

    @cached_property
    def _heading_keys(self) -> tuple[list[str], list[str]]:
        """The keys that tell the points apart, and the leading ones among those keys."""
        keys = labels.point_keys(self.summary.assign(seed=0) if self.pool_seeds else self.summary)
        return keys, labels.leading_keys(self.summary, labels.choices_first(keys), CHOICES)

    def _remark(self, records: list[dict[Any, Any]], is_one_of_several: bool) -> str:
        """Name a block's baseline unless it is the usual one, and say if they are unpaired."""
        row = next((row for row in records if row["baseline_id"]), None)
        if row is None:
            return "no baseline" if self.baseline else ""
        if not self._parsed_baseline.point_keys:
            is_usual = self.baseline == BASELINE and not is_one_of_several
            return "" if is_usual else f"over {self._variant_names[row['baseline_id']]}"
        facts, configs = [], self.results.configs
        baselines = self.summary["baseline_id"][self.summary["config_id"] == row["config_id"]]
        keys = self._parsed_baseline.also_differing(pd.DataFrame(records), configs)
        if len(baselines) > 1:
            keys += self._keys_between_baselines(baselines)
        if keys:
            facts.append(f"over {labels.describe(dict(configs.loc[row['baseline_id']]), keys)}")
        if any(record["paired"] is False for record in records):
            facts.append("unpaired")
        return ", ".join(facts)

    @cached_property
    def _variant_names(self) -> "pd.Series[str]":
        """The name of each row and baseline, such as `joint se`, by its `config_id`."""
        config_ids = pd.concat([self.summary["config_id"], self.summary["baseline_id"]])
        return self.names(self.results.configs.loc[config_ids.dropna().unique()])

    def names(self, configs: pd.DataFrame) -> "pd.Series[str]":
        """Name each row's design and variant, as the table does."""
        return labels.design_labels(configs)

    def _keys_between_baselines(self, baselines: "pd.Series[Any]") -> list[str]:
        """Return the keys that tell a row's several baselines apart."""
        theirs = self.results.configs.loc[baselines]
        return [*labels.point_keys(theirs), *labels.option_keys(theirs)] or [REVISION]

    @property
    def _baseline_words(self) -> str:
        """The baseline as a sentence names it, which in the terminal is as it is typed."""
        return self.baseline or ""

    @property
    def about_improvements(self) -> str:
        """Sentences that name the baseline, and say how the rows are compared with it."""
        caveat = self._parsed_baseline.caveat(self.summary, self.results.configs)
        return f"{self._about_pairing} {caveat}".strip()

    @property
    def _about_pairing(self) -> str:
        if self.baseline is None:
            return (
                f"There is no baseline to improve on: run {BASELINE} too, or name a baseline with "
                "--baseline."
            )
        over = self._baseline_words
        if not self._parsed_baseline.design:
            over = f"the same design at {over}"
        paired = self.summary["paired"].dropna()
        if paired.all():
            drops = " on the same drops"
        elif paired.any():
            drops = ", on the same drops unless a point is marked as unpaired"
        else:
            drops = ". They are unpaired, because the baseline has other drops"
        return f"Improvements are over {over}{drops}."

    @property
    def legend(self) -> list[str]:
        """The short paragraphs that explain the table's columns."""
        legend = [
            "NMSE and SE are means over the users, and the SE is in bit/s/Hz. "
            "± gives a 95% confidence interval over the drops.",
            '"gain %" is the improvement over the baseline. Positive is better, for the NMSE too. '
            + self.about_improvements,
            '"SE 5%" is the 95%-likely SE. "unserved" is the share of users whose SE is under '
            f"{UNSERVED_SE} bit/s/Hz.",
            '"limit" is the strictest power limit that the pilots meet. The per_user limit caps '
            "each pilot's energy. The spectral limit is stricter: for example, two users of a cell "
            "cannot both spend that energy on the same pilot.",
        ]
        limits = {bound[-1] for block in self.blocks for bound in block.bounds}
        if limits:
            legend.append('A row "bound" has scores that no pilots under its limit can beat.')
        if "either" in limits:
            legend[-1] += ' Its limit reads "either" when both limits give the same bound.'
        return legend

    @cached_property
    def notes(self) -> list[str]:
        """Notes on older versions that are left out, and on max-min power control."""
        chosen = self.results.select(self.filters, narrowing=True)
        older = chosen.drop(self.results.newest(chosen, self.filters).index)
        return (
            [
                f"Older versions of {design} are stored but not shown. Add the filter "
                f"{REVISION}={','.join(versions[REVISION].unique())} to see them."
                for design, versions in older.groupby("design")
            ]
            + self.correction_notes()
            + self._max_min_notes()
        )

    def correction_notes(self) -> list[str]:
        """Return a note on the rows that this release would compute otherwise, and has not yet."""
        chosen = self.results.select(self.filters, narrowing=True)
        is_old = chosen.index.to_series().map(self.results.settings).map(is_corrected_since)
        waits = is_old.groupby(labels.group_numbers(chosen.drop(columns=REVISION))).transform("all")
        names = ", ".join(chosen["design"][waits].unique())
        note = (
            f"Some rows of {names} were computed before a correction. Repeat their command to "
            "replace them."
        )
        return [note] if names else []

    def _max_min_notes(self) -> list[str]:
        """Return a note on designs whose weakest user pulls all SEs down under max-min control."""
        summary = self.summary
        objectives = [key for key in DESIGN if key.endswith(".objective")]
        is_for_weakest = summary[objectives].isin(_FOR_WEAKEST).any(axis=1)
        has_unserved = summary["unserved"] >= _NOTABLE_UNSERVED
        is_affected = (
            summary["power_control"].str.startswith("max_min") & has_unserved & ~is_for_weakest
        )
        if not is_affected.any():
            return []
        names = ", ".join(labels.design_labels(summary)[is_affected].unique())
        return [
            f"Under power_control=max_min, users are left with no SE by {names}. Max-min control "
            "gives all users the same SE, so one user with a poor pilot pulls all the others down. "
            "To design for the weakest user, run joint with joint.objective=weakest "
            "joint.constraint=per_user, or run search with search.objective=weakest."
        ]


def baseline_among(results: Results, filters: Mapping[str, Any]) -> str | None:
    """Choose the default baseline: `orthogonal` if it was run at a point that is shown.

    Otherwise choose the plainest of the designs that have no variants and were run at the most
    points. Return None if there is only one design.
    """
    points = labels.point_numbers(results.configs)
    chosen = results.select(filters, narrowing=True)
    if BASELINE in set(results.configs["design"][points.isin(points[chosen.index])]):
        return BASELINE
    newest = results.newest(chosen, filters)
    points_by_design = points[newest.index].groupby(newest["design"])
    counts = points_by_design.size()[points_by_design.size() == points_by_design.nunique()]
    fullest = list(counts.index[counts == counts.max()]) if points_by_design.ngroups > 1 else []
    return next((name for name in (*PLAINEST_FIRST, *fullest) if name in fullest), None)


def improvement_cell(row: dict[Any, Any], score: str) -> str:
    """Format the improvement in `score`, `nmse` or `se`, in per cent with its interval."""
    return with_interval(100 * row[f"{score}_gain"], 100 * row[f"{score}_gain_ci"], "+z.1f")


def with_interval(value: float, half_width: float, style: str) -> str:
    """Format a value in this `style`, with `±` and its half-width if that is known."""
    if math.isnan(value):
        return ""
    interval = "" if math.isnan(half_width) else f" ±{half_width:{style.lstrip('+')}}"
    return f"{value:{style}}{interval}"


def nmse_cell(value: float, half_width: float = math.nan) -> str:
    """Format an NMSE and its interval with two digits or more, however small it is."""
    if not 0 < value < 0.001:
        return with_interval(value, half_width, ".3f" if value >= 0.1 else ".4f")
    return f"{value:.1e}" + ("" if math.isnan(half_width) else f" ±{half_width:.0e}")


def se_style(half_widths: Iterable[float]) -> str:
    """Return the format of a column of SEs: three decimals if an interval would read 0.00."""
    return ".3f" if any(0 < half_width < 0.005 for half_width in half_widths) else ".2f"


def _design_cells(row: dict[Any, Any], style_of_se: str) -> tuple[str, ...]:
    """Format a row of the summary as the cells under HEADER."""
    return (
        row["label"],
        nmse_cell(row["nmse"], row["nmse_ci"]),
        improvement_cell(row, "nmse"),
        with_interval(row["se"], row["se_ci"], style_of_se),
        improvement_cell(row, "se"),
        "<0.001" if 0 < row["se_p5"] < 0.001 else with_interval(row["se_p5"], math.nan, ".3f"),
        "" if math.isnan(row["unserved"]) else f"{row['unserved']:.1%}",
        row["constraint"] if row["drops"] else "",
    )
