"""A row's settings as three frozen objects, and the ids that are made from them.

A drop depends on the network's settings. Pilots depend on those and on the design's, and on the
processing (a `Link`) only where the design reads it. Scores depend on all three.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pilotcore.designs import BUILT_IN, FIRST_RELEASES_KEYS
from pilotcore.designs.interface import DesignOptions
from pilotcore.links.fadings import is_simulated
from pilotcore.links.link import Link, OpenKeys
from pilotcore.networks.propagation import Propagation
from pipeline.custom import CUSTOM
from pipeline.gains.file_keys import GainsFile
from pipeline.study import keys
from pipeline.study.keys import prefixed, section
from pipeline.study.revision import Revision

Columns = Mapping[str, Any]

# These count towards an id at every value. Any later key counts only away from its default, which
# gives the behaviour from before it existed. So never add to this list, or change a default.
_ALWAYS_COUNTED = {
    *("tau", "N", "C", "M", "seed", "pilot_power_mw", "data_power_mw", "noise_dbm", "coherence"),
    *("estimator", "network", "network.cell_km", "network.min_distance_km", "network.path_loss_db"),
    *("network.path_loss_exponent", "network.shadowing_db", "network.association"),
    *FIRST_RELEASES_KEYS,
}
# What designs must share to be at one point. A file counts by its content, as in `config_id`.
POINT_KEYS = [*keys.SYSTEM, *keys.DRAWN, keys.DIGEST, keys.ANGLE_DIGEST]
# With the seed, these make a drop. All other keys only change what is done on it.
DROP_KEYS = ["network", "C", "N", "K", *keys.DRAWN, keys.DIGEST]
_FADING_KEYS = {"fading", "spread_deg", "elevation_spread_deg", keys.ANGLE_DIGEST}
# Null in a row that does not read them.
_CONDITIONAL = {"K", "spread_deg", "elevation_spread_deg", "realizations"}


@dataclass(frozen=True)
class NetworkSettings:
    """All that a drop depends on, besides its number."""

    kind: str
    cells: int
    users: int | None  # in each cell. None where loads differ
    total_users: int | None
    seed: int
    noise_dbm: float
    fading: str
    spread_deg: float | None
    propagation: Propagation | None = None  # of a drawn network
    file: GainsFile | None = None
    digest: str | None = None
    angle_digest: str | None = None
    sampled: bool = False  # each drop takes some of the file's users
    elevation_spread_deg: float | None = None

    @classmethod
    def from_columns(cls, row: Columns) -> Self:
        """Take the network's settings from a point or a stored row."""
        is_file = row["network"] == keys.FROM_FILE
        is_uncorrelated = row["fading"] == keys.RULES["fading"].default
        names = keys.FILE if is_file else keys.DRAWN
        values = {key: keys.from_column(key, row[key]) for key in names if row.get(key) is not None}
        options = section("network", values)
        return cls(
            kind=row["network"],
            cells=row["C"],
            users=row["N"],
            total_users=row.get("K"),
            seed=row["seed"],
            noise_dbm=row["noise_dbm"],
            fading=row["fading"],
            spread_deg=None if is_uncorrelated else row["spread_deg"],
            elevation_spread_deg=None if is_uncorrelated else row.get("elevation_spread_deg"),
            propagation=None if is_file else Propagation(**options),
            file=GainsFile(**options) if is_file else None,
            digest=row.get(keys.DIGEST),
            angle_digest=row.get(keys.ANGLE_DIGEST),
            sampled=bool(row.get(keys.SAMPLED)),
        )

    def columns(self) -> dict[str, Any]:
        """Return the settings that are in use, as a row stores them."""
        optional = {
            "K": self.total_users,
            "spread_deg": self.spread_deg,
            "elevation_spread_deg": self.elevation_spread_deg,
            keys.DIGEST: self.digest,
            keys.ANGLE_DIGEST: self.angle_digest,
            keys.SAMPLED: self.sampled or None,
        }
        options = {}
        if self.propagation:
            options = self.propagation.in_use(self.kind, equal_loads=self.total_users is None)
        elif self.file:
            options = {
                name: value
                for name, value in self.file.as_dict().items()
                if value not in ("", (), None)
            }
        return {
            "network": self.kind,
            "C": self.cells,
            "N": self.users,
            "seed": self.seed,
            "noise_dbm": self.noise_dbm,
            "fading": self.fading,
            **{key: value for key, value in optional.items() if value is not None},
            **prefixed("network", {name: keys.as_column(value) for name, value in options.items()}),
        }

    def without_fading(self) -> Self:
        """Return the settings with the fading blanked, to find networks that share their gains."""
        blanks: dict[str, Any] = {key.removeprefix("network."): None for key in _FADING_KEYS}
        return replace(self, **blanks)

    def stream(self, drop: int, purpose: str) -> np.random.SeedSequence:
        """Return the seeds for one purpose on one drop.

        They depend on nothing else: not on τ, the batch, or the other designs.
        """
        name = hashlib.sha256(f"{self.seed} {drop} {purpose}".encode()).digest()
        return np.random.SeedSequence(int.from_bytes(name[:16]))


