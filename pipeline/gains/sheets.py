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
from pipeline.gains.content import listed
from pipeline.gains.headers import Column, role_of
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

    names: list[str]  # without a header, the columns' positions from 1
    has_header: bool
    table: Any  # Arrow's
    rows: Indices  # each row's number in the file
    widths: Indices  # how many fields each row has
    passed_over: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    header_question: str = ""  # if a comment above a bare table could be its header

    def only(self, kept: Mask, others: str = "") -> Self:
        """Return the `kept` rows. If the rest are called `others`, the user will hear of them."""
        if kept.all():
            return self
        said = self.passed_over
        if others:
            said += (f"{self._named(~kept)} ({others})",)
        table, rows, widths = self.table.filter(kept), self.rows[kept], self.widths[kept]
        return replace(self, table=table, rows=rows, widths=widths, passed_over=said)

    def sample(self, size: int) -> Self:
        """Return about so many rows from all over, since its first may all be of one BS."""
        count = len(self.rows)
        return self.only(np.random.default_rng(0).random(count) * count < size)

    def titles(self, positions: Iterable[int]) -> str:
        """Return these columns' names, for a message."""
        return listed(
            self.names[at] if self.has_header and self.names[at] else f"column {at + 1}"
            for at in positions
        )

    def _named(self, chosen: Mask) -> str:
        first, *others = self.rows[chosen]
        return f"row {first} and {len(others):,} more" if others else f"row {first}"

    def _doubting(self, rows: Mask, doubt: str) -> Self:
        if not rows.any():
            return self
        return replace(self, doubts=(*self.doubts, f"{self._named(rows)}: {doubt}."))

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
                sheet = sheet._without_headers(used, is_wide=len(gains) > 1)
        if not len(sheet.rows):
            raise FileProblem("it has a header but no rows: add its gains")
        first = {at: str(sheet.table[at][0].as_py()).strip() for at in used}
        is_dashes = {first[at] for at in labels} == {"-"} or set(first.values()) == {"", "-"}
        if (labels and is_dashes) or all(_UNIT.fullmatch(first[at]) for at in gains):
            stated = listed(dict.fromkeys(first[at] for at in gains))
            sheet = sheet.only(sheet.rows > sheet.rows[0], f"units: {stated}")
        return sheet._without_comments(gains, used)._without_summaries(gains, labels)

    def _without_headers(self, used: Sequence[int], is_wide: bool) -> Self:
        again = self._reading({at: self.names[at] for at in used})
        for index in np.flatnonzero(again[1:]):
            title, *rest = [self.table[at][index].as_py().strip() for at in used]
            if rest and not any(rest) and number(title) is None and not _COMMENT.match(title):
                raise FileProblem(
                    f"row {self.rows[index]} starts a second table: save each in its own file, or "
                    "make them one table with a column named drop"
                )
        doubt = "the header comes again: if a new drop starts there, add a column named drop"
        has_drops = any(role_of(name) == "drop" for name in self.names)
        return self._doubting(again & is_wide & (not has_drops), doubt).only(~again)

    def _without_comments(self, gains: Sequence[int], used: Sequence[int]) -> Self:
        marked = self._matching([0], _COMMENT)
        if marked.all() or not marked.any():  # all may be names, such as #1
            return self
        is_data = np.zeros_like(marked)
        if 0 not in used:  # which may then hold anything, such as the colour #ff0000
            is_data = marked & np.isfinite([self.numbers(at) for at in gains]).any(axis=0)
        sheet = self._doubting(is_data, "taken as data despite the # or %: remove any comment")
        return sheet.only(is_data | ~marked, "a comment")

    def _without_summaries(self, gains: Sequence[int], labels: Sequence[int]) -> Self:
        """Pass over rows labelled like summaries. Max may be a user, so its numbers decide."""
        columns = sorted({0, *labels})
        likely = self._matching(columns, _LIKE_A_SUMMARY)
        if likely.all() or not likely.any():
            return self
        summaries = self._matching(columns, _SUMMARY)
        if summaries.any():  # then so are the rows such as `max` and `25%` beside them
            summaries |= self._matching(columns, _EXTREME)
        if len(gains) > 1:
            values = np.array([self.numbers(at) for at in gains])
            summaries[likely] |= _restate(values[:, likely], values[:, ~likely])
        named = self.only(summaries)
        texts = (text.strip() for at in columns for text in named.labels(at).labels)
        words = listed(dict.fromkeys(filter(_LIKE_A_SUMMARY.match, texts)))
        sheet = self._doubting(likely & ~summaries, "taken as data: remove it if it is a summary")
        return sheet.only(~summaries, f"a summary: {words}")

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
        """Return a column as its distinct texts, and a code for each row."""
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

    def ends_in_dbm(self, position: int) -> bool:
        cells = self.table[position]
        is_text = pa.types.is_string(cells.type)
        return bool(is_text and pc.any(pc.ends_with(cells, "dBm", ignore_case=True)).as_py())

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


def _restate(rows: Real, others: Real) -> Mask:
    """Tell which rows, of [column, row], are the others' least, greatest, mean or median."""
    links, found = np.ma.masked_invalid(others), np.zeros(rows.shape[1], bool)
    for statistic in (np.ma.min, np.ma.max, np.ma.mean, np.ma.median):
        expected = np.ma.filled(statistic(links, axis=1), np.nan)[:, None]
        is_close = np.isclose(rows, expected, rtol=5e-3, atol=0)  # as rounding leaves them
        found |= is_close.any(axis=0) & (is_close | np.isnan(rows)).all(axis=0)
    return found


def number(text: str) -> float | None:
    """Return a cell's number, NaN for a blank, and None for other text."""
    plain = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).strip().lower()
    with suppress(ValueError):
        return np.nan if plain in _BLANKS else float(re.sub(r"(?<=\d) ?dbm?$", "", plain))
    return None
