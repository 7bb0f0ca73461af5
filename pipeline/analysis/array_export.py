"""One config's gains, pilots and scores as arrays, for MATLAB or NumPy."""

import json
import re
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from pilotcore.array_files import is_matlab
from pilotcore.links.choices import processing
from pipeline.analysis import names
from pipeline.analysis.results import Results, distinguishing_keys
from pipeline.analysis.stored_drops import drops_of
from pipeline.analysis.versions import newest
from pipeline.errors import InputError, RunError
from pipeline.gains.content import Labels, as_names
from pipeline.limits import MAX_LINKS
from pipeline.messages import say
from pipeline.store import tables
from pipeline.study import keys
from pipeline.study.drops import Drop

_SCORES = ("nmse", "se", "data_power_mw")


def export(
    results: Results, file: Path, filters: Mapping[str, Any], gains_file: str | None = None
) -> int:
    """Write the arrays of the one config that passes the filters. Return its number of drops.

    A `.mat` file has the axes of an `.npz` file in reverse order.
    """
    if file.suffix.lower() not in (".mat", ".npz"):
        raise InputError(f"{file} must end in .mat or .npz: choose another name")
    matched, configs = results.matching(filters)
    older = matched.keys() - set(newest(results, configs, filters).index)
    if 0 < len(older) < len(matched):
        revisions = ",".join(sorted({results.settings[key][keys.REVISION] for key in older}))
        say(f"note: older versions match too, and are left out: {keys.REVISION}={revisions}")
        matched = {key: drops for key, drops in matched.items() if key not in older}
    if not matched:
        raise InputError(f"no results match {dict(filters)}: check the filters")
    if len(matched) > 1:
        ambiguous = distinguishing_keys(configs.loc[list(matched)])
        value = configs.loc[list(matched)].reset_index()[ambiguous[0]].dropna().iloc[0]
        example = f"{ambiguous[0]}={names.text(value)}"
        raise InputError(
            f"export writes one design at one point, but {len(matched)} match: "
            f"choose by {', '.join(ambiguous)}, as in {example}"
        )
    ((config_id, drops),) = matched.items()
    arrays, settings = _arrays(results, config_id, drops, gains_file), results.settings[config_id]
    scalars = {
        re.sub(r"\W", "_", key): value for key, value in settings.items() if value is not None
    }
    scalars = {f"{key}_setting" if key in arrays else key: value for key, value in scalars.items()}
    scalars |= {"settings": json.dumps(settings), "config_id": config_id}
    draft = file.with_name(f".{secrets.token_hex(4)}{file.suffix}")
    try:
        with draft.open("wb") as stream:
            if is_matlab(file):
                from scipy.io import savemat

                # MATLAB's integers would round whatever they are multiplied with.
                scalars = {
                    key: float(value) if type(value) is int else value
                    for key, value in scalars.items()
                }
                savemat(stream, _for_matlab(arrays) | scalars)
            else:
                np.savez(
                    stream,
                    **arrays,
                    **{key: value for key, value in scalars.items() if key != "file"},
                )
        draft.replace(file)
    except OSError as error:
        raise RunError(
            f"cannot write {file} ({error.strerror or error}): name another file"
        ) from None
    finally:
        draft.unlink(missing_ok=True)
    return len(drops)


def _for_matlab(arrays: dict[str, Any]) -> dict[str, Any]:
    """Reverse the axes, count users from 1, and make cell arrays of the texts."""
    arrays = arrays | {"user_index": arrays["user_index"] + 1.0}
    return {
        name: array.T.astype(object) if array.dtype.kind == "U" else array.T
        for name, array in arrays.items()
    }


def _places_and_labels(drop: Drop) -> tuple[Any, Labels | None]:
    """Return the users' places in their gains file's order, and that file's labels if any."""
    network, source = drop.network, drop.source
    if source is None:
        return np.arange(len(network.cell_of)), None
    if source.labels:
        return source.places, source.labels
    numbers = [drop.number], range(network.cells), np.nonzero(network.present)[1]
    return source.places, Labels(*map(as_names, numbers))  # those of an array by cell


