"""What the commands' arguments have in common."""

from typing import TYPE_CHECKING, Any

from pipeline.flags import FlagParser
from pipeline.messages import say
from pipeline.paths import local_path
from pipeline.study import keys

if TYPE_CHECKING:
    from pipeline.analysis.results import Results
    from pipeline.analysis.selection import Selection


class Parser(FlagParser):
    """The parser of a command that reads stored results."""

    def add_filters(self) -> None:
        meaning = "filters that choose results, such as tau=6,10 or design=joint"
        self.add_argument("filters", nargs="*", metavar="key=value", help=meaning)


def open_results(parser: Parser, arguments: list[str]) -> tuple["Results", "Selection", Any]:
    """Parse the arguments of `summary` or `report`, and return results, selection and flags."""
    default = keys.COMMAND["out"].default
    meaning = f"the results folder (default: {default})"
    parser.add_argument("folder", nargs="?", default=default, metavar="DIR", help=meaning)
    parser.add_filters()
    parser.add_baseline()
    parser.add_argument(
        "--by-seed",
        action="store_true",
        help="show each seed by itself, and do not pool their drops",
    )
    flags = parser.parse_intermixed_args(arguments)
    if "=" in flags.folder and not local_path(flags.folder).is_dir():
        flags.folder, flags.filters = default, [flags.folder, *flags.filters]
    from pipeline.analysis.results import Results
    from pipeline.analysis.selection import Selection

    results = Results(flags.folder)
    filters, pool_seeds = read_filters(flags.filters, results), not flags.by_seed
    return results, Selection.of(results, filters, flags.baseline, pool_seeds=pool_seeds), flags


def read_filters(words: list[str], results: "Results") -> dict[str, list[Any]]:
    """Return the filters, and print a note for each listed value that matches nothing."""
    from pipeline.analysis.selection import parse_filters, unmatched

    for value in unmatched(words, results):
        say(f"note: no results match {value}")
    return parse_filters(words)
