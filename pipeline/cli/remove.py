"""The command `remove`, which sets results aside."""

import shlex
from contextlib import suppress

from pipeline.cli import BAD_INPUT, DONE
from pipeline.cli.arguments import Parser
from pipeline.errors import InputError
from pipeline.messages import printable, say

_MOST_LISTED = 20


def main(arguments: list[str]) -> int:
    """List the matching results, ask, and set them aside. Return the exit status."""
    parser = Parser("remove", "Move the matching results to DIR/set_aside. Nothing is deleted.")
    parser.add_argument("folder", metavar="DIR", help="the results folder")
    parser.add_filters()
    parser.add_argument("--yes", action="store_true", help="do not ask for confirmation")
    flags = parser.parse_intermixed_args(arguments)
    if not flags.filters:
        raise InputError("remove needs the folder and a filter, as in: remove results design=mine")
    from pipeline.analysis import names
    from pipeline.analysis.results import Results, distinguishing_keys
    from pipeline.analysis.selection import parse_filters, unmatched
    from pipeline.store.removal import remove
    from pipeline.store.writer import Writer

    results, filters = Results(flags.folder), parse_filters(flags.filters)
    matched, configs = results.matching(filters)
    if configs.empty or ("drop" in filters and not matched):
        raise InputError(f"no results match {' '.join(flags.filters)}: check the filters")
    if absent := list(unmatched(flags.filters, results)):
        raise InputError(f"no results match {' '.join(absent)}: correct or drop that value")
    keys = list(dict.fromkeys(["design", "tau", *distinguishing_keys(configs)]))
    for row in configs.reset_index().head(_MOST_LISTED).to_dict("records"):
        drops = len(matched.get(row["config_id"], ()))
        print(printable(f"{names.typed(row, keys)}: {drops:,} drops"))
    if len(configs) > _MOST_LISTED:
        print(f"and {len(configs) - _MOST_LISTED:,} more combinations of design and point")
    count = f"{sum(map(len, matched.values())):,} results"
    if not (flags.yes or _agrees(f"Set these {count} aside? [y/N] ")):
        say("Nothing was removed. To remove without being asked, add --yes")
        return BAD_INPUT
    whole_configs = set() if "drop" in filters else set(configs.index)
    aside, root = remove(Writer(results.folder, say), matched, whole_configs), results.folder.root
    print(printable(f"{count} are now in {aside}"))
    print(printable(f"To bring them back: {shlex.join(['cp', '-R', f'{aside}/.', str(root)])}"))
    return DONE


def _agrees(question: str) -> bool:
    """Ask the user a question. Without any input, the answer is no."""
    with suppress(EOFError, OSError):
        return input(question).strip().lower() in ("y", "yes")
    print()
    return False
