"""Array types, and the matrix operations that the formulas write as one symbol."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[Any]  # complex128. NumPy's stubs lose that in every product with a real array
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Seed = int | np.random.SeedSequence | np.random.Generator | None

# Dividing by less could overflow. Algorithm 1 does fade some pilots this far, in a long run.
NEGLIGIBLE = 1e-300


def adjoint(matrices: Complex) -> Complex:
    """Return the conjugate transpose Aᴴ, over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def squared_magnitude(values: Complex) -> Real:
    """Return |z|², without the square root that `abs` would take first."""
    return np.asarray(values.real**2 + values.imag**2)


def complex_normal(rng: np.random.Generator, *shape: int) -> Complex:
    """Draw independent CN(0, 1) entries."""
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]


def ratio(numerator: Real, denominator: Real) -> Real:
    """Return the quotient, and 0 wherever the denominator is negative, zero or `NEGLIGIBLE`."""
    out = np.zeros(np.broadcast_shapes(numerator.shape, denominator.shape))
    return np.asarray(np.divide(numerator, denominator, out=out, where=denominator > NEGLIGIBLE))


def check_precision(is_kept: bool | np.bool_) -> None:
    """Refuse a result that rounding has spoilt."""
    if not is_kept:
        raise ArithmeticError(
            "the computation lost its accuracy, as the noise is lost in rounding: check the gains' "
            "unit, noise_dbm and the powers"
        )
