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

from pipeline.gains.content import check_bytes, check_size, choose_variable, listed
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.headers import FILE_COLUMN, is_known, natural_key, role_of
from pipeline.gains.sheets import Sheet, number
from pipeline.gains.units import FileProblem, either

_DELIMITERS = (";", "\t", "|", ",", " ")
_FIRST_LINES = 100  # in which the header is looked for


def parquet_sheet(path: Path) -> Sheet:
    """Read a file, or all those in a folder, where a subfolder such as `drop=3` is a column."""
    files, hidden = [path], []
    if path.is_dir():
        found = (file for file in path.rglob("*") if file.suffix in (".parquet", ".pq"))
        files = sorted(filter(Path.is_file, found), key=lambda file: natural_key(str(file)))
        # Programs keep copies under such names, as in `_temporary` and `.ipynb_checkpoints`.
        names = [file.relative_to(path).as_posix() for file in files]
        hidden = [name for name in names if re.search(r"(^|/)[._]", name)]
        files = [file for file, name in zip(files, names, strict=True) if name not in hidden]
    if not files:
        raise FileProblem("it is a folder without Parquet files: name one file in network.path")
    facts = [pq.read_metadata(file.absolute()) for file in files]
    groups = [fact.row_group(at) for fact in facts for at in range(fact.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in groups))
    check_size([sum(fact.num_rows * fact.num_columns for fact in facts)])
    tables: list[Any] = []
    for file, fact in zip(files, facts, strict=True):
        flat = [field.name for field in fact.schema.to_arrow_schema() if not field.type.num_fields]
        with pq.ParquetFile(file.absolute(), read_dictionary=flat) as source:
            table = source.read(flat)
        for name, value in re.findall(r"([^/=]+)=([^/]*)/", file.relative_to(path).as_posix()):
            if name not in flat:
                table = table.append_column(name, pa.repeat(unquote(value), len(table)))
        if tables and set(table.column_names) != set(tables[0].column_names):
            raise FileProblem(f"{file.name} and {files[0].name} differ in columns: move one away")
        tables.append(table)
    table = pa.concat_tables(tables, promote_options="permissive")
    names = [name.removeprefix("__index_level_0__").strip() for name in table.column_names]
    if not (has_header := not "".join(names).isdecimal()):
        names = [str(at + 1) if name else "" for at, name in enumerate(names)]
    is_split = len({file.parent for file in files}) < len(files)  # beyond what subfolders say
    if is_split and has_header and FILE_COLUMN not in names:
        sources = np.repeat(np.arange(len(files)), [len(piece) for piece in tables])
        stems = [file.relative_to(path).with_suffix("").as_posix() for file in files]
        table = table.append_column(FILE_COLUMN, pa.DictionaryArray.from_arrays(sources, stems))
        names.append(FILE_COLUMN)
    rows, widths = np.arange(len(table)) + 1, np.full(len(table), np.inf)
    return Sheet(names, has_header, table, rows, widths, (listed(hidden),) if hidden else ())


