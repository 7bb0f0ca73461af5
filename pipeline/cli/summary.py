"""The command `summary`, which prints the table of stored results."""

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, open_results


def main(arguments: list[str]) -> int:
    """Print the table of a results folder, and return the exit status."""
    parser = Parser("summary", "Print the table of stored results.")
    results, selection, _ = open_results(parser, arguments)
    from pipeline.cli.terminal import print_summary

    print_summary(results, selection)
    return DONE
