"""Keeping apart rows that share a `config_id` and yet differ.

A user's design may depend on what no id covers. Its rows from two folders, or from two commands at
once, can then disagree. The parts of one side are read as another version of the design, with ids
of their own, until a run writes them anew with those ids.
"""

from collections.abc import Callable, Collection, Iterable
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
    verdicts = {
        frozenset((part.name, other.name)): _same_version(part, other, variant, read_nmse)
        for part, other in combinations(holders, 2)
    }
    if False not in verdicts.values():
        return []
    renamed: list[Part] = []
    versions: list[list[Part]] = []
    for part in sorted(holders, key=lambda part: part.name):
        if copy := _as_known_version(part, variant, found, read_nmse):
            renamed.append(copy)
            continue
        for members in versions:
            # A part joins a version only where something shows that it belongs there.
            evidence = {verdicts[frozenset((part.name, member.name))] for member in members}
            if True in evidence and False not in evidence:
                members.append(part)
                break
        else:
            versions.append([part])
    for members in versions[1:]:
        renamed += [_as_version(part, variant, short_hash(members[0].name)) for part in members]
    return renamed


def _same_version(part: Part, other: Part, variant: str, read_nmse: ReadNmse) -> bool | None:
    """Return whether two parts hold the same version of a design, or None if nothing tells."""
    ids = [key for key, row in part.settings.items() if parts.variant_of(row) == variant]
    verdicts = _compare_rows(part, other, ids, read_nmse)
    if False in verdicts:
        return False
    if any(run in other.runs for run in part.runs):
        return True
    files, others = part.inputs.get(variant, {}), other.inputs.get(variant, {})
    if paths := files.keys() & others.keys():
        return all(files[path] == others[path] for path in paths)
    return True if verdicts else None


def _compare_rows(part: Part, other: Part, ids: Iterable[str], read_nmse: ReadNmse) -> set[bool]:
    """Return, for each of these configs that has a drop in both parts, whether they agree."""
    verdicts = set()
    for identity in part.held["drops"].keys() & other.held["drops"].keys() & set(ids):
        drops = part.held["drops"][identity], other.held["drops"][identity]
        shared, ours, theirs = np.intersect1d(*drops, assume_unique=True, return_indices=True)
        if len(shared):
            verdicts.add(agree(read_nmse(part, identity)[ours], read_nmse(other, identity)[theirs]))
    return verdicts


def _as_known_version(
    part: Part, variant: str, found: Collection[Part], read_nmse: ReadNmse
) -> Part | None:
    """Rename a part whose rows were told apart before, and have been copied in again."""
    rows = (row for other in found for row in other.settings.values())
    for behaviour in sorted({Revision.parse(row[REVISION]).behaviour for row in rows}):
        copy = _as_version(part, variant, behaviour)
        ids = copy.settings.keys() - part.settings.keys()
        verdicts = [_compare_rows(copy, other, ids, read_nmse) for other in found]
        if len(copy.settings) == len(part.settings) and set().union(*verdicts) == {True}:
            return copy
    return None


def _as_version(part: Part, variant: str, behaviour: str) -> Part:
    settings: dict[str, Any] = {}
    ids, inputs, times = {}, part.inputs, part.times
    for identity, row in part.metadata["settings"].items():
        if parts.variant_of(row) == variant:
            time = times[parts.version_of(row)]
            row = row | {REVISION: str(Revision.parse(row[REVISION])._replace(behaviour=behaviour))}
            ids[identity], times[parts.version_of(row)] = config_id(row), time
            inputs[parts.variant_of(row)] = part.inputs.get(variant, {})
        settings[ids.get(identity, identity)] = row
    inputs.pop(variant, None)
    return replace(
        part,
        metadata=part.metadata | {"settings": settings, "inputs": inputs, "times": times},
        held={
            table: {ids.get(identity, identity): drops for identity, drops in held.items()}
            for table, held in part.held.items()
        },
        renamed=part.renamed | ids,
    )
