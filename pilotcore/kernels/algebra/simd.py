"""The loops that take most of the time, written as vector instructions.

At N = 10 a BLAS call spends longer on its own set-up than on arithmetic, and LLVM does not
vectorise such short loops well. Here a stretch of a complex row lives in registers as
(re, im, re, im) vectors, and a product a·b is formed as Re(a)·b + Im(a)·(i·b). LLVM maps the
vectors onto whatever instructions the processor has. Sums always run in the same order.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Columns are taken in panels of these widths, the widest first. Ten complex numbers fill five
# vectors, and the two sums for each of them just fit the sixteen registers of AVX2.
_PANELS = (10, 8, 6, 4, 2, 1)
_DOUBLE = ir.DoubleType()
_MATRIX = types.Array(types.complex128, 2, "C")
_VECTOR = types.Array(types.complex128, 1, "C")


class _Emitter:
    """Writes LLVM instructions on vectors of complex numbers."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def unpack(self, kind: Any, value: Any) -> tuple[Any, list[Any]]:
        """Return an array's data pointer and shape."""
        array = self.context.make_array(kind)(self.context, self.builder, value)
        return array.data, cgutils.unpack_tuple(self.builder, array.shape)

    def offset(self, pointer: Any, count: Any, stride: Any = None) -> Any:
        """Return the pointer `count` entries further on, or `count` · `stride` entries."""
        return self.builder.gep(pointer, [self.builder.mul(count, stride) if stride else count])

    def vectors(self, pointer: Any, width: int) -> list[Any]:
        """Return pointers to the vectors that hold `width` complex numbers."""
        kind = ir.VectorType(_DOUBLE, min(2 * width, 4)).as_pointer()
        starts = (self.offset(pointer, cgutils.intp_t(start)) for start in range(0, width, 2))
        return [self.builder.bitcast(start, kind) for start in starts]

    def load(self, pointer: Any, width: int) -> list[Any]:
        return [self.builder.load(vector, align=8) for vector in self.vectors(pointer, width)]

    def store(self, values: list[Any], pointer: Any, width: int) -> None:
        for value, vector in zip(values, self.vectors(pointer, width), strict=True):
            self.builder.store(value, vector, align=8)

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        """Return a vector of the lanes that `order` lists."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
        return self.builder.shuffle_vector(vector, vector, mask)

    def broadcast_parts(self, pointer: Any, kind: Any) -> list[Any]:
        """Return two vectors for the number z at `pointer`: Re z in every lane, and Im z."""
        number = self.builder.load(pointer)
        parts = (self.builder.extract_value(number, part) for part in (0, 1))
        firsts = (self.builder.insert_element(kind(None), x, cgutils.int32_t(0)) for x in parts)
        return [self.shuffle(first, [0] * kind.count) for first in firsts]

    def times_i(self, vector: Any, sign: float) -> Any:
        """Return ±i·z for each complex number z in the vector."""
        lanes = vector.type.count
        swapped = self.shuffle(vector, [lane ^ 1 for lane in range(lanes)])
        return self.builder.fmul(swapped, vector.type([-sign, sign] * (lanes // 2)))

    def multiply_add(self, first: Any, second: Any, total: Any) -> Any:
        """Return first · second + total, lane by lane."""
        kind = total.type
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fmuladd.v{kind.count}f64"
        )
        return self.builder.call(function, [first, second, total])

    def panels(self, columns: Any) -> Iterator[tuple[Any, int]]:
        """Write loops that together cover all columns. Yield a panel's first column and width."""
        start = cgutils.intp_t(0)
        for width in _PANELS:
            size = cgutils.intp_t(width)
            count = self.builder.udiv(self.builder.sub(columns, start), size)
            with self.loop(count) as panel:
                yield self.builder.add(start, self.builder.mul(panel, size)), width
            start = self.builder.add(start, self.builder.mul(count, size))

    @contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Write a loop of `count` passes around the block, and yield its index."""
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index
            header = self.builder.block
        # Unrolling would multiply the compile time and save nothing: the bodies are already wide.
        _forbid_unrolling(self.builder.module, header.terminator)


def _forbid_unrolling(module: Any, back_edge: Any) -> None:
    rule = module.add_metadata(["llvm.loop.unroll.disable"])
    # LLVM tells loops apart by a first operand that refers to the node itself.
    identity = ir.MDValue(module, [rule], name=str(len(module.metadata)))
    identity.operands = (identity, rule)
    back_edge.set_metadata("llvm.loop", identity)


def _product(adjoint: bool) -> Any:
    """Define the intrinsic `out = left @ right`, or `out = leftᴴ @ right`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Emitter(context, builder)
        (out, (rows, columns)), (left, _), (right, (depth, _)) = (
            emit.unpack(_MATRIX, argument) for argument in arguments
        )
        row_stride, depth_stride = (None, rows) if adjoint else (depth, None)
        for first, width in emit.panels(columns):
            zero = ir.VectorType(_DOUBLE, min(2 * width, 4))(None)
            sums = [
                [cgutils.alloca_once(builder, zero.type) for _ in range(0, width, 2)]
                for _ in ("real", "imaginary")
            ]
            with emit.loop(rows) as row:
                for total in sums[0] + sums[1]:
                    builder.store(zero, total)
                with emit.loop(depth) as inner:
                    factor = emit.offset(emit.offset(left, row, row_stride), inner, depth_stride)
                    values = emit.load(
                        emit.offset(emit.offset(right, first), inner, columns), width
                    )
                    parts = emit.broadcast_parts(factor, zero.type)
                    for part, totals in zip(parts, sums, strict=True):
                        for value, total in zip(values, totals, strict=True):
                            builder.store(
                                emit.multiply_add(part, value, builder.load(total)), total
                            )
                sign = -1.0 if adjoint else 1.0
                results = [
                    builder.fadd(builder.load(real), emit.times_i(builder.load(imaginary), sign))
                    for real, imaginary in zip(*sums, strict=True)
                ]
                emit.store(results, emit.offset(emit.offset(out, first), row, columns), width)

    def product(typing_context: Any, out: Any, left: Any, right: Any) -> Any:
        return types.void(_MATRIX, _MATRIX, _MATRIX), generate

    return intrinsic(product)


