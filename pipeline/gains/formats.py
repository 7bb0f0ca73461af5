"""Opening text, a workbook or Parquet as a sheet, and finding its header."""

import csv
import io
import math
import re
import warnings
import zipfile
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from statistics import mode
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv as arrow_csv

from pilotcore.arrays import Indices
from pipeline.gains.content import check_bytes, check_size, choose_variable, short_list
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import FILE_COLUMN, is_known, natural_key, role_of
from pipeline.gains.sheets import Sheet, number
from pipeline.gains.units import FileProblem, as_advice, reading

_DELIMITERS = (";", "\t", "|", ",", " ")
_FIRST_LINES = 100  # in which the header is looked for


def parquet_sheet(path: Path) -> Sheet:
    """Read a Parquet file, or all in a folder. A subfolder such as `drop=3` becomes a column."""
    files, hidden = [path], []
    if path.is_dir():
        found = (file for file in path.rglob("*") if file.suffix in (".parquet", ".pq"))
        files = sorted(filter(Path.is_file, found), key=lambda file: natural_key(str(file)))
        # Programs keep copies under such names, as in `_temporary` and `.ipynb_checkpoints`.
        names = [file.relative_to(path).as_posix() for file in files]
        hidden = [name for name in names if re.search(r"(^|/)[._]", name)]
        files = [file for file, name in zip(files, names, strict=True) if name not in hidden]
    if not files:
        raise FileProblem("the folder has no Parquet files: name a single file in network.path")
    footers = [pq.read_metadata(file.absolute()) for file in files]
    row_groups = [footer.row_group(at) for footer in footers for at in range(footer.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in row_groups))
    check_size([sum(footer.num_rows * footer.num_columns for footer in footers)])
    tables: list[Any] = []
    for file, footer in zip(files, footers, strict=True):
        flat_columns = [
            field.name for field in footer.schema.to_arrow_schema() if not field.type.num_fields
        ]
        with pq.ParquetFile(file.absolute(), read_dictionary=flat_columns) as source:
            table = source.read(flat_columns)
        for name, value in re.findall(r"([^/=]+)=([^/]*)/", file.relative_to(path).as_posix()):
            if name not in flat_columns:
                table = table.append_column(name, pa.repeat(unquote(value), len(table)))
        if tables and set(table.column_names) != set(tables[0].column_names):
            raise FileProblem(
                f"{file.name} and {files[0].name} have different columns: move one of them away"
            )
        tables.append(table)
    table = pa.concat_tables(tables, promote_options="permissive")
    names = [name.removeprefix("__index_level_0__").strip() for name in table.column_names]
    has_header = not "".join(names).isdecimal()
    if not has_header:
        names = [str(at + 1) if name else "" for at, name in enumerate(names)]
    is_split = len({file.parent for file in files}) < len(files)  # beyond what subfolders say
    if is_split and has_header and FILE_COLUMN not in names:
        sources = np.repeat(np.arange(len(files)), [len(piece) for piece in tables])
        stems = [file.relative_to(path).with_suffix("").as_posix() for file in files]
        table = table.append_column(FILE_COLUMN, pa.DictionaryArray.from_arrays(sources, stems))
        names.append(FILE_COLUMN)
    rows, widths = np.arange(len(table)) + 1, np.full(len(table), np.inf)
    return Sheet(names, has_header, table, rows, widths, (short_list(hidden),) if hidden else ())


