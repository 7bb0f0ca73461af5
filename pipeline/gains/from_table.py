"""Gains saved as a table: long, with a row for each link, or wide, with a column for each BS."""

from dataclasses import replace

import numpy as np

from pilotcore.arrays import Indices, Real
from pipeline.gains import units
from pipeline.gains.content import Gains, Labels, as_names, check_size
from pipeline.gains.doubts import drop_readings, wide_doubts
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import (
    DIRECTIONS,
    Column,
    check_no_stray,
    in_natural_order,
    plain,
    station_of_cells,
)
from pipeline.gains.layouts import Layout, label_readings, layout_of
from pipeline.gains.sheets import Sheet
from pipeline.gains.units import FileProblem, either


def read_table(sheet: Sheet, settings: GainsFile) -> Gains:
    """Return the gains in a long or a wide table."""
    pieces = [piece.strip() for piece in settings.user_column.split(",")]
    if len(pieces) > 1 and set(pieces) <= set(sheet.names):
        sheet = sheet.joined([sheet.names.index(piece) for piece in pieces])
    try:
        layout = layout_of(sheet, settings)
    except FileProblem:
        if sheet.header_question:  # whose answer may settle all others
            raise FileProblem(sheet.header_question) from None
        raise
    sheet = sheet.tidied(layout.gains, list(layout.roles.values()))
    _check(sheet, layout, settings)
    columns, rows, roles = _label_columns(sheet, layout), sheet.rows, dict(layout.roles)
    if layout.across == "bs" and not settings.user_column:
        # In a survey one person records many positions, and each of those is a user.
        is_named = "user" in columns and len(np.unique(_position_keys(columns))) == len(rows)
        if not is_named:
            columns["user"] = _counting(len(rows))
            roles.pop("user", None)
    values, unit, doubts = units.converted(
        np.array([sheet.numbers(at, strict=True) for at in layout.gains]),
        sheet.names[layout.gains[0]],
        settings,
        # In a table by cells every link has its row, so there a blank is more likely a slip.
        bool(layout.across) or "cell" not in roles,
        lambda at: f"row {rows[at % len(rows)]}",
    )
    doubts += sheet.doubts
    if layout.across:
        doubts += tuple(wide_doubts(sheet, layout, values, settings))
    gains = _arranged(values, unit, columns, sheet, layout)
    taken = [f"the gains from {sheet.titles(layout.gains)}"]
    if layout.across:
        taken.append(f"one for each {layout.across}")
    taken += [f"the {role} from {sheet.titles([at])}" for role, at in roles.items()]
    used = {*layout.gains, *roles.values()}
    others = [
        at
        for at, name in enumerate(sheet.names)
        if at not in used and (not name or name not in pieces)
    ]
    passed_over = (sheet.titles(others), *sheet.passed_over) if others else sheet.passed_over
    if any(map(sheet.ends_in_dbm, layout.gains)):
        passed_over += ("dBm after its numbers",)
    return replace(gains, taken=", ".join(taken), passed_over=passed_over, doubts=doubts)


def _check(sheet: Sheet, layout: Layout, settings: GainsFile) -> None:
    used, names = [*layout.gains, *layout.roles.values()], [plain(name) for name in sheet.names]
    if len(set(used)) < len(used):
        raise FileProblem("one column is named for two purposes: correct the keys that name it")
    for at in used:
        if names[at] and names.count(names[at]) > 1 and not settings.columns[:1].isdecimal():
            raise FileProblem(f"two columns are named {sheet.names[at]}: remove one")
    if len(short := np.flatnonzero(sheet.widths <= max(used))):
        row, width = sheet.rows[short[0]], sheet.widths[short[0]]
        raise FileProblem(f"row {row} has {width} of {len(names)} fields: complete it")
    if settings.axes and not layout.across:
        raise FileProblem("it has a row for each link, and so no axes: leave network.axes out")
    check_size([len(sheet.rows), len(layout.gains)])


