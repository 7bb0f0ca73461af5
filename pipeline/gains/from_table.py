"""Gains saved as a table: long, with a row for each link, or wide, with a column for each BS."""

import re
from dataclasses import replace

import numpy as np

from pilotcore.arrays import Indices, Real
from pipeline.gains import units
from pipeline.gains.content import Gains, Labels, as_names, check_size
from pipeline.gains.doubts import drop_readings, wide_doubts
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.from_array import SUM_PATHS
from pipeline.gains.headers import (
    ANGLE_KINDS,
    LabelColumn,
    bs_of_cells,
    check_no_stray,
    in_natural_order,
    plain_header,
)
from pipeline.gains.layouts import Layout, label_readings, layout_of
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import FileProblem, as_advice


def read_table(sheet: Sheet, settings: GainsFile) -> Gains:
    """Return the gains in a long or a wide table."""
    user_columns = [name.strip() for name in settings.user_column.split(",")]
    if len(user_columns) > 1 and set(user_columns) <= set(sheet.names):
        sheet = sheet.joined([sheet.names.index(name) for name in user_columns])
    try:
        layout = layout_of(sheet, settings)
    except FileProblem:
        if sheet.header_question:  # whose answer may settle all others
            raise FileProblem(sheet.header_question) from None
        raise
    sheet = sheet.tidied(layout.gains, list(layout.roles.values()))
    _check_columns(sheet, layout, settings)
    labels, rows, roles = _label_columns(sheet, layout), sheet.rows, dict(layout.roles)
    if layout.across == "bs" and not settings.user_column:
        # In a survey one person records many positions, and each of those is a user.
        is_named = "user" in labels and len(np.unique(_position_keys(labels))) == len(rows)
        if not is_named:
            labels["user"] = _numbered_labels(len(rows))
            roles.pop("user", None)
    values, unit, doubts = units.converted(
        np.array([sheet.numbers(column, strict=True) for column in layout.gains]),
        sheet.names[layout.gains[0]],
        settings,
        # In a table by cells every link has its row, so there a blank is more likely a slip.
        bool(layout.across) or "cell" not in roles,
        lambda index: f"row {rows[index % len(rows)]}",
    )
    doubts += sheet.doubts
    if layout.across:
        doubts += tuple(wide_doubts(sheet, layout, values, settings))
    gains = _arranged(values, unit, labels, sheet, layout)
    taken = [f"the gains from {sheet.titles(layout.gains)}"]
    if layout.across:
        taken.append(f"with a column for each {'BS' if layout.across == 'bs' else 'user'}")
    taken += [f"the {role} from {sheet.titles([column])}" for role, column in roles.items()]
    used = {*layout.gains, *roles.values()}
    others = [
        column
        for column, name in enumerate(sheet.names)
        if column not in used and (not name or name not in user_columns)
    ]
    passed_over = (sheet.titles(others), *sheet.passed_over) if others else sheet.passed_over
    if any(map(sheet.ends_in_dbm, layout.gains)):
        passed_over += ("dBm after its numbers",)
    return replace(gains, taken=", ".join(taken), passed_over=passed_over, doubts=doubts)


def _check_columns(sheet: Sheet, layout: Layout, settings: GainsFile) -> None:
    """Refuse a layout whose columns are used twice, named twice, or missing from some row."""
    used = [*layout.gains, *layout.roles.values()]
    names = [plain_header(name) for name in sheet.names]
    if len(set(used)) < len(used):
        raise FileProblem("one column is chosen for two purposes: correct the keys that name it")
    is_by_number = settings.columns[:1].isdecimal()
    for column in used:
        if names[column] and names.count(names[column]) > 1 and not is_by_number:
            raise FileProblem(f"two columns are named {sheet.names[column]}: remove one")
    short = np.flatnonzero(sheet.widths <= max(used))
    if len(short):
        row, width = sheet.rows[short[0]], sheet.widths[short[0]]
        raise FileProblem(f"row {row} has {width} of {len(names)} fields: complete the row")
    if settings.axes and not layout.across:
        raise FileProblem("a table with a row for each link has no axes: leave network.axes out")
    check_size([len(sheet.rows), len(layout.gains)])


