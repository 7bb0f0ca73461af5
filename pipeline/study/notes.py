"""What a run says about its settings before any work."""

import math
from collections.abc import Container
from typing import Any

import numpy as np

from pilotcore.networks.propagation import CELL_FREE
from pipeline.custom import CUSTOM
from pipeline.errors import InputError
from pipeline.study import keys
from pipeline.study.settings import Config

_MAIN_KEYS = ("network", "C", "N", "K", "M", "tau", "fading", "link", "receiver", "power_control")
_LENGTH_KEYS = ("network.height_km", "network.decorrelation_km", "network.breakpoints_km")


def as_typed(value: Any) -> str:
    """Return a key's value as a user would type it, such as `10`, `true` or `[1,2]`."""
    if isinstance(value, tuple):
        return f"[{','.join(map(as_typed, value))}]"
    return str(value).lower() if isinstance(value, bool) else str(value).removesuffix(".0")


def simulated(sweep: list[dict[str, Any]], configs: list[Config]) -> str:
    """Return the note on what is simulated: the main keys, and others that are changed."""
    main = [*_MAIN_KEYS, "serving", "operation"] if _needing_several_bss(sweep) else _MAIN_KEYS
    words = []
    for key in dict.fromkeys([*main, *keys.SYSTEM, *keys.DRAWN]):
        found: set[Any] = {config.columns.get(key) for config in configs}
        rule, values = keys.RULES[key], found - {None}
        if values and (key in main or values != {keys.as_column(rule.initial)}):
            texts = ["null"] if rule.optional and None in found else []
            texts += [
                f"[{value}]" if keys.value_type(key) is tuple else as_typed(value)
                for value in sorted(values)
            ]
            shown = texts if len(texts) <= 4 else [texts[0], "...", texts[-1]]
            words.append(f"{key}={','.join(shown)}")
    return f"Simulating {' '.join(words)}"


def without_effect(
    sweep: list[dict[str, Any]], configs: list[Config], preset: Container[str]
) -> list[str]:
    """Return a note for each key that no row reads, and that is typed and so not in `preset`."""
    used = {key for config in configs for key in config.columns}
    # A key that the processing does not read is stored at its default.
    for key in keys.LINK.keys() - {"capacity_bound"}:
        if all(config.columns.get(key) == keys.LINK[key].initial for config in configs):
            used.discard(key)
    open_keys = {key for config in configs for key, _ in config.design.open_keys}
    used |= open_keys
    causes = {}
    clusters = {config.link.clusters for config in configs}
    if "strongest" not in clusters:
        used.discard("serving")
        causes["serving"] = f"clusters={','.join(sorted(clusters))}: use clusters=strongest"
    unused = [
        key
        for key, rule in (keys.SYSTEM | keys.DRAWN | keys.FILE | keys.DESIGN).items()
        if key not in used and any(values[key] != rule.initial for values in sweep)
    ]
    if "network.path" in unused:
        raise InputError("network.path is set, but the network is drawn: add network=file")
    unused_designs = {name for values in sweep for name in values[CUSTOM]}
    unused_designs -= {config.design.name for config in configs}
    unused += [f"{CUSTOM}.{name}" for name in sorted(unused_designs)]
    usual_cause = "these designs, this network and this processing"
    notes = [
        f"note: {key} has no effect with {causes.get(key, usual_cause)}"
        for key in unused
        if key not in preset
    ]
    for key, value in _needing_several_bss(sweep).items():
        if key in preset and key not in open_keys:
            notes.append(
                f"note: at serving=1 a user has one serving BS, so a file's {key}={value} is "
                "dropped: raise serving to keep it"
            )
    return notes


def _needing_several_bss(sweep: list[dict[str, Any]]) -> dict[str, str]:
    """Return the settings for several serving BSs that are set at a point with only one."""
    return {
        key: values[key]
        for values in sweep
        for key in ("operation", "weights")
        if (values["clusters"], values["serving"]) == ("strongest", 1)
        and values[key] != keys.LINK[key].default
    }


def overlong_lengths(configs: list[Config]) -> list[str]:
    """Return a warning for each length that exceeds its network, as one in metres would."""
    warnings = {}
    for network in dict.fromkeys(config.network for config in configs):
        propagation = network.propagation
        if not propagation:
            continue
        if network.kind == CELL_FREE:
            size_km = propagation.side_km
        else:
            size_km = propagation.cell_km * math.sqrt(network.cells)
        columns = network.columns()
        for key in _LENGTH_KEYS:
            longest = np.max(keys.from_column(key, columns.get(key, 0)), initial=0)
            if longest > size_km:
                warnings[key] = (
                    f"warning: {key} reaches {longest:g} km, but the network is only "
                    f"{size_km:.3g} km across: if you meant metres, divide by 1000"
                )
    return list(warnings.values())


def mismatched_rules(configs: list[Config]) -> list[str]:
    """Return a note for each power rule that optimises another capacity bound than is scored."""
    rules = {
        config.link.power_control
        for config in configs
        if config.link.capacity_bound == "instantaneous"
    }
    return [
        f"note: power_control={rule} chooses its powers for capacity_bound=uatf, so they are not "
        "optimal for the instantaneous bound that is scored"
        for rule in sorted(rules & {"max_product", "max_sum"})
    ]
