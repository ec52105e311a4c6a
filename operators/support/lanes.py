"""Eight float64 lanes for Numba kernels, in portable LLVM.

LLVM does not vectorise table look-ups by itself, so the inner loops say what they mean with this
type. It uses no processor-specific instruction: LLVM splits the vectors to fit the machine.

Numba's disk cache does not notice edits to this file. Delete ``__pycache__`` after making one.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from odlrecon.operators.support.compiled import inlined_kernel

WIDTH = 8
SPARE = 2 * WIDTH
"""The entries that `interpolate` may read beyond the last one that it uses."""

_FEATURES = config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()
PERMUTES = "+avx512dq" in _FEATURES
"""Whether the processor permutes eight float64 in one step. Elsewhere, plain loads are faster."""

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


def _gathered(builder: Any, read: Any, starts: list[Any]) -> tuple[Any, Any]:
    """The numbers at ``starts`` and those after them. One load per pair beats two hardware gathers."""
    pairs, halves = [read(start, 2) for start in starts], []
    for parts in (pairs[0::2], pairs[1::2]):
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)
            ]
        halves += parts
    firsts = [lane // 2 * 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
    even, odd = halves
    return _shuffle(builder, even, odd, firsts), _shuffle(
        builder, even, odd, [pick + 1 for pick in firsts]
    )


def _scalar_floors(builder: Any, at: Any) -> list[Any]:
    """Two indices leave the vector unit in each 64-bit move."""
    packed = builder.bitcast(
        builder.fptosi(at, ir.VectorType(_INT32, WIDTH)), ir.VectorType(_INT64, WIDTH // 2)
    )
    floors = []
    for lane in range(WIDTH // 2):
        two = builder.extract_element(packed, _INT32(lane))
        floors += [builder.and_(two, _INT64(0xFFFFFFFF)), builder.lshr(two, _INT64(32))]
    return floors


def _permuted(builder: Any, read: Any, at: Any, windows: int) -> tuple[Any, Any]:
    """Like `_gathered` at the lanes' floors, which follow the first closely: permute whole loads."""
    floors = builder.fptosi(at, ir.VectorType(_INT64, WIDTH))
    first = builder.extract_element(floors, _INT32(0))
    offsets = builder.sub(floors, _shuffle(builder, floors, floors, [0] * WIDTH))
    picks = builder.and_(offsets, ir.Constant(offsets.type, [WIDTH - 1] * WIDTH))
    found: list[Any] = []
    for window in range(windows):
        beyond = builder.icmp_signed(
            ">=", offsets, ir.Constant(offsets.type, [window * WIDTH] * WIDTH)
        )
        for shift in (0, 1):
            source = read(builder.add(first, _INT64(window * WIDTH + shift)), WIDTH)
            result = ir.Constant(_VECTOR, None)
            for lane in map(_INT32, range(WIDTH)):  # LLVM turns this pattern into one instruction
                value = builder.extract_element(source, builder.extract_element(picks, lane))
                result = builder.insert_element(result, value, lane)
            found.append(builder.select(beyond, result, found[-2]) if window else result)
    return found[-2], found[-1]


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic(prefer_literal=True)
def _interpolate(_: Any, table: Any, start: Any, at: Any, windows: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(index: Any, n: int) -> Any:
            return builder.load(
                _address(context, builder, table, args[0], builder.add(args[1], index), n), align=8
            )

        if windows.literal_value and PERMUTES:
            left, right = _permuted(builder, read, args[2], windows.literal_value)
        else:
            left, right = _gathered(builder, read, _scalar_floors(builder, args[2]))
        floor = builder.sitofp(
            builder.fptosi(args[2], ir.VectorType(_INT64 if PERMUTES else _INT32, WIDTH)), _VECTOR
        )
        return _multiply_add(builder, builder.fsub(args[2], floor), builder.fsub(right, left), left)

    return _lanes(table, types.int64, _lanes, windows), emit


@inlined_kernel
def interpolate(table: np.ndarray, start: int, at: Any, span: float) -> Any:
    """``table.flat[start:]``, interpolated linearly at ``at >= 0``.

    The lanes must rise, by at most ``span`` in all, and the table needs `SPARE` more entries.
    """
    if PERMUTES and span < WIDTH - 1.001:
        return _interpolate(table, start, at, 1)
    if PERMUTES and span < 2 * WIDTH - 1.001:
        return _interpolate(table, start, at, 2)
    return _interpolate(table, start, at, 0)


@intrinsic
def lines_at(_: Any, table: Any, rows: Any, at: Any) -> Any:
    """``table[row, 0] + table[row, 1] * at``, with each lane's row named in the tuple ``rows``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def read(index: Any, n: int) -> Any:
            return builder.load(_address(context, builder, table, args[0], index, n), align=8)

        starts = [builder.add(row, row) for row in cgutils.unpack_tuple(builder, args[1])]
        intercept, slope = _gathered(builder, read, starts)
        return _multiply_add(builder, slope, args[2], intercept)

    return _lanes(table, types.UniTuple(types.int64, WIDTH), _lanes), emit


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that begin on a cache line, so that whole lanes do not straddle two."""
    size = math.prod(shape)
    spare = np.zeros(size + WIDTH)
    return spare[-spare.ctypes.data // 8 % WIDTH :][:size].reshape(shape)
