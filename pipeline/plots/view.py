"""Choosing, from any sweep, a part that one figure can show without pooling settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pipeline import labels
from pipeline.errors import InputError
from pipeline.plots import style
from pipeline.results import Location, Results
from pipeline.settings import RULES
from pipeline.summary import summarize_results

_PAPER_LENGTHS = [6, 10, 16]
_MOST_PANELS = 4


class NothingToPlotError(InputError):
    """The results lack what a figure needs."""


@dataclass(frozen=True)
class Slice:
    """Configs that differ only in their design and in one key."""

    configs: pd.DataFrame  # rows of the summary by `config_id`, with a `label` and a `look`
    held: str  # the other swept settings, and their values
    notes: str  # what was left out, for the caption

    @property
    def legend(self) -> dict[str, dict[str, Any]]:
        return dict(zip(self.configs["label"], self.configs["look"], strict=True))

    def caption(self, subject: str) -> str:
        counts = self.configs["drops"]
        drops = f"{counts.min():,} to " * int(counts.nunique() > 1) + f"{counts.max():,}"
        held = f" at {self.held}" if self.held else ""
        return f"{subject}{held}. Drops for each design and point: {drops}.{self.notes}"


class View:
    """A summary of results, made once for all figures."""

    def __init__(self, folder: Location, filters: Mapping[str, Any]) -> None:
        self.results = Results(folder)
        self.summary = summarize_results(self.results, dict(filters))
        stored = self.summary[self.summary["drops"] > 0]
        self._configs = stored.drop_duplicates("config_id").set_index("config_id")
        self._palette = style.Palette(self.results.configs["design"])

    @classmethod
    def of(cls, source: "Location | Self", filters: Mapping[str, Any]) -> Self:
        return source if isinstance(source, cls) else cls(source, filters)  # type: ignore[arg-type]

    @property
    def swept_keys(self) -> list[str]:
        return [*labels.point_keys(self._configs), *labels.option_keys(self._configs)]

    def along(self, key: str) -> Slice:
        """The fullest run of points that differ in `key` alone, the nearest to the defaults."""
        configs = self._configs
        if configs.empty:
            raise NothingToPlotError("no drop is stored yet: let the run go on")
        others = [each for each in labels.point_keys(self.summary) if each != key]
        # With N='${tau}' no two points share N, so N cannot be held.
        tied = [each for each in others if _one_to_one(self.summary[key], self.summary[each])]
        held = [each for each in others if each not in tied]
        named = configs.assign(label=labels.design_labels(configs, hidden=key))
        groups = [group for _, group in named.groupby(held, dropna=False)] if held else [named]
        typical = {each: _typical(each, self.summary[each]) for each in held}

        def merit(group: pd.DataFrame) -> tuple[int, ...]:
            matches = sum(group[each].iloc[0] == value for each, value in typical.items())
            return group[key].nunique(), len(group), matches

        chosen, notes = self._with_looks(max(groups, key=merit))
        notes += "".join(f" {each} changes with {key}." for each in tied)
        return Slice(chosen, labels.describe(chosen.iloc[0].to_dict(), held), notes)

    def few_lengths(self) -> Slice:
        """`along` τ, with no more values of it than panels fit on a page."""
        whole = self.along("tau")
        lengths = sorted(set(whole.configs["tau"]))
        if len(lengths) <= _MOST_PANELS:
            return whole
        has_papers = set(_PAPER_LENGTHS) <= set(lengths)
        shown = _PAPER_LENGTHS if has_papers else _spread(lengths, _MOST_PANELS)
        notes = f"{whole.notes} Shown are {len(shown)} of the {len(lengths)} pilot lengths."
        return Slice(whole.configs[whole.configs["tau"].isin(shown)], whole.held, notes)

    def _with_looks(self, configs: pd.DataFrame) -> tuple[pd.DataFrame, str]:
        looks: dict[str, dict[str, Any]] = {}
        notes = ""
        for design, own in configs.groupby("design", sort=False):
            variants = list(own["label"].unique())
            shown = _spread(variants, len(style.DASHES))
            if len(shown) < len(variants):
                notes += f" Shown are {len(shown)} of the {len(variants)} variants of {design}."
            looks |= {each: self._palette.line(str(design), n) for n, each in enumerate(shown)}
        configs = configs[configs["label"].isin(looks)]
        return configs.assign(look=configs["label"].map(looks)), notes


@contextmanager
def panels_by_length(
    shown: Slice, subject: str, x_label: str, y_label: str, share_x: bool = True
) -> Iterator[tuple[style.ColumnFigure, list[tuple[Axes, pd.DataFrame]]]]:
    """A panel for each τ, with the configs that belong in it."""
    groups = [group for _, group in shown.configs.groupby("tau")]
    with style.panels(len(groups), shown.legend, share_x=share_x) as (figure, axes):
        for panel, group in zip(axes, groups, strict=True):
            held = f",  {style.plain(shown.held)}" if shown.held else ""
            panel.set_title(rf"$\tau$ = {group['tau'].iloc[0]}{held}")
            panel.set_ylabel(y_label)
        axes[-1].set_xlabel(x_label)
        figure.caption = shown.caption(subject)
        yield figure, list(zip(axes, groups, strict=True))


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
