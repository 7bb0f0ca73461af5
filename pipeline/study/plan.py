"""From a sweep's keys to what must be computed, with all input checked before any work."""

import json
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from pilotcore.designs import BUILT_IN
from pilotcore.designs.interface import DesignOptions, FilePilots
from pilotcore.links.fadings import FADINGS
from pilotcore.links.link import Link
from pilotcore.networks.propagation import CELL_FREE
from pilotcore.options import suggest
from pilotcore.parameters import check_room_for_data
from pipeline import limits
from pipeline.custom import CHECK, CUSTOM
from pipeline.custom.code import (
    UserCode,
    checked_settings,
    code_key,
    code_of,
    digest_of_listed,
    file_digest,
)
from pipeline.errors import InputError
from pipeline.gains.content import Gains
from pipeline.gains.reading import read_gains
from pipeline.gains.review import review
from pipeline.paths import local_path
from pipeline.study import keys
from pipeline.study.drops import describe_sampling, drop_from, settle, study_drops
from pipeline.study.keys import section
from pipeline.study.memory import checked_drop_bytes
from pipeline.study.notes import (
    as_typed,
    mismatched_rules,
    overlong_lengths,
    simulated,
    without_effect,
)
from pipeline.study.revision import Revision, scoring_revision
from pipeline.study.settings import (
    DROP_KEYS,
    Config,
    DesignSettings,
    NetworkSettings,
    link_from_columns,
)

_DROPS_LOOKED_AT = 1000  # where a check depends on which users a drop happens to have
_WEAK_PILOTS = 0.1  # the share of the power limit below which a file's pilots get a warning
_MOST_NAMED = 8  # of the points that are skipped for one reason

Values = Mapping[str, Any]  # one point's checked keys


class _CombinationError(InputError):
    """Values that are each valid cannot go together. Other points of a sweep may still run."""


@dataclass(frozen=True)
class Request:
    """One config, with the drops that are asked of it and what computing them needs."""

    config: Config
    drops: int
    save_pilots: bool
    memory: int  # bytes, for one drop
    gains: Gains | None = field(default=None, repr=False)
    pilot_file: FilePilots | None = field(default=None, repr=False)  # of the design `file`
    check: bool = True  # run a user's design again before its rows are reused
    adds_pilots: bool = True  # to stored rows that lack them
    most_drops: int = 0  # that `precision` may take: `max_drops`, or as many as its files have


@dataclass(frozen=True)
class Plan:
    """All that one command is to compute, and where."""

    requests: list[Request]
    out: Path
    ray_enabled: bool
    ray_address: str
    ray_num_cpus: int
    user_code: dict[str, UserCode]  # by `code_key`
    notes: list[str]  # to say before any work
    precision: float | None
    max_drops: int

    @property
    def extent(self) -> dict[str, int]:
        """The drops asked for, by `config_id`."""
        return {request.config.id: request.drops for request in self.requests}


def make_plan(
    sweep: list[dict[str, Any]],
    functions: Mapping[str, Callable[..., Any]],
    preset: Container[str] = (),
) -> Plan:
    """Check a sweep and list its work. This computes and writes nothing.

    `functions` are designs that were passed as objects, by name. `preset` has the keys that were
    not typed.
    """
    command = {key: _only_value(key, sweep) for key in keys.COMMAND}
    planner = _Planner(functions)
    valid, asked, skipped = _valid_points(sweep, planner, command["skip_invalid"])
    requests: dict[str, Request] = {}
    for request in asked:
        # What is asked for twice runs once, to the larger extent.
        other = requests.get(request.config.id, request)
        requests[request.config.id] = replace(
            max(other, request, key=lambda candidate: candidate.drops),
            save_pilots=request.save_pilots or other.save_pilots,
        )
    out = command["out"]
    if not out.strip():
        raise InputError("out is empty: name a folder, as in out=results")
    if sum(request.drops for request in requests.values()) > limits.MAX_RESULTS:
        raise InputError(f"the sweep has over {limits.MAX_RESULTS:,} results: lower drops")
    configs = [request.config for request in requests.values()]
    notes = [simulated(valid, configs), *skipped, *planner.notes, *overlong_lengths(configs)]
    notes += without_effect(valid, configs, preset) + mismatched_rules(configs)
    if not command["precision"] and command["max_drops"] != keys.RULES["max_drops"].default:
        notes.append("note: max_drops has no effect without precision")
    return Plan(
        requests=list(requests.values()),
        out=local_path(out),
        ray_enabled=command["ray.enabled"],
        ray_address=command["ray.address"],
        ray_num_cpus=command["ray.num_cpus"],
        user_code=planner.code,
        notes=notes,
        precision=command["precision"],
        max_drops=command["max_drops"],
    )


