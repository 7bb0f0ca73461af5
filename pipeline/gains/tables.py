"""Gains saved as a table: long, with a row for each link, or wide, with a column for each BS."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from pilotcore.arrays import Indices, Real
from pipeline.gains import arrays, headers, text, units
from pipeline.gains.content import FileProblem, Gains, Labels, as_names, check_size
from pipeline.gains.headers import Layout
from pipeline.gains.labels import Column, check_no_stray, in_natural_order, station_of_cells
from pipeline.gains.options import GainsFile
from pipeline.gains.text import Cells, Line
from pipeline.texts import decode

_LEAST_SHARE = 0.3  # of a line's fields that are numbers, for it to be data


def read_table(file: Path, settings: GainsFile) -> Gains:
    if file.suffix.lower() in (".parquet", ".pq"):
        return _read_parquet(file, settings)
    content = file.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")):
        raise FileProblem("it is a workbook, an archive or a pickle: save it as CSV")
    whole = decode(content)
    lines = list(text.first_lines(whole))
    data = next(filter(_is_bare, lines), None)
    for line in lines:
        if (not data or line.number < data.number) and (
            found := headers.layout_of(line.fields, settings)
        ):
            cells = text.cells_under(whole, line, found.positions, is_header=True)
            return _with_header(line.fields, found, cells.without_units(found.gains), settings)
    data = data or next(filter(_is_data, lines), None)
    above = [
        line
        for line in lines
        if not data or (line.number < data.number and line.delimiter == data.delimiter)
        if not data or len(line.fields) == len(data.fields)
        if not data or _is_full(line)
    ]
    if above or not data or not _is_bare(data):
        raise _no_header([line.fields for line in above], settings)
    width = max(at for at, field in enumerate(data.fields) if field.strip()) + 1
    width = len(data.fields) if data.fields[-1].strip() or _has_gaps(whole, data) else width
    cells = text.cells_under(whole, data, range(width), is_header=False)
    return _bare(cells, settings)


def _read_parquet(file: Path, settings: GainsFile) -> Gains:
    with pq.ParquetFile(file) as source:
        header = [name.removeprefix("__index_level_0__") for name in source.schema_arrow.names]
        layout = headers.layout_of(header, settings)
        positions = layout.positions if layout else [at for at, name in enumerate(header) if name]
        if not layout and not all(header[at].isdecimal() for at in positions):
            raise _no_header([header], settings)
        check_size([source.metadata.num_rows, len(layout.gains if layout else positions)])
        names = [source.schema_arrow.names[at] for at in positions]
        table = source.read(names)
    columns = {at: table[name] for at, name in zip(positions, names, strict=True)}
    cells = Cells(columns, np.arange(1, len(table) + 1))
    return _with_header(header, layout, cells, settings) if layout else _bare(cells, settings)


def _numbers_in(line: Line) -> list[bool]:
    return [text.number(field) is not None for field in line.fields if field.strip()]


def _is_data(line: Line) -> bool:
    return sum(_numbers_in(line)) > _LEAST_SHARE * len(line.fields)


def _is_bare(line: Line) -> bool:
    return bool(_numbers_in(line)) and all(_numbers_in(line))


def _is_full(line: Line) -> bool:
    """Unlike a title, which a spreadsheet pads with empty fields."""
    return all(field.strip() for field in line.fields[1:-1]) and any(
        map(str.strip, line.fields[1:])
    )


def _has_gaps(whole: str, line: Line) -> bool:
    """Whether an empty last field is a missing link, and not a delimiter that ends every line."""
    rows = (row.rstrip(" ") for row in whole[line.start :].splitlines())
    return any(row.strip() and not row.endswith(line.delimiter) for row in rows)


def _no_header(candidates: list[Sequence[str]], settings: GainsFile) -> FileProblem:
    header = min(
        reversed(candidates), key=lambda each: len(headers.lacking(each, settings)), default=[]
    )
    absent = headers.lacking(header, settings)
    shown = ", ".join(header[:8]) + ", …" * (len(header) > 8)
    if settings.columns and header:
        return FileProblem(f"network.columns={settings.columns} matches none of {shown}: change it")
    if len(absent) == 1:
        other = ", or name its column in network.columns" * (absent == ["gain_db"])
        return FileProblem(f"it lacks the column {absent[0]}: add it to {shown}{other}")
    return FileProblem(
        f"{f'its columns are {shown}' if header else 'it has no header'}. With a row for each link "
        "it needs bs, user and gain_db: add that header. With a column for each BS, set a pattern "
        "for them, as in 'network.columns=AP*'"
    )


def _bare(cells: Cells, settings: GainsFile) -> Gains:
    values = np.array([cells.numbers(at, "the gain") for at in cells.columns]).T
    rows, axes = cells.rows, arrays.axes_of(settings)
    # pandas numbers the columns in a first row, and the rows under an empty first cell.
    indexed = int(np.isnan(values[0, 0]))
    counting = np.arange(values.shape[1] - indexed)
    if len(values) > 1 and any(np.array_equal(values[0, indexed:], counting + n) for n in (0, 1)):
        values, rows = values[1:, indexed:], rows[1:]
    if (
        not axes
        and 3 <= values.shape[1] <= 6
        and (values[:, :2] >= 0).all()
        and not (values[:, :2] % 1).any()
    ):
        raise FileProblem(
            "it has no header. If a row is a link, it needs bs, user and gain_db: add that header. "
            "If it is a matrix, set network.axes=[user,bs] or network.axes=[bs,user]"
        )
    arrays.check_axes(values, axes, "", settings)
    return arrays.from_array(
        values, axes, "", settings, lambda at: f"row {rows[at // values.shape[1]]}"
    )


def _with_header(header: Sequence[str], layout: Layout, cells: Cells, settings: GainsFile) -> Gains:
    headers.check_distinct(header, layout)
    rows, name = cells.rows, header[layout.gains[0]].strip()
    if not len(rows):
        raise FileProblem("it has a header but no rows: add its gains")
    if settings.axes and not layout.across:
        raise FileProblem("it has a row for each link, and so no axes: leave network.axes out")
    check_size([len(rows), len(layout.gains)])
    stored = np.array([cells.numbers(at, "the gain") for at in layout.gains])
    # In a table by cells every link has its row, so there a blank is more likely a slip.
    blanks_allowed = bool(layout.across) or "cell" not in layout.roles
    values, unit = units.converted(
        stored, name, settings, blanks_allowed, lambda at: f"row {rows[at % len(rows)]}"
    )
    roles = dict(layout.roles)
    angles = cells.numbers(roles.pop("angle"), "", strict=False) if "angle" in roles else None
    columns = {role: in_natural_order(role, cells.labels(at), rows) for role, at in roles.items()}
    if not layout.across:
        for role, column in columns.items():
            check_no_stray(role, column, rows)
        return _long(values[0], unit, angles, columns, rows, settings)
    names = Column(np.arange(len(values)), [header[at] for at in layout.gains])
    across = in_natural_order("header", names, rows)
    if layout.across == "user":
        stations = columns.get("bs", _counting(len(rows)))
        if len(stations.labels) < len(rows):
            raise FileProblem("two rows are of the same bs: remove one")
        return _wide(
            values.T, unit, stations, {"user": across}, rows[:1].repeat(len(values)), settings
        )
    return _wide(values, unit, across, columns, rows, settings)


def _counting(count: int) -> Column:
    return Column(np.arange(count), [str(each) for each in range(count)])


def _wide(
    values: Real,
    unit: str,
    bs: Column,
    columns: dict[str, Column],
    rows: Indices,
    settings: GainsFile,
) -> Gains:
    """`values` is [bs, position]. Users are named by their row unless a column tells them apart."""
    if len(bs.labels) < len(values):
        raise FileProblem("two columns are of the same bs: remove one")
    named = "user" in columns and len(np.unique(_position_keys(columns))) == len(rows)
    columns = columns if named else columns | {"user": _counting(len(rows))}
    order = _position_keys(columns).argsort()
    ordered = values[bs.codes.argsort()][:, order]
    return _arranged("a wide table", ordered, unit, None, bs, columns, order, rows, settings)


def _long(
    values: Real,
    unit: str,
    angles: Real | None,
    columns: dict[str, Column],
    rows: Indices,
    settings: GainsFile,
) -> Gains:
    bs = columns.pop("bs")
    _, first, position = np.unique(_position_keys(columns), return_index=True, return_inverse=True)
    shape = len(bs.labels), len(first)
    check_size(shape, len(bs.labels))
    slots = bs.codes * shape[1] + position
    source = np.full(shape[0] * shape[1], -1)
    source[slots[::-1]] = np.arange(len(slots))[::-1]
    if len(repeats := np.flatnonzero(source[slots] != np.arange(len(slots)))):
        again = repeats[0]
        link = ", ".join(
            f"{role} {each.labels[each.codes[again]]}"
            for role, each in ({"bs": bs} | columns).items()
        )
        apart = " or ".join(role for role in ("drop", "cell") if role not in columns)
        raise FileProblem(
            f"row {rows[again]} repeats row {rows[source[slots[again]]]}, the link of "
            f"{link}: remove "
            f"one{f', or tell them apart in a column named {apart}' if apart else ''}"
        )
    matrix = np.append(values, units.no_link(unit))[source].reshape(shape)
    directions = None if angles is None else np.append(angles, 0)[source].reshape(shape)
    return _arranged("a long table", matrix, unit, directions, bs, columns, first, rows, settings)


def _position_keys(columns: dict[str, Column]) -> Indices:
    """Users may be named within their cell or across the network, and anew in every drop."""
    parts = [columns[role] for role in ("drop", "cell", "user") if role in columns]
    return np.ravel_multi_index(
        [each.codes for each in parts], [len(each.labels) for each in parts]
    )


def _arranged(
    layout: str,
    values: Real,
    unit: str,
    angles: Real | None,
    bs: Column,
    columns: dict[str, Column],
    first: Indices,
    rows: Indices,
    settings: GainsFile,
) -> Gains:
    """`first` has a row of each position."""
    drop, user = columns.get("drop"), columns["user"]
    check_size(values.shape, len(values), len(drop.labels) if drop else 1)
    names, cell_of = as_names(bs.labels), None
    if cell := columns.get("cell"):
        stations = station_of_cells(bs.labels, cell, rows)
        names[stations], cell_of = cell.labels, stations[cell.codes[first]]
    labels = Labels(
        as_names(drop.labels) if drop else np.array([None]),
        names,
        as_names(user.labels)[user.codes[first]],
    )
    drop_of = drop.codes[first] if drop else np.zeros(len(first), np.intp)
    return Gains.arranged(settings.path, layout, values, unit, drop_of, cell_of, labels, angles)
