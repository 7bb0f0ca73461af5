"""From overrides and Python's values to the settings of every point.

Hydra's own multirun would run the points one after another. Here its parser expands the sweep and
its loader composes the configs, so that one pool of workers can serve all points.
"""

import copy
import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import field, make_dataclass, replace
from decimal import Decimal
from functools import cache
from pathlib import Path
from types import GenericAlias
from typing import Any, NamedTuple

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from pilotcore.options import Rule, suggest
from pipeline.custom import CUSTOM
from pipeline.errors import InputError, first_line
from pipeline.limits import MAX_POINTS
from pipeline.study import keys
from pipeline.study.config_files import GLOBAL_GROUPS, loader
from pipeline.study.keys import RULES

# `network` names a config group, so its own value needs a key inside the group's node.
_KIND = "network.kind"
_NODE_RULES = {_KIND if key == "network" else key: rule for key, rule in RULES.items()}
_SECTIONS = {key.partition(".")[0] for key in _NODE_RULES if "." in key} | {CUSTOM}
_SHIPPED_GROUPS = ("network", *GLOBAL_GROUPS)
_TEXT_KEYS = {key for key, rule in RULES.items() if rule.valid == "text"}
_NEVER_SPLIT = {"network.columns", *keys.COMMAND}  # their commas belong to one value
_OUTSIDE_BRACKETS = re.compile(r",(?![^({\[]*[)}\]])")
_SEARCH_PATH = "hydra.searchpath"  # like a group, it is needed while composing
_DELETED = object()  # the value of `~key`


class _Setting(NamedTuple):
    """One override, with its sweep expanded."""

    key: str
    values: list[Any]
    text: str | None = None  # outside a sweep, this is its one value, commas and all