@dataclass(frozen=True)
class DesignSettings:
    """One version of a design, with its options, pilot length and pilot power."""

    name: str
    pilot_length: int
    pilot_power_mw: float
    revision: Revision
    options: DesignOptions | None = None  # of a built-in design
    custom: str | None = None  # of a user's, as JSON
    # Whether a user's design takes a `Problem`. Its code says that, and no stored column.
    sees_all: bool = field(default=False, compare=False)
    # What its choices may read, though the point does not. Its revision names them.
    open_keys: OpenKeys = field(default=(), compare=False)

    @classmethod
    def from_columns(cls, row: Columns) -> Self:
        """Take the design's settings from a stored row."""
        name, custom = row["design"], row.get(CUSTOM)
        options = None if custom else BUILT_IN[name].Settings.from_mapping(section(name, row))
        revision = Revision.parse(row[keys.REVISION]).of_design
        return cls(name, row["tau"], row["pilot_power_mw"], revision, options, custom)

    def columns(self) -> dict[str, Any]:
        """Return the settings as a row stores them."""
        options = prefixed(self.name, self.options.as_dict()) if self.options else {}
        return {
            "design": self.name,
            "tau": self.pilot_length,
            "pilot_power_mw": self.pilot_power_mw,
            keys.REVISION: str(self.revision),
            **(options if self.custom is None else {CUSTOM: self.custom}),
        }

    @property
    def power_limit(self) -> float:
        """The energy that one pilot may have: P = τ · `pilot_power_mw`."""
        return self.pilot_length * self.pilot_power_mw


def link_from_columns(row: Columns) -> Link:
    """Take the processing from a point or a stored row."""
    return Link(
        **{name: row[key] for name, key in keys.LINK_KEYS.items() if row.get(key) is not None}
    )


@dataclass(frozen=True)
class Config:
    """One design at one point: all that its rows depend on."""

    network: NetworkSettings
    design: DesignSettings
    link: Link
    scoring: str  # as in `Revision`

    @classmethod
    def from_columns(cls, row: Columns) -> Self:
        network, design = NetworkSettings.from_columns(row), DesignSettings.from_columns(row)
        return cls(
            network, design, link_from_columns(row), Revision.parse(row[keys.REVISION]).scoring
        )

    @cached_property
    def columns(self) -> dict[str, Any]:
        """All its settings, as a row stores them."""
        link = {keys.LINK_KEYS[name]: value for name, value in self.link.as_dict().items()}
        if not is_simulated(self.link, self.network.fading):
            del link["realizations"]
        if self.link.clusters == "per_pilot":
            link["serving"] = None
        revision = {keys.REVISION: str(self.design.revision._replace(scoring=self.scoring))}
        return self.network.columns() | self.design.columns() | revision | link

    @cached_property
    def id(self) -> str:
        return config_id(self.columns)

    @cached_property
    def pilots_id(self) -> str:
        """An id that is shared by all configs that have the same pilots."""
        if self.design.sees_all:
            return self.id
        design, read = self.design, {"fading"}  # a user's other designs see only the network
        if design.options:
            read = design.options.reads(self.link, self.network.fading, design.pilot_length)
        unread = {key for name, key in keys.LINK_KEYS.items() if name not in read}
        if "fading" not in read:
            unread |= _FADING_KEYS
        columns = {key: value for key, value in self.columns.items() if key not in unread}
        is_judged_by_se = "power_control" in read
        return config_id(columns if is_judged_by_se else columns | design.columns())


def config_id(columns: Columns) -> str:
    """Return a hash of all the settings that a row depends on."""
    counted = {
        key: value
        for key, value in columns.items()
        # A gains file counts by its content, wherever it lies and however it was read.
        if key not in keys.FILE
        and (
            key in _ALWAYS_COUNTED
            or key not in keys.RULES
            or value != keys.as_column(keys.RULES[key].initial)
        )
    }
    return hashlib.sha256(json.dumps(counted, sort_keys=True).encode()).hexdigest()[:16]


def completed(stored: Columns) -> dict[str, Any]:
    """Return settings as an earlier release stored them, with later keys at their defaults."""
    prefix = "" if stored.get(CUSTOM) else stored["design"] + "."
    implied = {key: rule.initial for key, rule in keys.SYSTEM.items() if key not in _CONDITIONAL}
    implied |= {
        key: rule.default for key, rule in keys.DESIGN.items() if prefix and key.startswith(prefix)
    }
    if stored["network"] != keys.FROM_FILE:
        implied |= {"network.decorrelation_km": 0.0, "network.breakpoints_km": ""}
    return implied | dict(stored)