def _label_columns(sheet: Sheet, layout: Layout) -> dict[str, LabelColumn]:
    """Return each role's labels, with codes that broadcast against the gains' [column, row]."""
    rows, labels = sheet.rows, {}
    for role, column in layout.roles.items():
        if role not in ANGLE_KINDS:
            labels[role] = in_natural_order(role, sheet.labels(column), rows)
            if not layout.across:
                check_no_stray(role, labels[role], rows)
    if not layout.across:
        return labels
    across = _numbered_labels(len(layout.gains))
    if sheet.has_header:
        names = [sheet.names[column] for column in layout.gains]
        across = in_natural_order(
            "header", across._replace(labels=names), rows[:1].repeat(len(names))
        )
    if len(across.labels) < len(layout.gains):
        raise FileProblem(f"two columns name the same {layout.across}: remove one")
    if layout.across == "user" and "bs" not in labels:  # then number the rows of each drop
        drops = labels["drop"].codes if "drop" in labels else np.zeros(len(rows), np.intp)
        order = drops.argsort(kind="stable")
        within = (np.arange(len(rows)) - drops[order].searchsorted(drops[order]))[order.argsort()]
        labels["bs"] = _numbered_labels(within.max() + 1)._replace(codes=within)
    return labels | {layout.across: across._replace(codes=across.codes[:, None])}


def _numbered_labels(count: int) -> LabelColumn:
    """Return the labels 0, 1, 2 and so on, for rows or columns that have no names."""
    return LabelColumn(np.arange(count), [str(number) for number in range(count)])


def _position_keys(labels: dict[str, LabelColumn]) -> Indices:
    """Return a number for each user in each drop.

    Users may be named within their cell or across the network, and anew in every drop.
    """
    pieces = [labels[role] for role in ("drop", "cell", "user") if role in labels]
    return np.ravel_multi_index(
        [piece.codes for piece in pieces], [len(piece.labels) for piece in pieces]
    )


def _arranged(
    values: Real, unit: str, labels: dict[str, LabelColumn], sheet: Sheet, layout: Layout
) -> Gains:
    """Put the table's values into a matrix [bs, position], and refuse a link that has two."""
    keys, bs, drop = _position_keys(labels), labels["bs"], labels.get("drop")
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    shape = len(bs.labels), len(first)
    check_size(shape, len(bs.labels), len(drop.labels) if drop else 1)
    slots = (bs.codes * shape[1] + position.reshape(keys.shape)).ravel()
    source = np.full(shape[0] * shape[1], -1)  # each link's place in `values`, or -1 for none
    source[slots[::-1]] = np.arange(len(slots))[::-1]
    repeats = np.flatnonzero(source[slots] != np.arange(len(slots)))
    if len(repeats):
        again = sheet.rows[repeats[0] % len(sheet.rows)]
        earlier = sheet.rows[source[slots[repeats[0]]] % len(sheet.rows)]
        fix = "remove one, or tell them apart in a column named drop or cell"
        find_readings = drop_readings if layout.across else label_readings
        readings = [] if drop else find_readings(sheet, layout.roles, layout.gains)
        if readings:
            fix = f"remove one, or {as_advice(*readings)}"
        if any(re.match(r"(?i)(path|ray|tap)(?!.?(loss|gain))", name) for name in sheet.names):
            fix = SUM_PATHS
        raise FileProblem(f"row {again} repeats row {earlier}, with the same labels: {fix}")

    def of_positions(of_rows: LabelColumn) -> Indices:
        return np.broadcast_to(of_rows.codes, keys.shape).ravel()[first]

    cell_names, cell_of = as_names(bs.labels), None
    if cell := labels.get("cell"):
        bs_of_cell = bs_of_cells(bs.labels, cell, sheet.rows)
        cell_names[bs_of_cell], cell_of = cell.labels, bs_of_cell[of_positions(cell)]
    angles_by_kind = {
        role: np.append(sheet.numbers(column), 0)[source].reshape(shape)
        for role, column in layout.roles.items()
        if role in ANGLE_KINDS
    }
    users = as_names(labels["user"].labels)[of_positions(labels["user"])]
    drop_of = of_positions(drop) if drop else np.zeros(len(first), np.intp)
    ranks: Indices | None = first  # a wide table has a row or a column for each user
    if not layout.across:  # a long one has only labels, which may start anew in each cell
        ranks = of_positions(labels["user"])
        if len(np.unique(drop_of * len(labels["user"].labels) + ranks)) < len(ranks):
            ranks = None
    return Gains.arranged(
        "a wide table" if layout.across else "a long table",
        np.append(values, units.NO_LINK[unit])[source].reshape(shape),
        unit,
        drop_of,
        cell_of,
        Labels(as_names(drop.labels) if drop else np.array([None]), cell_names, users),
        angles_by_kind,
        ranks,
    )
