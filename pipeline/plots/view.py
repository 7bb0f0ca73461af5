"""Choosing, from any sweep, a part that one figure can show without pooling settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pilotcore.options import suggest
from pipeline.analysis import labels, wording
from pipeline.analysis.comparison import Comparison
from pipeline.analysis.results import Location, Results
from pipeline.errors import InputError
from pipeline.plots import style
from pipeline.study.keys import RULES

_PAPER_LENGTHS = [6, 10, 16]
_MOST_PANELS = 4


class NothingToPlotError(InputError):
    """The results lack what a figure needs."""


@dataclass(frozen=True)
class Slice:
    """Configs that differ only in their design and in one key."""

    configs: pd.DataFrame  # rows of the summary by `config_id`, with a `label` and a `look`
    key: str
    held: str  # the other swept settings, and their values
    notes: str  # what was left out, for the caption
    pools: Mapping[str, list[str]]

    @cached_property
    def rows_of(self) -> dict[str, str]:
        """For each config behind these rows, the row's `config_id`. They differ in pooled seeds."""
        return {each: str(row) for row in self.configs.index for each in self.pools[row]}

    @property
    def _looser(self) -> pd.DataFrame:
        """The rows with the looser power limit, if others have the stricter."""
        looser = self.configs["constraint"] == "per_user"
        return self.configs[looser & (not looser.all())]

    @property
    def legend(self) -> style.Legend:
        marked = set(self._looser["label"])
        names = (f"{label} †" if label in marked else label for label in self.configs["label"])
        title = "† under the per-user power limit; the others meet the spectral one" * bool(marked)
        return style.Legend(dict(zip(names, self.configs["look"], strict=True)), title)

    def with_gains_in_percent(self) -> Self:
        """Return it for drawing gains, with the baseline at zero, as its power limit matters."""
        gains = 100 * self.configs[["nmse_gain", "nmse_gain_ci", "se_gain", "se_gain_ci"]]
        gains[self.configs.index == self.configs["baseline_id"]] = 0.0
        return replace(self, configs=self.configs.assign(**{str(key): gains[key] for key in gains}))

    def caption(self, subject: str) -> str:
        counts = self.configs["drops"]
        drops = f"{counts.min():,} to " * int(counts.nunique() > 1) + f"{counts.max():,}"
        held = f", at {self.held}" if self.held else ""
        model = " ".join(wording.model(self.configs).values())
        limits = ""
        if len(looser := self._looser):
            lengths = set(looser["tau"])
            only = f", at τ = {lengths.pop()}" if len(lengths) == 1 else ""
            limits = (
                f" Designs marked † meet only the per-user power limit{only}. The others meet the "
                "stricter spectral limit on a cell's pilots."
            )
        counted = f"Drops for each design and point: {drops}."
        return f"{subject}{held}. {model} {counted}{limits}{self.notes}"


