"""Reading a user's gains file, whatever its format and layout."""

import math
from dataclasses import replace
from pathlib import Path

from pilotcore.array_files import file_format
from pipeline.errors import InputError, first_line
from pipeline.gains.content import Gains, check_bytes
from pipeline.gains.file_keys import GainsFile
from pipeline.gains.from_array import read_array
from pipeline.gains.units import RECEIVED, FileProblem
from pipeline.texts import decode


def read_gains(settings: GainsFile) -> Gains:
    """Read a gains file. Any problem becomes an `InputError` that names the file."""
    path = settings.path
    if not path:
        raise InputError("network=file needs a gains file: set network.path=FILE")
    try:
        has_marker = settings.missing not in (None, -math.inf)
        return replace(_read(Path(path).expanduser(), settings), path=path, has_marker=has_marker)
    except FileProblem as problem:
        raise InputError(f"{path}: {problem}") from None
    except Exception as error:  # each format's library fails on a damaged file in its own ways
        cause = first_line(error)[:200]
        raise InputError(
            f"{path}: the file cannot be read ({cause}): check it, or save it again"
        ) from None


def _read(file: Path, settings: GainsFile) -> Gains:
    """Check that the keys suit the file's format, and read the file in that format."""
    if not file.is_file() and not file.is_dir():
        raise FileProblem("there is no such file: check network.path")
    check_bytes(file.stat().st_size)
    if settings.unit in RECEIVED and settings.sent_dbm is None:
        raise FileProblem("received powers need the power sent: set network.sent_dbm=POWER")
    if settings.unit not in RECEIVED and settings.sent_dbm is not None:
        raise FileProblem(
            "network.sent_dbm needs a network.unit of dbm or watts: set both or neither"
        )
    kind, how_to_save = ("parquet", "") if file.is_dir() else file_format(file)
    if how_to_save:
        raise FileProblem(f"the file is {kind}, which cannot be read: {how_to_save}")
    unread_keys = {
        "arrays": ["columns", "bs_column", "user_column", "drop_column", "header_row"],
        "parquet": ["variable", "header_row"],
        "text": ["variable"],
    }
    for key in unread_keys.get(kind, []):
        if getattr(settings, key) not in ("", None):
            raise FileProblem(f"network.{key} means nothing for {kind}: leave it out")
    if kind == "arrays":
        return read_array(file, settings)
    from pipeline.gains import formats, from_table  # pyarrow is slow to import

    if kind == "parquet":
        return from_table.read_table(formats.parquet_sheet(file), settings)
    if kind == "workbook":
        return from_table.read_table(formats.workbook_sheet(file, settings), settings)
    return from_table.read_table(formats.text_sheet(decode(file.read_bytes()), settings), settings)
