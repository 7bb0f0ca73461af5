"""Pilots that were made elsewhere and saved in a file, in √mW or as pilot indices.

An array without an axis of drops serves every drop. A vector `drop` beside it numbers the drops. An
export's `gains`, `settings` or `seed` beside it must be those of the drops that are scored.
"""

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pilotcore.array_files import ARRAY_SUFFIXES, StoredArray, is_matlab, list_arrays
from pilotcore.arrays import Complex, Indices, squared_magnitude
from pilotcore.designs.file_forms import BY_CELL, INDICES, UnfitError, read_form
from pilotcore.designs.forms import index_flaw
from pilotcore.designs.interface import Design, DesignOptions, Drops, FilePilots, Instance
from pilotcore.options import option, suggest

REVISION = 1

_MOST_SYMBOLS = 2**27
_COMPANIONS = ("drop", "gains", "seed")  # arrays that describe the pilots beside them


@dataclass(frozen=True)
class Settings(DesignOptions):
    path: str = option("", "the .mat, .npz or .npy file of the design `file`")
    variable: str = option("pilots", "the array of pilots, if the file has several arrays")
    unit_norm: bool = option(False, "`true` multiplies the file's pilots by √P")

    def load(self, shape: tuple[int, int, int | None], drops: Drops) -> FilePilots:
        if not self.path:
            raise ValueError("path is empty: the design needs a file, as in file.path=pilots.mat")
        try:
            return self._read(Path(self.path).expanduser(), shape, drops)
        except UnfitError as error:
            raise ValueError(f"path={self.path}: {error}") from None
        except Exception as error:  # each format's library fails in its own ways
            cause = " ".join(str(error).split())
            raise ValueError(f"path={self.path} cannot be read ({cause}): save it again") from None

    def toy(self) -> None:
        return None

    def _read(self, file: Path, wanted: tuple[int, int, int | None], drops: Drops) -> FilePilots:
        """Find the file's pilots, and check them against the drops and `wanted`, (C, τ, N)."""
        if not file.is_file():
            raise UnfitError("there is no such file: check the path")
        if file.suffix.lower() not in ARRAY_SUFFIXES:
            raise UnfitError("the file is not .mat, .npz or .npy: save it in such a format")
        arrays = list_arrays(file)
        candidates = [name for name in arrays if name not in _COMPANIONS] or list(arrays)
        likely = [name for name in candidates if len(arrays[name].shape) >= 3] or candidates
        name = self.variable
        if name == "pilots" and name not in arrays and len(likely) == 1:
            name = likely[0]
        if name not in arrays:
            hint = suggest(name, arrays)
            raise UnfitError(f"the file has no numeric array {name}, so set file.variable: {hint}")
        if math.prod(arrays[name].shape) > _MOST_SYMBOLS:
            raise UnfitError(f"the file holds over {_MOST_SYMBOLS:,} symbols: split it by seeds")
        numbered = math.prod(arrays["drop"].shape) if "drop" in arrays else 0
        form, values, has_drops = read_form(
            np.asarray(arrays[name].read()), is_matlab(file), wanted, drops.users_listed, numbered
        )
        # Gains [bs, user, drop] can have the shape of pilots [symbol, user, drop].
        if form != BY_CELL and name != self.variable and len(candidates) > 1:
            raise UnfitError(f"the file has the arrays {', '.join(candidates)}: set file.variable")
        count, differing = None, _differences(_stated_settings(file, arrays), drops)
        if has_drops:
            numbers = np.arange(len(values))
            if numbered == len(values):
                numbers = np.ravel(arrays["drop"].read())
            _check_drops(numbers, drops)
            differing = _compared(file, arrays, numbers, drops, differing)
            values = values[numbers.argsort()]
            count = int((np.sort(numbers) == np.arange(len(numbers))).sum())  # up to the first gap
        if form == BY_CELL:
            energy = squared_magnitude(values[: drops.total]).sum(axis=-2).max()
            pilots = FilePilots(lambda at: values[at % len(values)], count, _digest(values), energy)
        else:
            pilots = _by_user(values, count, form, int(is_matlab(file)), wanted[1], drops)
        if self.unit_norm and (pilots.energy or 0) > 1.01:
            raise UnfitError(f"a pilot's energy is {pilots.energy:.4g}: leave file.unit_norm out")
        return pilots._replace(full_energy=1 if self.unit_norm else None, other_settings=differing)


def _digest(values: Complex, order: bytes = b"") -> str:
    """Return a short hash of the values, and of the `Drops.order` in which they list the users."""
    return hashlib.sha256(repr(values.shape).encode() + values.tobytes() + order).hexdigest()[:12]


