"""Keeping apart rows that share a `config_id` and yet differ.

A user's design may depend on what no id covers. Its rows from two folders, or from two commands at
once, can then disagree. The parts of one side are read as another version of the design, with ids
of their own, until a run writes them anew with those ids.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from pilotcore.arrays import Real
from pipeline.custom import CUSTOM
from pipeline.store import parts
from pipeline.store.parts import CHANGED, Part
from pipeline.study.keys import REVISION
from pipeline.study.revision import Revision, short_hash
from pipeline.study.settings import config_id

ReadNmse = Callable[[Part, str], Real]  # of one config in a part, in the order of its drops


def agree(nmse: Real, other: Real) -> bool:
    """Return whether these errors are the same up to rounding, that of single precision too."""
    return nmse.shape == other.shape and np.allclose(nmse, other, rtol=1e-5, atol=1e-12)


def suspects(found: Collection[Part], doubled: set[str]) -> set[str]:
    """Return the variants of users' designs that have doubles, or read files that differ."""
    settings = (
        part.settings[key] for part in found for key in doubled.intersection(part.held["drops"])
    )
    return {parts.variant_of(row) for row in settings if row.get(CUSTOM)} | {
        variant for variant, files in parts.inputs_of(found).items() if CHANGED in files.values()
    }


def separate(found: Collection[Part], variant: str, read_nmse: ReadNmse) -> list[Part]:
    """Return, renamed, the parts that must be read as other versions of a design."""
    holders = [part for part in found if variant in map(parts.variant_of, part.settings.values())]
    ties = {
        (part.name, other.name): _tie(part, other, variant, read_nmse)
        for part, other in combinations(holders, 2)
    }
    conflicts = [pair for pair, tie in ties.items() if tie is None]
    if not conflicts:
        return []
    # Parts join into versions by their closest ties first, and never across a conflict.
    version_of = {part.name: frozenset([part.name]) for part in holders}
    for _, first, second in sorted(
        ((tie, *pair) for pair, tie in ties.items() if tie), reverse=True
    ):
        joined = version_of[first] | version_of[second]
        if second not in version_of[first] and not any(map(joined.issuperset, conflicts)):
            version_of |= dict.fromkeys(joined, joined)
    # The version that was run last keeps the id, and so is the one that is shown.
    kept = version_of[max(holders, key=lambda part: (part.runs[-1]["started"], part.name)).name]
    return [
        _as_version(part, variant, short_hash(min(version_of[part.name])))
        for part in holders
        if part.name not in kept
    ]


def _tie(part: Part, other: Part, variant: str, read_nmse: ReadNmse) -> int | None:
    """Return how surely two parts hold the same version, from 0 up, or None if they do not."""
    overlaps = False
    for stored_id in part.held["drops"].keys() & other.held["drops"].keys():
        if parts.variant_of(part.settings[stored_id]) == variant:
            drops = part.held["drops"][stored_id], other.held["drops"][stored_id]
            shared, ours, theirs = np.intersect1d(*drops, assume_unique=True, return_indices=True)
            overlaps = overlaps or len(shared) > 0
            if len(shared) and not agree(
                read_nmse(part, stored_id)[ours], read_nmse(other, stored_id)[theirs]
            ):
                return None
    if part.runs == other.runs:
        return 4
    if any(run in other.runs for run in part.runs):
        return 2
    files, others = part.inputs.get(variant, {}), other.inputs.get(variant, {})
    if any(files[path] != others[path] for path in files.keys() & others.keys()):
        return None
    if overlaps:
        return 3
    # Runs in one folder were checked against each other's rows.
    return int(part.folder_started is not None and part.folder_started == other.folder_started)


def _as_version(part: Part, variant: str, behaviour: str) -> Part:
    settings: dict[str, Any] = {}
    ids, inputs, times = {}, part.inputs, part.times
    for stored_id, row in part.metadata["settings"].items():
        if parts.variant_of(row) == variant:
            time = times[parts.version_of(row)]
            row = row | {REVISION: str(Revision.parse(row[REVISION])._replace(behaviour=behaviour))}
            ids[stored_id], times[parts.version_of(row)] = config_id(row), time
            inputs[parts.variant_of(row)] = part.inputs.get(variant, {})
        settings[ids.get(stored_id, stored_id)] = row
    inputs.pop(variant, None)
    return replace(
        part,
        metadata=part.metadata | {"settings": settings, "inputs": inputs, "times": times},
        held={
            table: {ids.get(stored_id, stored_id): drops for stored_id, drops in held.items()}
            for table, held in part.held.items()
        },
        renamed=part.renamed | ids,
    )
