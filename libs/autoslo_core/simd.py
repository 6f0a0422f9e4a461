"""The vector arithmetic under network.py.

Written as plain loops, a 32-wide LSTM step spends most of its time on loop set-up and on trips to
memory. These emit LLVM vector instructions instead, which LLVM maps to AVX or NEON.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32

_FLOAT = ir.FloatType()
_INT32 = ir.IntType(32)
_intrinsic: Any = intrinsic
_cgutils: Any = cgutils


class _Lanes:
    """Emits operations on `count` floats at a time."""

    def __init__(self, builder: Any, count: int) -> None:
        self.builder, self.count, self.type = builder, count, ir.VectorType(_FLOAT, count)

    def _address(self, array: Any, index: Any) -> Any:
        pointer = self.builder.gep(array.data, [index])
        return self.builder.bitcast(pointer, self.type.as_pointer())

    def load(self, array: Any, index: Any) -> Any:
        return self.builder.load(self._address(array, index), align=4, typ=self.type)

    def store(self, value: Any, array: Any, index: Any) -> None:
        self.builder.store(value, self._address(array, index), align=4)

    def constant(self, value: float) -> Any:
        return ir.Constant(self.type, [value] * self.count)

    def broadcast(self, value: Any) -> Any:
        first = self.builder.insert_element(self.constant(0), value, _INT32(0))
        zeros = ir.Constant(ir.VectorType(_INT32, self.count), None)
        return self.builder.shuffle_vector(first, first, zeros)

    def times_plus(self, a: Any, b: Any, c: Any) -> Any:
        product = self.builder.fmul(a, b, flags=["contract"])
        return self.builder.fadd(product, c, flags=["contract"])

    def tanh(self, x: Any) -> Any:
        """Lambert's continued fraction for tanh to 13 terms. The error is under 1e-6."""
        for comparison, bound in (("<", -7.5), (">", 7.5)):
            beyond = self.builder.fcmp_ordered(comparison, x, self.constant(bound))
            x = self.builder.select(beyond, self.constant(bound), x)
        square = self.builder.fmul(x, x)
        above, below = (self._polynomial(square, terms) for terms in _TANH)
        return self.builder.fdiv(self.builder.fmul(x, above), below)

    def sigmoid(self, x: Any) -> Any:
        half = self.constant(0.5)
        return self.times_plus(self.tanh(self.builder.fmul(x, half)), half, half)

    def _polynomial(self, x: Any, coefficients: list[float]) -> Any:
        total = self.constant(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = self.times_plus(total, x, self.constant(coefficient))
        return total


def _tanh_fraction(terms: int) -> tuple[list[float], list[float]]:
    """tanh(x) / x = 1 / (1 + x² / (3 + x² / (5 + …))), as two polynomials in x²."""
    above, below = [0], [1]
    for odd in range(2 * terms - 1, 0, -2):
        shifted = [0, *above]
        scaled = [odd * value for value in below] + [0] * (len(shifted) - len(below))
        above, below = below, [a + b for a, b in zip(shifted, scaled, strict=True)]
        while below[-1] == 0:
            below.pop()
    return [value / below[0] for value in above], [value / below[0] for value in below]


_TANH = _tanh_fraction(13)


def _on_arrays(emit: Callable[..., None], *arguments: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        emit(builder, *(context.make_array(kind)(context, builder, value) for kind, value in pairs))
        return context.get_dummy_value()

    assert all(kind.layout == "C" and kind.dtype == types.float32 for kind in arguments)
    return types.void(*arguments), generate


def _blocks(builder: Any, length: Any, step: int) -> Any:
    return _cgutils.for_range_slice(builder, length.type(0), length, length.type(step))


def _emit_affine(count: int) -> Callable[..., None]:
    def emit(builder: Any, out: Any, bias: Any, vector: Any, matrix: Any) -> None:
        lanes = _Lanes(builder, count)
        total = _cgutils.alloca_once(builder, lanes.type)
        with _blocks(builder, out.nitems, count) as (column, _):
            builder.store(lanes.load(bias, column), total)
            with _cgutils.for_range(builder, vector.nitems) as loop:
                factor = lanes.broadcast(builder.load(builder.gep(vector.data, [loop.index])))
                row = lanes.load(matrix, builder.add(builder.mul(loop.index, out.nitems), column))
                builder.store(lanes.times_plus(factor, row, builder.load(total)), total)
            lanes.store(builder.load(total), out, column)

    return emit


def _affine_in_blocks(count: int) -> Any:
    def affine(_: Any, out: Any, bias: Any, vector: Any, matrix: Any) -> Any:
        return _on_arrays(_emit_affine(count), out, bias, vector, matrix)

    affine.__name__ = f"affine_{count}"
    return _intrinsic(affine)


# Each is `out[:] = bias + vector @ matrix`, for a length of `out` that its block divides. A block
# stays in registers, and a longer one hides more of the multiplier's latency.
affine_heads = _affine_in_blocks(4)
affine = _affine_in_blocks(LANES)
affine_gates = _affine_in_blocks(2 * LANES)


def _emit_lstm_cell(builder: Any, gates: Any, hidden: Any, cell: Any) -> None:
    lanes = _Lanes(builder, 8)
    with _blocks(builder, hidden.nitems, lanes.count) as (at, _):
        starts = (builder.add(at, builder.mul(hidden.nitems, at.type(gate))) for gate in range(4))
        entry, forget, candidate, output = (lanes.load(gates, start) for start in starts)
        fresh = builder.fmul(lanes.sigmoid(entry), lanes.tanh(candidate))
        memory = lanes.times_plus(lanes.sigmoid(forget), lanes.load(cell, at), fresh)
        lanes.store(memory, cell, at)
        lanes.store(builder.fmul(lanes.sigmoid(output), lanes.tanh(memory)), hidden, at)


def _lstm_cell(_: Any, gates: Any, hidden: Any, cell: Any) -> Any:
    return _on_arrays(_emit_lstm_cell, gates, hidden, cell)


# `lstm_cell(gates, hidden, cell)` updates the last two in place. Gates are in PyTorch's order.
lstm_cell = _intrinsic(_lstm_cell)