def _rank_one_update(typing_context: Any, matrix: Any, column: Any, row: Any) -> Any:
    """Define the intrinsic `matrix -= outer(column, row)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = _Emitter(context, builder)
        (target, (rows, columns)), (factors, _), (source, _) = map(
            emit.unpack, signature.args, arguments
        )
        for first, width in emit.panels(columns):
            values = emit.load(emit.offset(source, first), width)
            terms = [(builder.fneg(value), emit.times_i(value, -1.0)) for value in values]
            with emit.loop(rows) as index:
                real, imaginary = emit.broadcast_parts(emit.offset(factors, index), values[0].type)
                stretch = emit.offset(emit.offset(target, first), index, columns)
                results = [
                    emit.multiply_add(imaginary, turned, emit.multiply_add(real, negated, old))
                    for old, (negated, turned) in zip(emit.load(stretch, width), terms, strict=True)
                ]
                emit.store(results, stretch, width)

    return types.void(_MATRIX, _VECTOR, _VECTOR), generate


def _dot(typing_context: Any, left: Any, right: Any) -> Any:
    """Define the intrinsic `vdot(left, right).real`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit = _Emitter(context, builder)
        (first, (rows, columns)), (second, _) = (emit.unpack(_MATRIX, array) for array in arguments)
        wide, narrow = ir.VectorType(_DOUBLE, 4), ir.VectorType(_DOUBLE, 2)
        # Several sums at once, as one alone would wait on each of its own additions.
        sums = [cgutils.alloca_once_value(builder, wide(None)) for _ in range(_PANELS[0] // 2)]
        odd = cgutils.alloca_once_value(builder, narrow(None))
        for start, width in emit.panels(builder.mul(rows, columns)):
            stretches = (emit.load(emit.offset(data, start), width) for data in (first, second))
            for total, left_part, right_part in zip(
                sums if width > 1 else [odd], *stretches, strict=False
            ):
                builder.store(emit.multiply_add(left_part, right_part, builder.load(total)), total)
        four = reduce(builder.fadd, map(builder.load, sums))
        halves = [emit.shuffle(four, [0, 1]), emit.shuffle(four, [2, 3]), builder.load(odd)]
        two = reduce(builder.fadd, halves)
        return builder.fadd(*(builder.extract_element(two, cgutils.int32_t(n)) for n in (0, 1)))

    return types.float64(_MATRIX, _MATRIX), generate


def _reshaped(typing_context: Any, array: Any, rows: Any, columns: Any) -> Any:
    """Define the intrinsic that views a contiguous array's start as a rows × columns matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, _ = _Emitter(context, builder).unpack(array, arguments[0])
        item = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(array.dtype)))
        view = context.make_array(signature.return_type)(context, builder)
        strides = [builder.mul(arguments[2], item), item]
        context.populate_array(
            view, data=data, shape=arguments[1:], strides=strides, itemsize=item, meminfo=None
        )
        return view._getvalue()

    return types.Array(array.dtype, 2, "C")(array, types.intp, types.intp), generate


dot = intrinsic(_dot)
reshaped = intrinsic(_reshaped)
product = _product(adjoint=False)
adjoint_product = _product(adjoint=True)
rank_one_update = intrinsic(_rank_one_update)
