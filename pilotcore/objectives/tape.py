"""Reverse-mode differentiation of the few array operations that the objective needs.

Every function here also takes plain arrays, and is then plain NumPy. A gradient G of a real cost
means d(cost) = Re Σ conj(G) dX.
"""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from pilotcore import arrays

Array = Any  # a NumPy array, or a `Traced` one
Pullback = Callable[[Any], Any]  # from the gradient of a result to that of one of its inputs

_LOADING = 1e-13  # of a diagonal, as a share of itself
_serials = count()


class Traced:
    """An array that remembers how it was made.

    `inputs` pairs each traced array that it was made from with a `Pullback`. `serial` rises with
    every new array.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array * traced` to this class
    __slots__ = ("inputs", "serial", "value")

    def __init__(self, value: Any, inputs: Any = ()) -> None:
        self.value, self.inputs, self.serial = value, inputs, next(_serials)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.value.shape)

    def __add__(self, other: Array) -> Array:
        return traced(self.value + plain(other), (self, _same), (other, _same))

    def __sub__(self, other: Array) -> Array:
        return traced(self.value - plain(other), (self, _same), (other, np.negative))

    def __rsub__(self, other: Array) -> Array:
        return traced(other - self.value, (self, np.negative))

    def __mul__(self, other: Array) -> Array:
        ours, theirs = self.value, plain(other)
        to_self = self, lambda g: g * _conj(theirs)
        to_other = other, lambda g: g * _conj(ours)
        return traced(ours * theirs, to_self, to_other)

    def __truediv__(self, other: Array) -> Array:
        return self * other**-1.0

    def __rtruediv__(self, other: Array) -> Array:
        return self**-1.0 * other

    def __pow__(self, exponent: float) -> Array:
        """Raise positive numbers to a power."""
        result = self.value**exponent
        return traced(result, (self, lambda g: g * (exponent * result / self.value)))

    def __matmul__(self, other: Array) -> Array:
        return _product(self, other)

    def __rmatmul__(self, other: Array) -> Array:
        return _product(other, self)

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, index: Any) -> Array:
        """Take entries, none of them twice."""

        def scatter(gradient: Any) -> Any:
            whole = np.zeros(self.shape, gradient.dtype)
            whole[index] = gradient
            return whole

        return traced(self.value[index], (self, scatter))

    def reshape(self, *shape: int) -> Array:
        return traced(self.value.reshape(shape), (self, lambda g: g.reshape(self.shape)))

    def sum(self, axis: Any, keepdims: bool = False) -> Array:
        total = self.value.sum(axis, keepdims=True)
        zeros = np.zeros(self.shape)
        result = total if keepdims else total.squeeze(axis)
        return traced(result, (self, lambda g: g.reshape(total.shape) + zeros))

    def conj(self) -> Array:
        return traced(self.value.conj(), (self, np.conj))

    def swapaxes(self, first: int, second: int) -> Array:
        result = self.value.swapaxes(first, second)
        return traced(result, (self, lambda g: g.swapaxes(first, second)))

    @property
    def real(self) -> Array:
        return traced(self.value.real, (self, _same))


def plain(array: Array) -> Any:
    """Return an array's numbers, through which no gradient flows."""
    return array.value if isinstance(array, Traced) else array


def traced(value: Any, *inputs: tuple[Array, Pullback]) -> Array:
    """Return a result, which is traced if any of its inputs is."""
    kept = [pair for pair in inputs if isinstance(pair[0], Traced)]
    return Traced(value, kept) if kept else value


def gradients(cost: Traced, *variables: Traced) -> list[Any]:
    """Return the gradient of one number in each of the variables that it was made from."""
    nodes, found = {cost.serial: cost}, {cost.serial: np.ones(cost.shape)}
    while nodes:
        node = nodes.pop(max(nodes))  # every use of a result is younger than the result
        # Only the variables' gradients are kept, which saves much of the memory.
        incoming = found.pop(node.serial) if node.inputs else None
        for source, pullback in node.inputs:
            gradient = _fitted(pullback(incoming), source.value)
            if source.serial in nodes:
                gradient = found[source.serial] + gradient
            found[source.serial] = gradient
            nodes[source.serial] = source
    return [found.get(variable.serial, np.zeros(variable.shape)) for variable in variables]


def squared_magnitude(array: Array) -> Array:
    value = plain(array)
    squares = arrays.squared_magnitude(value) if value.dtype.kind == "c" else value * value
    return traced(squares, (array, lambda g: 2 * g * value))


def log1p(array: Array) -> Array:
    return traced(np.log1p(plain(array)), (array, lambda g: g / (1 + plain(array))))


def log(array: Array) -> Array:
    return traced(np.log(plain(array)), (array, lambda g: g / plain(array)))


def exp(array: Array) -> Array:
    result = np.exp(plain(array))
    return traced(result, (array, lambda g: g * result))


def solve(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right, for Hermitian matrices."""
    square = plain(matrix)
    result = _solved(square, plain(right))
    back: list[Any] = []  # both pullbacks need this

    def to_right(gradient: Any) -> Any:
        if not back:
            back.append(_solved(square, gradient))
        return back[0]

    def to_matrix(gradient: Any) -> Any:
        return -to_right(gradient) @ arrays.adjoint(result)

    return traced(result, (right, to_right), (matrix, to_matrix))


def _solved(square: Any, right: Any) -> Any:
    """Return square⁻¹ right for plain arrays, also where `square` is singular in rounding."""
    if square.shape[-1] == 1:
        return right / square
    try:
        return np.linalg.solve(square, right)
    except np.linalg.LinAlgError:  # at huge SNRs the noise on the diagonal is lost in rounding
        return np.linalg.solve(square * (1 + _LOADING * np.eye(square.shape[-1])), right)


def _product(left: Array, right: Array) -> Array:
    first, second = plain(left), plain(right)
    return traced(
        first @ second,
        (left, lambda g: g @ arrays.adjoint(second)),
        (right, lambda g: arrays.adjoint(first) @ g),
    )


def _fitted(gradient: Any, value: Any) -> Any:
    """Sum a gradient over the axes along which its array was broadcast. A real array's is real."""
    if value.dtype.kind != "c":
        gradient = gradient.real
    if gradient.shape == value.shape:
        return gradient
    sizes = (1,) * (gradient.ndim - value.ndim) + value.shape
    broadcast_axes = tuple(axis for axis, size in enumerate(sizes) if size == 1)
    return gradient.sum(broadcast_axes).reshape(value.shape)


def _same(gradient: Any) -> Any:
    return gradient


def _conj(value: Any) -> Any:
    return value.conj() if isinstance(value, np.ndarray) else value