def _label_columns(sheet: Sheet, layout: Layout) -> dict[str, Column]:
    """Return each role's labels, with codes that broadcast against the gains' [column, row]."""
    rows, columns = sheet.rows, {}
    for role, at in layout.roles.items():
        if role not in DIRECTIONS:
            columns[role] = in_natural_order(role, sheet.labels(at), rows)
            if not layout.across:
                check_no_stray(role, columns[role], rows)
    if not layout.across:
        return columns
    across = _counting(len(layout.gains))
    if sheet.has_header:
        names = [sheet.names[at] for at in layout.gains]
        across = in_natural_order(
            "header", across._replace(labels=names), rows[:1].repeat(len(names))
        )
    if len(across.labels) < len(layout.gains):
        raise FileProblem(f"two columns are of the same {layout.across}: remove one")
    if layout.across == "user" and "bs" not in columns:
        drops = columns["drop"].codes if "drop" in columns else np.zeros(len(rows), np.intp)
        order = drops.argsort(kind="stable")
        within = (np.arange(len(rows)) - drops[order].searchsorted(drops[order]))[order.argsort()]
        columns["bs"] = _counting(within.max() + 1)._replace(codes=within)
    return columns | {layout.across: across._replace(codes=across.codes[:, None])}


def _counting(count: int) -> Column:
    return Column(np.arange(count), [str(number) for number in range(count)])


def _position_keys(columns: dict[str, Column]) -> Indices:
    """Return a number for each user in each drop.

    Users may be named within their cell or across the network, and anew in every drop.
    """
    pieces = [columns[role] for role in ("drop", "cell", "user") if role in columns]
    return np.ravel_multi_index(
        [piece.codes for piece in pieces], [len(piece.labels) for piece in pieces]
    )


def _arranged(
    values: Real, unit: str, columns: dict[str, Column], sheet: Sheet, layout: Layout
) -> Gains:
    keys, bs, drop = _position_keys(columns), columns["bs"], columns.get("drop")
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    shape = len(bs.labels), len(first)
    check_size(shape, len(bs.labels), len(drop.labels) if drop else 1)
    slots = (bs.codes * shape[1] + position.reshape(keys.shape)).ravel()
    source = np.full(shape[0] * shape[1], -1)  # each link's place in `values`, or -1 for none
    source[slots[::-1]] = np.arange(len(slots))[::-1]
    if len(repeats := np.flatnonzero(source[slots] != np.arange(len(slots)))):
        again, earlier = sheet.rows[
            np.array([repeats[0], source[slots[repeats[0]]]]) % len(sheet.rows)
        ]
        fix = "remove one, or tell them apart in a column named drop or cell"
        find = drop_readings if layout.across else label_readings
        if not drop and (ways := find(sheet, layout.roles, layout.gains)):
            fix = f"remove one, or {either(*ways)}"
        raise FileProblem(f"row {again} repeats row {earlier}, with the same labels: {fix}")

    def of_positions(column: Column) -> Indices:
        return np.broadcast_to(column.codes, keys.shape).ravel()[first]

    names, cell_of = as_names(bs.labels), None
    if cell := columns.get("cell"):
        stations = station_of_cells(bs.labels, cell, sheet.rows)
        names[stations], cell_of = cell.labels, stations[of_positions(cell)]
    directions = {
        role: np.append(sheet.numbers(at), 0)[source].reshape(shape)
        for role, at in layout.roles.items()
        if role in DIRECTIONS
    }
    users = as_names(columns["user"].labels)[of_positions(columns["user"])]
    drop_of = of_positions(drop) if drop else np.zeros(len(first), np.intp)
    ranks: Indices | None = first  # a wide table has a row or a column for each user
    if not layout.across:  # a long one has only labels, which may start anew in each cell
        ranks = of_positions(columns["user"])
        if len(np.unique(drop_of * len(columns["user"].labels) + ranks)) < len(ranks):
            ranks = None
    return Gains.arranged(
        "a wide table" if layout.across else "a long table",
        np.append(values, units.NO_LINK[unit])[source].reshape(shape),
        unit,
        drop_of,
        cell_of,
        Labels(as_names(drop.labels) if drop else np.array([None]), names, users),
        directions,
        ranks,
    )
