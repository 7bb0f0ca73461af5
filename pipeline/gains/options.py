"""The keys that say how to read a gains file."""

from dataclasses import dataclass

from pilotcore.options import Options, option


@dataclass(frozen=True)
class GainsFile(Options):
    """Where a gains file is, and how to read it."""

    path: str = option("", "the gains file of `network=file`")
    unit: str = option(
        "db",
        "what the file's numbers are",
        choices=("db", "linear", "path_loss_db", "dbm", "over_noise_db"),
    )
    sent_dbm: float | None = option(
        0.0, "the power that was sent, for `dbm`", between=(-100, 100), optional=True
    )
    missing: float | None = option(0.0, "the number that marks no link", optional=True)
    columns: str = option("", "a pattern for a wide table's columns of gains, such as `WAP*`")
    variable: str = option("", "which array of a .npz or .mat file, if it has several")
    axes: tuple[str, ...] = option((), "an array's axis order, such as [bs,user,drop]")
