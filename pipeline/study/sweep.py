"""From command-line overrides to the settings of every point.

Hydra's own multirun would run the points one after another. Here its parser expands the sweep and
its loader composes the configs, so that one pool of workers can serve all points.
"""

import copy
import itertools
import json
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import field, make_dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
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
from pipeline.study.config_files import GLOBAL_GROUPS, search_path
from pipeline.study.keys import RULES

# `network` names a config group, so its own value needs a key inside the group's node.
_KIND = "network.kind"
_NODE_RULES = {_KIND if key == "network" else key: rule for key, rule in RULES.items()}
_SECTIONS = {key.partition(".")[0] for key in _NODE_RULES if "." in key} | {CUSTOM}
_PATH_KEYS = ("out", "network.columns", *(key for key in RULES if key.endswith(".path")))


class Sweep:
    """The points of one command line."""

    def __init__(
        self,
        overrides: Sequence[str],
        multirun: bool = False,
        config_dir: Path | None = None,
        config_name: str = "config",
        values: Mapping[str, list[Any]] | None = None,
    ) -> None:
        """`values` sweeps further keys over Python's own values, and wins over the overrides."""
        Plugins.instance()  # registers the kinds of config source
        setup_globals()  # and this the resolvers, such as ${now:}
        ConfigStore.instance().store("schema", _schema_class("Schema", _NODE_RULES))
        self._loader = ConfigLoaderImpl(search_path(config_dir))
        self._parser = OverridesParser.create(self._loader)
        self._choices: dict[str, list[str]] = {}
        self._config_name, self._multirun = config_name, multirun
        self._overrides = self._parse([*overrides, *_as_overrides(values or {})])

    def points(self) -> list[dict[str, Any]]:
        """Every point's checked settings."""
        with _plain_errors():
            grids = list(self._grids(self._overrides))
            sizes = (math.prod(map(len, axes.values())) for _, axes in grids)
            if sum(sizes) > MAX_POINTS:
                raise _too_many("the sweep")
            points = [point for config, axes in grids for point in _grid_points(config, axes)]
        for (
            point
        ) in points:  # `K` takes the place of the default `N`, but not of one that was typed
            if point["K"] and point["N"] == RULES["N"].default and "N" not in self._overrides:
                point["N"] = None
        return points

    def as_yaml(self, part: str, resolve: bool) -> str:
        """What Hydra's `--cfg job|hydra|all` shows, for the first point."""
        with _plain_errors():
            config, _ = next(self._grids(self._overrides))
            names = [
                key for key in config if part == "all" or (key == "hydra") == (part == "hydra")
            ]
            shown = OmegaConf.masked_copy(config, list(map(str, names)))
            return OmegaConf.to_yaml(shown, resolve=resolve and part == "job")

    def choices(self, group: str) -> list[str]:
        if group not in self._choices:
            self._choices[group] = self._loader.get_group_options(group)
        return self._choices[group]

    def _parse(self, lines: Sequence[str]) -> dict[str, Override]:
        parsed = {}
        for line in lines:
            try:
                (override,) = self._parser.parse_overrides([_quote_paths(line, self._multirun)])
            except HydraException:
                raise InputError(
                    f"cannot read {line}: write key=value, key=a,b or key=[a,b], and quote a value "
                    "with special characters as key='\"value\"'"
                ) from None
            key = override.key_or_group
            known = key in _NODE_RULES or key in _SECTIONS or key.startswith(CUSTOM + ".")
            if not (known or override.is_hydra_override() or self.choices(key)):
                raise keys.unknown_key(key)
            parsed[key] = override
        return parsed

    def _grids(
        self, overrides: dict[str, Override]
    ) -> Iterator[tuple[DictConfig, dict[str, list[Any]]]]:
        """A composed config for each choice of config files, with the values that it sweeps.

        Composing takes 65 ms, so it is done for each choice of files and not for each point.
        """
        axes = {key: _swept(each) for key, each in overrides.items() if each.is_sweep_override()}
        config = self._compose(overrides, {key: values[0] for key, values in axes.items()})
        if axes and not (self._multirun or config.hydra.mode == RunMode.MULTIRUN):
            key = next(iter(axes))
            raise InputError(f"{overrides[key].input_line} has several values: add -m to sweep")
        from_files = config.hydra.sweeper.params or {}
        further = [f"{key}={value}" for key, value in from_files.items()]
        merged = self._parse(further) | overrides
        if group := next((key for key in axes if self.choices(key)), None):
            for choice in axes[group]:
                chosen = f"{overrides[group].get_key_element()}={choice}"
                yield from self._grids(overrides | self._parse([chosen]))
        elif len(merged) > len(overrides):
            yield from self._grids(merged)
        else:
            yield config, axes

    def _compose(self, overrides: dict[str, Override], first_values: dict[str, Any]) -> DictConfig:
        lines = []
        for key, override in overrides.items():
            if override.is_delete() or override.is_hydra_override():
                lines.append(str(override.input_line))
                continue
            value = first_values[key] if key in first_values else override.value()
            if choices := self.choices(key):
                if value is not None and value not in choices:
                    raise InputError(
                        f"{key}={value} does not exist: {suggest(str(value), choices)}"
                    )
                # The shipped groups are in the defaults list, where Hydra refuses a `+`.
                name = key if key in ("network", *GLOBAL_GROUPS) else override.get_key_element()
                lines.append(f"{name}={value}" if value is not None else f"~{key}")
            else:
                _check_early(key, value)
                text = (
                    literal(value) if key in first_values else override.get_value_element_as_str()
                )
                lines.append(f"++{key}={text}")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Hydra's advice on upgrading from its version 1.0
            return self._loader.load_configuration(self._config_name, lines, RunMode.RUN, False)


