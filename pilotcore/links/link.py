"""The settings of the processing: all that turns a drop's pilots into scores."""

from dataclasses import dataclass, replace
from typing import Any, Self

from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.receivers import RECEIVERS
from pilotcore.options import Options, option, ruled
from pilotcore.parameters import ANTENNAS, CELLS, COHERENCE, DATA_POWER_MW

OpenKeys = tuple[tuple[str, Any], ...]  # names of fields, each with its value
_OPEN = {
    *("capacity_bound", "realizations", "operation", "weights"),
    *("power_control", "power_exponent"),
}


@dataclass(frozen=True)
class Link(Options):
    """How data is sent and received: the array, the receiver, the powers and who serves whom."""

    antennas: int = ruled(ANTENNAS)
    data_power_mw: float = ruled(DATA_POWER_MW)
    coherence: int = ruled(COHERENCE)
    estimator: str = option("mmse", "channel estimate behind the SE", choices=("mmse", "despread"))
    receiver: str = option(
        "mr",
        "maximum ratio, zero forcing, MMSE, partial MMSE or regularised zero forcing; in the "
        "downlink, the precoder",
        choices=tuple(RECEIVERS),
    )
    direction: str = option("uplink", "the data's direction", choices=("uplink", "downlink"))
    power_control: str = option(
        "full", "rule for the data powers", choices=("full", *POWER_RULES, "fractional")
    )
    capacity_bound: str = option(
        "uatf",
        "use-and-then-forget or instantaneous; `textbook` is instantaneous where that is defined",
        choices=("uatf", "instantaneous", "textbook"),
    )
    realizations: int = option(
        100, "channel draws, where the SE is simulated", between=(1, 10_000_000)
    )
    serving: int = option(
        1, "BSs that serve a user: its own, then the strongest others", between=CELLS.between
    )
    clusters: str = option(
        "strongest",
        "which BSs serve a user: the `serving` strongest, all, or user-centric clusters",
        choices=("strongest", "all", "per_pilot"),
    )
    operation: str = option(
        "distributed",
        "whether a user's BSs form separate combiners and precoders, or joint ones",
        choices=("distributed", "centralised"),
        spellings={"centralized": "centralised"},
    )
    weights: str = option(
        "optimal",
        "large-scale fading decoding (LSFD) or equal weights, in the distributed uplink",
        choices=("optimal", "equal"),
    )
    power_exponent: float | None = option(
        0.0,
        "exponent of `fractional`; unset it is −0.5, and 0.5 in the distributed downlink",
        between=(-2, 2),
        optional=True,
    )
    bs_power_mw: float | None = option(
        0.0,
        "a BS's downlink power, mW; unset it is `data_power_mw` for each of its users, or "
        "`data_power_mw` · K/C with several serving BSs",
        between=(1e-6, 1e9),
        optional=True,
    )

    @property
    def is_cooperative(self) -> bool:
        """Whether several BSs may serve one user."""
        return self.serving > 1 or self.clusters != "strongest"

    @property
    def is_centralised(self) -> bool:
        """Whether several BSs form a user's combiner or precoder together."""
        return self.operation == "centralised" and self.is_cooperative

    @property
    def is_downlink(self) -> bool:
        return self.direction == "downlink"

    @property
    def is_max_min(self) -> bool:
        """Whether the power rule gives all users one SE."""
        return self.power_control in ("max_min", "max_min_per_ap")

    def resolved(self, cells: int) -> Self:
        """Return the settings as they are scored in a network of so many BSs.

        What was left open is filled in, and what is not read goes back to its default. So two
        `Link`s that give the same scores are equal once they are resolved.

        >>> link = Link(clusters="all", capacity_bound="textbook", bs_power_mw=1).resolved(9)
        >>> link.serving, link.capacity_bound, link.bs_power_mw
        (9, 'uatf', None)
        """
        clusters = self.clusters if cells > 1 else "strongest"
        serving = {"strongest": min(self.serving, cells), "all": cells, "per_pilot": 1}[clusters]
        link = replace(self, clusters=clusters, serving=serving)
        adds_outputs = link.is_cooperative and not link.is_centralised
        changes: dict[str, Any] = {}
        if link.capacity_bound == "textbook":
            needs_uatf = link.is_downlink or adds_outputs
            changes["capacity_bound"] = "uatf" if needs_uatf else "instantaneous"
        if link.is_max_min and not (link.is_downlink and adds_outputs):
            changes["power_control"] = "max_min"  # a user has only one power there
        # In the distributed downlink the other rules start from the shares that `fractional` gives.
        keeps_shares = link.is_downlink and adds_outputs and link.power_control != "full"
        if link.power_control != "fractional" and not keeps_shares:
            changes["power_exponent"] = None
        elif link.power_exponent is None:
            favours_strong = link.is_downlink and not link.is_centralised
            changes["power_exponent"] = 0.5 if favours_strong else -0.5
        if not link.is_cooperative:
            changes["operation"] = Link.operation
        if link.is_downlink or not adds_outputs:
            changes["weights"] = Link.weights
        if not link.is_downlink:
            changes["bs_power_mw"] = None
        return replace(link, **changes)

    def open_keys(self, cells: int) -> "OpenKeys":
        """Return the fields that `resolved` changes, but that other clusters or rules may read."""
        asked, read = self.as_dict(), self.resolved(cells).as_dict()
        if (self.capacity_bound, read["capacity_bound"]) == ("textbook", "uatf"):
            read["realizations"] = Link.realizations  # which the other bound would read
        return tuple(
            (name, asked[name]) for name in asked if name in _OPEN and asked[name] != read[name]
        )

    def check_all_read(self, cells: int) -> None:
        """Refuse a `serving` or a `power_exponent` that the other keywords would leave unread."""
        read = self.resolved(cells)
        # A stored row of clusters=all has the number of BSs for `serving`, which is no conflict.
        if self.clusters != Link.clusters and self.serving not in (Link.serving, read.serving):
            raise ValueError(
                f"clusters={self.clusters} and serving={self.serving} both say who serves whom: "
                "pass only one of the two"
            )
        if self.power_exponent is not None and read.power_exponent is None:
            raise ValueError(
                f"power_exponent has no effect with power_control={self.power_control}: pass "
                "power_control='fractional', or leave power_exponent out"
            )

    def check_combination(self, fading: str) -> None:
        """Refuse resolved settings that have no meaning together, or no formula here."""
        several, alone = f"serving={self.serving}", "serving=1"
        if self.clusters != "strongest":
            several, alone = f"clusters={self.clusters}", "clusters=strongest serving=1"

        def refuse(first: str, second: str, fix: str) -> None:
            raise ValueError(f"{first} cannot be combined with {second}: use {fix}")

        if self.capacity_bound == "instantaneous":
            instantaneous = "capacity_bound=instantaneous"
            if self.is_downlink:
                refuse(instantaneous, "link=downlink", "capacity_bound=uatf, or link=uplink")
            if self.is_cooperative and not self.is_centralised:
                fix = f"capacity_bound=uatf or textbook, operation=centralised, or {alone}"
                refuse(instantaneous, several, fix)
        if self.receiver == "zf" and self.is_cooperative:
            refuse("receiver=zf", several, f"receiver=mmse or rzf, or {alone}")
        if self.estimator == "despread":
            for clashes, other in (
                (self.receiver != "mr", f"receiver={self.receiver}"),
                (fading != "uncorrelated", f"fading={fading}"),
                (self.is_cooperative, several),
            ):
                if clashes:
                    refuse("estimator=despread", other, "estimator=mmse")

    def check_antennas(self, dimensions: int) -> None:
        """Refuse zero forcing unless the array has more antennas than it must invert."""
        if self.receiver == "zf" and self.antennas <= dimensions:
            raise ValueError(
                f"receiver=zf needs more antennas than the {dimensions} dimensions that it "
                f"inverts, but M={self.antennas}: raise M, or use receiver=mmse"
            )
