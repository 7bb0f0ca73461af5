"""Choosing, from any sweep, a slice that one figure can show without pooling settings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from pandas.api.types import is_any_real_numeric_dtype

from pilotcore.networks.propagation import CELL_FREE
from pilotcore.options import suggest
from pipeline.analysis import labels, wording
from pipeline.analysis.baselines import BaselineChoice
from pipeline.analysis.comparison import UNEVEN_DROPS, Comparison
from pipeline.analysis.improvements import NO_IMPROVEMENTS
from pipeline.analysis.results import Location, Results, as_list
from pipeline.analysis.scenario_names import scenario_names
from pipeline.analysis.terms import CHOICES, PROCESSING, SCENARIO, SCENARIO_NAME, TERMS
from pipeline.errors import InputError
from pipeline.messages import say
from pipeline.plots import style
from pipeline.study.keys import RULES

Keys = str | Sequence[str]  # one name, or several
Labels = Mapping[str, str] | None

_PAPER_LENGTHS = [6, 10, 16]
_MOST_PANELS = 4
_MOST_VARIANTS = 6
_MOST_NAMED = 3  # settings in a title, a legend or a caption
_MOST_LINES, _MOST_LINES_OF_ONE_DESIGN = 6, 12


class NothingToPlotError(InputError):
    """The results lack what a figure needs."""


@dataclass(frozen=True)
class Slice:
    """Configs that differ only in their design and in the keys that a figure shows."""

    view: "View"
    # Rows of the summary by `config_id`, with their design's `name`, and their `line` and `look`.
    configs: pd.DataFrame
    key: str  # of the axis, or of the panels
    fixed: str = ""  # the other swept settings, and their values
    clauses: tuple[str, ...] = ()  # for the caption, such as what was left out
    following: tuple[str, ...] = ()  # settings that vary with those that are shown

    @cached_property
    def row_of(self) -> dict[str, str]:
        """The row of each config behind the slice. With pooled seeds, configs share a row."""
        return {member: str(row) for row in self.configs.index for member in self.view.pools[row]}

    @cached_property
    def _under_looser_limit(self) -> pd.DataFrame:
        """The rows that meet only the per-user limit, at points where others meet the spectral."""
        # In a cell-free network, an assignment misses the spectral limit only by the accident
        # that two users of one pilot have the same strongest BS.
        is_strict = self.configs["constraint"] == "spectral"
        points = labels.point_numbers(self.configs, self.view.pool_seeds)
        is_beside_strict = is_strict.groupby(points).transform("any")
        return self.configs[~is_strict & is_beside_strict & ~is_cell_free(self.configs)]

    @property
    def legend(self) -> style.Legend:
        """The legend, in which † marks the lines that meet only the looser power limit."""
        marked = set(self._under_looser_limit["line"])
        if marked == set(self.configs["line"]):  # a mark on every line tells none apart
            marked = set()
        names = (f"{line} †" if line in marked else line for line in self.configs["line"])
        points = "cellular points" if is_cell_free(self.configs).any() else "points"
        title = f"† exceeds the spectral power limit at some or all {points}"
        looks = dict(zip(names, self.configs["look"], strict=True))
        return style.Legend(looks, title if marked else "")

    @property
    def has_trend(self) -> bool:
        """Whether some line has several values of the key, with all else equal.

        A numeric key may take other keys along, as under `N=${tau}`. If a choice such as the fading
        takes other keys along, its values are different models, and show no trend.
        """
        equal = ["line", *self.following] if self.key in CHOICES else ["line"]
        return _varies_within(self.configs, self.key, equal)

    def panels(self, key: str) -> list[tuple[str, pd.DataFrame]]:
        """Return a title and the rows for each value of a key. No key gives one panel."""
        if not key:
            return [(self.fixed, self.configs)]
        column, panels = self.configs[key], []
        for value, name in value_names(self.configs, key, self.view.setting).items():
            title = f"{name}, {self.fixed}" if self.fixed else name
            # A design that does not have the key stands in every panel.
            panels.append((title, self.configs[column.isna() | (column == value)]))
        return panels

    def narrowed(self, configs: pd.DataFrame, clause: str) -> Self:
        """Return the slice with these rows only, and with a further clause for its caption."""
        return replace(self, configs=configs, clauses=(*self.clauses, clause))

    def with_drawn_improvements(self) -> Self:
        """Return the slice with relative improvements in per cent, and the baseline's at zero."""
        columns = self.configs[list(NO_IMPROVEMENTS)].copy()
        columns[["nmse_gain", "nmse_gain_ci", "se_gain", "se_gain_ci"]] *= 100
        columns[self.configs.index == self.configs["baseline_id"]] = 0.0
        return replace(
            self, configs=self.configs.assign(**{str(key): columns[key] for key in columns})
        )

    @cached_property
    def _about_clauses(self) -> str:
        """A caption's sentence with the clauses and any warning of different drops, or no text."""
        clauses = self.clauses
        if self.view.uneven_points(self.configs.reset_index()):
            clauses += (UNEVEN_DROPS,)
        return f" {wording.capital('; '.join(clauses))}." if clauses else ""

    def brief(self, subject: str) -> str:
        """Say what is shown, and what was left out."""
        fixed = f" ({self.fixed})" if self.fixed else ""
        return f"{subject}{fixed}.{self._about_clauses}"

    def caption(self, subject: str) -> str:
        """Say what is shown, with every setting that changes a number."""
        model = self.view.model_in_words(tuple(self.row_of))
        fewest, most = self.configs["drops"].min(), self.configs["drops"].max()
        drops = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        about_drops = f"Drops for each design and point: {drops}."
        return f"{self.brief(subject)} {model} {about_drops}{self._about_limits}"

    @property
    def _about_limits(self) -> str:
        """A caption's sentence on the designs under the looser power limit, if there are any."""
        if self._under_looser_limit.empty:
            return ""
        names = self.view.names(self.view.configs)[self._under_looser_limit.index]
        designs = (
            f"{name} at τ = {wording.listed(sorted(set(rows['tau'])))}"
            for name, rows in self._under_looser_limit.groupby(names, sort=False)
        )
        return (
            " These designs meet only the looser per-user power limit, where other designs meet "
            f"the spectral limit: {'; '.join(designs)}."
        )