class Sweep:
    """The points of one command."""

    def __init__(
        self,
        overrides: Sequence[str],
        multirun: bool = False,
        config_dir: Path | None = None,
        config_name: str = "config",
        values: Mapping[str, list[Any]] | None = None,
    ) -> None:
        """Parse and check the overrides.

        `values` sweeps further keys over Python's own values, and wins over the overrides.
        """
        _set_up_hydra()
        self._loader = loader(config_dir)
        self._parser = OverridesParser.create(self._loader)
        # The files of a config group. The loader's own method copies all configs on each call.
        self.choices = cache(self._loader.repository.get_group_options)
        self._usual_choices = cache(lambda: self._load({}).hydra.runtime.choices)
        self._config_name, self._multirun = config_name, multirun
        from_python = itertools.starmap(_Setting, (values or {}).items())
        self._settings = self._checked([*map(self._parse, overrides), *from_python])

    def points(self) -> list[dict[str, Any]]:
        """Return every point's checked settings."""
        with _plain_errors():
            grids = list(self._grids(self._settings))
            if sum(math.prod(len(axis.values) for axis in axes) for _, axes in grids) > MAX_POINTS:
                raise InputError(f"the sweep has over {MAX_POINTS:,} points: split it up")
            points = list(_points(grids))
        for point in points:
            # `K` takes the place of the default `N`, but not of one that was typed.
            if point["K"] and point["N"] == RULES["N"].default and "N" in self.preset_keys:
                point["N"] = None
        return points

    @property
    def preset_keys(self) -> set[str]:
        """The keys that were not typed, and so have their default or a config file's value."""
        return RULES.keys() - {setting.key for setting in self._settings}

    def as_yaml(self, choice: str, resolve: bool) -> str:
        """Return what Hydra's `--cfg job|hydra|all` shows, for the first point."""
        with _plain_errors():
            config = _first_point(*next(self._grids(self._settings)))
            job = [str(key) for key in config if key != "hydra"]
            names = {"job": job, "hydra": ["hydra"], "all": ["hydra", *job]}[choice]
            shown = OmegaConf.masked_copy(config, names)
            return OmegaConf.to_yaml(shown, resolve=resolve and choice == "job")

    def _parse(self, line: str) -> _Setting:
        """Parse an override such as `tau=6,10`."""
        key, equals, text = line.lstrip("+").partition("=")
        # Hydra's grammar refuses accents, brackets and more in a bare value, and reads 007 as 7.
        if key in _TEXT_KEYS and equals and not re.match(r"['\"]|null$|choice\(.*\)$", text):
            if key in _NEVER_SPLIT or (key.endswith(".path") and os.path.exists(text)):  # noqa: PTH110
                return _Setting(key, [text])
            return _Setting(key, _OUTSIDE_BRACKETS.split(text), text)
        try:
            (override,) = self._parser.parse_overrides([line])
        except HydraException:
            raise InputError(
                f"cannot read {line}: write key=value, key=a,b or key=[a,b], and quote a value "
                "with special characters as key='\"value\"'"
            ) from None
        key = override.key_or_group
        if override.is_delete():
            return _Setting(key, [None if self.choices(key) else _DELETED])
        # Hydra wants a `+` for a group that the defaults list lacks, and refuses it for ours.
        if self.choices(key) and key not in _SHIPPED_GROUPS:
            key = override.get_key_element()
        values = _swept(override) if override.is_sweep_override() else [override.value()]
        return _Setting(key, values)

    def _files(self, key: str) -> list[str]:
        """Return the config files that a key chooses among, if it names a group of them."""
        return self.choices(key.lstrip("+").partition("@")[0])

    def _checked(self, settings: list[_Setting]) -> list[_Setting]:
        """Refuse what is wrong, and leave out what a later setting of the same key replaces."""
        kept: list[_Setting] = []
        for setting in reversed(settings):
            key, values, _ = setting
            if not values:
                raise InputError(f"{key} is an empty sweep: give it at least one value")
            adds_up = key in GLOBAL_GROUPS or isinstance(values[0], dict)
            if not adds_up and any(later.key == key for later in kept):
                continue
            for value in values:
                self._check(key, value)
            kept.insert(0, setting)
        return kept

    def _check(self, key: str, value: Any) -> None:
        """Check a value before OmegaConf does, whose message would not give the valid range."""
        if files := self._files(key):
            if value is not None and value not in files:
                raise InputError(f"{key}={value} does not exist: {suggest(str(value), files)}")
        elif key in _NODE_RULES:
            if key not in _TEXT_KEYS and value is not _DELETED and "${" not in str(value):
                keys.checked("network" if key == _KIND else key, value)
        elif key not in _SECTIONS and not key.startswith((CUSTOM + ".", "hydra.")):
            raise keys.unknown_key(key)

    def _grids(self, settings: list[_Setting]) -> Iterator[tuple[DictConfig, list[_Setting]]]:
        """Yield a composed config for each choice of config files, with the keys to set in it.

        Composing takes 65 ms, so it is done for each choice of files and not for each point.
        """
        groups = [
            setting
            for setting in settings
            if self._files(setting.key) or setting.key == _SEARCH_PATH
        ]
        others = [setting for setting in settings if setting not in groups]
        for names in itertools.product(*(group.values for group in groups)):
            chosen = [
                _Setting(group.key, [name]) for group, name in zip(groups, names, strict=True)
            ]
            config = self._compose(chosen)
            sets_hydra = any(setting.key.startswith("hydra") for setting in others)
            hydra = (_first_point(config, others) if sets_hydra else config).hydra
            axes = others
            if not (self._multirun or hydra.mode == RunMode.MULTIRUN):
                axes = [_Setting(key, [text] if text else values) for key, values, text in others]
                if swept := [key for key, values, _ in groups + axes if len(values) > 1]:
                    raise InputError(f"{swept[0]} has several values: add -m to sweep")
            from_files = [f"{key}={value}" for key, value in (hydra.sweeper.params or {}).items()]
            typed = {setting.key for setting in settings}
            if further := [new for new in map(self._parse, from_files) if new.key not in typed]:
                yield from self._grids([*self._checked(further), *chosen, *others])
                continue
            if any(axis.key == "serving" and _DELETED not in axis.values for axis in axes):
                # `serving` replaces a file's `clusters`. A typed `clusters` comes later, and stays.
                axes = [_Setting("clusters", [RULES["clusters"].default]), *axes]
            yield config, axes

    def _compose(self, chosen: list[_Setting]) -> DictConfig:
        """Compose the chosen files. Where Hydra would keep the last of a group, they combine."""
        files: dict[str, Any] = {}
        for key, (name,), _ in chosen:
            adds_up = name and key in GLOBAL_GROUPS
            files[key] = [*(files.get(key) or []), name] if adds_up else name
        for group in ("model", "network"):
            # What an experiment or a model brings stays, beneath the choice that was typed.
            above = {key: files[key] for key in GLOBAL_GROUPS if key != group and files.get(key)}
            if above and files.get(group):
                brought = self._load(above).hydra.runtime.choices.get(group)
                if brought and brought != self._usual_choices().get(group):
                    typed = files[group] if group in GLOBAL_GROUPS else [files[group]]
                    files[group] = [brought, *typed]
        config = self._load(files)
        models = files.get("model") or []
        # Hydra puts a later model's network beneath an earlier model, so set its keys again.
        for first in range(1, len(models)):
            later, plain = (
                self._load(files | {"model": included}) for included in (models[first:], None)
            )
            unchanged = _flat(plain, resolve=False)
            for key, value in _flat(later, resolve=False).items():
                if value != unchanged.get(key) and not key.startswith("hydra."):
                    OmegaConf.update(config, key, value, force_add=True)
        return config

    def _load(self, files: Mapping[str, Any]) -> DictConfig:
        """Return the config that Hydra composes from these files of each group."""
        lines = []
        for key, names in files.items():
            if key in _SHIPPED_GROUPS and isinstance(names, list):  # Hydra refuses a repeated one
                names = list(dict.fromkeys(reversed(names)))[::-1]
                names = names if len(names) > 1 else names[0]
            lines.append(f"{key}={literal(names)}" if names else f"~{key.lstrip('+')}")
        with warnings.catch_warnings(action="ignore"):  # Hydra's advice on upgrading from 1.0
            return self._loader.load_configuration(self._config_name, lines, RunMode.RUN, False)


