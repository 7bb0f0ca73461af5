"""`report`."""

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, viewing
from pipeline.messages import printable


def main(arguments: list[str]) -> int:
    parser = Parser("report", "Write a page, figures and tables to DIR/report.")
    parser.add_argument("--db", action="store_true", help="draw the NMSE in dB")
    results, filters, flags = viewing(parser, arguments)
    from pipeline.plots.view import View
    from pipeline.report import write_report

    page = write_report(View(results, filters, flags.baseline, not flags.by_seed), flags.db)
    print(printable(f"The report is {page}"))
    return DONE
