"""`export`."""

from pathlib import Path

from pipeline.cli import DONE
from pipeline.cli.arguments import Parser, filters_of
from pipeline.messages import printable


def main(arguments: list[str]) -> int:
    parser = Parser("export", "Write one setting's gains, pilots and scores as arrays.")
    parser.add_argument("folder", metavar="DIR")
    parser.add_argument("file", type=Path, metavar="FILE", help="ending in .mat or .npz")
    parser.add_argument("--gains-file", metavar="PATH", help="where a moved gains file is now")
    parser.add_filters()
    flags = parser.parse_intermixed_args(arguments)
    from pipeline.analysis.export import export
    from pipeline.analysis.results import Results

    filters = filters_of(flags.filters)
    drops = export(Results(flags.folder), flags.file.expanduser(), filters, flags.gains_file)
    print(printable(f"{flags.file} has {drops:,} drop{'s' * (drops != 1)}."))
    return DONE
