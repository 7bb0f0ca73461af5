"""From one config's pilots on some drops to rows of the tables. All designs are scored here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pilotcore import Design, power
from pilotcore.arrays import Complex, Real, squared_magnitude
from pilotcore.links.bounds import mean_bounds
from pilotcore.links.choices import processing
from pilotcore.links.fadings import is_simulated
from pilotcore.links.scoring import Scoring
from pipeline.store import tables
from pipeline.store.tables import Rows
from pipeline.study.drops import Drop
from pipeline.study.settings import Config
from pipeline.worker.tasks import Designed, name_of


def score(
    configs: Sequence[Config],
    drops: Sequence[Drop],
    results: Sequence[Designed],
    notes: dict[str, None],
) -> list[dict[str, Rows]]:
    """Return each config's rows, by table. The configs share pilots, antennas and clusters.

    The drops have equally many users, and no drop's rows depend on the other drops. Warnings
    are added to `notes`.
    """
    networks = [drop.network for drop in drops]
    pairs = zip(networks, results, strict=True)
    pilots = np.array([network.side_by_side(result.design.pilots) for network, result in pairs])
    if choices := results[0].design.choices:  # such a result comes alone
        asked = replace(configs[0].link, **dict(configs[0].design.open_keys))
        chosen = processing(networks[0], pilots[0], asked, **choices)
        scoring = Scoring.of(networks[0], pilots, chosen)
    else:
        scoring = Scoring(networks, pilots, configs[0].link, keep_draws=len(configs) > 1)
    nmse = scoring.nmse()
    rows = []
    for config in configs:
        scoring = scoring if choices else scoring.with_link(config.link)
        rows.append(_rows(config, drops, results, pilots, nmse, scoring))
        for place, doubt in scoring.doubts.items():
            notes[f"warning: on {name_of(config, drops[place].number)}, {doubt}"] = None
    return rows


def _rows(
    config: Config,
    drops: Sequence[Drop],
    results: Sequence[Designed],
    pilots: Complex,
    nmse: Real,
    scoring: Scoring,
) -> dict[str, Rows]:
    """Compute one config's SE and bounds, and return its rows by table."""
    networks, designs = [drop.network for drop in drops], [result.design for result in results]
    numbers, settings = np.array([drop.number for drop in drops]), config.design
    seeds, length = [0] * len(drops), pilots.shape[1]
    if is_simulated(scoring.link, config.network.fading):
        streams = (config.network.stream(drop.number, "fading") for drop in drops)
        seeds = [int(np.random.default_rng(stream).integers(2**63)) for stream in streams]
    se, data_power = scoring.se_and_powers(seeds)
    if not (np.isfinite(nmse).all() and np.isfinite(se).all()):
        raise ArithmeticError("the NMSE or the SE is not finite: check the gains and the powers")
    constraints = [_strictest_met(design, length * settings.pilot_power_mw) for design in designs]
    bounds = mean_bounds(networks, config.link, length, settings.pilot_power_mw, constraints)
    # Keys that the point does not read, or reads otherwise, may have come into effect.
    scored = {
        key: getattr(scoring.link, key) for key, _ in settings.open_keys if designs[0].choices
    }
    implied = {key: it for key, it in scored.items() if it not in (None, config.columns.get(key))}
    chose = tables.packed_choices(designs[0], implied)
    if chose:  # the bounds are for the point's own processing and pilot length
        bounds = np.full(1, np.nan), np.full(1, np.nan)
    of_drops = {
        "drop": numbers,
        "nmse": nmse.mean(axis=1),
        "se": se.mean(axis=1),
        "iterations": [design.iterations for design in designs],
        "stop_reason": [str(design.stop_reason) for design in designs],
        "seconds": [result.seconds for result in results],
        "cpu_seconds": [result.cpu_seconds for result in results],
        "fallbacks": [design.fallbacks for design in designs],
        "constraint": constraints,
        "nmse_bound": bounds[0],
        "se_bound": bounds[1],
        "tau_used": np.full(len(drops), length),
        "chose": np.full(len(drops), chose or None),
    }
    of_users = _describe_users(drops) | {"nmse": nmse, "se": se, "data_power_mw": data_power}
    of_users["pilot_power_mw"] = squared_magnitude(pilots).mean(axis=1)
    assignments = [design.assignment for design in designs]
    of_users["pilot"] = np.array(
        [np.full(se.shape[1], np.nan) if it is None else it for it in assignments]
    )
    of_users["serving_bss"] = scoring.serves.sum(axis=1)
    labels = [drop.source.labels for drop in drops if drop.source and drop.source.labels]
    if labels:
        of_drops["drop_label"] = np.concatenate([names.drops for names in labels])
        of_users["cell_label"] = labels[0].cells[of_users["cell"]]
        of_users["user_label"] = np.array([names.users for names in labels])
    return {
        "drops": of_drops,
        "users": {
            name: np.broadcast_to(values, se.shape).ravel() for name, values in of_users.items()
        },
        "iterations": _iteration_rows(numbers, results, nmse.mean(axis=1)),
        "pilots": {
            "drop": numbers,
            **_pilot_rows(config, drops, results),
            **tables.packed_arrays(designs[0]),
        },
    }


