"""A table as columns of cells, before anything is known of what they mean."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Indices, Mask, Real
from pipeline.gains.labels import Column
from pipeline.gains.units import FileProblem

_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‒—‐", "-") | {",": "."})
_BLANKS = ("", "na", "n/a", "#n/a", "null", "none", "-")
_UNIT = re.compile(r"(?i)\[\D+\]|\(\D+\)|dbm?|linear")
_COMMENT = re.compile(r"(?!#N/A|#[A-Z/0]+[!?])[#%]")  # but not a spreadsheet's #REF!
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|avg|median|std|stdev|count)\W*$")
_EXTREME = re.compile(r"(?i)(min|max)(imum)?\W*$|\d\d%$")


@dataclass(frozen=True)
class Sheet:
    names: list[str]  # without a header, the columns' positions from 1
    has_header: bool
    table: Any  # Arrow's
    rows: Indices  # each row's number in the file
    widths: Indices  # how many fields each row has
    passed_over: tuple[str, ...] = ()

    def only(self, kept: Mask, others: str = "") -> Self:
        """Return the `kept` rows. If the rest are called `others`, the user will hear of them."""
        if kept.all():
            return self
        rows, said = self.rows[~kept], self.passed_over
        if others:
            more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            said += (f"row {rows[0]}{more} ({others})",)
        table, rows, widths = self.table.filter(kept), self.rows[kept], self.widths[kept]
        return replace(self, table=table, rows=rows, widths=widths, passed_over=said)

    def joined(self, positions: Sequence[int]) -> Self:
        """Return it with one more column, such as `x,y`, that joins these columns' labels."""
        name = ",".join(self.names[at] for at in positions)
        cells = [pc.utf8_trim_whitespace(self.table[at].cast(pa.string())) for at in positions]
        table = self.table.add_column(
            len(self.names), name, pc.binary_join_element_wise(*cells, " ")
        )
        return replace(self, names=[*self.names, name], table=table, widths=self.widths + 1)

    def tidied(self, gains: Sequence[int], labels: Sequence[int]) -> Self:
        """Return it without blank rows, repeated headers, units, comments and summaries."""
        sheet, used = self, [*gains, *labels]
        if all(pa.types.is_string(self.table[at].type) for at in used):
            sheet = sheet.only(~sheet._reading(dict.fromkeys(used, "")))
            if self.has_header:
                sheet = sheet.only(~sheet._reading({at: self.names[at] for at in used}))
        if not len(sheet.rows):
            raise FileProblem("it has a header but no rows: add its gains")
        first = {at: str(sheet.table[at][0].as_py()).strip() for at in used}
        is_dashes = {first[at] for at in labels} == {"-"} or set(first.values()) == {"", "-"}
        if (labels and is_dashes) or all(_UNIT.fullmatch(first[at]) for at in gains):
            sheet = sheet.only(sheet.rows > sheet.rows[0], "units")
        if not (comments := sheet._matching([0], _COMMENT)).all():  # or else names, such as #1
            sheet = sheet.only(~comments, "a comment")
        if (summaries := sheet._matching([0, *labels], _SUMMARY)).any() and not summaries.all():
            summaries |= sheet._matching([0, *labels], _EXTREME)  # alone, Max may be a user
            sheet = sheet.only(~summaries, "a summary")
        return sheet

    def _reading(self, texts: dict[int, str]) -> Mask:
        alike = np.ones(len(self.rows), bool)
        for at, text in reversed(texts.items()):
            if alike.any():
                alike &= pc.equal(pc.utf8_trim_whitespace(self.table[at]), text).to_numpy()
        return alike

    def _matching(self, positions: Sequence[int], pattern: re.Pattern[str]) -> Mask:
        found = np.zeros(len(self.rows), bool)
        for codes, texts in map(self.labels, set(positions)):
            if any(matches := [bool(pattern.match(text.strip())) for text in texts]):
                found |= np.array(matches)[codes]
        return found

    @cached_property
    def _labels(self) -> dict[int, Column]:
        return {}

    def labels(self, position: int) -> Column:
        if position not in self._labels:
            cells = self.table[position].combine_chunks()
            is_coded = pa.types.is_dictionary(cells.type)  # with names that no row has, perhaps
            coded = pc.dictionary_encode(cells.indices if is_coded else cells, "encode")
            names = cells.dictionary.take(coded.dictionary) if is_coded else coded.dictionary
            texts = [
                "" if name is None or name != name else str(name) for name in names.to_pylist()
            ]
            self._labels[position] = Column(coded.indices.to_numpy(), texts)
        return self._labels[position]

    def is_text(self, position: int) -> bool:
        is_numeric = np.isfinite(self.numbers(position)).any()
        return not is_numeric and None in map(number, self.labels(position).labels)

    def numbers(self, position: int, strict: bool = False) -> Real:
        """Return a column's numbers. An empty cell is NaN, and so is other text unless `strict`."""
        with suppress(pa.ArrowException):
            return np.asarray(self.table[position].cast(pa.float64(), safe=False).to_numpy())
        codes, texts = self.labels(position)
        values = [number(text) for text in texts]
        if strict and None in values:
            code = values.index(None)
            raise FileProblem(
                f"row {self.rows[np.argmax(codes == code)]}: the gain {texts[code].strip()!r} is "
                "not a number: correct it, or write -inf where there is no link"
            )
        return np.asarray(np.array(values, float)[codes])


def number(text: str) -> float | None:
    """Return a cell's number, NaN for a blank, and None for other text."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip().lower()
    with suppress(ValueError):
        return np.nan if plain in _BLANKS else float(re.sub(r"(?<=\d) ?dbm?$", "", plain))
    return None
