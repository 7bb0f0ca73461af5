"""Choosing which parts to merge, so that a folder's files stay few and in today's format."""

from collections.abc import Iterable

from pipeline.store.parts import Part
from pipeline.store.tables import SCHEMAS

PART_BYTES = 64 * 2**20
# Small parts are merged when there are more than this, during a run and at its end.
SMALL_WHILE_RUNNING, _SMALL_AT_REST = 128, 3
_FULL_BYTES = PART_BYTES // 2  # a part of this size is not merged with others
_LEAST_GROUP_BYTES = 2 * 2**20
_MOST_SOURCES = 256
_COLUMNS = frozenset(SCHEMAS["drops"].names)


def due_groups(candidates: list[Part], at_rest: bool) -> list[list[Part]]:
    """Return the groups of parts that should each become one part now.

    `at_rest` says that no batch is running any more.
    """
    small = list(filter(is_small, candidates))
    crowded = len(small) > (_SMALL_AT_REST if at_rest else SMALL_WHILE_RUNNING)
    group_bytes = PART_BYTES
    if at_rest:  # two workers share what is left, as all others are waiting
        group_bytes = min(max(_size(small) // 2 + 1, _LEAST_GROUP_BYTES), PART_BYTES)
    due = [
        group
        for group in _in_groups(small, group_bytes)
        if any(map(_is_outdated, group))
        or (len(group) > 1 and (crowded or _size(group) >= PART_BYTES))
    ]
    return due + [[part] for part in candidates if _is_outdated(part) and not is_small(part)]


def is_small(part: Part) -> bool:
    return part.size < _FULL_BYTES


def _is_outdated(part: Part) -> bool:
    """Return whether a part lacks columns that this release writes."""
    return part.columns < _COLUMNS


def _size(group: Iterable[Part]) -> int:
    return sum(part.size for part in group)


def _in_groups(candidates: Iterable[Part], group_bytes: int) -> list[list[Part]]:
    """Split parts into groups of about `group_bytes`.

    The smallest go together, so that a large part is not written again for every few rows.
    """
    groups: list[list[Part]] = []
    size = 0
    for part in sorted(candidates, key=lambda part: (part.size, part.name)):
        if not groups or size >= group_bytes or len(groups[-1]) >= _MOST_SOURCES:
            groups.append([])
            size = 0
        groups[-1].append(part)
        size += part.size
    return groups
