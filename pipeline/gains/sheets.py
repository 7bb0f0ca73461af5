"""A table as columns of cells, before anything is known of what they mean."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pilotcore.arrays import Indices, Mask, Real
from pipeline.gains.content import short_list
from pipeline.gains.headers import LabelColumn, role_of
from pipeline.gains.units import FileProblem

_TYPOGRAPHY = str.maketrans(dict.fromkeys("−–‒—‐", "-") | {",": "."})
_BLANKS = ("", "na", "n/a", "#n/a", "null", "none", "-")
_UNIT = re.compile(r"(?i)\[\D+\]|\(\D+\)|dbm?|linear")
_COMMENT = re.compile(r"(?!#N/A|#[A-Z/0]+[!?])[#%]")  # but not a spreadsheet's #REF!
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|mean|average|avg|median|std|stdev|count)\W*$")
_EXTREME = re.compile(r"(?i)(min|max)(imum)?\W*$|\d\d%$")
_LIKE_A_SUMMARY = re.compile(
    rf"{_SUMMARY.pattern}|\d\d%$|(.*[\W_])?(total|mean|average|avg|median|(min|max)(imum)?)([\W_]|$)"
)


@dataclass(frozen=True)
class Sheet:
    """A table's cells, with its columns' names and its rows' numbers in the file."""

    names: list[str]  # without a header, the columns' numbers from 1
    has_header: bool
    table: Any  # Arrow's
    rows: Indices  # each row's number in the file
    widths: Indices  # how many fields each row has
    passed_over: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    header_question: str = ""  # asks whether a comment above a bare table is its header

    def only(self, kept: Mask, reason: str = "") -> Self:
        """Return the `kept` rows. With a `reason`, the user is told that the rest are left out."""
        if kept.all():
            return self
        passed_over = self.passed_over
        if reason:
            passed_over += (f"{self._rows_in_words(~kept)} ({reason})",)
        table, rows, widths = self.table.filter(kept), self.rows[kept], self.widths[kept]
        return replace(self, table=table, rows=rows, widths=widths, passed_over=passed_over)

    def sample(self, size: int) -> Self:
        """Return about `size` rows from all over, since the first rows may all be of one BS."""
        count = len(self.rows)
        return self.only(np.random.default_rng(0).random(count) * count < size)

    def titles(self, columns: Iterable[int]) -> str:
        """Return these columns' names, for a message."""
        return short_list(
            self.names[column] if self.has_header and self.names[column] else f"column {column + 1}"
            for column in columns
        )

    def _rows_in_words(self, chosen: Mask) -> str:
        first, *others = self.rows[chosen]
        return f"row {first} and {len(others):,} more" if others else f"row {first}"

    def _with_doubt(self, rows: Mask, doubt: str) -> Self:
        """Return the sheet with a doubt about these rows, if there are any."""
        if not rows.any():
            return self
        return replace(self, doubts=(*self.doubts, f"{self._rows_in_words(rows)}: {doubt}."))

    def joined(self, columns: Sequence[int]) -> Self:
        """Return the sheet with one more column, such as `x,y`, that joins these columns."""
        name = ",".join(self.names[column] for column in columns)
        cells = [
            pc.utf8_trim_whitespace(self.table[column].cast(pa.string())) for column in columns
        ]
        table = self.table.add_column(
            len(self.names), name, pc.binary_join_element_wise(*cells, " ")
        )
        return replace(self, names=[*self.names, name], table=table, widths=self.widths + 1)

    def tidied(self, gains: Sequence[int], labels: Sequence[int]) -> Self:
        """Return the sheet without blank rows, repeated headers, units, comments and summaries."""
        sheet, used = self, [*gains, *labels]
        if all(pa.types.is_string(self.table[column].type) for column in used):
            sheet = sheet.only(~sheet._rows_equal_to(dict.fromkeys(used, "")))
            if self.has_header:
                sheet = sheet._without_headers(used, is_wide=len(gains) > 1)
        if not len(sheet.rows):
            raise FileProblem("the table has a header but no rows: add the gains")
        first = {column: str(sheet.table[column][0].as_py()).strip() for column in used}
        is_dashes = {first[column] for column in labels} == {"-"} or set(first.values()) == {
            "",
            "-",
        }
        if (labels and is_dashes) or all(_UNIT.fullmatch(first[column]) for column in gains):
            stated = short_list(dict.fromkeys(first[column] for column in gains))
            sheet = sheet.only(sheet.rows > sheet.rows[0], f"units: {stated}")
        return sheet._without_comments(gains, used)._without_summaries(gains, labels)

    def _without_headers(self, used: Sequence[int], is_wide: bool) -> Self:
        """Pass over rows that repeat the header, and refuse a second table with a title."""
        again = self._rows_equal_to({column: self.names[column] for column in used})
        for index in np.flatnonzero(again[1:]):
            title, *rest = [self.table[column][index].as_py().strip() for column in used]
            if rest and not any(rest) and number(title) is None and not _COMMENT.match(title):
                raise FileProblem(
                    f"row {self.rows[index]} starts a second table: save each in its own file, or "
                    "make them one table with a column named drop"
                )
        doubt = "the header comes again: if a new drop starts there, add a column named drop"
        has_drops = any(role_of(name) == "drop" for name in self.names)
        return self._with_doubt(again & is_wide & (not has_drops), doubt).only(~again)

    def _without_comments(self, gains: Sequence[int], used: Sequence[int]) -> Self:
        """Pass over rows that start with # or %, unless they seem to be data."""
        marked = self._rows_matching([0], _COMMENT)
        if marked.all() or not marked.any():  # all may be names, such as #1
            return self
        is_data = np.zeros_like(marked)
        if 0 not in used:  # which may then hold anything, such as the colour #ff0000
            is_data = marked & np.isfinite([self.numbers(column) for column in gains]).any(axis=0)
        sheet = self._with_doubt(is_data, "taken as data despite the # or %: remove any comment")
        return sheet.only(is_data | ~marked, "a comment")

    def _without_summaries(self, gains: Sequence[int], labels: Sequence[int]) -> Self:
        """Pass over rows that are labelled like summaries.

        `Max` may be a user's name, so the numbers of such a row decide.
        """
        columns = sorted({0, *labels})
        likely = self._rows_matching(columns, _LIKE_A_SUMMARY)
        if likely.all() or not likely.any():
            return self
        summaries = self._rows_matching(columns, _SUMMARY)
        if summaries.any():  # then so are the rows such as `max` and `25%` beside them
            summaries |= self._rows_matching(columns, _EXTREME)
        if len(gains) > 1:
            values = np.array([self.numbers(column) for column in gains])
            summaries[likely] |= _are_statistics(values[:, likely], values[:, ~likely])
        summary_rows = self.only(summaries)
        texts = (text.strip() for column in columns for text in summary_rows.labels(column).labels)
        words = short_list(dict.fromkeys(filter(_LIKE_A_SUMMARY.match, texts)))
        sheet = self._with_doubt(likely & ~summaries, "taken as data: remove it if it is a summary")
        return sheet.only(~summaries, f"a summary: {words}")

    def _rows_equal_to(self, texts: dict[int, str]) -> Mask:
        """Return which rows have exactly these texts, which are given by column."""
        alike = np.ones(len(self.rows), bool)
        for column, text in reversed(texts.items()):
            if alike.any():
                alike &= pc.equal(pc.utf8_trim_whitespace(self.table[column]), text).to_numpy()
        return alike

    def _rows_matching(self, columns: Sequence[int], pattern: re.Pattern[str]) -> Mask:
        """Return which rows match the pattern in any of these columns."""
        found = np.zeros(len(self.rows), bool)
        for codes, texts in map(self.labels, set(columns)):
            matches = [bool(pattern.match(text.strip())) for text in texts]
            if any(matches):
                found |= np.array(matches)[codes]
        return found

    @cached_property
    def _label_cache(self) -> dict[int, LabelColumn]:
        return {}

    def labels(self, column: int) -> LabelColumn:
        """Return a column as its distinct texts, and a code for each row."""
        if column not in self._label_cache:
            cells = self.table[column].combine_chunks()
            is_coded = pa.types.is_dictionary(cells.type)  # with names that no row has, perhaps
            coded = pc.dictionary_encode(cells.indices if is_coded else cells, "encode")
            names = cells.dictionary.take(coded.dictionary) if is_coded else coded.dictionary
            texts = [
                "" if name is None or name != name else str(name) for name in names.to_pylist()
            ]
            self._label_cache[column] = LabelColumn(coded.indices.to_numpy(), texts)
        return self._label_cache[column]

    def ends_in_dbm(self, column: int) -> bool:
        cells = self.table[column]
        is_text = pa.types.is_string(cells.type)
        return bool(is_text and pc.any(pc.ends_with(cells, "dBm", ignore_case=True)).as_py())

    def is_text(self, column: int) -> bool:
        """Return whether a column has words, and no number at all."""
        is_numeric = np.isfinite(self.numbers(column)).any()
        return not is_numeric and None in map(number, self.labels(column).labels)

    def numbers(self, column: int, strict: bool = False) -> Real:
        """Return a column's numbers. An empty cell is NaN, and so is other text unless `strict`."""
        with suppress(pa.ArrowException):
            return np.asarray(self.table[column].cast(pa.float64(), safe=False).to_numpy())
        codes, texts = self.labels(column)
        values = [number(text) for text in texts]
        if strict and None in values:
            code = values.index(None)
            raise FileProblem(
                f"row {self.rows[np.argmax(codes == code)]}: the gain {texts[code].strip()!r} is "
                "not a number: correct it, or write -inf where there is no link"
            )
        return np.asarray(np.array(values, float)[codes])


def _are_statistics(rows: Real, others: Real) -> Mask:
    """Return which `rows` [column, row] are the minimum, maximum, mean or median of `others`."""
    links, found = np.ma.masked_invalid(others), np.zeros(rows.shape[1], bool)
    for statistic in (np.ma.min, np.ma.max, np.ma.mean, np.ma.median):
        expected = np.ma.filled(statistic(links, axis=1), np.nan)[:, None]
        is_close = np.isclose(rows, expected, rtol=5e-3, atol=0)  # as rounding leaves them
        found |= is_close.any(axis=0) & (is_close | np.isnan(rows)).all(axis=0)
    return found


def number(text: str) -> float | None:
    """Return a cell's number, NaN for a blank, and None for other text."""
    cleaned = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip().lower()
    with suppress(ValueError):
        return np.nan if cleaned in _BLANKS else float(re.sub(r"(?<=\d) ?dbm?$", "", cleaned))
    return None
