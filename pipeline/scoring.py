"""From one config's pilots on some drops to rows of the tables. All designs are scored here."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import pilotcore
from pilotcore import power
from pilotcore.arrays import Real, squared_magnitude
from pipeline.drop import Designed, Drop
from pipeline.settings import Settings
from pipeline.tables import Rows


def score(settings: Settings, results: Sequence[Designed]) -> dict[str, Rows]:
    """By table. A drop's rows do not depend on which others are scored with it."""
    drops, designs = [each.drop for each in results], [each.design for each in results]
    numbers = np.array([drop.number for drop in drops])
    networks = [drop.network for drop in drops]
    pilots = np.array([design.pilots for design in designs])
    length, symbol_power = settings["tau"], settings["pilot_power_mw"]
    link = settings["M"], settings["data_power_mw"], settings["coherence"]
    nmse = np.array(list(map(pilotcore.nmse, networks, pilots)))
    se = np.array(
        [
            pilotcore.uplink_se(*each, *link, settings["estimator"])
            for each in zip(networks, pilots, strict=True)
        ]
    )
    if not (np.isfinite(nmse).all() and np.isfinite(se).all()):
        raise ArithmeticError("the NMSE or the SE is not finite: check the gains and the powers")
    # Pilots may meet a stricter limit than their design promised.
    spectral = np.array([design.constraint == "spectral" for design in designs])
    spectral[~spectral] = power.meets(pilots[~spectral], length * symbol_power, "spectral")
    bounds = (
        _means(
            np.array(
                [pilotcore.nmse_bound(each, length, symbol_power, constraint) for each in networks]
            )
        )
        for constraint in ("spectral", "per_user")
    )
    of_drops = {
        "drop": numbers,
        "nmse": _means(nmse),
        "se": _means(se),
        "iterations": [design.iterations for design in designs],
        "stop_reason": [str(design.stop_reason) for design in designs],
        "seconds": [each.seconds for each in results],
        "fallbacks": [design.fallbacks for design in designs],
        "constraint": np.where(spectral, "spectral", "per_user"),
        "nmse_bound": np.where(spectral, *bounds),
        "se_bound": _means(
            np.array([pilotcore.se_bound(each, length, symbol_power, *link) for each in networks])
        ),
        "drop_label": [drop.labels and drop.labels.drops[0] for drop in drops],
    }
    of_users = _describe_users(drops) | {"nmse": nmse, "se": se}
    of_users["pilot_power_mw"] = squared_magnitude(pilots).mean(axis=-2)
    flat = pilots.reshape(len(pilots), -1)
    return {
        "drops": of_drops,
        "users": {name: np.broadcast_to(each, se.shape).ravel() for name, each in of_users.items()},
        "iterations": _traces(results, _means(nmse)),
        "pilots": {"drop": numbers, "real": flat.real, "imag": flat.imag},
    }


def _means(values: Real) -> Real:
    """One for each drop."""
    return np.asarray(values.reshape(len(values), -1).mean(axis=1))


def _describe_users(drops: Sequence[Drop]) -> dict[str, Any]:
    """The columns that no design changes, as arrays that broadcast to [drop, cell, user]."""
    cell, user = np.indices(drops[0].network.present.shape)
    with np.errstate(divide="ignore"):  # no link is -inf dB
        gain_db = 10 * np.log10(
            np.einsum("dccn->dcn", [each.network.gain for each in drops]).copy()
        )
    numbers = np.reshape([drop.number for drop in drops], (-1, 1, 1))
    columns = {"drop": numbers, "cell": cell, "user": user, "gain_db": gain_db}
    if (stations := drops[0].network.bs_km) is not None:
        places = np.array([drop.network.user_km for drop in drops])
        columns |= {"x_km": places.real, "y_km": places.imag}
        columns |= {"bs_x_km": stations[cell].real, "bs_y_km": stations[cell].imag}
    if labels := [drop.labels for drop in drops if drop.labels]:
        columns["cell_label"] = labels[0].cells[cell]
        columns["user_label"] = np.concatenate([each.users for each in labels])
    return columns


def _traces(results: Sequence[Designed], final_nmse: Real) -> Rows:
    """A design that does not iterate has its result as its start."""
    errors, steps = [], []
    for each, final in zip(results, final_nmse, strict=True):
        iterated = len(each.design.nmse_trace) > 0
        errors.append(each.design.nmse_trace if iterated else np.array([final]))
        steps.append(each.design.step_trace if iterated else np.zeros(1))
    return {
        "drop": np.repeat([each.drop.number for each in results], list(map(len, errors))),
        "iteration": np.concatenate([np.arange(len(each)) for each in errors]),
        "nmse": np.concatenate(errors),
        "step": np.concatenate(steps),
    }
