"""Settings that carry their own default, meaning and valid range."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Self, TypeVar, cast

T = TypeVar("T")


@dataclass(frozen=True)
class Rule:
    """What one setting means and accepts. Its type is the type of its default."""

    default: Any
    meaning: str
    between: tuple[float, float] = (-math.inf, math.inf)
    choices: tuple[str, ...] = ()
    optional: bool = False  # it is None unless given, and `default` only shows its type
    # Other spellings that are accepted, each with the choice that it stands for.
    spellings: Mapping[str, str] = field(default_factory=dict, hash=False)
    items: type = str  # the type of the entries, for a list, whose default is a tuple

    @property
    def initial(self) -> Any:
        """The setting's value when none is given."""
        return None if self.optional else self.default

    @property
    def valid(self) -> str:
        """The valid values, worded to follow "must be"."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        low, high = self.between
        if isinstance(self.default, bool):
            return "true or false"
        if isinstance(self.default, int):
            return f"an integer from {low:,} to {high:,}"
        if isinstance(self.default, float):
            return f"a number from {low:g} to {high:g}" if high < math.inf else "a number"
        if self.items is float:
            return f"a list of numbers from {low:g} to {high:g}"
        return "a list of names, as in [a,b]" if isinstance(self.default, tuple) else "text"

    def complaint(self, name: str, value: object) -> str:
        """Return the message that refuses `value` for the setting `name`."""
        return f"{name}={value} is not valid: it must be {self.valid}"

    def check(self, name: str, value: Any) -> Any:
        """Return `value` as this setting's type, or raise a ValueError if it is not valid.

        The conversion makes 200 and 200.0 one setting.
        """
        kind = type(self.default)
        if kind in (int, float):
            family = numbers.Integral if kind is int else numbers.Real
            is_number = isinstance(value, family) and not isinstance(value, bool)
            if is_number and self.between[0] <= value <= self.between[1]:
                return kind(value) + 0  # adding zero turns -0.0 into 0.0
        elif kind is tuple:
            if isinstance(value, list | tuple):
                with suppress(ValueError):
                    item = Rule(self.items(), self.meaning, self.between)
                    return tuple(item.check(name, entry) for entry in value)
        elif isinstance(value, str) and value in self.spellings:
            return self.spellings[value]
        elif isinstance(value, kind) and (not self.choices or value in self.choices):
            return value
        raise ValueError(self.complaint(name, value))


def option(default: T, meaning: str, **limits: Any) -> T:
    """Make a field of an `Options` class. `limits` are further fields of `Rule`."""
    return cast(T, ruled(Rule(default, meaning, **limits)))


def ruled(rule: Rule) -> Any:
    """Make a field of an `Options` class, from a rule that serves elsewhere too."""
    return field(default=rule.initial, metadata={"rule": rule})


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return the nearest known name, worded to end an error message.

    If no name is near, return `otherwise`, or else a list of all names.
    """
    names = list(known)
    same_letters = [other for other in names if other.lower() == name.lower()]
    same_ending = [other for other in names if other.endswith("." + name)]
    nearest = same_letters[:1] or same_ending or difflib.get_close_matches(name, names, n=1)
    if nearest:
        return f"did you mean {' or '.join(nearest)}?"
    if otherwise:
        return otherwise
    return "choose from " + ", ".join(names) if names else "there are none"


@dataclass(frozen=True)
class Options:
    """A frozen group of settings, checked when it is made."""

    def __post_init__(self) -> None:
        for name, rule in self.rules().items():
            value = getattr(self, name)
            if value is not rule.initial:
                object.__setattr__(self, name, rule.check(name, value))

    def as_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.rules()}

    @classmethod
    @cache
    def rules(cls) -> dict[str, Rule]:
        """Return each setting's rule, by the setting's name."""
        return {setting.name: setting.metadata["rule"] for setting in fields(cls)}

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any], related: Iterable[str] = ()) -> Self:
        """Make the settings from a mapping. An unknown name may be a slip for a `related` one."""
        rules = cls.rules()
        for name in values:
            if name not in rules:
                raise ValueError(f"unknown option {name}: {suggest(name, [*rules, *related])}")
        return cls(**values)
