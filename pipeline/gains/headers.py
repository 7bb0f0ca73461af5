"""Names in a table: what a header means, and numbering labels in natural order (2 before 10)."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pilotcore.arrays import Indices
from pipeline.gains.units import FileProblem

# The headers that give a column its role. Of several such columns, the first name here wins.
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
ANGLE_KINDS = ("angle", "elevation")  # the roles with a number for each link, as in `angle_rad`
GAIN_NAMES = {
    "db": ("gaindb", "gainindb", "gain", "pathgaindb", "pathgain", "channelgaindb", "betadb"),
    "linear": ("gainlinear", "lineargain", "gain", "pathgain", "channelgain", "beta"),
    "path_loss_db": ("pathlossdb", "pathloss", "pldb"),
    "dbm": (
        *("rsrpdbm", "rsrp", "rssidbm", "rssi", "rssdbm", "rss", "rxpowerdbm", "rxpower", "rxdbm"),
        *("receivedpowerdbm", "receiveddbm", "powerdbm", "dbm"),
    ),
    "over_noise_db": ("gainovernoisedb", "overnoisedb"),
    "over_noise": ("gainovernoise", "overnoise"),
    "watts": ("rssw", "rss", "rxpowerw", "rxpower", "powerw"),
}
# NO_GAIN and _HINTS only decide when to ask and what to offer. They never choose a column.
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


class LabelColumn(NamedTuple):
    """A column as its distinct labels, and a code for each row."""

    codes: NDArray[Any]  # for each row, an index into `labels`
    labels: list[str]


def plain_header(header: str) -> str:
    """Return a header without case, punctuation, or an ending such as `ID`."""
    letters = re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())
    return re.sub("(id|idx|index|name|number|no)$", "", letters)


def role_of(header: str) -> str | None:
    """Return the role that a header names, such as `bs` for `AP ID`, or None."""
    return next((role for role, names in ROLES.items() if plain_header(header) in names), None)


def axes_named(axes: Sequence[str]) -> tuple[str, ...]:
    """Return the axes under our names, such as `user` for `ue`."""
    return tuple(role_of(axis) or axis for axis in axes)


def hinted_role(header: str) -> str | None:
    """Return the role that a header only hints at, such as `drop` for `snapshot`, or None."""
    if "," in header:  # joined coordinates
        return "user"
    return next(
        (role for role, hint in _HINTS.items() if re.search(hint, plain_header(header))), None
    )


def roles_in(header: Sequence[str]) -> dict[str, int]:
    """Return the index of the column that has each role."""
    names = [plain_header(name) for name in header]
    found = {role: [name for name in known if name in names] for role, known in ROLES.items()}
    return {role: names.index(present[0]) for role, present in found.items() if present}


def gain_columns(header: Sequence[str], among: Sequence[int], unit: str) -> list[int]:
    """Return the columns that are named like gains in any unit, with those in `unit` first."""
    known = [*GAIN_NAMES[unit], *(name for names in GAIN_NAMES.values() for name in names)]
    names = {column: plain_header(header[column]) for column in among}
    ranks = {column: known.index(name) for column, name in names.items() if name in known}
    return sorted(ranks, key=ranks.__getitem__)


def is_known(header: str) -> bool:
    """Return whether a header names a role, a numbered BS or user, or gains."""
    return bool(role_of(header) or numbered_role(header) or gain_columns([header], [0], "db"))


def numbered_role(header: str) -> str | None:
    """Return the role of a wide table's column such as `AP01`, `gain_bs_3` or `UE 7 (dB)`."""
    words = re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFKC", header))
    for index, word in enumerate(words[1:]):
        if word.isdecimal():
            return role_of(words[index]) or role_of("".join(words[: index + 1]))
    return None


def natural_key(label: str) -> tuple[Any, ...]:
    """Return a key that sorts 2 before 10, and is the same for all spellings of a label."""
    if whole := re.fullmatch(r"'?([+-]?\d+)([.,]0*)?", label):  # spreadsheets write 1 as 1.0 too
        return ("", int(whole[1]), ""), ""
    folded = " ".join(label.casefold().split())
    pieces = re.split(r"(\d+)", folded)
    return tuple(int(piece) if index % 2 else piece for index, piece in enumerate(pieces)), folded


def in_natural_order(role: str, column: LabelColumn, rows: Indices) -> LabelColumn:
    """Number the labels in natural order, with one code for all spellings of a label.

    `rows` has each row's number in the file.
    """
    tidy = [unicodedata.normalize("NFC", label).strip() for label in column.labels]
    if "" in tidy:
        row = rows[np.argmax(column.codes == tidy.index(""))]
        raise FileProblem(f"row {row}: the {role} is empty: fill it in, or remove the row")
    keys = [natural_key(label) for label in tidy]
    spelling = dict(sorted(zip(keys, tidy, strict=True)))
    rank = {key: code for code, key in enumerate(spelling)}
    return LabelColumn(np.array([rank[key] for key in keys])[column.codes], list(spelling.values()))


def check_no_stray(role: str, column: LabelColumn, rows: Indices) -> None:
    """Refuse a lone label that is no number, among labels that are.

    In a long table, one row's `n/a` among numbers would become a BS or user of its own.
    """
    strays = [code for code, label in enumerate(column.labels) if natural_key(label)[1]]
    if len(strays) == 1 and len(column.labels) > 2:
        found = rows[column.codes == strays[0]]
        if len(found) == 1 and len(rows) > len(column.labels):
            raise FileProblem(
                f"row {found[0]}: the {role} {column.labels[strays[0]]!r} is not a number, "
                "unlike all the others: correct it, or remove the row"
            )


def bs_of_cells(bs_labels: list[str], cell: LabelColumn, rows: Indices) -> Indices:
    """Return each cell's BS, or refuse unless their names or their numbers agree."""
    bs_names = [natural_key(label)[0] for label in bs_labels]
    cell_names = [natural_key(label)[0] for label in cell.labels]
    bs_numbers = [name[1::2] for name in bs_names]
    cell_numbers = [name[1::2] for name in cell_names]
    counting = [[(start + bs,) for bs in range(len(bs_labels))] for start in (0, 1)]
    if bs_names == cell_names or (bs_numbers in counting and cell_numbers in counting):
        return np.arange(len(bs_labels))
    for of_bss, of_cells in ((bs_names, cell_names), (bs_numbers, cell_numbers)):
        distinct = all(len(set(side)) == len(side) for side in (of_bss, of_cells))
        if distinct and set(of_cells) <= set(of_bss):
            return np.array([of_bss.index(name) for name in of_cells])
    strays = [code for code, name in enumerate(cell_names) if name not in bs_names] or [0]
    code = min(strays, key=lambda stray: int((cell.codes == stray).sum()))  # the likeliest slip
    raise FileProblem(
        f"row {rows[np.argmax(cell.codes == code)]}: cell {cell.labels[code]} has no bs of that "
        "name: every cell needs one BS with the cell's own name or number"
    )
