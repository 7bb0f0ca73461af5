"""`summary`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, viewing
from pipeline.messages import printable

if TYPE_CHECKING:
    from pipeline.analysis.results import Results


def main(arguments: list[str]) -> int:
    folder, filters, flags = viewing(
        Parser("summary", "Print the table of stored results."), arguments
    )
    from pipeline.analysis.results import Results

    print_summary(Results(folder), filters, flags.baseline, not flags.by_seed)
    return DONE


def print_summary(
    results: "Results",
    filters: Mapping[str, Any] | None = None,
    baseline: str | None = None,
    pool_seeds: bool = True,
) -> None:
    from pipeline.analysis.comparison import Comparison
    from pipeline.cli.terminal import format_comparison

    print(format_comparison(Comparison(results, filters or {}, baseline, pool_seeds)))
    print(printable(f"Results are in {results.folder.root}"), flush=True)
