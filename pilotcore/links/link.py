"""The link's settings: all that turns a drop's pilots into scores."""

from dataclasses import dataclass

from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.receivers import RECEIVERS
from pilotcore.options import Options, option, ruled
from pilotcore.parameters import ANTENNAS, CELLS, COHERENCE, DATA_POWER_MW


@dataclass(frozen=True)
class Link(Options):
    antennas: int = ruled(ANTENNAS)
    data_power_mw: float = ruled(DATA_POWER_MW)
    coherence: int = ruled(COHERENCE)
    estimator: str = option("mmse", "channel estimate behind the SE", choices=("mmse", "despread"))
    receiver: str = option(
        "mr",
        "maximum ratio, zero forcing or multi-cell MMSE; in the downlink, the precoder",
        choices=tuple(RECEIVERS),
    )
    direction: str = option("uplink", "the data's direction", choices=("uplink", "downlink"))
    power_control: str = option("full", "rule for the data powers", choices=("full", *POWER_RULES))
    capacity_bound: str = option(
        "uatf",
        "use-and-then-forget, or the mean over the channel of the SE given its estimate",
        choices=("uatf", "instantaneous"),
    )
    realizations: int = option(
        100, "channel draws, where the SE is simulated", between=(1, 10_000_000)
    )
    serving: int = option(
        1, "BSs that serve a user: its own, then the strongest others", between=CELLS.between
    )

    def check_combination(self, fading: str) -> None:
        """Refuse what has no meaning, or no formula here."""
        downlink = self.direction == "downlink" and "link=downlink"
        instantaneous = self.capacity_bound != "uatf" and f"capacity_bound={self.capacity_bound}"
        several = self.serving > 1 and f"serving={self.serving}"
        receiver = self.receiver != "mr" and f"receiver={self.receiver}"
        correlated = fading != "uncorrelated" and f"fading={fading}"
        despread = self.estimator == "despread" and "estimator=despread"
        for first, second, fix in (
            (instantaneous, downlink, "use capacity_bound=uatf, or link=uplink"),
            (several, downlink, "use serving=1, or link=uplink"),
            (instantaneous, several, "use capacity_bound=uatf, or serving=1"),
            (self.receiver == "zf" and receiver, several, "use receiver=mmse, or serving=1"),
            (despread, receiver or correlated or several, "use estimator=mmse"),
        ):
            if first and second:
                raise ValueError(f"{first} cannot be combined with {second}: {fix}")

    def check_antennas(self, dimensions: int) -> None:
        """`dimensions` is what the fullest cell's estimates span."""
        if self.receiver == "zf" and self.antennas <= dimensions:
            raise ValueError(
                f"receiver=zf needs more antennas than the {dimensions} dimensions that it "
                f"inverts, but M={self.antennas}: raise M, or use receiver=mmse"
            )