def workbook_sheet(file: Path, settings: GainsFile) -> Sheet:
    """Read the worksheet of gains in an Excel workbook."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(file) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        book = load_workbook(stream, read_only=True, data_only=True)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # some programs state them wrongly
        filled = {
            worksheet.title: "" for worksheet in book.worksheets if any(map(any, worksheet.values))
        }
        name = choose_variable("sheet", filled, list(filled), settings)
        rows, width = [], 1
        for row in book[name].values:
            rows.append(row)
            width = max(width, len(row))
            check_size([len(rows), width])
        if any(None in row for row in rows):
            _check_formulas(book[name], load_workbook(stream, read_only=True)[name])
    text = io.StringIO()
    writer = csv.writer(text, delimiter=";", lineterminator="\n")
    writer.writerows([*row, *[None] * (width - len(row))] for row in rows)
    sheet = text_sheet(text.getvalue(), settings)
    others = [f"the sheet {other}" for other in filled if other != name]
    return replace(sheet, passed_over=(*others, *sheet.passed_over))


def _check_formulas(values: Any, formulas: Any) -> None:
    """Refuse a formula that was never computed, which would pass for an empty cell."""
    formulas.reset_dimensions()
    cells = chain.from_iterable(values.rows), chain.from_iterable(formulas.rows)
    for saved, written in zip(*cells, strict=True):
        if written.data_type == "f" and saved.value is None and saved.data_type == "n":
            raise FileProblem(
                f"cell {written.coordinate} is a formula without a saved value: open the workbook "
                "in a spreadsheet program, and save it"
            )


def text_sheet(text: str, settings: GainsFile) -> Sheet:
    """Read delimited text, finding its delimiter and its header."""
    lines = list(islice(re.finditer(r".*\n?", text), _FIRST_LINES + (settings.header_row or 0)))
    splits = {mark: [_split(line[0], mark) for line in lines] for mark in _DELIMITERS}
    counts = {mark: sum(map(_has_numbers, rows)) for mark, rows in splits.items()}
    # Decimal commas, and spaces after commas, split the rows too. So the order decides.
    likely = [mark for mark in _DELIMITERS if counts[mark] > max(counts.values()) / 2]
    delimiter = likely[0] if likely else ","
    first, has_header = _first_row(splits[delimiter], settings)
    fields, rows_above = splits[delimiter][first], splits[delimiter][:first]
    if fields[0] in ("#", "%") and delimiter == " ":  # as numpy.savetxt marks a header
        fields = fields[1:]
    names = fields if has_header else [str(column + 1) for column in range(len(fields))]
    body = text[lines[first].end() if has_header else lines[first].start() :]
    sheet = Sheet(names, has_header, *_parsed(body, delimiter, len(names), first + has_header))
    titles = [" ".join(filter(None, row)) for row in rows_above if any(row)]
    if titles:
        sheet = replace(sheet, passed_over=(f"all above row {first + 1} ({titles[0][:40]!r})",))
    if has_header:
        return sheet
    for row_number, row in enumerate(rows_above, 1):
        could_name = len(row) == len(names) + 1 and row[0] in ("#", "%") and not _has_numbers(row)
        if could_name and settings.header_row is None and not settings.columns:
            choice = as_advice(
                reading("if that row is the header", header_row=row_number),
                reading("if not", header_row=0),
            )
            question = f"row {row_number} has a word for each column: {choice}"
            sheet = replace(sheet, header_question=question)
    return _without_numbering(sheet, settings)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _numbers_in(fields: list[str]) -> list[float]:
    return [value for value in map(number, fields) if value is not None and not math.isnan(value)]


def _has_numbers(fields: list[str]) -> bool:
    """Return whether a row has several fields, and a number in at least one."""
    return len(fields) > 1 and any(_numbers_in([field]) for field in fields)


def _first_row(rows: list[list[str]], settings: GainsFile) -> tuple[int, bool]:
    """Return the index of the row where the table starts, and whether that row is a header."""
    if header_row := settings.header_row:
        if header_row > len(rows) or not any(rows[header_row - 1]):
            raise FileProblem(f"row {header_row} is empty: correct network.header_row")
        return header_row - 1, True
    data = [row for row in rows if _has_numbers(row)]
    width = mode(map(len, reversed(data))) if data else 0
    full_rows = [row for row in data if len(row) == width]
    used_columns = len({column for row in full_rows for column, field in enumerate(row) if field})
    headers = {}  # the rows that could be the header: how many known names and fields each has
    first_data = None
    for index, row in enumerate(rows):
        words, filled = [field for field in row if number(field) is None], sum(map(bool, row))
        is_full = len(row) == width and filled >= max(used_columns - 1, 2)  # unlike a padded title
        is_bare = _has_numbers(row) and not words
        if first_data is None and _has_numbers(row) and (is_bare or is_full):
            first_data = index
        if is_bare:
            break
        known_names = sum(is_known(word) or word == settings.columns for word in words)
        if _has_numbers(row):
            if is_full and any(map(role_of, words)):  # as in `user,101,205`
                headers[index] = 0, filled
        elif len(row) > 1 and (is_full or known_names > 1 or (known_names and len(row) == width)):
            headers[index] = known_names, filled
    if headers and header_row is None:
        return max(headers, key=headers.__getitem__), True
    if first_data is None:
        raise FileProblem(
            "no table was found. A table with a row for each link needs the columns bs, user and "
            "gain_db: add that header"
        )
    below = [row for row in rows[first_data:] if len(row) == width]
    while first_data and len(rows[first_data - 1]) == width and _fits(rows[first_data - 1], below):
        first_data -= 1
    return first_data, False


def _fits(row: list[str], below: list[list[str]]) -> bool:
    """Tell a row with few links from a padded title: its numbers are like those further down."""
    for column, field in enumerate(row):
        if numbers := _numbers_in([field]):
            others = np.array(_numbers_in([other[column] for other in below]))
            tolerance = 40 if (abs(others) >= 1).any() else 1e-3  # in dB, or linear
            if not np.isclose(others, numbers[0], rtol=0, atol=tolerance).any():
                return False
    return _has_numbers(row) and not row[0].startswith(("#", "%"))


def _parsed(body: str, delimiter: str, width: int, above: int) -> tuple[Any, Any, Any]:
    """Return the cells as text, each row's number in the file, and each row's number of fields.

    `above` is the number of rows that stand before `body` in the file.
    """
    if delimiter == " " and ("  " in body or " \n" in body or "\n " in body or body[:1] == " "):
        body = re.sub(r"(?m)^ +| +$| (?= )", "", body)
    names, ragged = [str(column) for column in range(width)], []

    def keep_ragged(row: Any) -> str:
        ragged.append(row)
        return "skip"

    def parse(text: str) -> Any:
        return arrow_csv.read_csv(
            pa.BufferReader(text.encode(errors="replace") or b"\n"),
            # Arrow numbers the ragged rows only when it has one thread.
            arrow_csv.ReadOptions(column_names=names, block_size=2**24, use_threads=False),
            arrow_csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=keep_ragged,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )

    table = parse(body.replace(f'{delimiter} "', f'{delimiter}"'))
    rows = np.delete(np.arange(len(table) + len(ragged)), [row.number - 1 for row in ragged]) + 1
    if '"' in body:
        _check_quotes(table, rows, ragged, delimiter, above)
    widths = np.full(len(table), width)
    uneven = [row for row in ragged if not row.text.lstrip().startswith(("#", "%"))]
    if uneven:
        evened = parse("".join(_evened(row, delimiter, above) + "\n" for row in uneven))
        rows = np.append(rows, [row.number for row in uneven])
        order = rows.argsort()
        widths = np.append(widths, [row.actual_columns for row in uneven])[order]
        table, rows = pa.concat_tables([table, evened]).take(order), rows[order]
    return table, rows + above, widths


def _check_quotes(table: Any, rows: Indices, ragged: list[Any], delimiter: str, above: int) -> None:
    """Refuse a stray quote that has made one cell of several rows of numbers."""
    quoted = [(row.number, row.text.partition('"')[2]) for row in ragged]
    for column in table.columns:
        spans_lines = pc.match_substring(column, "\n").to_numpy()
        quoted += zip(rows[spans_lines], column.filter(spans_lines).to_pylist(), strict=True)
    for first, cell in sorted(quoted):
        holds_a_row = "\n" in cell and cell.count(delimiter) >= table.num_columns - 1
        if holds_a_row and _has_numbers(re.split(f"[\n{delimiter}]", cell)):
            raise FileProblem(
                f'row {above + first} opens a quote (") that takes in the rows below: close it '
                "in that row, or remove it"
            )


def _evened(row: Any, delimiter: str, above: int) -> str:
    """Return a ragged row's text, with empty fields added at its end or taken from there."""
    extra = row.actual_columns - row.expected_columns
    if extra < 0:
        return str(row.text + delimiter * -extra)
    ending = re.search(f"({re.escape(delimiter)} *){{{extra}}}$", row.text)
    if not ending:
        raise FileProblem(
            f"row {above + row.number} has more fields than row {max(above, 1)}: name every "
            "column, and with decimal commas separate the fields by semicolons"
        )
    return str(row.text[: ending.start()])