class View(Comparison):
    """A summary of results, made once for all figures and tables.

    `configs` has a row for each config with stored drops, beside its first baseline. `renamed`
    holds the user's labels.
    """

    def __init__(
        self,
        results: Results,
        filters: Mapping[str, Any],
        baseline: BaselineChoice | None,
        pool_seeds: bool,
        renamed: Labels = None,
    ) -> None:
        super().__init__(results, filters, baseline, pool_seeds)
        scenarios = scenario_names(self.summary)
        if scenarios is not None:
            self.summary = self.summary.assign(**{SCENARIO_NAME: scenarios})
        if renamed:
            wording.check_labels(renamed, results.configs)
        self.renamed = dict(renamed or {})
        stored = self.summary[self.summary["drops"] > 0]
        configs = stored.drop_duplicates("config_id").set_index("config_id")
        self.configs = configs.assign(
            cell_sum_se=configs["sum_se"] / configs["C"],
            cell_sum_se_ci=configs["sum_se_ci"] / configs["C"],
        )
        self._palette = style.Palette(self.results.configs["design"])
        self._models: dict[tuple[str, ...], str] = {}

    @classmethod
    def of(cls, source: "Location | Self", filters: Mapping[str, Any], renamed: Labels) -> Self:
        """Open the view of a results folder. A `source` that is a view already is returned."""
        if isinstance(source, cls):
            return source
        filters = dict(filters)
        baseline, pool_seeds = filters.pop("baseline", None), filters.pop("pool_seeds", None)
        view = cls(Results(source), filters, baseline, bool(pool_seeds), renamed)  # type: ignore[arg-type]
        if pool_seeds is None:
            view.note_unpooled_seeds()
        view.note_uneven_drops()
        for note in view.correction_notes():
            say(f"note: {note}")
        return view

    @property
    def settings(self) -> pd.DataFrame:
        """The settings of every config behind the summary, with a row for each pooled seed."""
        rows = self.summary["config_id"].unique()
        return self.results.configs.loc[[member for row in rows for member in self.pools[row]]]

    @cached_property
    def point_keys(self) -> list[str]:
        """The keys that tell the points apart: τ, then the choices, and then all others."""
        keys = labels.point_keys(self.summary)
        keys = [key for key in keys if key != "seed" or not self.pool_seeds]
        return labels.choices_first(
            [*keys, SCENARIO_NAME] if SCENARIO_NAME in self.summary else keys
        )

    @cached_property
    def swept_keys(self) -> list[str]:
        """The points' keys that follow from no other key, and the designs' own keys that vary."""
        stored = [SCENARIO_NAME, *labels.point_keys(self.configs)]
        keys = (key for key in self._naming_keys if key in stored)
        return [*keys, *labels.option_keys(self.configs)]

    def main_key(self, lines: Keys = ()) -> str:
        """Return the first swept key of the points not in `lines`, or else τ, or no text."""
        keys = (key for key in [*self.swept_keys, "tau"] if key not in as_list(lines))
        return next((key for key in keys if not labels.owner(key)), "")

    def improvement_key(self, lines: Keys = ()) -> str:
        """Return the key to plot improvements against: one that the baseline names, if swept."""
        named = (key for key in self._parsed_baseline.point_keys if key in self.swept_keys)
        return next((key for key in named if key not in as_list(lines)), self.main_key(lines))

    @cached_property
    def usual_lines(self) -> list[str]:
        """The swept choices of processing that fit into one panel beside the designs."""
        configs = self.configs.assign(name=self.names(self.configs))
        most = _MOST_LINES if configs["name"].nunique() > 1 else _MOST_LINES_OF_ONE_DESIGN
        lines: list[str] = []
        for key in (key for key in PROCESSING if key in self.swept_keys):
            if _count_groups(configs, ["name", *lines, key]) <= most:
                lines.append(key)
        return lines

    def names(self, configs: pd.DataFrame, hidden: Sequence[str] = ()) -> "pd.Series[str]":
        """Name each row's design and variant, without the keys that are shown elsewhere."""
        pairs = zip(configs["design"], labels.design_labels(configs, hidden), strict=True)
        return pd.Series(
            [wording.design_name(*pair, self.renamed) for pair in pairs], configs.index
        )

    def model_in_words(self, config_ids: tuple[str, ...]) -> str:
        """Return the sentences that name every setting of these configs. Captions share them."""
        if config_ids not in self._models:
            topics = wording.model(self.results.configs.loc[list(config_ids)], self.renamed)
            self._models[config_ids] = " ".join(topics.values())
        return self._models[config_ids]

    def setting(self, key: str, row: wording.Row) -> str:
        """Name a row's value of a key, by the user's label if it has one."""
        return self.renamed.get(row[key]) or wording.setting(key, row)

    def point_name(self, row: wording.Row, without: Sequence[str] = ()) -> str:
        """Name a row's point by τ and the settings that were swept."""
        keys = [key for key in self._naming_keys if key not in without and pd.notna(row[key])]
        return ", ".join(self.setting(key, row) for key in self._worth_naming(row, keys))

    def _worth_naming(self, row: wording.Row, keys: list[str]) -> list[str]:
        """Where many choices are swept, leave out those at their defaults, but for the receiver."""
        if sum(key in CHOICES for key in self._naming_keys) <= _MOST_NAMED:
            return keys
        usual = (key for key in keys if is_default_choice(key, row))
        unnamed = set(usual) - {"receiver"}
        return [key for key in keys if key not in unnamed]

    @cached_property
    def _naming_keys(self) -> list[str]:
        """The keys that name a point: τ, and the swept keys that follow from no other."""
        # A receiver is named even where the operation settles it.
        leading = [*labels.leading_keys(self.summary, self.point_keys, CHOICES), "receiver"]
        return list(dict.fromkeys(["tau", *(key for key in self.point_keys if key in leading)]))

    @property
    def baseline_name(self) -> str:
        """The baseline in words. Where several fit a row, it names the first, which figures use."""
        variants = []
        several = self.summary[self.summary.duplicated("config_id", keep=False)]
        for _, baselines in several.groupby("config_id", sort=False)["baseline_id"]:
            first = self.results.configs.loc[baselines.iloc[0]].to_dict()
            keys = (key for key in self._keys_between_baselines(baselines) if pd.notna(first[key]))
            settings = ", ".join(self.setting(key, first) for key in keys)
            variants.append(settings or "the first that fits")
        if not variants:
            return self._baseline_words
        return f"{self._baseline_words} ({' or '.join(dict.fromkeys(variants))})"

    @property
    def _baseline_words(self) -> str:
        """The baseline as it was asked for, whether a design or settings such as `tau=20`."""
        if not self.baseline:
            return ""
        design = self._parsed_baseline.design
        settings = ", ".join(
            self.setting(key, {key: value}) if key in TERMS else f"{key}={value}"
            for key, value in self._parsed_baseline.settings.items()
            if key != "design"
        )
        name = wording.design_name(design, design, self.renamed) if design else ""
        return " at ".join(filter(None, [name, settings]))

    def along(self, key: str, lines: Keys = (), by: str = "", needing: str = "drops") -> Slice:
        """Return the fullest slice whose points differ only in `key`, `lines` and `by`.

        `key` is for the axis, and `by` is for the panels. Among equally full slices, the one
        nearest to the defaults is chosen. A slice with no value in the column `needing` is chosen
        last.
        """
        lines = list(dict.fromkeys(map(str, as_list(lines or ()))))
        settings = [name for name in lines if name != "design"]
        free = [name for name in (key, by, *settings) if name]
        self._check_settings(free)
        shown = [name for name in self.point_keys if name in free]
        others = [name for name in self.point_keys if name not in free]
        leading = labels.leading_keys(self.summary, [*shown, *others], CHOICES)
        if key in PROCESSING or by in PROCESSING:  # receivers are compared in one scenario
            leading += SCENARIO
        fixed = [name for name in others if name in leading]
        configs = self.configs.assign(name=self.names(self.configs, [key, by]))
        typical = {name: _typical(name, self.summary[name]) for name in fixed}
        # A point that does not read a key belongs beside those that have its typical value.
        filling = {name: typical[name] for name in fixed if name not in ("N", "K")}
        groups = configs.groupby(labels.group_numbers(configs[fixed].fillna(filling)))

        def merit(group: pd.DataFrame) -> tuple[int, ...]:
            matches = sum(group[name].iloc[0] == value for name, value in typical.items())
            sizes = (group[name].nunique() for name in free)
            return bool(group[needing].notna().any()), *sizes, len(group), matches

        chosen = max((group for _, group in groups), key=merit)
        named = self._worth_naming(chosen.iloc[0].to_dict(), fixed)
        title = [
            text for name in named for text in value_names(chosen, name, self.setting).values()
        ]
        clauses: tuple[str, ...] = ()
        following = labels.varying(chosen, (name for name in others if name not in fixed))
        if following:
            names = wording.listed(map(wording.quantity, following), "and")
            if len(following) > _MOST_NAMED:
                names = f"{len(following)} other settings"
            clauses = (f"the points also differ in {names}",)
        lines = [name for name in lines if not labels.owner(name)]  # a design's name has its own
        lines += _legend_keys(chosen, following, lines, by)
        if set(lines) - {"design"} and chosen["name"].nunique() == 1:
            title.append(chosen["name"].iloc[0])
        found = Slice(self, chosen, key, ", ".join(title), clauses, tuple(following))
        return self._with_lines(found, lines)

    def across(self, key: str, lines: Keys = ()) -> Slice:
        """Return the fullest slice for a key whose values each get a panel or a column."""
        return replace(self.along("", lines, by=key), key=key)

    def in_panels(self, key: str = "", lines: Keys = ()) -> Slice:
        """Return the slice `across` a key, with no more values of it than panels fit on a page."""
        shown = self.across(key or self.main_key(lines), lines)
        return with_few_values(shown, shown.key) if shown.key else shown

    def _check_settings(self, keys: list[str]) -> None:
        """Refuse a key that is unknown or named twice, and results that have no drops yet."""
        known = [*self.results.configs, *self.point_keys]
        for key in keys:
            if key not in known or self.summary[key].isna().all():
                hint = suggest(
                    str(key), ["design", *self.point_keys, *labels.option_keys(self.summary)]
                )
                raise InputError(f"these results have no setting {key}: {hint}")
            if keys.count(key) > 1:
                raise InputError(f"{key} is given twice: use the key for the axis, `by` or `lines`")
        if self.configs.empty:
            raise NothingToPlotError("no drop is stored yet: wait for the run, or run it again")

    def _with_lines(self, shown: Slice, lines: list[str]) -> Slice:
        """Give each row its line's name and look. A lone design's name is left to the title."""
        configs, clauses = shown.configs, shown.clauses
        keys = [key for key in lines if key != "design"]
        for design, rows in shown.configs.groupby("design", sort=False):
            variants = list(rows["name"].unique())
            if len(variants) > _MOST_VARIANTS:
                count = f"{_MOST_VARIANTS} of the {len(variants)} variants"
                clauses += (f"only {count} of {design} are shown",)
                left_out = set(variants) - set(_evenly_spaced(variants, _MOST_VARIANTS))
                configs = configs[~configs["name"].isin(left_out)]
        of_settings = bool(keys) and configs["name"].nunique() == 1
        names = []
        for row in configs.to_dict("records"):
            values = [self.setting(key, row) for key in keys if pd.notna(row[key])]
            names.append(", ".join(values if of_settings and values else [row["name"], *values]))
        configs = configs.assign(line=names)
        firsts = configs.drop_duplicates("line")
        order = lines if "design" in lines else ["design", *lines]
        looks = self._palette.looks(firsts, keys if of_settings else order)
        look_of = dict(zip(firsts["line"], looks, strict=True))
        return replace(
            shown, configs=configs.assign(look=configs["line"].map(look_of)), clauses=clauses
        )


