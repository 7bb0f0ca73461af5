"""Reading what the user names as the baseline, and finding each row's baseline."""

import re
import shlex
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import pandas as pd

from pilotcore.options import suggest
from pipeline.analysis import labels
from pipeline.analysis.results import as_list, settings_table
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.study import keys
from pipeline.study.plan import Plan
from pipeline.study.revision import Revision
from pipeline.study.settings import POINT_KEYS

# A design's name, text such as `tau=20`, or keys with values.
BaselineChoice = str | Mapping[str, Any]

_SET_BY_A_FILE = {"C", "N", "K", keys.DIGEST, keys.ANGLE_DIGEST}
# `capacity_bound=textbook` and an unset exponent are stored as the values that they stand for.
# Those values depend on the keys in `_RESOLVING`.
_RESOLVED = ("capacity_bound", "power_exponent")
_RESOLVING = {"link", "operation", "clusters", "serving"}
_COMMA_BEFORE_KEY = re.compile(r",(?=[\w.-]+=)")


@dataclass(frozen=True)
class Baseline:
    """What rows are compared with: a design, other settings, or both.

    A row's baseline is the config that has these settings, and the row's own in all other keys.
    """

    settings: Mapping[str, str]  # the values as they would be typed

    @classmethod
    def of(cls, choice: BaselineChoice) -> Self:
        """Read a baseline from a design's name, text such as `tau=20`, or a mapping."""
        if not isinstance(choice, str | Mapping):
            raise InputError(f"baseline={choice!r} is not valid: give a design's name, or a dict")
        pairs = _from_text(choice) if isinstance(choice, str) else _from_mapping(choice)
        settings: dict[str, str] = {}
        for key, value in pairs:
            spellings = keys.RULES[key].spellings if key in keys.RULES else {}
            named = [("design" if key == "designs" else key, spellings.get(value, value))]
            if owner := labels.owner(key):  # a design's own key names that design too
                named.append(("design", owner))
            for name, text in named:
                if settings.setdefault(name, text) != text:
                    raise InputError(
                        f"the baseline has both {name}={settings[name]} and {name}={text}: "
                        "keep only one of them"
                    )
        if not settings:
            raise InputError("the baseline is empty: name a design, or a setting such as tau=20")
        return cls(settings)

    def __str__(self) -> str:
        """Return the baseline as text that `of` reads back."""
        others = {key: text for key, text in self.settings.items() if key != "design"}
        words = [f"{key}={shlex.quote(text)}" for key, text in others.items()]
        return " ".join([self.design, *words] if self.design else words)

    @property
    def design(self) -> str | None:
        """The baseline's design, or None if each design is compared with itself."""
        return self.settings.get("design")

    @property
    def point_keys(self) -> list[str]:
        """The baseline's keys that put it at another point than the row."""
        return [key for key in self.settings if key in (*POINT_KEYS, *keys.FILE)]

    def among(self, configs: pd.DataFrame) -> pd.DataFrame:
        """Return the configs that have the baseline's settings."""
        for key, text in self.settings.items():
            values = [value for value in configs[key].dropna().unique() if _reads_as(text, value)]
            configs = configs[configs[key].isin(values) | (configs[key].isna() & (text == "null"))]
        return configs

    def check(self, configs: pd.DataFrame, where: str = "stored") -> None:
        """Refuse the baseline unless one of these configs has its settings.

        `where` names the configs in the message: `stored` or `requested`.
        """
        for key in self.settings:
            if key not in configs:
                hint = suggest(key, configs.columns, otherwise="name a key that was swept")
                raise InputError(f"the baseline names {key}, which is not a key: {hint}")
        for key, text in self.settings.items():
            if type(self)({key: text}).among(configs).empty:
                known = sorted(
                    configs[key].dropna().unique(), key=lambda value: (str(type(value)), value)
                )
                hint = suggest(text, map(labels.text, known))
                name, kind = (text, "designs") if key == "design" else (f"{key}={text}", "values")
                raise InputError(f"the baseline {name} is not among the {where} {kind}: {hint}")
        if self.among(configs).empty:
            raise InputError(
                f"no {where} row has every setting of the baseline {self}: name fewer keys"
            )

    def match(
        self, rows: pd.DataFrame, candidates: pd.DataFrame, pool_seeds: bool
    ) -> dict[str, list[str]]:
        """Return each row's baselines among the candidates, by `config_id`.

        The candidates have the baseline's settings. A row without an exact match takes one that
        differs only in keys whose defaults depend on those settings.
        """
        ignored = set(self.settings) | ({"seed"} if pool_seeds else set())
        matches = self._match(rows, candidates, ignored)
        for count in range(1, len(self._dependent_keys) + 1):
            for keys_left_out in combinations(self._dependent_keys, count):
                if not all(matches.values()):
                    near = self._match(rows, candidates, ignored | set(keys_left_out))
                    matches = {
                        config_id: matches[config_id] or near[config_id] for config_id in matches
                    }
        return matches

    @property
    def _dependent_keys(self) -> list[str]:
        """The keys whose stored values may follow from the baseline's, though nobody swept them."""
        follows = _RESOLVING & self.settings.keys()
        return [key for key in _RESOLVED if follows and key not in self.settings]

    def also_differing(self, summary: pd.DataFrame, configs: pd.DataFrame) -> list[str]:
        """Return the further keys in which rows of a summary differ from their baselines."""
        rows = summary[summary["baseline_id"].isin(configs.index)]
        pairs = list(zip(rows["config_id"], rows["baseline_id"], strict=True))
        return [
            key
            for key in self._dependent_keys
            if any(configs[key][list(pair)].nunique() > 1 for pair in pairs)
        ]

    def caveat(self, summary: pd.DataFrame, configs: pd.DataFrame) -> str:
        """Return a sentence that names the keys of `also_differing`, or no text without any."""
        if further := self.also_differing(summary, configs):
            return f"Some rows also differ from their baseline in {' and '.join(further)}."
        return ""

    def _match(
        self, rows: pd.DataFrame, candidates: pd.DataFrame, ignored: set[str]
    ) -> dict[str, list[str]]:
        """Return, for each row, the candidates that agree with it in all keys but the `ignored`.

        A key that one side may leave unread has to agree only where both sides have a value.
        """
        if ignored & {*keys.FILE, keys.DIGEST}:
            ignored = ignored | _SET_BY_A_FILE
        compared = [*POINT_KEYS]
        if not self.design:
            compared += ["design", CUSTOM, *keys.DESIGN, keys.REVISION]
        compared = [key for key in compared if key not in ignored]
        optional = [key for key in compared if self._may_be_unread(key)]
        configs = _comparable(pd.concat([rows, candidates]))
        if self._dependent_keys:  # a row stores this rule only where it is another
            configs = configs.replace({"power_control": {"max_min_per_ap": "max_min"}})
        required = configs[[key for key in compared if key not in optional]]
        revisions = configs[keys.REVISION].map(Revision.parse)
        model = revisions.map(lambda revision: revision.of_point)
        if ignored & set(labels.REVISION_KEYS):
            # The revisions of the scoring and of a built-in design depend on the processing.
            model = revisions.map(lambda revision: revision.model)
            if keys.REVISION in required:
                apart = revisions.map(lambda revision: str(revision.of_design._replace(code="")))
                whole = revisions.map(lambda revision: str(revision.of_design))
                required = required.assign(
                    **{keys.REVISION: apart.where(configs[CUSTOM].isna(), whole)}
                )
        groups = labels.group_numbers(required.assign(model=model)).tolist()
        optional = labels.varying(configs, optional)
        optional_values = [
            {key: value for key, value in zip(optional, values, strict=True) if pd.notna(value)}
            for values in configs[optional].to_numpy(object)
        ]
        entries = list(zip(configs.index, groups, optional_values, strict=True))
        candidates_by_group = defaultdict(list)
        for config_id, group, theirs in entries[len(rows) :]:
            candidates_by_group[group].append((config_id, theirs))
        return {
            config_id: [
                other
                for other, theirs in candidates_by_group[group]
                if all(theirs.get(key, value) == value for key, value in ours.items())
            ]
            for config_id, group, ours in entries[: len(rows)]
        }

    def _may_be_unread(self, key: str) -> bool:
        """Say whether a key may be unread on one side, as `spread_deg` is without scattering."""
        named = self.point_keys
        if key in ("N", "K"):
            return bool({"N", "K", "network"} & set(named))
        return key in POINT_KEYS and bool(named)


