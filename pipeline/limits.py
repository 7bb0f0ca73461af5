"""Sizes past which a command is refused. The ranges of single settings are in `study.keys`."""

MAX_POINTS = 10_000
MAX_DROPS = 10_000_000  # at one point
MAX_RESULTS = 10**9  # drops × designs, summed over a sweep's points
MAX_DROP_BYTES = 4 * 2**30
MAX_SCATTERING_ANTENNAS = 4096
MAX_FILE_BYTES = 2**30
MAX_LINKS = 2**27  # numbers in a gains file or an export: 1 GiB of doubles
MAX_CODE_BYTES = 50 * 2**20  # a user's design, with what it imports or has captured
