"""What the user asks to see: filters and the baseline. Text is parsed here, once, into values."""

import json
import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from pilotcore.designs import BASELINE, PLAINEST_FIRST
from pilotcore.options import suggest
from pipeline.analysis import points
from pipeline.analysis.results import Filters, Results, as_list, select, settings_table
from pipeline.analysis.versions import newest
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.study import keys
from pipeline.study.plan import Plan
from pipeline.study.revision import Revision
from pipeline.study.settings import POINT_KEYS

# A design's name, text such as `tau=20`, keys with values, or several of those together.
BaselineChoice = str | Mapping[str, Any] | list[Any]

_RANGE = re.compile(r"range\((\d{1,7})(?:, ?(\d{1,7}))?(?:, ?([1-9]\d*))?\)")
_COMMA_BEFORE_KEY = re.compile(r",(?=[\w.-]+=)")
_SET_BY_A_FILE = {"C", "N", "K", keys.DIGEST, keys.ANGLE_DIGEST}
# A row stores `capacity_bound=textbook` and an unset exponent as the values that they stand for,
# which depend on these keys.
_RESOLVING = {"link", "operation", "clusters", "serving"}


@dataclass(frozen=True)
class Selection:
    """The rows to show, what they are compared with, and the user's names for them.

    A row's baseline is the config that has the settings `baseline`, and the row's own in all other
    keys.
    """

    filters: Filters = field(default_factory=dict)
    baseline: Mapping[str, Any] = field(default_factory=dict)
    pool_seeds: bool = False
    labels: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.pool_seeds and "seed" in self.baseline:
            raise InputError("the baseline names a seed, but seeds are pooled: add --by-seed")

    @classmethod
    def of(
        cls, results: Results, filters: Filters, baseline: BaselineChoice | None, **others: Any
    ) -> Self:
        """Return a selection with this baseline, or without one with the usual baseline."""
        if baseline and any(as_list(baseline)):  # an empty flag asks for the usual one
            return cls(filters, read_baseline(baseline, results.configs), **others)
        return cls(filters, _usual_baseline(results, filters), **others)

    @property
    def pooled(self) -> list[str]:
        """The keys that do not tell rows apart."""
        return ["seed"] if self.pool_seeds else []

    @property
    def elsewhere(self) -> list[str]:
        """The baseline's keys that put it at another point than the row."""
        return [key for key in self.baseline if key in (*POINT_KEYS, *keys.FILE)]

    @property
    def dependent_keys(self) -> list[str]:
        """The keys whose stored values may follow from the baseline's, though nobody swept them."""
        follow = ["capacity_bound", "power_exponent"] if _RESOLVING & self.baseline.keys() else []
        return [key for key in follow if key not in self.baseline]

    def candidates(self, configs: pd.DataFrame) -> pd.DataFrame:
        """Return the configs that may be baselines. Only filters on their seed and keys apply."""
        design = self.baseline.get("design", "")
        narrowing = {
            key: wanted
            for key, wanted in self.filters.items()
            if key == "seed" or points.owner(key) == design
        }
        wanted = {key: [value] for key, value in self.baseline.items()}
        return select(configs, narrowing | wanted) if wanted else configs[:0]

    def match(self, rows: pd.DataFrame, candidates: pd.DataFrame) -> dict[str, list[str]]:
        """Return each row's baselines among the candidates, by `config_id`.

        A key that one side may leave unread has to agree only where both sides read it. Of the
        candidates that fit, a row takes those that are nearest to it in the `dependent_keys`, and
        if a design is compared with itself, in its revision.
        """
        configs, named = self._comparable(pd.concat([rows, candidates])), set(self.elsewhere)
        near = self.dependent_keys + ([] if "design" in self.baseline else [keys.REVISION])
        ignored = {*self.baseline, *self.pooled, *near}
        ignored |= _SET_BY_A_FILE if ignored & {*keys.FILE, keys.DIGEST} else set()
        own = [] if "design" in self.baseline else points.VARIANT_KEYS
        compared = [key for key in (*POINT_KEYS, *own, "scorer") if key not in ignored]
        optional = [key for key in compared if named and key in POINT_KEYS]
        if not named & {"N", "K", "network"}:
            optional = [key for key in optional if key not in ("N", "K")]
        groups = points.group_numbers(configs[[key for key in compared if key not in optional]])
        values = configs[[*near, *points.varying(configs, optional)]].to_numpy(object)
        entries = list(zip(configs.index, groups, values.tolist(), strict=True))
        by_group, matches = defaultdict(list), {}
        for config_id, group, theirs in entries[len(rows) :]:
            by_group[group].append((config_id, theirs))
        for config_id, group, ours in entries[: len(rows)]:
            distances = {}
            for other, theirs in by_group[group]:
                pairs = zip(ours, theirs, strict=True)
                differs = [a != b and pd.notna(a) and pd.notna(b) for a, b in pairs]
                if not any(differs[len(near) :]):
                    distances[other] = sum(differs)
            least = min(distances.values(), default=0)
            matches[config_id] = [other for other in distances if distances[other] == least]
        return matches

    def _comparable(self, configs: pd.DataFrame) -> pd.DataFrame:
        """Return the settings with nulls only for unread keys, and with their `scorer`."""
        read = points.without_unread(configs)
        for key, is_read in (
            ("bs_power_mw", configs["link"] == "downlink"),
            ("elevation_spread_deg", configs["spread_deg"].notna()),
        ):
            read[key] = configs[key].astype(object).fillna("unset").where(is_read)
        if _RESOLVING & self.baseline.keys():  # a row stores this rule only where it is another
            read["power_control"] = read["power_control"].replace("max_min_per_ap", "max_min")
        revisions = [*map(Revision.parse, configs[keys.REVISION])]
        read[keys.REVISION] = [str(each.of_design) for each in revisions]
        # The scores of one processing may have been corrected, and those of another not.
        scorers = [each.model if self.elsewhere else each.of_point for each in revisions]
        return read.assign(scorer=scorers)