def _set_up_hydra() -> None:
    Plugins.instance()  # registers the kinds of config source
    setup_globals()  # and this the resolvers, such as ${now:}
    OmegaConf.register_new_resolver("by_link", _by_link, replace=True)
    ConfigStore.instance().store("schema", _schema_class("Schema", _NODE_RULES))


def _by_link(in_uplink: Any, in_downlink: Any, *, _root_: DictConfig) -> Any:
    """Resolve `${by_link:a,b}`, with which a model gives each direction its own setting."""
    return in_downlink if _root_.link == "downlink" else in_uplink


def literal(value: Any) -> str:
    """Return a value as Hydra's override grammar writes it."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(literal, value)) + "]"
    if not isinstance(value, str):
        return repr(value) if isinstance(value, float) else json.dumps(value)
    is_word = re.fullmatch(r"[A-Za-z_][\w.]*", value, re.ASCII)
    if is_word and value.lower() not in ("true", "false", "null", "inf", "nan"):
        return value
    return QuotedString(value, Quote.double).with_quotes()


def _schema_class(name: str, rules: dict[str, Rule]) -> type:
    """Build the typed schema as nested dataclasses, from flat dotted keys."""
    fields: list[tuple[str, Any, Any]] = []
    for head in dict.fromkeys(key.partition(".")[0] for key in rules):
        if head not in rules:
            nested = _schema_class(head, keys.section(head, rules))
            fields.append((head, nested, field(default_factory=nested)))
        elif isinstance(default := rules[head].default, tuple):
            fields.append(
                (
                    head,
                    GenericAlias(list, rules[head].items),
                    field(default_factory=list(default).copy),
                )
            )
        else:
            initial = None if default == "" else rules[head].initial
            fields.append((head, type(default) | None, initial))
    if rules is _NODE_RULES:
        fields.append((CUSTOM, dict[str, Any], field(default_factory=dict)))
    return make_dataclass(name, fields)


def _swept(override: Override) -> list[Any]:
    """Return the values of a list or a range, but no more than is needed to refuse too many."""
    line, sweep = override.input_line, override.value()
    if not override.is_discrete_sweep():
        raise InputError(f"{line} has no list of values: write a,b,c or range(start,stop,step)")
    values: Iterator[Any] = map(Override._convert_value, override.sweep_iterator())
    if isinstance(sweep, RangeSweep):
        ends = (sweep.start, sweep.stop, sweep.step)
        if not sweep.step or not all(end is not None and math.isfinite(end) for end in ends):
            raise InputError(f"{line} needs finite ends and a step that is not 0")
        # Through binary fractions, range(0,0.4,0.1) would give 0.30000000000000004 and then 0.4.
        exact: list[Any] = [Decimal(str(end)) if isinstance(end, float) else end for end in ends]
        values = iter(replace(sweep, start=exact[0], stop=exact[1], step=exact[2]).range())
    return list(itertools.islice(values, MAX_POINTS + 1))


def _first_point(config: DictConfig, axes: list[_Setting]) -> DictConfig:
    """Return a copy of the config, with each swept key at its first value."""
    return _with_values(copy.deepcopy(config), axes, [axis.values[0] for axis in axes])


def _with_values(config: DictConfig, axes: list[_Setting], values: Sequence[Any]) -> DictConfig:
    """Set the keys in their order, as Hydra does: a dict is merged into what is there."""
    for axis, value in zip(axes, values, strict=True):
        if value is _DELETED:
            section, _, name = axis.key.rpartition(".")
            with open_dict(config):
                if OmegaConf.select(config, section, default={}).pop(name, _DELETED) is _DELETED:
                    raise InputError(f"~{axis.key} deletes nothing: check its name")
        else:
            OmegaConf.update(config, axis.key, value, force_add=True)
    return config


def _flat(config: DictConfig, resolve: bool) -> dict[str, Any]:
    """Return a config's values by dotted key, with users' designs left as one dict."""
    nested: Any = OmegaConf.to_container(config, resolve=resolve, throw_on_missing=resolve)
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        is_section = isinstance(value, dict) and key != CUSTOM
        flat |= keys.prefixed(key, value) if is_section else {key: value}
    return flat


def _points(grids: list[tuple[DictConfig, list[_Setting]]]) -> Iterator[dict[str, Any]]:
    """Yield the checked settings for every combination of each grid's values."""
    job = OmegaConf.create()
    for config, axes in grids:
        axes = [axis for axis in axes if not axis.key.startswith("hydra.")]
        with open_dict(config):
            del config["hydra"]
        # Copying is slow, and needless where each point overwrites all that the last one set.
        overwrites = all(axis.key in _NODE_RULES and _DELETED not in axis.values for axis in axes)
        for values in itertools.product(*(axis.values for axis in axes)):
            OmegaConf.copy_cache(job, config)  # so that ${now:} is one moment for all points
            job = _with_values(config if overwrites else copy.deepcopy(config), axes, values)
            flat = _flat(job, resolve=True)
            if _KIND in flat:
                flat["network"] = flat.pop(_KIND)
            yield keys.validate(flat)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Turn Hydra's, OmegaConf's and YAML's errors into one line each."""
    try:
        yield
    except InputError:
        raise
    except MissingConfigException as error:
        name = error.missing_cfg_file
        raise InputError(f"there is no config {name}.yaml: check it and --config-dir") from None
    except YAMLError as error:
        problem = " ".join(str(error).split())
        raise InputError(f"a config file is not valid YAML: {problem}") from None
    except (HydraException, OmegaConfBaseException, OSError, ValueError) as error:
        cause = error.__cause__ or error.__context__ if isinstance(error, HydraException) else error
        if isinstance(cause, InputError):
            raise cause from None
        key = str(getattr(cause, "full_key", None) or "")
        if key and isinstance(cause, ConfigKeyError | ConfigAttributeError):
            raise keys.unknown_key(key) from None
        message = first_line(cause or error).rstrip(".")
        if key in _NODE_RULES:
            message = f"{key} must be {_NODE_RULES[key].valid}: {message}"
        raise InputError(f"the config cannot be used: {message}") from None