def _strictest_met(design: Design, power_limit: float) -> str:
    """Return the strictest power limit that pilots meet, whatever their design promised."""
    if design.constraint == "spectral" or power.meets(design.pilots, power_limit, "spectral"):
        return "spectral"
    return "per_user"


def _describe_users(drops: Sequence[Drop]) -> dict[str, Any]:
    """Return the columns that no design changes. They broadcast to [drop, real user]."""
    networks = [drop.network for drop in drops]
    cell = np.array([network.cell_of for network in networks])
    loads = np.array([network.loads for network in networks])
    drop_index = np.arange(len(drops))[:, None]
    users = np.arange(cell.shape[1])
    with np.errstate(divide="ignore"):  # no link is -inf dB
        gain_db = 10 * np.log10([network.at_own_bs(network.link_gain) for network in networks])
    columns = {
        "drop": np.array([[drop.number] for drop in drops]),
        "cell": cell,
        "user": users - (loads.cumsum(axis=1) - loads)[drop_index, cell],
        "gain_db": gain_db,
    }
    if networks[0].bs_km is not None:
        user_km = np.array([np.asarray(network.user_km)[network.present] for network in networks])
        own_bs_km = np.array([network.bs_km for network in networks])[drop_index, cell]
        columns |= {"x_km": user_km.real, "y_km": user_km.imag}
        columns |= {"bs_x_km": own_bs_km.real, "bs_y_km": own_bs_km.imag}
    return columns


def _pilot_rows(config: Config, drops: Sequence[Drop], results: Sequence[Designed]) -> Rows:
    """Return the rows of `pilots`: each cell's [symbol, real user], one cell after the other."""
    loads = np.array([drop.network.loads for drop in drops])
    if (loads == config.network.users).all():
        flat = np.array([result.design.pilots.ravel() for result in results])
        return {"real": flat.real, "imag": flat.imag}
    pilots = (result.design.pilots for result in results)
    flat = np.array(
        [
            padded[np.broadcast_to(drop.network.present[:, None], padded.shape)]
            for drop, padded in zip(drops, pilots, strict=True)
        ]
    )
    return {"real": flat.real, "imag": flat.imag, "loads": loads}


def _iteration_rows(numbers: Any, results: Sequence[Designed], final_nmse: Real) -> Rows:
    """Return the rows of `iterations`. A design that does not iterate starts at its result."""
    traces = []
    for (design, *_), final in zip(results, final_nmse, strict=True):
        columns = np.full((3, design.iterations + 1), np.nan)  # NMSE, step and objective
        columns[0, -1], columns[1, 0] = final, 0
        if len(design.nmse_trace) > 1 and not np.isnan(design.nmse_trace).any():
            columns[:2] = design.nmse_trace, design.step_trace
        columns[2] = np.nan if design.trace is None else design.trace
        traces.append(columns)
    lengths = [columns.shape[1] for columns in traces]
    return {
        "drop": np.repeat(numbers, lengths),
        "iteration": np.concatenate(list(map(np.arange, lengths))),
        **dict(zip(("nmse", "step", "objective"), np.hstack(traces), strict=True)),
    }
