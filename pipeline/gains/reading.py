"""Reading a user's gains file, whatever its format and layout."""

from pathlib import Path

from pilotcore.array_files import ARRAY_SUFFIXES
from pipeline.errors import InputError, first_line
from pipeline.gains.arrays import read_array
from pipeline.gains.content import FileProblem, Gains
from pipeline.gains.options import GainsFile
from pipeline.limits import MAX_FILE_BYTES


def read_gains(settings: GainsFile) -> Gains:
    if not (path := settings.path):
        raise InputError("network=file needs a gains file: set network.path=FILE")
    file = Path(path).expanduser()
    try:
        if not file.is_file():
            raise FileProblem("there is no such file: check network.path")
        if file.stat().st_size > MAX_FILE_BYTES:
            raise FileProblem(f"it is over {MAX_FILE_BYTES // 2**30} GiB: split it by drops")
        if (settings.unit == "dbm") != (settings.sent_dbm is not None):
            raise FileProblem(
                "a received power needs the power that was sent: set both network.unit=dbm and "
                "network.sent_dbm, or neither"
            )
        if file.suffix.lower() in ARRAY_SUFFIXES:
            return read_array(file, settings)
        if settings.variable:
            raise FileProblem("a table has no variables: leave network.variable out")
        from pipeline.gains.tables import read_table  # pyarrow is slow to import

        return read_table(file, settings)
    except FileProblem as problem:
        raise InputError(f"{path}: {problem}") from None
    except InputError:
        raise
    except Exception as error:  # each format's library fails on a damaged file in its own ways
        raise InputError(
            f"{path}: cannot be read ({first_line(error)}): check its ending, or save it again"
        ) from None