def _comparable(configs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings with nulls only for unread keys. An unset key gets the text `unset`."""
    read = labels.without_unread(configs)
    for key, is_read in (
        ("bs_power_mw", configs["link"] == "downlink"),
        ("elevation_spread_deg", configs["spread_deg"].notna()),
    ):
        read[key] = configs[key].astype(object).fillna("unset").where(is_read)
    return read


def check_planned(plan: Plan, choice: BaselineChoice) -> None:
    """Refuse, before any work, a baseline that a run does not ask for."""
    settings = {request.config.id: request.config.columns for request in plan.requests}
    Baseline.of(choice).check(settings_table(settings), "requested")


def _from_text(text: str) -> list[tuple[str, str]]:
    """Read `greedy`, `tau=20`, or several of those with spaces or commas between them."""
    try:
        words = shlex.split(text)
    except ValueError:
        raise InputError(f"cannot read the baseline {text}: close its quote") from None
    pairs = []
    for word in (piece for whole in words for piece in _COMMA_BEFORE_KEY.split(whole)):
        key, equals, value = word.partition("=")
        if equals and not (key and value):
            raise InputError(f"cannot read the baseline {word}: write a design, or key=value")
        pairs.append((key, value) if equals else ("design", word))
    return pairs


def _from_mapping(settings: Mapping[str, Any], prefix: str = "") -> list[tuple[str, str]]:
    """Read a dict, which may be nested, as pairs of a dotted key and its typed value."""
    pairs = []
    for name, value in settings.items():
        if isinstance(value, Mapping):
            pairs += _from_mapping(value, f"{prefix}{name}.")
        else:
            texts = ("null" if item is None else labels.text(item) for item in as_list(value))
            pairs.append((f"{prefix}{name}", ",".join(texts)))
    return pairs


def _reads_as(text: str, value: Any) -> bool:
    """Say whether a typed text stands for a stored value."""
    if isinstance(value, str):
        if value.startswith("["):  # a list among a user's own settings is stored as JSON
            return text.strip("[]").replace(", ", ",") == value.strip("[]").replace(", ", ",")
        return text == value
    with suppress(ValueError):
        return bool(float(text) == value)
    return text.lower() == labels.text(value)