def _user_arrays(origins: list[tuple[Any, Labels | None]], present: Any) -> dict[str, Any]:
    """Return the arrays that map users back to a gains file. An empty place has -1, or no text."""
    arrays = {"user_index": np.full(present.shape, -1)}
    arrays["user_index"][present] = np.concatenate([places for places, _ in origins])
    of_drops = [drop_labels for _, drop_labels in origins if drop_labels]
    if of_drops:
        users = np.concatenate([drop_labels.users for drop_labels in of_drops]).astype(str)
        arrays["user_label"] = np.zeros(present.shape, users.dtype)
        arrays["user_label"][present] = users
        arrays["cell_label"] = of_drops[0].cells.astype(str)
        arrays["drop_label"] = np.array([drop_labels.drops[0] or "" for drop_labels in of_drops])
    return arrays


def _arrays(results: Results, config_id: str, drops: Any, gains_file: str | None) -> dict[str, Any]:
    """Return one config's arrays by name, with cells padded to the fullest one of all drops."""
    networks, origins, most_users = [], [], 0
    for drop in drops_of(results, config_id, drops.tolist(), gains_file):
        network = drop.network
        networks.append(network)
        origins.append(_places_and_labels(drop))
        most_users = max(most_users, network.users)
        side = max(network.cells, 2 * results.settings[config_id]["tau"])
        if len(drops) * network.cells * side * most_users > MAX_LINKS:
            raise InputError(
                f"an array would hold over {MAX_LINKS:,} numbers: choose drops with a filter such "
                "as 'drop=range(0,100)'"
            )

    def stacked(arrays: Any) -> Any:
        return np.array(
            [
                np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, most_users - array.shape[-1])])
                for array in arrays
            ]
        )

    arrays = {
        "drop": drops,
        "gains": stacked(network.padded(network.link_gain) for network in networks),
        "present": stacked(network.present for network in networks),
        "noise_mw": np.array(networks[0].noise_mw),
    }
    arrays |= _user_arrays(origins, arrays["present"])
    if networks[0].spread_deg is not None:
        arrays["angle_rad"] = stacked(network.angle_rad for network in networks)
    if networks[0].elevation_spread_deg is not None:
        arrays["elevation_rad"] = stacked(network.elevation_rad for network in networks)
    users = pa.concat_tables(
        results.scan_drops("users", ["cell", "user", *_SCORES], {config_id: drops})
    )
    places = (
        drops.searchsorted(users["drop"].to_numpy()),
        users["cell"].to_numpy(),
        users["user"].to_numpy(),
    )
    for name in _SCORES:
        arrays[name] = np.full(arrays["present"].shape, np.nan)
        arrays[name][places] = users[name].to_numpy()
    pieces = results.scan_drops("pilots", tables.SCHEMAS["pilots"].names, {config_id: drops})
    pilots = {
        row["drop"]: tables.unpacked_pilots(row)
        for piece in pieces
        for row in tables.records(piece)
    }
    if len(pilots) == len(drops):
        length = results.settings[config_id]["tau"]
        found = [pilots[drop] for drop in drops.tolist()]
        arrays["pilots"] = stacked(
            np.pad(it, [(0, 0), (0, length - it.shape[1]), (0, 0)]) for it in found
        )
        if results.chose({config_id: drops}):
            choices = results.choices({config_id: drops})
            chosen = [
                (network, processing(network, network.side_by_side(sent), link, **its))
                for network, sent, (link, its) in zip(networks, found, choices, strict=True)
            ]
            say("note: the design `file` would read these pilots, but not what else was chosen")
            arrays["tau_used"] = np.array([it.shape[1] for it in found])
            arrays["serves"] = stacked(network.padded(it.serves) for network, it in chosen)
            if any(by_link := [np.ndim(it.powers) == 2 for _, it in chosen]):  # type: ignore[arg-type]
                arrays["link_power_mw"] = stacked(
                    network.padded(it.serves * np.asarray(it.powers if is_known else np.nan))
                    for (network, it), is_known in zip(chosen, by_link, strict=True)
                )
    else:
        say(
            "note: the pilots are left out, as they are not stored: run again with save_pilots=true"
        )
    return arrays
