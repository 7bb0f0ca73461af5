"""How `joint` and `search` go about an objective under a processing. One table decides.

docs/gradients.md gives the same rules in words.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from pilotcore.links.link import Link
from pilotcore.links.power_control import POWER_RULES
from pilotcore.links.receivers import RECEIVERS


class Route(NamedTuple):
    """What the table decides. A field has its default where no row applies."""

    kernel: str | None = None  # the compiled objective that `joint` descends on, if one fits
    is_pooled: bool = False  # the large-system limit of MMSE combining stands in for a simulation
    # The data powers are `fixed` whatever the pilots, `free` variables beside the pilots, or `held`
    # between two fits to the pilots.
    powers: str = "fixed"
    # Without a kernel, `joint` must beat these rivals and `matching`, and starts near the first.
    has_search_rival: bool = False
    has_nmse_rival: bool = False


class Case(NamedTuple):
    """All that a route depends on."""

    objective: str
    link: Link
    fading: str
    pilot_length: int

    @property
    def goal(self) -> str:
        """The objective in effect. Under max-min power control all users have the lowest SE."""
        return "weakest" if self.link.is_max_min and self.objective != "nmse" else self.objective

    @property
    def is_in_cells(self) -> bool:
        """Whether each user has one BS with uncorrelated antennas, as `matching` assumes."""
        return self.fading == "uncorrelated" and not self.link.is_cooperative

    @property
    def is_plain_sum(self) -> bool:
        """Whether the goal is a sum over the users of a full-power uplink in cells."""
        is_full_uplink = not self.link.is_downlink and self.link.power_control == "full"
        return self.goal in ("se", "fair") and is_full_uplink and self.is_in_cells

    @property
    def has_sectors(self) -> bool:
        return self.fading != "uncorrelated" and self.link.antennas > 1

    @property
    def has_spare_antennas(self) -> bool:
        """Whether a BS can tell apart all dimensions of the pilots, and has antennas left."""
        return self.link.antennas > self.pilot_length

    def has(self, **settings: str) -> bool:
        """Return whether the processing has all these values."""
        return all(getattr(self.link, name) == value for name, value in settings.items())

    @property
    def route(self) -> Route:
        """The route: each field has the value of the first row that applies and sets it."""
        fields: dict[str, Any] = {}
        for applies, decided in TABLE:
            if applies(self, Route(**fields)):
                fields = decided | fields
        return Route(**fields)


def _is_regularised(case: Case) -> bool:
    """Return whether the receiver is one of the MMSE receivers, or RZF."""
    return RECEIVERS[case.link.receiver].reads_powers


# A row's condition sees the case, and what the rows above have decided.
TABLE: list[tuple[Callable[[Case, Route], bool], dict[str, Any]]] = [
    (lambda case, _: case.goal == "nmse", {"kernel": "nmse"}),
    (lambda case, _: case.is_plain_sum and case.has(estimator="despread"), {"kernel": "despread"}),
    (lambda case, _: case.is_plain_sum and case.has(receiver="mr"), {"kernel": "mr"}),
    (lambda case, _: case.is_plain_sum and case.has(receiver="zf"), {"kernel": "zf"}),
    (
        lambda case, _: case.is_plain_sum and case.has(receiver="mmse") and case.has_spare_antennas,
        {"kernel": "mmse"},
    ),
    (lambda case, _: case.has_sectors and not case.has(receiver="mr"), {"is_pooled": True}),
    (lambda case, _: _is_regularised(case) and case.link.is_cooperative, {"is_pooled": True}),
    (lambda case, _: _is_regularised(case) and not case.has_spare_antennas, {"is_pooled": True}),
    # Where the power rule raises the goal itself, the powers and the pilots are one problem.
    (lambda case, _: case.goal == "weakest" and case.link.is_max_min, {"powers": "free"}),
    (lambda case, _: case.goal == "se" and case.has(power_control="max_sum"), {"powers": "free"}),
    # The pooled form models the uplink, which the downlink's powers do not fit.
    (lambda case, route: route.is_pooled and case.link.is_downlink, {"powers": "fixed"}),
    (lambda case, _: case.link.power_control in POWER_RULES, {"powers": "held"}),
    (lambda case, _: case.link.is_downlink and case.link.is_centralised, {"powers": "held"}),
    # The weakest user depends on who shares its pilot, which a descent seldom changes.
    (lambda case, _: case.goal == "weakest", {"has_search_rival": True}),
    # `matching` ignores further serving BSs and the angles, but the compiled NMSE counts them.
    (lambda case, _: not case.is_in_cells, {"has_nmse_rival": True}),
]