def parse_filters(words: Iterable[str]) -> dict[str, list[Any]]:
    """Read filters of the forms `key=a,b`, `key=[a,b]` and `key=range(a,b)`."""
    filters = {}
    for word in words:
        key, equals, text = word.partition("=")
        key = "design" if key == "designs" else key
        if not (key and equals and text) or key in filters:
            raise InputError(f"cannot read the filter {word}: write each key once, as key=a,b")
        if range_match := _RANGE.fullmatch(text):
            filters[key] = list(range(*(int(end) for end in range_match.groups() if end)))
        else:
            # The whole text too, as a path or a list of axes may hold commas.
            texts = dict.fromkeys([text, *text.strip("[]").split(",")])
            values = [value for item in texts for value in _readings(key, item)]
            filters[key] = [value for at, value in enumerate(values) if value not in values[:at]]
    return filters


def unmatched(words: Iterable[str], results: Results) -> Iterator[str]:
    """Yield `key=value` for each listed value that matches nothing, if others in its list match."""
    for word in words:
        (key,) = parse_filters([word])
        items = word.partition("=")[2].strip("[]").split(",")
        absent = [item for item in items if not results.matching({key: _readings(key, item)})[0]]
        if len(absent) < len(items) and "range(" not in word:
            yield from (f"{key}={item}" for item in absent)


def _readings(key: str, text: str) -> list[Any]:
    """Return the values that a text may stand for. A user's own key may be of any type."""
    bare, values = text.strip().strip("'\""), list[Any]()
    with suppress(ValueError):
        values.append(json.loads(bare.lower()) if bare.isalpha() else json.loads(bare))
    with suppress(ValueError):
        values = values or [float(bare)]
    if key.startswith(CUSTOM + "."):
        return [bare, *(value for value in values if value is not None)]  # which is stored as text
    if key == "drop" or keys.value_type(key) in (int, float, bool):
        return [value for value in values if not isinstance(value, list | dict)]
    return [None] if bare == "null" else [text, bare, bare.strip("[]")]


