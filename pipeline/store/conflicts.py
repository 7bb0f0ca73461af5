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


def separate(all_parts: Collection[Part], variant: str, read_nmse: ReadNmse) -> list[Part]:
    """Return the parts that must be read as other versions of a design, under their new ids."""
    holders = [
        part for part in all_parts if variant in map(parts.variant_of, part.settings.values())
    ]
    closenesses = {
        (part.name, other.name): _closeness(part, other, variant, read_nmse)
        for part, other in combinations(holders, 2)
    }
    conflicts = [pair for pair, closeness in closenesses.items() if closeness is None]
    if not conflicts:
        return []
    # The closest parts join into versions first, and no version has both sides of a conflict.
    parts_of_version = {part.name: frozenset([part.name]) for part in holders}
    related = [(closeness, *pair) for pair, closeness in closenesses.items() if closeness]
    for _, first, second in sorted(related, reverse=True):
        joined = parts_of_version[first] | parts_of_version[second]
        if second not in parts_of_version[first] and not any(map(joined.issuperset, conflicts)):
            parts_of_version |= dict.fromkeys(joined, joined)
    # The version that was run last keeps the id, and so is the one that is shown.
    last = max(holders, key=lambda part: (part.runs[-1]["started"], part.name))
    kept = parts_of_version[last.name]
    return [
        _as_version(part, variant, short_hash(min(parts_of_version[part.name])))
        for part in holders
        if part.name not in kept
    ]


def _closeness(part: Part, other: Part, variant: str, read_nmse: ReadNmse) -> int | None:
    """Return how surely two parts hold the same version, from 0 to 4, or None if they do not."""
    overlaps = False
    for stored_id in part.results["drops"].keys() & other.results["drops"].keys():
        if parts.variant_of(part.settings[stored_id]) == variant:
            drops = part.results["drops"][stored_id], other.results["drops"][stored_id]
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
    """Return a part with one variant's configs renamed to the version of this `behaviour`."""
    settings: dict[str, Any] = {}
    new_ids, inputs, times = {}, part.inputs, part.times
    for stored_id, row in part.metadata["settings"].items():
        if parts.variant_of(row) == variant:
            time = times[parts.version_of(row)]
            row = row | {REVISION: str(Revision.parse(row[REVISION])._replace(behaviour=behaviour))}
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