def name_points(points: Sequence[Values], candidates: Iterable[str]) -> list[str]:
    """Name each point by its values of those `candidates` in which the points differ."""
    swept = [
        key for key in candidates if any(point.get(key) != points[0].get(key) for point in points)
    ]
    return [
        " ".join(f"{key}={as_typed(point[key])}" for key in swept if point.get(key) is not None)
        for point in points
    ]


def _valid_points(
    sweep: list[dict[str, Any]], planner: "_Planner", skip_invalid: bool
) -> tuple[list[dict[str, Any]], list[Request], list[str]]:
    """Return the points that can run, their requests, and notes that name the other points."""
    valid, requests = [], []
    refused: dict[str, list[str]] = defaultdict(list)
    for values, name in zip(sweep, name_points(sweep, keys.RULES), strict=True):
        try:
            requests += list(planner.requests(values))
            valid.append(values)
        except _CombinationError as error:
            refused[str(error)].append(name)
        if refused and valid and not skip_invalid:
            first = next(iter(refused))
            raise InputError(f"{first}. Or add skip_invalid=true, to run the rest of the sweep")
    if not valid:
        raise InputError(next(iter(refused)))
    notes = []
    for reason, names in refused.items():
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        notes.append(f"note: skipping {', '.join(names[:_MOST_NAMED])}{more}, as {reason}")
    return valid, requests, notes


class _Planner:
    """Turns points into requests. It reads each file and each user's code only once."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self.code: dict[str, UserCode] = {}
        self.notes: dict[str, None] = {}
        self._functions, self._file_digest = functions, cache(file_digest)
        self._read, self._review = cache(read_gains), cache(review)
        self._most_users, self._pilot_file = cache(_most_users), cache(_pilot_file)

    def requests(self, values: Values) -> Iterator[Request]:
        """Yield a request for each design at one point, or refuse the point."""
        network, gains, drops = self._network(values)
        with _as_combination_error():
            link = link_from_columns(values).resolved(network.cells)
            link.check_combination(network.fading)
            check_room_for_data(values["tau"], link.coherence)
        if gains:
            notes = self._review(
                gains, values["network.unit"], network.noise_dbm, link.data_power_mw
            )
            self.notes |= dict.fromkeys(notes)
        if not values["designs"]:
            example = keys.RULES["designs"].default[0]
            raise InputError(f"designs=[] is empty: name at least one, as in designs=[{example}]")
        users, fullest = self._most_users(network, gains, 0)
        for name in values["designs"]:
            design, pilot_file = self._design(name, values, network, link, gains, drops)
            config = Config(network, design, link, scoring_revision(link, network.fading))
            with _as_combination_error():
                memory = checked_drop_bytes(config, users, fullest)
            check = values[CUSTOM].get(name, {}).get(CHECK, True)
            request = Request(
                config, drops, values["save_pilots"], memory, gains, pilot_file, check
            )
            if values["precision"]:
                request = replace(
                    request, most_drops=self._most_drops(request, values["max_drops"])
                )
            yield request
        if link.receiver == "zf":
            span = FADINGS[network.fading].span
            if link.antennas <= span(users, values["tau"]):
                fullest = self._most_users(network, gains, min(drops, _DROPS_LOOKED_AT))[1]
            with _as_combination_error():
                link.check_antennas(span(fullest, values["tau"]))

    def _most_drops(self, request: Request, most: int) -> int:
        """Return how many drops `precision` may take, which a file of gains or pilots can limit."""
        network, design, gains = request.config.network, request.config.design, request.gains
        if request.drops > most:
            raise InputError(
                f"drops={request.drops} is more than max_drops={most}: lower drops, which is where "
                "precision starts, or raise max_drops"
            )
        if gains and not network.sampled:
            most = min(most, len(gains.loads))
        if request.pilot_file is None:
            return most
        if request.pilot_file.drops:
            most = checked_drops = min(most, request.pilot_file.drops)
        else:  # one array serves every drop, but later drops may sample other users of it
            checked_drops = min(most, _DROPS_LOOKED_AT) if network.sampled else request.drops
        with _as_input_error(design.name + "."):
            pilot_file = self._pilot_file(
                design.options, design.pilot_length, network, gains, checked_drops
            )
        return most if pilot_file and pilot_file.digest == design.revision.inputs else request.drops

    def _network(self, values: Values) -> tuple[NetworkSettings, Gains | None, int]:
        """Return a point's network, its gains file if it has one, and its number of drops."""
        if values["K"] is not None and values["N"] is not None:
            raise _CombinationError(
                f"N={values['N']} and K={values['K']} both count the users: set K alone, or add "
                "K=null. M counts the antennas of a BS, and C the BSs, or APs"
            )
        if values["network"] == CELL_FREE and values["K"] is None:
            raise _CombinationError(
                f"network={CELL_FREE} has no users for each cell: set K in place of N"
            )
        refusing = _as_input_error if values["network"] == keys.FROM_FILE else _as_combination_error
        with refusing("network."):
            network = NetworkSettings.from_columns(values)
        if network.file is None:
            return network, None, values["drops"]
        gains = self._read(network.file)
        with _as_combination_error():
            network, drops = settle(gains, network, values["drops"])
        if network.sampled:
            self.notes[describe_sampling(gains, network, drops)] = None
        return network, gains, drops

    def _design(
        self,
        name: str,
        values: Values,
        network: NetworkSettings,
        link: Link,
        gains: Gains | None,
        drops: int,
    ) -> tuple[DesignSettings, FilePilots | None]:
        """Return a design's settings at a point, and the pilots that it takes from a file."""
        common = name, values["tau"], values["pilot_power_mw"]
        if name in values[CUSTOM]:
            custom = checked_settings(name, values[CUSTOM][name])
            text = json.dumps(custom, sort_keys=True)
            key = code_key(name, text)
            if key not in self.code:
                self.code[key] = code_of(name, custom, self._functions)
                self.notes |= dict.fromkeys(self.code[key].notes)
            listed = digest_of_listed(name, custom, self._file_digest)
            sees_all = self.code[key].sees_all
            open_keys = link_from_columns(values).open_keys(network.cells) if sees_all else ()
            revision = Revision.current(self.code[key].digest, listed, open_keys)
            return DesignSettings(*common, revision, None, text, sees_all, open_keys), None
        if name not in BUILT_IN:
            hint = suggest(name, [*BUILT_IN, *values[CUSTOM]])
            raise InputError(f"unknown design {name}: {hint}")
        with _as_input_error(name + "."):
            options = BUILT_IN[name].Settings(**section(name, values))
            options.check_machine()
            pilot_file = self._pilot_file(options, values["tau"], network, gains, drops)
        code = options.revision(link, network.fading, values["tau"]) or BUILT_IN[name].REVISION
        digest = pilot_file.digest if pilot_file else ""
        revision = Revision.current(code)._replace(inputs=digest)
        design = DesignSettings(*common, revision, options)
        if pilot_file:
            self.notes |= dict.fromkeys(_pilot_warnings(name, pilot_file, design.power_limit))
        return design, pilot_file


