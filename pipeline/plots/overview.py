"""Every design under every model, on one page."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pipeline.analysis import labels, wording
from pipeline.analysis.results import Location
from pipeline.plots import style
from pipeline.plots.trends import side_by_side
from pipeline.plots.view import View, few_values, panel_title

_MOST_MODELS = 12


def has_several_models(view: View) -> bool:
    return sum(key in wording.CHOICES for key in view.swept_keys) > 1


def overview(folder: Location | View = "results", **filters: Any) -> style.ColumnFigure:
    """A row for each model and τ: the gains in NMSE and SE, and the SE of a drop's weakest user."""
    view = View.of(folder, filters)
    shown = view.with_looks(few_values(view.everything("tau"))).with_gains_in_percent()
    configs = shown.configs.assign(model=_models(view, shown.configs))
    models = list(configs["model"].unique())
    if len(models) > _MOST_MODELS:
        notes = f"{shown.notes} Shown are {_MOST_MODELS} of {len(models)} models."
        configs = configs[configs["model"].isin(models := models[:_MOST_MODELS])]
        shown = replace(shown, configs=configs, notes=notes)
    scores = {"se": "Mean SE (bit/s/Hz)"}
    if view.baseline:
        scores = {
            "nmse_gain": f"Fall in mean NMSE from {view.baseline} (%)",
            "se_gain": f"Rise in mean SE over {view.baseline} (%)",
        }
    scores["se_weakest"] = "SE of a drop's weakest user (bit/s/Hz)"
    names = list(configs["label"].unique())
    shifts = dict(zip(names, 1.3 * side_by_side(len(names)), strict=True))
    lengths = sorted(set(configs["tau"]))
    looks = {name: look | {"linestyle": ""} for name, look in shown.legend.looks.items()}
    legend, height = shown.legend._replace(looks=looks), 0.3 + 0.3 * len(models)
    with style.panels(len(lengths), legend, height, False, across=len(scores)) as (figure, axes):
        for position, panel in enumerate(axes):
            row, column = divmod(position, len(scores))
            score, name = list(scores.items())[column]
            for label, own in configs[configs["tau"] == lengths[row]].groupby("label", sort=False):
                places = own["model"].map(models.index) + shifts[label]
                look = own["look"].iloc[0] | {"linestyle": "", "markersize": 3}
                panel.errorbar(own[score], places, xerr=own[f"{score}_ci"], elinewidth=0.6, **look)
            for band in range(0, len(models), 2):
                panel.axhspan(band - 0.5, band + 0.5, color="0.95", linewidth=0, zorder=0)
            ticks = ["" if column else style.plain(model) for model in models]
            panel.set_yticks(range(len(models)), ticks)
            panel.set(ylim=(len(models) - 0.5, -0.5), title=panel_title("tau", lengths[row]))
            panel.set_xlabel(style.plain(name) * (row == len(lengths) - 1))
            panel.tick_params(axis="y", length=0)
            panel.grid(False, axis="y")
    subject = "Every design under each model, on the same drops. Further right is better"
    figure.caption = shown.caption(subject) + " Bars are 95% intervals, paired for the gains."
    return figure


def _models(view: View, configs: pd.DataFrame) -> list[str]:
    """Each row's model, with whatever else tells it from the points of the same name."""
    short = pd.Series(list(map(wording.short_name, configs.to_dict("records"))), configs.index)
    names = {}
    for name, own in configs.groupby(short):
        others = [key for key in labels.point_keys(own) if key != "tau" and key in view.swept_keys]
        for identity, row in own.to_dict("index").items():
            names[identity] = f"{name} {labels.describe(row, others)}".strip()
    return [names[identity] for identity in configs.index]
