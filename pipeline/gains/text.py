"""A text file as columns of cells, in the ways that people really save a table."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pilotcore.arrays import Indices, Real
from pipeline.gains.labels import Column
from pipeline.gains.units import FileProblem

_DELIMITERS = (";", "\t", "|", ",", " ")
_TITLE_LINES = 100
# Minus signs and dashes, the decimal comma, and the apostrophe that makes a spreadsheet cell text.
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‒—‐", "-") | {",": ".", "∞": "inf", "'": ""})
_UNIT = re.compile(r"(?i)\[\D+\]|\(\D+\)|dbm?|linear")
_BLANKS = ("", "na", "n/a", "#n/a", "null", "none", "-")


class Line(NamedTuple):
    number: int
    delimiter: str
    fields: list[str]
    start: int  # in the text
    end: int


class Cells(NamedTuple):
    columns: dict[int, Any]  # Arrow arrays, by their position in the header
    rows: Indices  # each row's number in the file

    def without_units(self, gains: Sequence[int]) -> "Cells":
        """A first row such as `-, -, dB` belongs to the header."""
        first = {at: "".join(each[:1].to_pylist()).strip() for at, each in self.columns.items()}
        labels = {text for at, text in first.items() if at not in gains}
        if labels != {"-"} and not all(_UNIT.fullmatch(first[at]) for at in gains):
            return self
        return Cells({at: column[1:] for at, column in self.columns.items()}, self.rows[1:])

    def labels(self, position: int) -> Column:
        encoded = pc.dictionary_encode(self.columns[position].combine_chunks(), "encode")
        if pa.types.is_dictionary(encoded.type) and encoded.null_count:
            encoded = pc.dictionary_encode(encoded.dictionary_decode(), "encode")
        used, codes = _compacted(encoded.indices.to_numpy(), len(encoded.dictionary))
        labels = encoded.dictionary.take(used).to_pylist()
        return Column(codes, ["" if each is None or each != each else str(each) for each in labels])

    def numbers(self, position: int, name: str, strict: bool = True) -> Real:
        """An empty cell is NaN, and so is any other text unless `strict`."""
        column = self.columns[position]
        with suppress(pa.ArrowException):
            return np.asarray(column.cast(pa.float64(), safe=False).to_numpy())
        codes, texts = self.labels(position)
        values = [number(text) for text in texts]
        if strict and None in values:
            code = values.index(None)
            raise FileProblem(
                f"row {self.rows[np.argmax(codes == code)]}: {name} {texts[code].strip()!r} is not "
                "a number: write -inf where there is no link"
            )
        return np.asarray(np.array(values, float)[codes])


def number(text: str) -> float | None:
    with suppress(ValueError):
        return float(text)
    typed = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    plain = re.sub("dbm?$", "", "".join(typed.lower().split()))
    plain = re.sub(r"^\((.+)\)$|^(.+)-$", lambda found: f"-{found[1] or found[2]}", plain)
    with suppress(ValueError):
        return np.nan if plain in _BLANKS else float(plain)
    return None


def first_lines(text: str) -> Iterator[Line]:
    """Each of the first lines, split in every way that gives it several fields."""
    for count, found in zip(range(1, _TITLE_LINES), re.finditer(r"(?m)^.*\n?", text), strict=False):
        for delimiter in _DELIMITERS:
            line = found[0].strip() if delimiter == " " else found[0]
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if len(fields) > 1:
                yield Line(count, delimiter, fields, *found.span())


def cells_under(text: str, line: Line, wanted: Sequence[int], is_header: bool) -> Cells:
    """The `wanted` columns, from `line` on, without blank rows, comments or repeated headers."""
    body, first = text[line.end if is_header else line.start :], line.number + is_header
    if line.delimiter == " " and ("  " in body or " \n" in body):
        body = re.sub(r"(?m)^ +| +$| (?= )", "", body)
    columns = _quickly(body, line, wanted)
    if columns is None:
        columns, rows = _slowly(body, line, wanted, first)
    else:
        rows = first + np.arange(len(columns[0]))
    left_out = np.zeros(len(rows), bool)
    for fields in [[""] * len(line.fields), *[line.fields] * is_header]:
        alike = np.arange(len(rows))
        for position, column in zip(wanted, columns, strict=True):
            if len(alike):
                texts = pc.utf8_trim_whitespace(
                    column if len(alike) == len(rows) else column.take(alike)
                )
                alike = alike[pc.equal(texts, fields[position].strip()).to_numpy()]
        left_out[alike] = True
    if left_out.any():
        columns, rows = [each.filter(~left_out) for each in columns], rows[~left_out]
    return Cells(dict(zip(wanted, columns, strict=True)), rows)


def _quickly(body: str, line: Line, wanted: Sequence[int]) -> list[Any] | None:
    """None unless every row has all its fields, on one line."""
    if f'{line.delimiter} "' in body:
        return None
    names = [str(position) for position in range(len(line.fields))]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode(errors="replace")),
            arrow_csv.ReadOptions(column_names=names, block_size=2**24),
            arrow_csv.ParseOptions(delimiter=line.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[position] for position in wanted],
            ),
        )
    except pa.ArrowException:
        return None
    return list(table.columns)


def _slowly(body: str, line: Line, wanted: Sequence[int], first: int) -> tuple[list[Any], Indices]:
    reader = csv.reader(io.StringIO(body), delimiter=line.delimiter, skipinitialspace=True)
    columns: list[list[str]] = [[] for _ in wanted]
    rows, needed, width = [], max(wanted) + 1, len(line.fields)
    for fields in reader:
        row = first + reader.line_num - 1
        if len(fields) < needed:
            if not "".join(fields).strip() or fields[0].startswith(("#", "%")):
                continue
            raise FileProblem(f"row {row} has {len(fields)} of {width} fields: complete it")
        if any(extra.strip() for extra in fields[width:]):
            raise FileProblem(
                f"row {row} has more fields than the header: with decimal commas, separate the "
                "fields by semicolons"
            )
        rows.append(row)
        for column, position in zip(columns, wanted, strict=True):
            column.append(fields[position])
    return [pa.chunked_array([each], pa.string()) for each in columns], np.array(rows, np.intp)


def _compacted(codes: Indices, count: int) -> tuple[Indices, Indices]:
    """The codes that occur, and the same numbered without gaps."""
    occurs = np.bincount(codes, minlength=count) > 0
    return np.flatnonzero(occurs), (occurs.cumsum() - 1)[codes]
