"""The command `report`, which writes the page with its figures and tables."""

from dataclasses import replace

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, open_results
from pipeline.errors import InputError
from pipeline.messages import printable, say


def main(arguments: list[str]) -> int:
    """Write the report of a results folder, and return the exit status."""
    parser = Parser("report", "Write DIR/report/index.html, with its figures and tables as files.")
    parser.add_argument("--db", action="store_true", help="draw the NMSE in dB")
    parser.add_argument(
        "--label",
        action="append",
        default=[],
        metavar="NAME=TEXT",
        help="show a design under another name, as in joint=Proposed. Repeat the flag for others",
    )
    results, selection, flags = open_results(parser, arguments)
    from pipeline.analysis import names, notes
    from pipeline.analysis.summary import Summary
    from pipeline.report import write_report

    labels = _parse_labels(flags.label, set(results.configs["design"]))
    selection = replace(selection, labels=names.checked_labels(labels, results.configs))
    summary = Summary(results, selection)
    for note in (*notes.on_uneven_drops(summary), *notes.on_versions(summary)):
        say(f"note: {note}")
    page = write_report(summary, flags.db)
    print(printable(f"The report is {page}"))
    return DONE


def _parse_labels(words: list[str], designs: set[str]) -> dict[str, str]:
    """Read each `NAME=TEXT`. The text may hold `=`, and so may a stored design's name."""
    renamed = {}
    for word in words:
        named = (design for design in designs if word.startswith(design + "="))
        name = max(named, key=len, default=word.partition("=")[0])
        if "=" not in word or name in renamed:
            raise InputError(f"cannot read --label {word}: give each name once, as mine=Proposed")
        renamed[name] = word.removeprefix(name + "=")
    return renamed
