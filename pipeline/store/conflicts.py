"""Keeping apart rows that share a `config_id` and yet differ.

A user's design may depend on what no id covers. Its rows from two folders, or from two commands at
once, can then disagree. The folder that was run last keeps the ids. Each other folder's rows are
read as another version of the design, with ids of their own, until a run writes them anew with
those ids. If one folder's rows disagree among themselves, each of its runs is a version.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Real
from pipeline.custom import CUSTOM
from pipeline.store import parts
from pipeline.store.parts import CHANGED, Part
from pipeline.study.keys import REVISION
from pipeline.study.revision import Revision, short_hash
from pipeline.study.settings import config_id


def agree(nmse: Real, other: Real) -> bool:
    """Return whether two arrays of NMSEs are equal up to rounding in single precision."""
    return nmse.shape == other.shape and np.allclose(nmse, other, rtol=1e-5, atol=1e-12)


def suspects(all_parts: Collection[Part], doubled: set[str]) -> set[str]:
    """Return the variants of users' designs that have doubles, or whose input files differ."""
    settings = (
        part.settings[key]
        for part in all_parts
        for key in doubled.intersection(part.results["drops"])
    )
    with_doubles = {parts.variant_of(row) for row in settings if row.get(CUSTOM)}
    inputs = parts.inputs_of(all_parts)
    return with_doubles | {variant for variant in inputs if CHANGED in inputs[variant].values()}


def separate(
    all_parts: Collection[Part], variant: str, read_scores: Callable[[str], pa.Table]
) -> list[Part]:
    """Return the parts that must be read as other versions of a design, under their new ids.

    `read_scores` takes a part's name, and returns `config_id`, `drop`, `nmse`, `se` and `chose`.
    """
    settings = (item for part in all_parts for item in part.settings.items())
    ids = {key for key, row in settings if parts.variant_of(row) == variant}
    holders = [part for part in all_parts if not ids.isdisjoint(part.settings)]

    def differ(group: list[Part]) -> bool:
        rows = (read_scores(part.name) for part in group)
        return len(group) > 1 and (
            _files_differ(group, variant) or _doubles_differ(pa.concat_tables(rows), ids)
        )

    if not differ(holders):
        return []
    origins: dict[str, Any] = {}
    for started in {part.folder_started for part in holders}:
        group = [part for part in holders if part.folder_started == started]
        is_one = started and not differ(group)
        for part in group:
            origins[part.name] = started if is_one else [run["started"] for run in part.runs]
    kept = origins[max(holders, key=lambda part: (part.runs[-1]["started"], part.name)).name]
    return [
        _as_version(it, variant, origins[it.name]) for it in holders if origins[it.name] != kept
    ]


def _files_differ(holders: list[Part], variant: str) -> bool:
    """Return whether a file that the design reads changed between runs, and not during one."""
    share_a_run = any(all(run in part.runs for part in holders) for run in holders[0].runs)
    return not share_a_run and CHANGED in parts.inputs_of(holders).get(variant, {}).values()


def _doubles_differ(rows: pa.Table, ids: set[str]) -> bool:
    """Return whether these configs have a result whose rows differ in their scores."""
    # Only a design's own choices can change the SE and leave the NMSE.
    own_se = pc.if_else(rows["chose"].is_valid(), rows["se"], 0.0)
    rows = rows.append_column("own_se", own_se).filter(pc.field("config_id").isin(ids))
    scores = ("nmse", "own_se")
    ends = rows.group_by(["config_id", "drop"]).aggregate(list(product(scores, ("min", "max"))))
    return not all(
        agree(ends[f"{it}_min"].to_numpy(), ends[f"{it}_max"].to_numpy()) for it in scores
    )


def _as_version(part: Part, variant: str, origin: Any) -> Part:
    """Return a part with one variant's configs renamed to the version of this origin."""
    settings: dict[str, Any] = {}
    new_ids, inputs, times = {}, part.inputs, part.times
    for stored_id, row in part.metadata["settings"].items():
        if parts.variant_of(row) == variant:
            time, revision = times[parts.version_of(row)], Revision.parse(row[REVISION])
            behaviour = short_hash((revision.behaviour, origin))
            row = row | {REVISION: str(revision._replace(behaviour=behaviour))}
            new_ids[stored_id], times[parts.version_of(row)] = config_id(row), time
            inputs[parts.variant_of(row)] = part.inputs.get(variant, {})
        settings[new_ids.get(stored_id, stored_id)] = row
    inputs.pop(variant, None)
    return replace(
        part,
        metadata=part.metadata | {"settings": settings, "inputs": inputs, "times": times},
        results={
            table: {new_ids.get(stored_id, stored_id): drops for stored_id, drops in held.items()}
            for table, held in part.results.items()
        },
        renamed=part.renamed | new_ids,
    )