def workbook_sheet(file: Path, settings: GainsFile) -> Sheet:
    """Read the worksheet of gains in an Excel workbook."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(file) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()))
    with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        book = load_workbook(stream, read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
        filled = {page.title: "" for page in book.worksheets if any(map(any, page.values))}
        name = choose_variable("sheet", filled, list(filled), settings)
        rows, width = [], 1
        for row in book[name].values:
            rows.append(row)
            check_size([len(rows), width := max(width, len(row))])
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
    marks = [mark for mark in _DELIMITERS if counts[mark] > max(counts.values()) / 2]
    delimiter = next(iter(marks), ",")
    at, has_header = _first_row(splits[delimiter], settings)
    fields, start = splits[delimiter][at], at + has_header
    if fields[0] in ("#", "%") and delimiter == " ":  # as numpy.savetxt marks a header
        fields = fields[1:]
    names = fields if has_header else [str(position + 1) for position in range(len(fields))]
    body = text[lines[at].end() if has_header else lines[at].start() :]
    sheet = Sheet(names, has_header, *_parsed(body, delimiter, len(names), start))
    if above := [" ".join(filter(None, row)) for row in splits[delimiter][:at] if any(row)]:
        sheet = replace(sheet, passed_over=(f"all above row {at + 1} ({above[0][:40]!r})",))
    if has_header:
        return sheet
    for place, row in enumerate(splits[delimiter][:at], 1):
        could_name = len(row) == len(names) + 1 and row[0] in ("#", "%") and not _has_numbers(row)
        if could_name and settings.header_row is None and not settings.columns:
            ways = ({"header_row": place}, "if it names them"), ({"header_row": 0}, "if not")
            question = f"row {place} has a word for each column: {either(*ways)}"
            sheet = replace(sheet, header_question=question)
    return _without_numbering(sheet, settings)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [field.strip() for field in fields]


def _numbers_in(fields: list[str]) -> list[float]:
    return [value for value in map(number, fields) if value is not None and not math.isnan(value)]


def _has_numbers(fields: list[str]) -> bool:
    return len(fields) > 1 and any(_numbers_in([field]) for field in fields)


def _first_row(rows: list[list[str]], settings: GainsFile) -> tuple[int, bool]:
    """Return where the table starts, and whether that is with a header."""
    if header_row := settings.header_row:
        if header_row > len(rows) or not any(rows[header_row - 1]):
            raise FileProblem(f"its row {header_row} is empty: correct network.header_row")
        return header_row - 1, True
    data = [row for row in rows if _has_numbers(row)]
    width = mode(map(len, reversed(data))) if data else 0
    used = len({at for row in data if len(row) == width for at, field in enumerate(row) if field})
    headers, first_data = {}, None
    for at, row in enumerate(rows):
        words, filled = [field for field in row if number(field) is None], sum(map(bool, row))
        is_full = len(row) == width and filled >= max(used - 1, 2)  # unlike a padded title
        is_bare = _has_numbers(row) and not words
        if first_data is None and _has_numbers(row) and (is_bare or is_full):
            first_data = at
        if is_bare:
            break
        known = sum(is_known(word) or word == settings.columns for word in words)
        if _has_numbers(row):
            if is_full and any(map(role_of, words)):  # as in `user,101,205`
                headers[at] = 0, filled
        elif len(row) > 1 and (is_full or known > 1 or (known and len(row) == width)):
            headers[at] = known, filled
    if headers and header_row is None:
        return max(headers, key=headers.__getitem__), True
    if first_data is None:
        raise FileProblem("it has no table. One of links needs bs, user, gain_db: add that header")
    below = [row for row in rows[first_data:] if len(row) == width]
    while first_data and len(rows[first_data - 1]) == width and _fits(rows[first_data - 1], below):
        first_data -= 1
    return first_data, False


def _fits(row: list[str], below: list[list[str]]) -> bool:
    """Tell a row with few links from a padded title: its numbers are like those below them."""
    for at, field in enumerate(row):
        if numbers := _numbers_in([field]):
            column = np.array(_numbers_in([other[at] for other in below]))
            reach = 40 if (abs(column) >= 1).any() else 1e-3  # in dB, or linear
            if not np.isclose(column, numbers[0], rtol=0, atol=reach).any():
                return False
    return _has_numbers(row) and not row[0].startswith(("#", "%"))


def _parsed(body: str, delimiter: str, width: int, above: int) -> tuple[Any, Any, Any]:
    """Return the cells as text, each row's number in the file, and its number of fields."""
    if delimiter == " " and ("  " in body or " \n" in body or "\n " in body or body[:1] == " "):
        body = re.sub(r"(?m)^ +| +$| (?= )", "", body)
    names, ragged = [str(position) for position in range(width)], []

    def set_aside(row: Any) -> str:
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
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )

    table = parse(body.replace(f'{delimiter} "', f'{delimiter}"'))
    rows = np.delete(np.arange(len(table) + len(ragged)), [row.number - 1 for row in ragged]) + 1
    quoted = [(row.number, row.text.partition('"')[2]) for row in ragged]
    for column in table.columns if '"' in body else ():
        spans = pc.match_substring(column, "\n").to_numpy()
        quoted += zip(rows[spans], column.filter(spans).to_pylist(), strict=True)
    for first, cell in sorted(quoted):
        holds_a_row = "\n" in cell and cell.count(delimiter) >= width - 1
        if holds_a_row and _has_numbers(re.split(f"[\n{delimiter}]", cell)):
            raise FileProblem(
                f'row {above + first} opens a quote (") that takes in the rows below: close it '
                "in that row, or remove it"
            )
    widths = np.full(len(table), width)
    if uneven := [row for row in ragged if not row.text.lstrip().startswith(("#", "%"))]:
        more = parse("".join(_evened(row, delimiter, above) + "\n" for row in uneven))
        order = (rows := np.append(rows, [row.number for row in uneven])).argsort()
        widths = np.append(widths, [row.actual_columns for row in uneven])[order]
        table, rows = pa.concat_tables([table, more]).take(order), rows[order]
    return table, rows + above, widths


def _evened(row: Any, delimiter: str, above: int) -> str:
    if (extra := row.actual_columns - row.expected_columns) < 0:
        return str(row.text + delimiter * -extra)
    if not (ending := re.search(f"({re.escape(delimiter)} *){{{extra}}}$", row.text)):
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
    values = np.array([sheet.numbers(at) for at in range(len(names))]).T
    indexed = int(np.isnan(values[0, 0]))  # pandas leaves the corner empty
    first, rest = values[0, indexed:], values[1:, indexed:]
    rest = rest[np.isfinite(rest)]
    if settings.header_row == 0 or not len(rest) or not np.isfinite(first).all():
        return sheet
    if (first % 1).any() or first.min() < 0 or len(set(first)) < len(first):
        return sheet
    runs = [first, values[1:, 0]] if indexed and len(values) > 2 else [first]
    if any(run[0] in (0, 1) and (np.diff(run) == 1).all() for run in runs):
        sheet = sheet.only(sheet.rows > sheet.rows[0], "the columns' numbers")
        return replace(sheet, names=["", *names[1:]] if indexed else names)
    if first.max() > rest.max() + 30 or first.min() < rest.min() - 30 or (rest % 1).all():
        named = {"header_row": sheet.rows[0]}, "if it names the columns"
        choice = either(named, ({"header_row": 0}, "if it holds gains"))
        question = f"row {sheet.rows[0]} is unlike the others: {choice}"
        raise FileProblem(sheet.header_question or question)
    return sheet