class View(Comparison):
    """A summary of results, made once for all figures."""

    def __init__(
        self, results: Results, filters: Mapping[str, Any], baseline: str | None, pool_seeds: bool
    ) -> None:
        super().__init__(results, filters, baseline, pool_seeds)
        stored = self.summary[self.summary["drops"] > 0]
        self._configs = stored.drop_duplicates("config_id").set_index("config_id")
        self._palette = style.Palette(self.results.configs["design"])

    @classmethod
    def of(cls, source: "Location | Self", filters: Mapping[str, Any]) -> Self:
        if isinstance(source, cls):
            return source
        filters = dict(filters)
        pooling = filters.pop("baseline", None), filters.pop("pool_seeds", False)
        return cls(Results(source), filters, *pooling)  # type: ignore[arg-type]

    @cached_property
    def swept_keys(self) -> list[str]:
        """Those that name a choice come first, as others may only follow from them."""
        keys = self._point_keys(self._configs)
        keys.sort(key=lambda key: key not in ("tau", *wording.CHOICES))
        return [*keys, *labels.option_keys(self._configs)]

    @property
    def main_key(self) -> str:
        return next((key for key in self.swept_keys if not labels.owner(key)), "tau")

    def everything(self, key: str) -> Slice:
        if self._configs.empty:
            raise NothingToPlotError("no drop is stored yet: let the run go on")
        named = self._configs.assign(label=labels.design_labels(self._configs, hidden=key))
        return Slice(named, key, "", "", self.pools)

    def along(self, key: str) -> Slice:
        """The fullest run of points that differ in `key` alone, the nearest to the defaults."""
        if key not in self.results.configs or self.summary[key].isna().all():
            raise InputError(f"there is no setting {key} here: {suggest(key, self.swept_keys)}")
        whole, summary = self.everything(key), self.summary
        others = [each for each in self._point_keys(summary) if each != key]
        # With N='${tau}' no two points share N, so N cannot be held.
        tied = [each for each in others if _one_to_one(summary[key], summary[each])]
        held = [each for each in others if each not in tied]
        typical = {each: _typical(each, summary[each]) for each in held}
        # A point that does not read a key belongs beside those that have its typical value.
        filling = {name: typical[name] for name in held if name not in ("N", "K")}
        numbers = labels.group_numbers(whole.configs[held].fillna(filling))
        groups = [group for _, group in whole.configs.groupby(numbers)]

        def merit(group: pd.DataFrame) -> tuple[int, ...]:
            matches = sum(group[each].iloc[0] == value for each, value in typical.items())
            return group[key].nunique(), len(group), matches

        chosen = max(groups, key=merit)
        first = {each: next(iter(chosen[each].dropna()), None) for each in held}
        notes = "".join(
            f" {each} changes with {key}." for each in tied if key not in wording.CHOICES
        )
        title = labels.describe(first, labels.worth_naming(first, held))
        return self.with_looks(replace(whole, configs=chosen, held=title, notes=notes))

    def in_panels(self, key: str = "") -> Slice:
        """`along` a key, with no more values of it than panels fit on a page."""
        return few_values(self.along(key or self.main_key))

    def with_looks(self, shown: Slice) -> Slice:
        looks: dict[str, dict[str, Any]] = {}
        notes = shown.notes
        for design, own in shown.configs.groupby("design", sort=False):
            variants = list(own["label"].unique())
            kept = _spread(variants, len(style.DASHES))
            if len(kept) < len(variants):
                notes += f" Shown are {len(kept)} of the {len(variants)} variants of {design}."
            looks |= {each: self._palette.line(str(design), n) for n, each in enumerate(kept)}
        configs = shown.configs[shown.configs["label"].isin(looks)]
        return replace(shown, configs=configs.assign(look=configs["label"].map(looks)), notes=notes)

    def _point_keys(self, configs: pd.DataFrame) -> list[str]:
        return [key for key in labels.point_keys(configs) if key != "seed" or not self.pool_seeds]


def few_values(whole: Slice) -> Slice:
    column = whole.configs[whole.key]
    values = list(column.dropna().unique())
    if len(values) <= _MOST_PANELS:
        return whole
    has_papers = whole.key == "tau" and set(_PAPER_LENGTHS) <= set(values)
    shown = _PAPER_LENGTHS if has_papers else _spread(sorted(values), _MOST_PANELS)
    notes = f"{whole.notes} Shown are {len(shown)} of the {len(values)} values of {whole.key}."
    return replace(whole, configs=whole.configs[column.isin(shown)], notes=notes)


def panel_title(key: str, value: Any) -> str:
    return rf"$\tau$ = {value}" if key == "tau" else style.plain(f"{key}={labels.text(value)}")


@contextmanager
def panels_of(
    shown: Slice, subject: str, x_label: str, y_label: str, share_x: bool = True
) -> Iterator[tuple[style.ColumnFigure, list[tuple[Axes, pd.DataFrame]]]]:
    """A panel for each value of the slice's key, with the configs that belong in it."""
    configs, key = shown.configs, shown.key
    # Another design's key does not move a design, so that one stands in every panel.
    groups = {
        value: configs[configs[key].isna() | (configs[key] == value)]
        for value in configs[key].dropna().unique()
    }
    with style.panels(len(groups), shown.legend, share_x=share_x) as (figure, axes):
        for panel, value in zip(axes, groups, strict=True):
            held = f",  {style.plain(shown.held)}" if shown.held else ""
            panel.set_title(panel_title(key, value) + held)
            panel.set_ylabel(y_label)
        axes[-1].set_xlabel(x_label)
        figure.caption = shown.caption(subject)
        yield figure, list(zip(axes, groups.values(), strict=True))


def _typical(key: str, column: "pd.Series[Any]") -> Any:
    """The key's default if it was run, and else its middle value."""
    values = list(column.dropna().unique())
    has_default = key in RULES and RULES[key].default in values
    return RULES[key].default if has_default else values[(len(values) - 1) // 2]


def _one_to_one(first: "pd.Series[Any]", second: "pd.Series[Any]") -> bool:
    pairs = pd.concat([first, second], axis=1).drop_duplicates()
    return len(pairs) == first.nunique() == second.nunique(dropna=False)


def _spread(items: Sequence[Any], most: int) -> list[Any]:
    """Evenly spaced items, the first and the last among them."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[position] for position in positions]
