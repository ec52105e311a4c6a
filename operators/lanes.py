"""Eight float64 lanes for Numba kernels, in portable LLVM.

LLVM does not vectorise table look-ups by itself, so the inner loops say what they mean with this
type. It uses no processor-specific instruction: LLVM splits the vectors to fit the machine.

Numba's disk cache does not notice edits to this file. Delete ``__pycache__`` after making one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT32, len(picks)), list(picks)))


def _as_vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT32(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, n: int) -> Any:
    """A pointer to ``n`` items of a contiguous array, honouring Numba's bounds checking."""
    if array_type.layout != "C":
        raise TypeError("lanes need a contiguous array")
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, _INT64(n - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    pointer = builder.gep(view.data, [index])
    return builder.bitcast(
        pointer, ir.VectorType(context.get_data_type(array_type.dtype), n).as_pointer()
    )


def _define(python_operator: Callable[[Any, Any], Any], instruction: str) -> None:
    """Give lanes an arithmetic operator. The other operand may be a float."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = (_as_vector(builder, arg) for arg in args)
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return _lanes(a, b), emit

    @overload(python_operator, strict=False)
    def select(a: Any, b: Any) -> Any:
        if _lanes in (a, b) and {a, b} <= {_lanes, types.float64}:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """``value`` in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _as_vector(builder, args[0])


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array.flat[start : start + WIDTH]``, widened if it is float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, array, args[0], args[1], WIDTH), align=4)
        return values if values.type == _VECTOR else builder.fpext(values, _VECTOR)

    return _lanes(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """``array.flat[start : start + WIDTH] = values``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], WIDTH), align=8)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def shift_in(_: Any, before: Any, values: Any) -> Any:
    """The last lane of ``before``, followed by all but the last of ``values``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _shuffle(builder, args[0], args[1], range(WIDTH - 1, 2 * WIDTH - 1))

    return _lanes(_lanes, _lanes), emit


@intrinsic
def lane_sum(_: Any, values: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        while (count := total.type.count) > 1:
            halves = range(count // 2), range(count // 2, count)
            total = builder.fadd(*(_shuffle(builder, total, total, half) for half in halves))
        return builder.extract_element(total, _INT32(0))

    return types.float64(_lanes), emit


@intrinsic
def clip(_: Any, values: Any, low: Any, high: Any) -> Any:
    """Each lane limited to ``[low, high]``. A NaN becomes ``low``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for inside, limit in ((">", args[1]), ("<", args[2])):
            limits = _as_vector(builder, limit)
            result = builder.select(builder.fcmp_ordered(inside, result, limits), result, limits)
        return result

    return _lanes(_lanes, types.float64, types.float64), emit


def _evaluate(context: Any, builder: Any, array_type: Any, table: Any, starts: Any, at: Any) -> Any:
    """``intercept + slope * at`` for the pairs that begin at ``starts`` in ``table``.

    One 16-byte load fetches both numbers of a line, which beats two hardware gathers.
    """
    pairs = [
        builder.load(_address(context, builder, array_type, table, start, 2), align=8)
        for start in starts
    ]
    halves = []
    for parts in (pairs[0::2], pairs[1::2]):
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        halves += parts
    firsts = [lane // 2 * 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
    even, odd = halves
    intercept = _shuffle(builder, even, odd, firsts)
    slope = _shuffle(builder, even, odd, [pick + 1 for pick in firsts])
    return builder.fadd(intercept, builder.fmul(slope, at, flags=["contract"]), flags=["contract"])


@intrinsic
def piecewise_at(_: Any, table: Any, at: Any) -> Any:
    """A piecewise-linear function with knots at the integers, evaluated at ``at >= 0``.

    Row ``i`` of ``table`` holds the intercept and the slope that apply from ``i`` to ``i + 1``.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = builder.fptosi(args[1], ir.VectorType(_INT32, WIDTH))
        # Two indices leave the vector unit in each 64-bit move.
        packed = builder.bitcast(builder.add(rows, rows), ir.VectorType(_INT64, WIDTH // 2))
        starts = []
        for lane in range(WIDTH // 2):
            two = builder.extract_element(packed, _INT32(lane))
            starts += [builder.and_(two, _INT64(0xFFFFFFFF)), builder.lshr(two, _INT64(32))]
        return _evaluate(context, builder, table, args[0], starts, args[1])

    return _lanes(table, _lanes), emit


@intrinsic
def lines_at(_: Any, table: Any, rows: Any, at: Any) -> Any:
    """``table[row, 0] + table[row, 1] * at``, with each lane's row named in the tuple ``rows``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = [builder.add(row, row) for row in cgutils.unpack_tuple(builder, args[1])]
        return _evaluate(context, builder, table, args[0], starts, args[2])

    return _lanes(table, types.UniTuple(types.int64, WIDTH), _lanes), emit
