"""The command `export`, which writes one config as arrays."""

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, read_filters
from pipeline.messages import printable
from pipeline.paths import local_path


def main(arguments: list[str]) -> int:
    """Write one config's arrays to a file, and return the exit status."""
    parser = Parser(
        "export", "Write the gains, pilots and scores of one design at one point as arrays."
    )
    parser.add_argument("folder", metavar="DIR", help="the results folder")
    parser.add_argument("file", metavar="FILE", help="the file to write, ending in .mat or .npz")
    parser.add_argument(
        "--gains-file", metavar="PATH", help="the new path of a gains file that has moved"
    )
    parser.add_filters()
    flags = parser.parse_intermixed_args(arguments)
    from pipeline.analysis.array_export import export
    from pipeline.analysis.results import Results

    results = Results(flags.folder)
    drops = export(
        results, local_path(flags.file), read_filters(flags.filters, results), flags.gains_file
    )
    count = "1 drop" if drops == 1 else f"{drops:,} drops"
    print(printable(f"{flags.file} has {count}."))
    return DONE