def _legend_keys(
    configs: pd.DataFrame, following: list[str], lines: list[str], by: str
) -> list[str]:
    """Return those of the `following` keys that vary within a panel, which a legend must name.

    These are the choices, such as the direction, and a few numbers that go with the lines. A key
    that would only give a line another name in another panel is left to the caption.
    """
    panel = [by] if by else []
    line = ["name", *lines]

    def only_renames_lines(key: str) -> bool:
        splits_lines = _count_groups(configs, [*line, key]) > _count_groups(configs, line)
        return splits_lines and not _varies_within(configs, key, [*line, *panel])

    in_a_panel = [
        key
        for key in following
        if _varies_within(configs, key, panel) and not only_renames_lines(key)
    ]
    choices = [key for key in in_a_panel if key in CHOICES]
    numbers = [
        key for key in in_a_panel if key not in CHOICES and not _varies_within(configs, key, lines)
    ]
    return choices + numbers if len(choices + numbers) <= _MOST_NAMED else choices


def _count_groups(configs: pd.DataFrame, keys: list[str]) -> int:
    """Count the combinations of these keys' values. An unset key counts as one more value."""
    return len(configs[keys].drop_duplicates())


def _varies_within(configs: pd.DataFrame, key: str, equal: list[str]) -> bool:
    """Say whether a key has several values among rows that agree in the keys `equal`."""
    return bool(configs[key].groupby(labels.group_numbers(configs[equal])).nunique().max() > 1)


