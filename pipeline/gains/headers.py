"""Names in a table: what a header means, and numbering labels in natural order (2 before 10)."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices
from pipeline.gains.units import FileProblem

# Where several columns could serve, the one whose name stands first here does.
ROLES = {
    "drop": ("drop",),
    "bs": (
        *("bs", "basestation", "ap", "accesspoint", "wap", "gnb", "gnodeb", "enb", "enodeb"),
        "site",
    ),
    "cell": ("cell", "servingcell", "servingbs"),
    "user": ("user", "ue", "userequipment", "terminal"),
    "angle": ("anglerad",),
    "elevation": ("elevationrad",),
}
DIRECTIONS = ("angle", "elevation")  # numbers for each link, named as in `angle_rad`
GAIN_NAMES = {
    "db": ("gaindb", "gainindb", "gain", "pathgaindb", "pathgain", "channelgaindb", "betadb"),
    "linear": ("gainlinear", "lineargain", "gain", "pathgain", "channelgain", "beta"),
    "path_loss_db": ("pathlossdb", "pathloss", "pldb"),
    "dbm": (
        *("rsrpdbm", "rsrp", "rssidbm", "rssi", "rssdbm", "rss", "rxpowerdbm", "rxpower", "rxdbm"),
        *("receivedpowerdbm", "receiveddbm", "powerdbm", "dbm"),
    ),
    "over_noise_db": ("gainovernoisedb", "overnoisedb"),
    "watts": ("rssw", "rss", "rxpowerw", "rxpower", "powerw"),
}
# These two only decide when to ask and what to offer. No column is taken on their word.
NO_GAIN = re.compile(
    r"(?i)(?<![a-z])(dist(ance)?s?|rtt|rsrq|sinr|angle|ao[ad]|toa|delay|lat|lon|(lat|long)itude"
    r"|time(stamp)?|floor)(?![a-z])|pos(itions?)?$|(^|[ _.])[xyz](.?\(?m\)?)?$"
)
_HINTS = {
    "bs": "cell|pci|sector|bss|beacon|anchor|gateway",
    "user": "imsi|rnti|point|position|location|device",
    "drop": "time|snapshot|seed|trial|reali[sz]ation|frame|iteration|^run$|^file$",
}
FILE_COLUMN = "file_name"  # which a folder's table gets, to say where each row is from


class Column(NamedTuple):
    codes: NDArray[Any]  # for each row, a position in `labels`
    labels: list[str]


def plain(header: str) -> str:
    """Return a header without case, punctuation, or an ending such as `ID`."""
    letters = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())
    return re.sub("(id|idx|index|name|number|no)$", "", letters)


def role_of(header: str) -> str | None:
    return next((role for role, names in ROLES.items() if plain(header) in names), None)


def axes_named(axes: Sequence[str]) -> tuple[str, ...]:
    return tuple(role_of(axis) or axis for axis in axes)


def hinted_role(header: str) -> str | None:
    if "," in header:  # joined coordinates
        return "user"
    return next((role for role, hint in _HINTS.items() if re.search(hint, plain(header))), None)


def roles_in(header: Sequence[str]) -> dict[str, int]:
    names = [plain(name) for name in header]
    found = {role: [name for name in known if name in names] for role, known in ROLES.items()}
    return {role: names.index(present[0]) for role, present in found.items() if present}


def gain_columns(header: Sequence[str], among: Sequence[int], unit: str) -> list[int]:
    """Return the columns that are named like gains in any unit, with those in `unit` first."""
    known = [*GAIN_NAMES[unit], *(name for names in GAIN_NAMES.values() for name in names)]
    ranks = {at: known.index(name) for at in among if (name := plain(header[at])) in known}
    return sorted(ranks, key=ranks.__getitem__)


def is_known(header: str) -> bool:
    return bool(role_of(header) or numbered_role(header) or gain_columns([header], [0], "db"))


def numbered_role(header: str) -> str | None:
    """Return the role of a wide table's column such as `AP01`, `gain_bs_3` or `UE 7 (dB)`."""
    words = re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", header))
    for position, word in enumerate(words[1:]):
        if word.isdecimal():
            return role_of(words[position]) or role_of("".join(words[: position + 1]))
    return None


def natural_key(label: str) -> tuple[Any, ...]:
    """Return a key that sorts 2 before 10, and is the same for all spellings of a label."""
    if whole := re.fullmatch(r"'?([+-]?\d+)([.,]0*)?", label):  # spreadsheets write 1 as 1.0 too
        return ("", int(whole[1]), ""), ""
    folded = " ".join(label.casefold().split())
    pieces = re.split(r"(\d+)", folded)
    return tuple(int(piece) if odd % 2 else piece for odd, piece in enumerate(pieces)), folded


def in_natural_order(name: str, column: Column, rows: Indices) -> Column:
    """Number the labels in natural order, with one code for all spellings of a label.

    `rows` has each row's number in the file.
    """
    tidy = [unicodedata.normalize("NFC", label).strip() for label in column.labels]
    if "" in tidy:
        row = rows[np.argmax(column.codes == tidy.index(""))]
        raise FileProblem(f"row {row}: the {name} is empty: fill it in, or remove the row")
    keys = [natural_key(label) for label in tidy]
    spelling = dict(sorted(zip(keys, tidy, strict=True)))
    rank = {key: position for position, key in enumerate(spelling)}
    return Column(np.array([rank[key] for key in keys])[column.codes], list(spelling.values()))


def check_no_stray(name: str, column: Column, rows: Indices) -> None:
    """Refuse a lone label that is no number, among labels that are.

    In a long table, one row's `n/a` among numbers would become a BS or user of its own.
    """
    strays = [at for at, label in enumerate(column.labels) if natural_key(label)[1]]
    if len(strays) == 1 and len(column.labels) > 2:
        found = rows[column.codes == strays[0]]
        if len(found) == 1 and len(rows) > len(column.labels):
            raise FileProblem(
                f"row {found[0]}: the {name} {column.labels[strays[0]]!r} is no number, unlike all "
                "others: correct it, or remove the row"
            )


def station_of_cells(stations: list[str], cell: Column, rows: Indices) -> Indices:
    """Return each cell's BS, or refuse unless their names or their numbers agree."""
    names = [[natural_key(label)[0] for label in labels] for labels in (stations, cell.labels)]
    numbers = [[key[1::2] for key in keys] for keys in names]
    counting = [[(start + n,) for n in range(len(stations))] for start in (0, 1)]
    if names[0] == names[1] or all(side in counting for side in numbers):
        return np.arange(len(stations))
    for of_stations, of_cells in (names, numbers):
        distinct = all(len(set(side)) == len(side) for side in (of_stations, of_cells))
        if distinct and set(of_cells) <= set(of_stations):
            return np.array([of_stations.index(name) for name in of_cells])
    strays = [code for code, name in enumerate(names[1]) if name not in names[0]] or [0]
    code = min(strays, key=lambda stray: int((cell.codes == stray).sum()))  # the likeliest slip
    raise FileProblem(
        f"row {rows[np.argmax(cell.codes == code)]}: cell {cell.labels[code]} has no bs of that "
        "name: every cell needs one BS, with the same name or number"
    )