def _by_user(
    values: Complex, count: int | None, form: str, first: int, length: int, drops: Drops
) -> FilePilots:
    """Return pilots or indices that the file lists by user, in each network's order of users.

    Indices count from `first`. The entries of users that a drop leaves out are never read.
    """

    def entries(drop: int) -> Complex:
        return np.asarray(values[drop % len(values)][..., drops.places(drop)])

    if form != INDICES:
        energies = (squared_magnitude(entries(drop)).sum(axis=0) for drop in range(drops.total))
        return FilePilots(entries, count, _digest(values, drops.order), max(map(np.max, energies)))

    def checked_indices(drop: int) -> Indices:
        indices = entries(drop)
        broken = indices[~np.isfinite(indices) | (indices != indices.round())]
        if len(broken):
            raise UnfitError(f"in drop {drop}, {broken[0]:g} is no pilot index: save whole numbers")
        if flaw := index_flaw(indices, length, first):
            if indices.min() >= first and indices.max() > length:  # and not merely counted from 1
                needed = int(indices.max()) - first + 1
                raise UnfitError(
                    f"tau={length} is too small, as drop {drop} has the pilot index "
                    f"{indices.max():g}: set tau={needed} or more"
                )
            raise UnfitError(f"the indices must count from {first}, but in drop {drop} {flaw}")
        return indices.astype(np.intp) - first

    # Drops that `precision` adds later are checked when they are read.
    for drop in range(drops.total):
        checked_indices(drop)
    return FilePilots(checked_indices, count, _digest(values - first, drops.order), None)


def _check_drops(numbers: Any, drops: Drops) -> None:
    """Raise unless the file has every drop of the study."""
    if len(np.unique(numbers)) < len(numbers) or (numbers != np.abs(numbers).round()).any():
        raise UnfitError("the vector drop must hold whole numbers from 0, each once: renumber it")
    lacking = np.setdiff1d(np.arange(drops.total), numbers)
    if len(lacking):
        fix = f"set drops={lacking[0]}" if lacking[0] else "save drops that count from 0"
        raise UnfitError(
            f"the file does not cover the run, as it has no drop {lacking[0]}, but "
            f"drops={drops.total}: {fix}"
        )


def _differences(stated: dict[str, Any], drops: Drops) -> str:
    """Word the settings that a file states otherwise than the study."""
    return "; ".join(
        f"{key}={stated[key]}, not {value}"
        for key, value in drops.settings.items()
        if stated.get(key, value) != value
    )


def _compared(
    file: Path, arrays: dict[str, StoredArray], numbers: Any, drops: Drops, differing: str
) -> str:
    """Refuse a file that was made for other drops. Return the `differing` settings to warn of.

    The gains decide if the file has them, and its settings otherwise.
    """
    flaw = f"it has {differing}" if differing else ""
    if drops.settings and "gains" in arrays and math.prod(arrays["gains"].shape) <= _MOST_SYMBOLS:
        gains = arrays["gains"].read().T if is_matlab(file) else arrays["gains"].read()
        gains = gains.reshape((1,) * (4 - gains.ndim) + gains.shape)
        # Gains that are not linear, or not laid out as `export` writes them, show nothing.
        if gains.shape[:3] == (len(numbers), *[drops.settings["C"]] * 2) and gains.min() >= 0:
            for number in (0, drops.total - 1):
                theirs, ours = gains[numbers == number][0], drops.network(number).gain
                scale = ours.max() / theirs.max()  # as they may be in any unit
                theirs = theirs[..., : ours.shape[-1]] * scale
                if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-3, atol=0):
                    flaw = flaw or f"the gains of drop {number} differ"
                    break
            else:  # a gains file may hold the exported gains themselves, under other settings
                return "" if drops.order and abs(scale - 1) < 1e-3 else differing
    if flaw:
        raise UnfitError(
            f"the file was made for other drops, as {flaw}: use the seed and network "
            "that were exported, or save the pilots alone"
        )
    return ""


def _stated_settings(file: Path, arrays: dict[str, StoredArray]) -> dict[str, Any]:
    """Return the settings that an export wrote into the file, or its seed, or nothing."""
    from scipy.io import loadmat

    with suppress(Exception), file.open("rb") as stream:  # a file need not have them
        load: Any = partial(loadmat, variable_names=["settings"]) if is_matlab(file) else np.load
        return dict(json.loads(load(stream)["settings"].item()))
    has_seed = "seed" in arrays and math.prod(arrays["seed"].shape) == 1
    return {"seed": int(arrays["seed"].read().item())} if has_seed else {}


def design(problem: Instance, settings: Settings, rng: np.random.Generator) -> Design:
    """Return the file's pilots for this drop.

    Without a study, as in `design_pilots`, take the file's first drop, whose users must be in the
    network's order.
    """
    network, (cells, length, users) = problem.network, problem.shape
    from_file = problem.file_pilots
    if from_file is None:
        places = np.arange(len(network.cell_of))
        alone = Drops(1, {}, lambda _: network, np.array([len(places)]), lambda _: places)
        from_file = settings.load((cells, length, None), alone).of_drop(0)
    if settings.unit_norm and from_file.ndim > 1:
        from_file = from_file * math.sqrt(problem.power_limit)
    if from_file.ndim == 3:
        # With unequal loads, these are padded to the fullest cell of all the file's drops.
        return Design(from_file[:, :, :users])
    return Design(network.by_cell(from_file) if from_file.ndim == 2 else from_file)
