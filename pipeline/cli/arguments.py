"""What the commands' arguments have in common."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pipeline.custom import CUSTOM
from pipeline.driver.baseline_flag import add_baseline
from pipeline.errors import InputError
from pipeline.flags import FlagParser
from pipeline.messages import say
from pipeline.paths import local_path
from pipeline.study import keys

if TYPE_CHECKING:
    from pipeline.analysis.results import Results

_RANGE = re.compile(r"range\((\d{1,7})(?:, ?(\d{1,7}))?(?:, ?([1-9]\d*))?\)")


class Parser(FlagParser):
    """The parser of a command that reads stored results."""

    def add_filters(self) -> None:
        meaning = "filters that choose results, such as tau=6,10 or design=joint"
        self.add_argument("filters", nargs="*", metavar="key=value", help=meaning)


def open_results(parser: Parser, arguments: list[str]) -> tuple["Results", dict[str, Any], Any]:
    """Parse the arguments of `summary` or `report`, and return results, filters and flags."""
    default = keys.COMMAND["out"].default
    meaning = f"the results folder (default: {default})"
    parser.add_argument("folder", nargs="?", default=default, metavar="DIR", help=meaning)
    parser.add_filters()
    add_baseline(parser)
    parser.add_argument(
        "--by-seed",
        action="store_true",
        help="show each seed by itself, and do not pool their drops",
    )
    flags = parser.parse_intermixed_args(arguments)
    if "=" in flags.folder and not local_path(flags.folder).is_dir():
        flags.folder, flags.filters = default, [flags.folder, *flags.filters]
    from pipeline.analysis.results import Results

    results = Results(flags.folder)
    note_unmatched(flags.filters, results)
    return results, parse_filters(flags.filters), flags


def parse_filters(words: Iterable[str]) -> dict[str, list[Any]]:
    """Read filters of the forms `key=a,b`, `key=[a,b]` and `key=range(a,b)`."""
    filters = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = "design" if key == "designs" else key
        if not (key and equals and text) or key in filters:
            raise InputError(f"cannot read the filter {word}: write each key once, as key=a,b")
        if range_match := _RANGE.fullmatch(text):
            filters[key] = list(range(*(int(end) for end in range_match.groups() if end)))
        else:
            # The whole text too, as a path or a list of axes may hold commas.
            texts = dict.fromkeys([text, text.strip("[]"), *text.strip("[]").split(",")])
            filters[key] = [value for item in texts for value in _readings(key, item)]
    return filters


def unmatched(words: Iterable[str], results: "Results") -> Iterator[str]:
    """Yield `key=value` for each listed value that matches nothing, if others in its list match."""
    for word in words:
        (key,) = parse_filters([word])
        items = word.partition("=")[2].strip("[]").split(",")
        absent = [item for item in items if not results.matching({key: _readings(key, item)})[0]]
        if len(absent) < len(items) and "range(" not in word:
            yield from (f"{key}={item}" for item in absent)


def note_unmatched(words: Iterable[str], results: "Results") -> None:
    """Print a note for each value that `unmatched` finds."""
    for value in unmatched(words, results):
        say(f"note: no results match {value}")


def _readings(key: str, text: str) -> list[Any]:
    """Return the values that a text may stand for. A user's own key may be of any type."""
    text = text.strip().strip("'\"")
    values: list[Any] = []
    with suppress(KeyError):
        values.append({"true": True, "false": False, "null": None}[text.lower()])
    with suppress(ValueError):
        values.append(int(text) if text.lstrip("-").isdecimal() else float(text))
    if key.startswith(CUSTOM + "."):
        return [text, *values]
    is_number = key == "drop" or keys.value_type(key) in (int, float, bool)
    if is_number:
        return values
    return [None if text == "null" else text]