def _pilot_warnings(name: str, pilots: FilePilots, limit: float) -> Iterator[str]:
    """Warn of a file's pilots that were made under other settings, or that are weak."""
    if stated := pilots.other_settings:
        yield f"warning: the pilots of {name} were made for another network, with {stated}"
    if pilots.energy is None:
        return
    share, is_unit = pilots.energy / (pilots.full_energy or limit), abs(pilots.energy - 1) < 0.01
    if share < (0.5 if is_unit else _WEAK_PILOTS):
        fix = f"set {name}.unit_norm=true" if is_unit else "scale the pilots up to it"
        yield f"warning: the pilots of {name} reach only {share:.2g} of the power limit: {fix}"


def _pilot_file(
    options: DesignOptions, tau: int, network: NetworkSettings, gains: Gains | None, drops: int
) -> FilePilots | None:
    """Return the pilots that a design takes from a file, or None if it reads no file."""
    deciding = set(DROP_KEYS)
    if not gains or network.sampled:  # a whole gains file has the same drops under every seed
        deciding.add("seed")
    columns = {key: value for key, value in network.columns().items() if key in deciding}
    study = study_drops(gains, network, drops, columns)
    return options.load((network.cells, tau, network.users), study)


def _most_users(network: NetworkSettings, gains: Gains | None, drops: int) -> tuple[int, int]:
    """Return the most users in a drop, and the most in a cell.

    Where loads are random, the first `drops` drops are looked at. With none, loads count as even.
    """
    if network.users:
        return network.cells * network.users, network.users
    if gains and not network.sampled:
        return int(gains.loads.sum(axis=1).max()), int(gains.loads.max())
    users = network.total_users or 0
    drawn = (drop_from(gains, network, number) for number in range(drops))
    return users, max((drop.network.users for drop in drawn), default=-(-users // network.cells))


def _only_value(key: str, sweep: list[dict[str, Any]]) -> Any:
    """Return a key's value, and refuse a sweep over that key."""
    if any(values[key] != sweep[0][key] for values in sweep):
        raise InputError(f"{key} cannot be swept: one value serves the whole command")
    return sweep[0][key]


@contextmanager
def _as_input_error(prefix: str = "", kind: type[InputError] = InputError) -> Iterator[None]:
    """Raise a ValueError as an error of this `kind`, with `prefix` before its message.

    pilotcore's messages start with a setting's own name, without its section's.
    """
    try:
        yield
    except ValueError as error:
        raise kind(f"{prefix}{error}") from None


_as_combination_error = partial(_as_input_error, kind=_CombinationError)
