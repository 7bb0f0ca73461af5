"""Gains saved as a table with a row for each link, in the ways that people really save one."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from pipeline.gains.content import FileProblem, check_link_count
from pipeline.gains.links import Column, Links

_LABEL_HEADERS = {
    "drop": ("drop",),
    "bs": ("bs", "basestation"),
    "cell": ("cell",),
    "user": ("user", "ue"),
}
_GAIN_HEADERS = {
    "db": ("gaindb", "gainindb", "gain"),
    "linear": ("gainlinear", "lineargain", "gain"),
    "path_loss_db": ("pathlossdb", "pathloss"),
}
_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Minus signs and dashes, the decimal comma, and the apostrophe that makes a spreadsheet cell text.
_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‒—‐", "-") | {",": ".", "∞": "inf", "'": ""})
_NO_HEADER = "no row names the columns bs, cell, user and gain_db: add that header"


def read_text(file: Path, unit: str) -> Links:
    rows = _rows(_decode(file.read_bytes()), unit)
    _, header = next(rows)
    positions = _find_columns(header, unit) or {}
    gain_position = positions.pop("gain")
    needed = max(gain_position, *positions.values()) + 1
    spellings: dict[str, dict[str, int]] = {name: {} for name in positions}
    codes = {name: array("i") for name in positions}
    gains, lines = array("d"), array("i")
    for line, fields in rows:
        if fields == header or not "".join(fields).strip():
            continue
        if len(fields) < needed:
            if fields[0].startswith("#"):
                continue
            raise FileProblem(f"row {line} has {len(fields)} of {len(header)} fields: complete it")
        if any(extra.strip() for extra in fields[len(header) :]):
            raise FileProblem(
                f"row {line} has more fields than the header: with decimal commas, separate the "
                "fields by semicolons"
            )
        for name, position in positions.items():
            codes[name].append(spellings[name].setdefault(fields[position], len(spellings[name])))
        gains.append(_number(fields[gain_position], line))
        lines.append(line)
    columns = {name: Column(np.asarray(codes[name]), list(spellings[name])) for name in positions}
    return Links(columns, np.asarray(gains), np.asarray(lines))


def read_parquet(file: Path, unit: str) -> Links:
    import pandas as pd
    import pyarrow.parquet as pq

    with pq.ParquetFile(file) as source:
        check_link_count([source.metadata.num_rows])
        header = source.schema_arrow.names
        positions = _find_columns(header, unit)
        if positions is None:
            raise FileProblem(
                f"its columns are {', '.join(header)}: it needs bs, cell, user, gain_db"
            )
        table = source.read([header[position] for position in positions.values()])
    series = {name: table[header[position]].to_pandas() for name, position in positions.items()}
    rows, gains = np.arange(1, len(table) + 1), series.pop("gain")
    if not pd.api.types.is_numeric_dtype(gains):
        gains = [_number(str(text), row) for row, text in enumerate(gains, start=1)]
    columns = {}
    for name, labels in series.items():
        codes, unique = pd.factorize(labels, use_na_sentinel=False)
        columns[name] = Column(codes, ["" if pd.isna(label) else str(label) for label in unique])
    return Links(columns, np.asarray(gains, dtype=np.float64), rows)


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x80")):
        raise FileProblem("it is a workbook, an archive or a pickle: save it as CSV")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # UTF-16 without its mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Only labels can hold such bytes, so a wrong code page cannot change a number.
        text = content.decode("cp1252", errors="replace")
    return text.replace("\ufeff", "").rstrip("\x1a")


def _rows(text: str, unit: str) -> Iterator[tuple[int, list[str]]]:
    """The header and the rows under it, with their line numbers. The header tells the delimiter."""
    lines = io.StringIO(text, newline=None)
    for number, line in enumerate(itertools.islice(lines, _TITLE_LINES), start=1):
        for delimiter in _DELIMITERS:
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if _find_columns(header, unit):
                yield number, header
                reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
                yield from ((number + reader.line_num, fields) for fields in reader)
                return
    raise FileProblem(_NO_HEADER)


def _find_columns(header: Sequence[str], unit: str) -> dict[str, int] | None:
    """Where each column that we need stands, or None if this is not the header."""
    names = [re.sub(r"[\W_]+|(id|index)\W*$", "", name.casefold()) for name in header]
    # A header that names another unit still marks the column. Its values are checked later.
    gain_headers = (*_GAIN_HEADERS[unit], *itertools.chain(*_GAIN_HEADERS.values()))
    found = {
        role: name
        for role, spellings in (_LABEL_HEADERS | {"gain": gain_headers}).items()
        if (name := next((each for each in spellings if each in names), None))
    }
    if not found.keys() >= {"bs", "cell", "user", "gain"}:
        return None
    for name in found.values():
        if names.count(name) > 1:
            raise FileProblem(f"two columns are named {header[names.index(name)]}: remove one")
    return {role: names.index(name) for role, name in found.items()}


def _number(text: str, row: int) -> float:
    try:
        return float(text)
    except ValueError:
        typed = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
        plain = "".join(typed.lower().split()).removesuffix("db")
    try:
        return float(plain)
    except ValueError:
        found = f"{text.strip()!r} is not a number" if plain else "is empty"
        raise FileProblem(
            f"row {row}: the gain {found}: write -inf where there is no link"
        ) from None