def _without_numbering(sheet: Sheet, settings: GainsFile) -> Sheet:
    """Pass over a first row and column that number a matrix, and empty columns at its end."""
    names = list(sheet.names)
    while not "".join(sheet.labels(len(names) - 1).labels).strip():
        names.pop()
    sheet = replace(sheet, names=names).tidied(range(len(names)), [])
    values = np.array([sheet.numbers(column) for column in range(len(names))]).T
    index_columns = int(np.isnan(values[0, 0]))  # pandas leaves the corner empty
    first, rest = values[0, index_columns:], values[1:, index_columns:]
    rest = rest[np.isfinite(rest)]
    if settings.header_row == 0 or not len(rest) or not np.isfinite(first).all():
        return sheet
    if (first % 1).any() or first.min() < 0 or len(set(first)) < len(first):  # cannot be names
        return sheet
    runs = [first, values[1:, 0]] if index_columns and len(values) > 2 else [first]
    if any(run[0] in (0, 1) and (np.diff(run) == 1).all() for run in runs):
        sheet = sheet.only(sheet.rows > sheet.rows[0], "the columns' numbers")
        return replace(sheet, names=["", *names[1:]] if index_columns else names)
    if first.max() > rest.max() + 30 or first.min() < rest.min() - 30 or (rest % 1).all():
        choice = as_advice(
            reading("if that row is the header", header_row=sheet.rows[0]),
            reading("if it holds gains", header_row=0),
        )
        question = f"row {sheet.rows[0]} is unlike the others: {choice}"
        raise FileProblem(sheet.header_question or question)
    return sheet
