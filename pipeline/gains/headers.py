"""Telling a table's layout from its header."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from pipeline.gains.labels import ROLES, numbered_role, plain, role_of
from pipeline.gains.options import GainsFile
from pipeline.gains.units import FileProblem

_GAIN_HEADERS = {
    "db": ("gaindb", "gainindb", "gain", "pathgaindb", "pathgain", "channelgaindb", "betadb"),
    "linear": ("gainlinear", "lineargain", "gain", "pathgain", "channelgain", "beta"),
    "path_loss_db": ("pathlossdb", "pathloss", "pldb"),
    "dbm": (
        *("rsrpdbm", "rsrp", "rssidbm", "rssi", "rssdbm", "rss", "rxpowerdbm", "rxpower", "rxdbm"),
        *("receivedpowerdbm", "receiveddbm", "powerdbm", "dbm"),
    ),
    "over_noise_db": ("gainovernoisedb", "overnoisedb"),
}


class Layout(NamedTuple):
    roles: dict[str, int]  # where each column of labels stands
    gains: list[int]
    across: str | None  # what a wide table's columns are: `bs` or `user`

    @property
    def positions(self) -> list[int]:
        return [*self.gains, *self.roles.values()]


def layout_of(header: Sequence[str], settings: GainsFile) -> Layout | None:
    """None if this is no header that we can use."""
    roles, gain = _roles(header), _gain_column(header, settings)
    if gain is not None and {"bs", "user"} <= roles.keys():
        return Layout(roles, [gain], None)
    roles.pop("angle", None)
    free = [at for at, name in enumerate(header) if at not in roles.values() and name.strip()]
    kinds = {at: numbered_role(header[at]) for at in free}
    across = (role_of(settings.axes[-1]) if len(settings.axes) == 2 else None) or (
        "user" if "user" in kinds.values() and "bs" not in kinds.values() else "bs"
    )
    gains = [at for at in free if kinds[at] == across]
    if pattern := settings.columns.casefold():
        gains = [at for at in free if fnmatchcase(header[at].strip().casefold(), pattern)]
    elif len(gains) < 2 and len(header) > 2:  # one such word may well be a title's
        gains = []
    down = "user" if across == "bs" else "bs"
    if not header[0].strip():  # pandas leaves its index without a name
        roles.setdefault(down, 0)
    used = (down, "drop", "cell") if across == "bs" else (down,)
    return (
        Layout({role: roles[role] for role in used if role in roles}, gains, across)
        if gains
        else None
    )


def check_distinct(header: Sequence[str], layout: Layout) -> None:
    names = [plain(name) for name in header]
    for position in layout.positions:
        if names[position] and names.count(names[position]) > 1:
            raise FileProblem(f"two columns are named {header[position]}: remove one")


def lacking(header: Sequence[str], settings: GainsFile) -> list[str]:
    """The columns that this header lacks for a table with a row for each link."""
    roles, gain = _roles(header), _gain_column(header, settings)
    return [role for role in ("bs", "user") if role not in roles] + ["gain_db"] * (gain is None)


def _roles(header: Sequence[str]) -> dict[str, int]:
    names = [plain(name) for name in header]
    return {
        role: names.index(name)
        for role, spellings in ROLES.items()
        if (name := next((each for each in spellings if each in names), None))
    }


def _gain_column(header: Sequence[str], settings: GainsFile) -> int | None:
    names = [plain(name) for name in header]
    chosen = "" if re.search(r"[*?\[]", settings.columns) else plain(settings.columns)
    if chosen and chosen in names:
        return names.index(chosen)
    # A header that names another unit still marks the column. Its values are checked later.
    spellings = (
        *_GAIN_HEADERS[settings.unit],
        *(each for group in _GAIN_HEADERS.values() for each in group),
    )
    return next((names.index(each) for each in spellings if each in names), None)
