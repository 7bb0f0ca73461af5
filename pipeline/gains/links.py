"""From a table's labelled rows, in any order, to the array [drop, bs, cell, user].

Labels are numbered in natural order (2 before 10), so that the order of rows does not matter.
"""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices, Real
from pipeline.gains.content import FileProblem, Labels, check_network_size, check_values


@dataclass(frozen=True, eq=False)
class Column:
    codes: NDArray[Any]  # for each row, a position in `labels`
    labels: list[str]


@dataclass(frozen=True, eq=False)
class Links:
    columns: dict[str, Column]  # bs, cell, user and perhaps drop
    gains: Real
    rows: NDArray[Any]  # each link's row number in the file


def arrange(links: Links, unit: str) -> tuple[Real, Labels]:
    if not len(links.gains):
        raise FileProblem("it has a header but no rows: add a row for each link")
    check_values(links.gains, unit, lambda index: f"row {links.rows[index]}")
    columns = {name: _sorted(name, column, links) for name, column in links.columns.items()}
    drop = columns.get("drop", Column(np.zeros(len(links.gains), np.intp), [""]))
    bs, cell, user = columns["bs"], columns["cell"], columns["user"]
    drops, cells = len(drop.labels), len(cell.labels)
    check_network_size(drops, max(cells, len(bs.labels)), 1)
    _check_stations_match_cells(bs, cell, links)
    drop_labels = np.array(drop.labels if "drop" in columns else [None], dtype=object)

    def of_drop(index: int) -> str:
        return f"drop {drop.labels[index]}, " if "drop" in columns else ""

    # Users may be named within their cell or across the network, and anew in every drop.
    groups = drop.codes * cells + cell.codes
    members, member_of_row = np.unique(groups * len(user.labels) + user.codes, return_inverse=True)
    present, sizes = np.unique(members // len(user.labels), return_counts=True)
    users = int(np.bincount(sizes).argmax())
    if (sizes != users).any() or len(present) < drops * cells:
        odd = present[sizes != users]
        group = int(odd[0]) if len(odd) else _first_gap(present)
        rows = links.rows[groups == group]
        raise FileProblem(
            f"{f'row {rows[0]}: ' if len(rows) else ''}{of_drop(group // cells)}cell "
            f"{cell.labels[group % cells]} has {sizes[present == group].sum()} users where others "
            f"have {users}: cells must be of equal size, so add or remove users"
        )
    check_network_size(drops, cells, users)
    user_labels = np.array(user.labels, dtype=object)[members % len(user.labels)]
    labels = Labels(
        drop_labels, np.array(cell.labels, dtype=object), user_labels.reshape(drops, cells, users)
    )
    shape = (drops, cells, cells, users)
    slots = np.ravel_multi_index((drop.codes, bs.codes, cell.codes, member_of_row % users), shape)
    order = slots.argsort(kind="stable")

    def link(slot: int) -> str:
        at_drop, at_bs, at_cell, at_user = np.unravel_index(slot, shape)
        return (
            f"{of_drop(int(at_drop))}bs {bs.labels[at_bs]}, cell {cell.labels[at_cell]}, "
            f"user {labels.users[at_drop, at_cell, at_user]}"
        )

    if len(repeats := np.flatnonzero(np.diff(slots[order]) == 0)):
        first, second = order[repeats[0]], order[repeats[0] + 1]
        raise FileProblem(
            f"row {links.rows[second]} repeats row {links.rows[first]}, the link of "
            f"{link(slots[first])}: remove one, or tell them apart in a column named drop"
        )
    if len(slots) < drops * cells * cells * users:
        gap = _first_gap(slots[order])
        neighbour = links.rows[order[max(gap - 1, 0)]]
        raise FileProblem(
            f"the link of {link(gap)} is missing, next to row {neighbour}: add a row for it, with "
            "-inf dB if there is no link"
        )
    return links.gains[order].reshape(shape), labels


def _first_gap(ascending: Indices) -> int:
    """The least number from 0 that is not in `ascending`."""
    skipped = np.flatnonzero(ascending != np.arange(len(ascending)))
    return int(skipped[0]) if len(skipped) else len(ascending)


def _natural_key(label: str) -> tuple[Any, ...]:
    if whole := re.fullmatch(r"([+-]?\d+)([.,]0*)?", label):  # spreadsheets write 1 as 1.0 too
        return ("", int(whole[1]), ""), ""
    parts = re.split(r"(\d+)", label.casefold())
    return tuple(int(part) if odd % 2 else part for odd, part in enumerate(parts)), label


def _sorted(name: str, column: Column, links: Links) -> Column:
    """One code for all spellings of a label, with codes in natural order."""
    tidy = [unicodedata.normalize("NFC", label).strip() for label in column.labels]
    if "" in tidy:
        row = links.rows[np.argmax(column.codes == tidy.index(""))]
        raise FileProblem(f"row {row}: the {name} is empty: fill it in, or remove the row")
    keys = [_natural_key(label) for label in tidy]
    spelling = dict(sorted(zip(keys, tidy, strict=True)))
    rank = {key: position for position, key in enumerate(spelling)}
    return Column(np.array([rank[key] for key in keys])[column.codes], list(spelling.values()))


def _check_stations_match_cells(bs: Column, cell: Column, links: Links) -> None:
    """The n-th BS serves the n-th cell. That is safe if their names or their numbers agree."""
    stations, cells = ([_natural_key(label)[0] for label in column.labels] for column in (bs, cell))
    numbers = [[key[1::2] for key in keys] for keys in (stations, cells)]
    counting = [[(start + n,) for n in range(len(cells))] for start in (0, 1)]
    distinct = len(set(numbers[0])) == len(stations)
    if stations == cells or (numbers[0] == numbers[1] and distinct):
        return
    if all(each in counting for each in numbers):
        return
    sides = {"bs": (bs, stations, cells), "cell": (cell, cells, stations)}
    strays = [
        (int((column.codes == code).sum()), int(np.argmax(column.codes == code)), name, label)
        for name, (column, keys, others) in sides.items()
        for code, (key, label) in enumerate(zip(keys, column.labels, strict=True))
        if keys.count(key) > others.count(key)
    ]
    _, first, name, label = min(strays)  # the rarest is the likeliest slip
    raise FileProblem(
        f"row {links.rows[first]}: {name} {label} has no {'cell' if name == 'bs' else 'bs'} of "
        "that name: every cell needs one BS, with the same name or number"
    )
