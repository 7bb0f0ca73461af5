"""Sizes past which a command is refused. The ranges of single settings are in `settings`."""

from pipeline.errors import InputError

MAX_POINTS = 10_000
MAX_RESULTS = 10**9  # drops × designs, summed over a sweep's points
MAX_DROP_BYTES = 4 * 2**30
MAX_FILE_BYTES = 2**30
MAX_LINKS = 2**27  # numbers in a gains file: 1 GiB of doubles
MAX_CODE_BYTES = 50 * 2**20  # a user's design and what it imports


def drop_bytes(cells: int, users: int, pilot_length: int) -> int:
    """Roughly the peak memory of one drop.

    Scoring holds a few complex arrays [bs, symbol or user, all users]. `joint` holds about thirty
    copies of the pilots.
    """
    side = max(users, pilot_length, 4)
    return 16 * cells * (3 * cells * users * side + 4 * side**2 + 30 * users * pilot_length)


def check_drop_size(cells: int, users: int, pilot_length: int) -> None:
    needed = drop_bytes(cells, users, pilot_length)
    if needed > MAX_DROP_BYTES:
        raise InputError(
            f"C={cells} N={users} tau={pilot_length} needs {needed / 2**30:.1f} GiB for one drop, "
            f"and the limit is {MAX_DROP_BYTES // 2**30} GiB: lower C, N or tau"
        )
