"""Reading a user's gains file, whatever its format."""

from pathlib import Path

from pipeline.errors import InputError, first_line
from pipeline.gains.arrays import ARRAY_SUFFIXES, read_array
from pipeline.gains.content import FileProblem, Gains, Labels
from pipeline.gains.links import arrange
from pipeline.gains.tables import read_parquet, read_text
from pipeline.limits import MAX_FILE_BYTES

__all__ = ["Gains", "Labels", "read_gains"]


def read_gains(path: str, unit: str, variable: str, axes: tuple[str, ...]) -> Gains:
    if not path:
        raise InputError("network=file needs a gains file: set network.path=FILE")
    file = Path(path).expanduser()
    try:
        if not file.is_file():
            raise FileProblem("there is no such file: check network.path")
        if file.stat().st_size > MAX_FILE_BYTES:
            raise FileProblem(f"it is over {MAX_FILE_BYTES // 2**30} GiB: split it by drops")
        suffix = file.suffix.lower()
        if suffix in ARRAY_SUFFIXES:
            return Gains(path, read_array(file, unit, variable, axes), unit)
        if variable or axes:
            raise FileProblem("a table has no variables or axes: drop network.variable and .axes")
        read = read_parquet if suffix in (".parquet", ".pq") else read_text
        values, labels = arrange(read(file, unit), unit)
        return Gains(path, values, unit, labels)
    except FileProblem as problem:
        raise InputError(f"{path}: {problem}") from None
    except InputError:
        raise
    except Exception as error:  # each format's library fails on a damaged file in its own ways
        raise InputError(
            f"{path}: cannot be read ({first_line(error)}): check its ending, or save it again"
        ) from None
