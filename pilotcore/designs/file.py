"""Pilots made elsewhere, in √mW and in the axis orders that `export` writes.

NumPy's is [drop, cell, symbol, user], and MATLAB's is (user, symbol, cell, drop). An array without
the axis of drops serves every drop. A vector `drop` beside it gives the drops' numbers.
An export's `gains`, `settings` or `seed` beside it must be those of the drops that are scored.
"""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pilotcore.array_files import ARRAY_SUFFIXES, StoredArray, is_matlab, list_arrays
from pilotcore.arrays import Complex
from pilotcore.designs.interface import Design, DesignOptions, Drops, Problem
from pilotcore.options import option, suggest

REVISION = 1

_MOST_SYMBOLS = 2**27


@dataclass(frozen=True)
class Settings(DesignOptions):
    path: str = option("", "the .mat, .npz or .npy file of the design `file`")
    variable: str = option("pilots", "its array of pilots, if it has several")

    def load(self, shape: tuple[int, int, int | None], drops: Drops) -> Complex:
        if not self.path:
            raise ValueError("path is empty: the design needs a file, as in file.path=pilots.mat")
        try:
            return self._read(Path(self.path).expanduser(), shape, drops)
        except _Unfit as problem:
            raise ValueError(f"path={self.path}: {problem}") from None
        except Exception as error:  # each format's library fails in its own ways
            cause = " ".join(str(error).split())
            raise ValueError(f"path={self.path} cannot be read ({cause}): save it again") from None

    def toy(self) -> None:
        return None

    def _read(self, file: Path, wanted: tuple[int, int, int | None], drops: Drops) -> Complex:
        if not file.is_file():
            raise _Unfit("there is no such file: check the path")
        if file.suffix.lower() not in ARRAY_SUFFIXES:
            raise _Unfit("it is no .mat, .npz or .npy file: save the pilots as one")
        arrays = list_arrays(file)
        likely = [name for name in arrays if len(arrays[name].shape) >= 3] or list(arrays)
        name = likely[0] if len(likely) == 1 and self.variable == "pilots" else self.variable
        if name not in arrays:
            hint = suggest(name, arrays)
            raise _Unfit(f"it has no numeric array {name}, so set file.variable: {hint}")
        stored = arrays[name].shape
        if math.prod(stored) > _MOST_SYMBOLS:
            raise _Unfit(f"it holds over {_MOST_SYMBOLS:,} symbols: split it by seeds")
        order, shape = "[drop, cell, symbol, user]", stored
        if is_matlab(file):  # which leaves out trailing axes of length 1
            order, shape = "(user, symbol, cell, drop)", (1,) * (3 - len(stored)) + stored[::-1]
        cells, length, users = wanted
        if len(shape) not in (3, 4) or shape[-3:] != (cells, length, users or shape[-1]):
            raise _Unfit(
                f"its shape is {stored}, but it must be {order} with C={cells} tau={length}"
                f"{f' N={users}' if users else ''}: reorder its axes, or set those keys"
            )
        pilots = np.asarray(arrays[name].read(), np.complex128)
        pilots = (pilots.T if is_matlab(file) else pilots).reshape(-1, *shape[-3:])
        numbers = np.arange(len(pilots))
        if "drop" in arrays and math.prod(arrays["drop"].shape) == len(pilots):
            numbers = np.ravel(arrays["drop"].read())
        elif len(shape) == 3:
            return pilots
        if len(lacking := np.setdiff1d(np.arange(drops.total), numbers)):
            fix = f"set drops={lacking[0]}" if lacking[0] else "save drops that count from 0"
            raise _Unfit(f"it has no drop {lacking[0]}, but drops={drops.total}: {fix}")
        if drops.settings and (difference := _other_drops(file, arrays, numbers, drops)):
            raise _Unfit(
                f"its pilots were made for other drops, as {difference}: use the seed and network "
                "that were exported, or save the pilots alone"
            )
        return np.asarray(pilots[numbers.argsort()])


class _Unfit(Exception):
    """The file was read, but is not what the study needs."""


def _other_drops(file: Path, arrays: dict[str, StoredArray], numbers: Any, drops: Drops) -> str:
    """Say how the file shows other drops than the study's: by its gains, or else its settings."""
    stated = _stated_settings(file, arrays)
    differing = [
        f"it has {key}={stated[key]}, not {value}"
        for key, value in drops.settings.items()
        if stated.get(key, value) != value
    ]
    if "gains" in arrays and math.prod(arrays["gains"].shape) <= _MOST_SYMBOLS:
        gains = arrays["gains"].read().T if is_matlab(file) else arrays["gains"].read()
        gains = gains.reshape((1,) * (4 - gains.ndim) + gains.shape)
        # Gains that are not linear, or not laid out as `export` writes them, show nothing.
        if gains.shape[:3] == (len(numbers), *[drops.settings["C"]] * 2) and gains.min() >= 0:
            for number in (0, drops.total - 1):
                theirs, ours = gains[numbers == number][0], drops.network(number).gain
                theirs = theirs[..., : ours.shape[-1]] * ours.max() / theirs.max()  # in any unit
                if theirs.shape != ours.shape or not np.allclose(theirs, ours, 1e-3, atol=0):
                    return differing[0] if differing else f"the gains of drop {number} differ"
            return ""
    return differing[0] if differing else ""


def _stated_settings(file: Path, arrays: dict[str, StoredArray]) -> dict[str, Any]:
    from scipy.io import loadmat

    with suppress(Exception), file.open("rb") as stream:  # a file need not have them
        load: Any = partial(loadmat, variable_names=["settings"]) if is_matlab(file) else np.load
        return dict(json.loads(load(stream)["settings"].item()))
    has_seed = "seed" in arrays and math.prod(arrays["seed"].shape) == 1
    return {"seed": int(arrays["seed"].read().item())} if has_seed else {}


def design(problem: Problem, settings: Settings, rng: np.random.Generator) -> Design:
    """In the library, where drops have no numbers, it takes the file's first."""
    cells, length, users = problem.shape
    if (pilots := problem.given) is None:
        pilots = settings.load((cells, length, None), Drops(1, {}, lambda _: problem.network))[0]
    # With unequal loads the file is padded to the fullest cell of all its drops.
    return Design(pilots[:, :, :users])