def _as_overrides(values: Mapping[str, list[Any]]) -> Iterator[str]:
    for key, choices in values.items():
        if not choices:
            raise InputError(f"{key}=[] is an empty sweep: give it at least one value")
        try:
            yield f"{key}={','.join(map(literal, choices))}"
        except TypeError:
            raise InputError(f"{key} may hold only text, numbers and lists") from None


def literal(value: Any) -> str:
    """`value` as Hydra's override grammar writes it."""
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
    """The typed schema as nested dataclasses, from flat dotted keys."""
    fields: list[tuple[str, Any, Any]] = []
    for head in dict.fromkeys(key.partition(".")[0] for key in rules):
        if head not in rules:
            nested = _schema_class(head, keys.section(head, rules))
            fields.append((head, nested, field(default_factory=nested)))
        elif isinstance(default := rules[head].default, tuple):
            fields.append((head, list[str], field(default_factory=list(default).copy)))
        else:
            fields.append(
                (head, type(default) | None, None if default == "" else rules[head].initial)
            )
    if rules is _NODE_RULES:
        fields.append((CUSTOM, dict[str, Any], field(default_factory=dict)))
    return make_dataclass(name, fields)


def _quote_paths(line: str, multirun: bool) -> str:
    """Hydra's grammar refuses accents, brackets and more in a bare value. Paths have them."""
    key, equals, value = line.partition("=")
    if (
        key.lstrip("+") not in _PATH_KEYS
        or not equals
        or value[:1] in ("'", '"')
        or value == "null"
    ):
        return line
    several = multirun and key.endswith("path") and not Path(value).exists()
    paths = value.split(",") if several else [value]
    return f"{key}=" + ",".join(QuotedString(path, Quote.double).with_quotes() for path in paths)


def _swept(override: Override) -> list[Any]:
    line, sweep = override.input_line, override._value
    if override.key_or_group in keys.COMMAND:
        raise InputError(f"{line} cannot be swept: one value serves the whole command")
    if not override.is_discrete_sweep():
        raise InputError(f"{line} has no list of values: write a,b,c or range(start,stop,step)")
    values: Iterator[Any]
    if isinstance(sweep, RangeSweep):
        ends = (sweep.start, sweep.stop, sweep.step)
        if not sweep.step or not all(end is not None and math.isfinite(end) for end in ends):
            raise InputError(f"{line} needs finite ends and a step that is not 0")
        # Through binary fractions, range(0,0.4,0.1) would give 0.30000000000000004 and then 0.4.
        exact: list[Any] = [Decimal(str(end)) if isinstance(end, float) else end for end in ends]
        values = iter(replace(sweep, start=exact[0], stop=exact[1], step=exact[2]).range())
    else:
        values = map(Override._convert_value, override.sweep_iterator())
    listed = list(itertools.islice(values, MAX_POINTS + 1))
    if not listed:
        raise InputError(f"{line} is an empty sweep: give it at least one value")
    if len(listed) > MAX_POINTS:
        raise _too_many(str(line))
    for value in listed:
        _check_early(override.key_or_group, value)
    return listed


def _too_many(what: str) -> InputError:
    return InputError(f"{what} has over {MAX_POINTS:,} points: split it into several commands")


def _check_early(key: str, value: Any) -> None:
    """Before OmegaConf converts it, whose own message would not give the valid range."""
    rule = _NODE_RULES.get(key)
    if rule is None or rule.valid == "text" or "${" in str(value):
        return
    if value is not None or not (rule.optional or key in (*keys.FILLED_BY_FILE, "ray.num_cpus")):
        try:
            rule.check(key, value)
        except ValueError as error:
            raise InputError(str(error)) from None


def _grid_points(config: DictConfig, axes: dict[str, list[Any]]) -> Iterator[dict[str, Any]]:
    job = copy.deepcopy(config)
    with open_dict(job):
        del job["hydra"]
    for values in itertools.product(*axes.values()):
        for key, value in zip(axes, values, strict=True):
            OmegaConf.update(job, key, value, merge=False, force_add=True)
        nested: Any = OmegaConf.to_container(job, resolve=True, throw_on_missing=True)
        flat: dict[str, Any] = {}
        for key, value in nested.items():
            is_section = isinstance(value, dict) and key != CUSTOM
            flat.update(keys.prefixed(key, value) if is_section else {key: value})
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
        raise InputError(
            f"there is no config {error.missing_cfg_file}.yaml: check its name and --config-dir"
        ) from None
    except YAMLError as error:
        raise InputError(
            f"a config file is not valid YAML: {' '.join(str(error).split())}"
        ) from None
    except (HydraException, OmegaConfBaseException, OSError, ValueError) as error:
        if isinstance(error.__cause__ or error.__context__, InputError):
            raise InputError(str(error.__cause__ or error.__context__)) from None
        cause = error.__cause__ or error.__context__ if isinstance(error, HydraException) else error
        key = str(getattr(cause, "full_key", None) or "")
        if key and isinstance(cause, ConfigKeyError | ConfigAttributeError):
            raise keys.unknown_key(key) from None
        message = first_line(cause or error).rstrip(".")
        if key in _NODE_RULES:
            message = f"{key} must be {_NODE_RULES[key].valid}: {message}"
        raise InputError(f"the config cannot be used: {message}") from None