def read_baseline(
    choice: BaselineChoice, configs: pd.DataFrame, where: str = "stored"
) -> dict[str, Any]:
    """Return the baseline's settings as these configs hold them, or refuse it.

    `where` names the configs in a message: `stored` or `requested`.
    """
    given: dict[str, Any] = {}
    for key, value in _pairs(choice, set(configs["design"])):
        named = {"design": points.owner(key)} if points.owner(key) else {}
        for name, new in (named | {"design" if key == "designs" else key: value}).items():
            if given.setdefault(name, new) != new:
                both = f"{name}={given[name]} and {name}={new}"
                raise InputError(f"the baseline has both {both}: keep only one of them")
    if not given:
        raise InputError("the baseline is empty: name a design, or a setting such as tau=20")
    baseline = {}
    for key, value in given.items():
        own = f"{CUSTOM}.{given.get('design')}.{key}"  # tables name a variant as `mine rate=2`
        key = own if key not in configs and own in configs else key
        if key not in configs:
            hint = suggest(key, configs.columns, otherwise="name a key that was swept")
            raise InputError(f"the baseline names {key}, which is not a key: {hint}")
        found = select(configs, {key: _baseline_readings(key, value)})[key].tolist()
        if not found:
            hint = suggest(str(value), sorted(map(str, configs[key].dropna().unique())))
            name, kind = (value, "designs") if key == "design" else (f"{key}={value}", "values")
            raise InputError(f"the baseline {name} is not among the {where} {kind}: {hint}")
        baseline[key] = found[0] if pd.notna(found[0]) else None
    if Selection(baseline=baseline).candidates(configs).empty:
        raise InputError(f"no {where} row has every setting of the baseline: name fewer keys")
    return baseline


def _baseline_readings(key: str, value: Any) -> list[Any]:
    """Return the stored values that a baseline's value may mean. A list's brackets are optional."""
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not key.startswith(CUSTOM + "."):
        return _readings(key, value) if isinstance(value, str) else [value]
    if isinstance(value, str):
        return _readings(key, f"[{value}]" if re.fullmatch(r"[-.\d]+(,[-.\d]+)+", value) else value)
    is_lone = isinstance(value, list) and len(value) == 1
    return [value, *value] if is_lone else ["null" if value is None else value]


def check_planned(plan: Plan, choice: BaselineChoice) -> None:
    """Refuse, before any work, a baseline that a run does not ask for."""
    if any(as_list(choice)):
        settings = {request.config.id: request.config.columns for request in plan.requests}
        read_baseline(choice, settings_table(settings), "requested")


def _pairs(choice: Any, designs: set[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the keys and values of a `BaselineChoice`. A design's name is never taken apart."""
    if isinstance(choice, list):
        for part in choice:
            yield from _pairs(part, designs)
    elif isinstance(choice, Mapping):
        for name, value in choice.items():
            key = f"{prefix}{name}"
            if isinstance(value, Mapping):
                yield from _pairs(value, designs, key + ".")
            elif key.startswith(CUSTOM) or len(as_list(value)) != 1:
                yield key, value
            else:
                yield key, as_list(value)[0]
    elif not isinstance(choice, str):
        raise InputError(f"baseline={choice!r} is not valid: give a design's name, or a dict")
    else:
        for word in _words(choice, designs):
            key, equals, value = word.partition("=")
            if equals and not (key and value) and word not in designs:
                raise InputError(f"cannot read the baseline {word}: write a design, or key=value")
            yield (key, value) if equals and word not in designs else ("design", word)


def _words(text: str, designs: set[str]) -> Sequence[str]:
    """Split `greedy tau=20` or `greedy,tau=20` into its parts."""
    text = re.sub(r"^'([^']*)'$", r"\1", text)  # as a Windows shell leaves it
    pieces = [text] if text in designs else _COMMA_BEFORE_KEY.split(text)
    try:
        return [word for it in pieces for word in ([it] if it in designs else shlex.split(it))]
    except ValueError:
        raise InputError(f"cannot read the baseline {text}: close its quote") from None


def _usual_baseline(results: Results, filters: Filters) -> dict[str, Any]:
    """Choose `orthogonal` if it was run at a point that is shown.

    Otherwise choose the plainest of the designs that have no variants and were run at the most
    points. One design alone has no baseline.
    """
    numbers, chosen = points.point_numbers(results.configs), results.shown(filters)
    if BASELINE in set(results.configs["design"][numbers.isin(numbers[chosen.index])]):
        return {"design": BASELINE}
    chosen = newest(results, chosen, filters)
    by_design = numbers[chosen.index].groupby(chosen["design"])
    counts = by_design.size()[by_design.size() == by_design.nunique()]
    fullest = list(counts.index[counts == counts.max()]) if by_design.ngroups > 1 else []
    return next(({"design": name} for name in (*PLAINEST_FIRST, *fullest) if name in fullest), {})