def is_default_choice(key: str, row: wording.Row) -> bool:
    """Say whether a key is a choice of scenario or processing, and has its default in this row."""
    return key in CHOICES and key in RULES and row[key] == RULES[key].default


def is_cell_free(configs: pd.DataFrame) -> "pd.Series[bool]":
    """Say for each config whether its network is cell-free, or several BSs serve each user."""
    return (configs["network"] == CELL_FREE) | (configs["serving"] != 1)


def value_names(
    configs: pd.DataFrame, key: str, name: Callable[[str, wording.Row], str]
) -> dict[Any, str]:
    """Name each value of a key, with numbers in ascending order.

    A value that rows name differently gets all those names.
    """
    names_by_value: dict[Any, dict[str, None]] = {}
    rows = configs.dropna(subset=key)
    if is_any_real_numeric_dtype(rows[key]):
        rows = rows.sort_values(key, kind="stable")
    for row in rows.to_dict("records"):
        names_by_value.setdefault(row[key], {})[name(key, row)] = None
    return {value: " or ".join(names) for value, names in names_by_value.items()}


def with_few_values(whole: Slice, key: str, most: int = _MOST_PANELS) -> Slice:
    """Narrow a slice to at most `most` values of a key, and say so in its caption."""
    column = whole.configs[key]
    values = list(column.dropna().unique())
    if len(values) <= most:
        return whole
    has_paper_lengths = key == "tau" and most == _MOST_PANELS and set(_PAPER_LENGTHS) <= set(values)
    shown = _PAPER_LENGTHS if has_paper_lengths else _evenly_spaced(sorted(values), most)
    clause = f"only {len(shown)} of the {len(values)} values of {wording.quantity(key)} are shown"
    configs = whole.configs[column.isin(shown) | column.isna()]
    return whole.narrowed(configs, clause)


@contextmanager
def panels_of(
    shown: Slice, subject: str, x_label: str, y_label: str, share_x: bool = True
) -> Iterator[tuple[style.ColumnFigure, list[tuple[Axes, pd.DataFrame]]]]:
    """Yield a figure with a panel for each value of the slice's key, and each panel's configs."""
    titles, groups = zip(*shown.panels(shown.key), strict=True)
    with style.panels(len(groups), shown.legend, share_x=share_x) as (figure, axes):
        for panel, title in zip(axes, titles, strict=True):
            panel.set(title=style.plain(title), ylabel=y_label)
        axes[-1].set_xlabel(x_label)
        figure.brief, figure.caption = shown.brief(subject), shown.caption(subject)
        yield figure, list(zip(axes, groups, strict=True))


def _typical(key: str, column: "pd.Series[Any]") -> Any:
    """Return the key's default if it was run, and else its middle value."""
    values = list(column.dropna().unique())
    has_default = key in RULES and RULES[key].default in values
    return RULES[key].default if has_default else values[(len(values) - 1) // 2]


def _evenly_spaced(items: Sequence[Any], most: int) -> list[Any]:
    """Return evenly spaced items, the first and the last among them."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions]
