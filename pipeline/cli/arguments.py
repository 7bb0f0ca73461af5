"""What the commands' arguments have in common."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.flags import FlagParser
from pipeline.study import keys

if TYPE_CHECKING:
    from pipeline.analysis.results import Results


class Parser(FlagParser):
    def add_filters(self) -> None:
        self.add_argument("filters", nargs="*", metavar="key=value", help="only these: tau=6,10")


def viewing(parser: Parser, arguments: list[str]) -> tuple["Results", dict[str, Any], Any]:
    """Return the results, the filters and the flags of `summary` and `report`."""
    default = keys.COMMAND["out"].default
    parser.add_argument("folder", nargs="?", default=default, metavar="DIR", help="the results")
    parser.add_filters()
    parser.add_argument("--baseline", metavar="DESIGN", help="the design that gains are over")
    parser.add_argument("--by-seed", action="store_true", help="keep seeds apart")
    flags = parser.parse_intermixed_args(arguments)
    if "=" in flags.folder and not Path(flags.folder).is_dir():
        flags.folder, flags.filters = default, [flags.folder, *flags.filters]
    from pipeline.analysis.results import Results

    results = Results(flags.folder)
    return results, filters_of(flags.filters), flags


def filters_of(words: Iterable[str]) -> dict[str, list[Any]]:
    """From `key=a,b`, `key=[a,b]` or `key=range(a,b)`."""
    filters = {}
    for word in words:
        key, equals, text = word.partition("=")
        if not (key and equals and text):
            raise InputError(f"cannot read the filter {word}: write key=value or key=a,b")
        key = "design" if key == "designs" else key
        if ends := re.fullmatch(r"range\((\d{1,7})(?:, ?(\d{1,7}))?(?:, ?([1-9]\d*))?\)", text):
            filters[key] = list(range(*(int(each) for each in ends.groups() if each)))
        else:
            # The whole text too, as a path or a list of axes may hold commas.
            texts = [text, text.strip("[]"), *text.strip("[]").split(",")]
            filters[key] = list(
                dict.fromkeys(each for one in texts for each in _readings(key, one))
            )
    return filters


def _readings(key: str, text: str) -> list[Any]:
    """A user's own key may be of any type, so it gets every reading."""
    text = text.strip().strip("'\"")
    values: list[Any] = [text]
    if text.lower() in ("true", "false", "null"):
        values.append({"true": True, "false": False, "null": None}[text.lower()])
    with suppress(ValueError):
        values.append(int(text) if text.lstrip("-").isdecimal() else float(text))
    if key.startswith(CUSTOM + "."):
        return values
    is_number = key == "drop" or type(getattr(keys.RULES.get(key), "default", "")) in (
        int,
        float,
        bool,
    )
    return values[1:] if is_number else [None if text == "null" else text]
