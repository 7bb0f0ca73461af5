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
        choices=("db", "linear", "path_loss_db", "dbm", "over_noise_db", "over_noise", "watts"),
    )
    sent_dbm: float | None = option(
        0.0, "the power that was sent, for `dbm` and `watts`", between=(-100, 100), optional=True
    )
    missing: float | None = option(0.0, "the number that marks no link", optional=True)
    columns: str = option("", "the columns of gains: a name, a pattern like `WAP*`, or `1-3`")
    variable: str = option("", "which array, field (`sim.beta`) or sheet, if there are several")
    axes: tuple[str, ...] = option((), "an array's axis order, such as [bs,user,drop]")
    bs_column: str = option("", "the column of a table that names the BS")
    user_column: str = option("", "the column that names the user")
    drop_column: str = option("", "the column that names the drop")
    header_row: int | None = option(
        0, "the row of a table's header, or 0 for none", between=(0, 10_000), optional=True
    )

    @property
    def label_columns(self) -> dict[str, str]:
        """The columns of labels that the user has named, by role."""
        columns = {"bs": self.bs_column, "user": self.user_column, "drop": self.drop_column}
        return {role: name for role, name in columns.items() if name}
