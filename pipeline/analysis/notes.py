"""What a reader must be told beside the numbers: what is hidden, and what is not comparable."""

import pandas as pd

from pilotcore.designs import BASELINE
from pilotcore.links.choices import CHOICES
from pipeline.analysis import names, points
from pipeline.analysis.summary import Summary
from pipeline.analysis.versions import is_corrected_since, of_earlier_code
from pipeline.study.keys import OBJECTIVE_KEYS, REVISION

UNEVEN_DROPS = "the designs do not all have the same drops, which can change their order"
_OF_CLUSTERS = ("clusters", "serving")
_NOTABLE_UNSERVED = 0.01  # the share of unserved users that is worth a note


def on_versions(summary: Summary) -> list[str]:
    """Name the older versions that are hidden, those that are mixed, and those to compute again."""
    chosen, rows = summary.chosen, summary.rows
    hidden = chosen[~chosen.index.isin(list(summary.samples.row_of))]
    notes = [
        f"Older versions of {design} are stored but not shown, at {_where(summary, older)}. Add "
        f"the filter {REVISION}={','.join(sorted(set(chosen[REVISION])))} to see them too."
        for design, older in hidden.groupby("design")
    ]
    notes += [
        f"Rows of {design} at {_where(summary, earlier)} come from different code than its last "
        "run. The column revision of `summarize` tells them apart."
        for design, earlier in of_earlier_code(summary.results, rows).groupby("design")
    ]
    return notes + on_corrections(summary)


def on_corrections(summary: Summary) -> list[str]:
    """Name the rows that this release would compute otherwise, and has not yet."""
    chosen, outdated = summary.chosen, summary.results.settings
    configs = summary.results.configs
    is_old = pd.Series([is_corrected_since(outdated[key]) for key in configs.index], configs.index)
    if not is_old.any():
        return []
    waits = is_old.groupby(points.group_numbers(configs.drop(columns=REVISION))).transform("all")
    waiting = chosen[waits[chosen.index]]
    if waiting.empty:
        return []
    return [
        f"Rows of {', '.join(waiting['design'].unique())} at {_where(summary, waiting)} were "
        "computed before a correction, which docs/results.md describes. Repeat their command to "
        "replace them."
    ]


def _where(summary: Summary, configs: pd.DataFrame) -> str:
    """Name the points of some configs."""
    keys = dict.fromkeys(["tau", *points.point_keys(summary.chosen)])
    return _first_of([names.typed(row, keys) for row in configs.to_dict("records")])


def _first_of(places: list[str]) -> str:
    """Name the first of some points, and count the others."""
    first, *others = dict.fromkeys(places)
    return f"{first} and {len(others):,} more of the points" if others else first


def uneven(summary: Summary, rows: pd.DataFrame) -> list[str]:
    """Return a row of each point whose designs do not all have the same drops."""
    samples, by_point = summary.samples, rows.groupby("point").indices.values()
    ids = rows.index.to_numpy(object)
    return [
        ids[at[0]]
        for at in by_point
        if len(samples.shared(ids[at])) < max(len(samples.drops[row]) for row in ids[at])
    ]


def on_uneven_drops(summary: Summary) -> list[str]:
    """Say where the designs have different drops."""
    rows = summary.rows.loc[uneven(summary, summary.rows)].to_dict("records")
    if not rows:
        return []
    where = _first_of([names.of_point(summary, row, None) for row in rows])
    fix = "Run them all with the same drops and seeds, and fix any failure. Stored rows are reused."
    return [f"at {where}, {UNEVEN_DROPS}. {fix}"]


def on_choices(summary: Summary, rows: pd.DataFrame, renamed: names.Renamed) -> list[str]:
    """Say what each design chose for itself, in place of the point's settings."""
    if not summary.chose:
        return []
    by_design: dict[str, tuple[dict[str, None], dict[str, None]]] = {}  # chosen, and implied
    for row, design in names.of_designs(summary.rows, renamed)[rows.index].items():
        pool = summary.samples.pools[str(row)]
        for key, value in (pair for member in pool for pair in summary.chose.get(member, ())):
            words = f"its own {names.term(key).name}" if value is None else f"{key}={value}"
            if value is not None and renamed is not None:
                case = {key: value}
                words = (names.value_words(key, case) or [names.setting(key, case, {})])[-1]
            by_design.setdefault(design, ({}, {}))[key not in (*CHOICES, "tau")][words] = None
    clauses = "; ".join(
        f"{name} chose {names.listed(chosen, 'and')}"
        + (f", for which the run's keys mean {names.listed(implied, 'and')}" if implied else "")
        for name, (chosen, implied) in by_design.items()
    )
    note = f"In place of the point's settings, {clauses}."
    if any(key in _OF_CLUSTERS for pairs in summary.chose.values() for key, _ in pairs):
        note += " The NMSE counts only a user's serving BSs, so it favours small clusters."
    return [note] if clauses else []


def on_seeds(summary: Summary) -> list[str]:
    """Say if there are several seeds, which a Python function does not pool."""
    seeds = summary.table["seed"].nunique()
    fix = "To count all their drops together, as `report` does, pass pool_seeds=True."
    return [f"these results have {seeds} seeds, which are not pooled. {fix}"] * (seeds > 1)


def on_max_min(summary: Summary) -> list[str]:
    """Name the designs whose weakest user pulls all SEs down under max-min power control."""
    rows = summary.rows
    # Under max-min control these three objectives are one.
    is_for_weakest = rows[OBJECTIVE_KEYS].isin(("se", "fair", "weakest")).any(axis=1)
    is_starved = rows["power_control"].str.startswith("max_min") & ~is_for_weakest
    starved = names.of_designs(rows)[is_starved & (rows["unserved"] >= _NOTABLE_UNSERVED)].unique()
    note = (
        f"Under power_control=max_min, users are left with no SE by {', '.join(starved)}. Max-min "
        "control gives all users the same SE, so one user with a poor pilot pulls all the others "
        "down. To design for the weakest user, run joint with joint.objective=weakest "
        "joint.constraint=per_user, or run search with search.objective=weakest."
    )
    return [note] if len(starved) else []


def also_differing(summary: Summary, lines: pd.DataFrame) -> list[str]:
    """Return the further keys in which some lines of the table differ from their baselines."""
    lines, configs = lines.dropna(subset="baseline_id"), summary.results.configs
    return [
        key
        for key in summary.selection.dependent_keys
        for ours, theirs in [(configs[key][lines[it]].array for it in ("config_id", "baseline_id"))]
        if ((ours != theirs) & ~ours.isna() & ~theirs.isna()).any()
    ]


def on_dependent_keys(summary: Summary) -> list[str]:
    """Name the keys of `also_differing`."""
    keys = " and ".join(also_differing(summary, summary.table))
    return [f"Some rows also differ from their baseline in {keys}."] if keys else []


def on_improvements(summary: Summary, renamed: names.Renamed) -> str:
    """Name the baseline, and say how the rows are compared with it."""
    baseline, paired = summary.selection.baseline, summary.table["paired"].dropna()
    if not baseline:
        return f"There is no baseline: run {BASELINE} too, or add --baseline."
    over = ("" if "design" in baseline else "the same design at ") + names.of_baseline(
        summary, renamed
    )
    drops = ". They are unpaired, because the baseline has other drops"
    if paired.all():
        drops = " on the same drops"
    elif paired.any():
        drops = ", on the same drops unless a point is marked as unpaired"
    return " ".join([f"Improvements are over {over}{drops}.", *on_dependent_keys(summary)])
