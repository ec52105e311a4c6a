"""A vector (SIMD) type for Numba kernels: eight float64 numbers, called lanes.

LLVM does not vectorise table look-ups by itself, so the inner loops use this type to do it
explicitly. No instruction is specific to a processor: LLVM splits the vectors to fit the machine.

A function marked ``@intrinsic`` runs at compile time. It gets the Numba types of the arguments. It
returns the signature, and a function ``emit`` that writes the LLVM instructions.

Numba's disk cache does not notice edits to this file. Delete ``__pycache__`` after making one.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils, config
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from odlrecon.operators.support.compiled import inlined_kernel
from odlrecon.operators.support.types import Array

Lanes: TypeAlias = Any
"""A vector of `WIDTH` numbers. It exists only in compiled code, so it has no Python class."""

_Values: TypeAlias = Sequence[Value]
_Intrinsic: TypeAlias = tuple[Signature, Callable[..., Value | None]]
_Read: TypeAlias = Callable[[Value, int], Value]  # read(index, n) loads n table entries

WIDTH = 8
SPARE = 2 * WIDTH
"""The entries that `interpolate` may read beyond the last one that it uses."""

_FEATURES = config.CPU_FEATURES if config.CPU_FEATURES is not None else get_host_cpu_features()
PERMUTES = "+avx512dq" in _FEATURES
"""Whether the processor permutes eight float64 in one step. Elsewhere, plain loads are faster."""

_DOUBLE = ir.DoubleType()
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: IRBuilder, a: Value, b: Value, picks: Sequence[int]) -> Value:
    """A vector of the entries ``picks`` of ``a`` and ``b``, numbered as if they were joined."""
    mask = ir.Constant(ir.VectorType(_INT32, len(picks)), list(picks))
    return builder.shuffle_vector(a, b, mask)


def _as_vector(builder: IRBuilder, value: Value) -> Value:
    """A vector stays as it is. A number is copied to every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT32(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _address(
    context: BaseContext,
    builder: IRBuilder,
    array_type: types.Array,
    array: Value,
    index: Value,
    n: int,
) -> Value:
    """A pointer to ``n`` items of a contiguous array. Bounds are checked if Numba checks them."""
    if array_type.layout != "C":
        raise TypeError("lanes need a contiguous array")
    view = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        for end in (index, builder.add(index, _INT64(n - 1))):
            cgutils.do_boundscheck(context, builder, end, view.nitems)
    pointer = builder.gep(view.data, [index])
    vector_type = ir.VectorType(context.get_data_type(array_type.dtype), n)
    return builder.bitcast(pointer, vector_type.as_pointer())


def _define(python_operator: Callable[[Lanes, Lanes], Lanes], instruction: str) -> None:
    """Give lanes an arithmetic operator. The other operand may be a float."""

    @intrinsic
    def apply(_: Context, a: types.Type, b: types.Type) -> _Intrinsic:
        def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
            operands = (_as_vector(builder, arg) for arg in args)
            return getattr(builder, instruction)(*operands, flags=["contract"])

        return _lanes(a, b), emit

    @overload(python_operator, strict=False)
    def select(a: types.Type, b: types.Type) -> Callable[[Lanes, Lanes], Lanes] | None:
        if _lanes in (a, b) and {a, b} <= {_lanes, types.float64}:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@intrinsic
def splat(_: Context, value: types.Type) -> _Intrinsic:
    """``value`` in every lane."""
    return _lanes(types.float64), lambda context, builder, _, args: _as_vector(builder, args[0])


@intrinsic
def load(_: Context, array: types.Type, start: types.Type) -> _Intrinsic:
    """``array.flat[start : start + WIDTH]``, widened if it is float32."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        address = _address(context, builder, array, args[0], args[1], WIDTH)
        values = builder.load(address, align=4)
        return values if values.type == _VECTOR else builder.fpext(values, _VECTOR)

    return _lanes(array, types.int64), emit


@intrinsic
def store(_: Context, array: types.Type, start: types.Type, values: types.Type) -> _Intrinsic:
    """``array.flat[start : start + WIDTH] = values``, rounded if the array is float32."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> None:
        address = _address(context, builder, array, args[0], args[1], WIDTH)
        if array.dtype == types.float64:
            builder.store(args[2], address, align=8)
        else:
            narrow = ir.VectorType(ir.FloatType(), WIDTH)
            builder.store(builder.fptrunc(args[2], narrow), address, align=4)

    return types.void(array, types.int64, _lanes), emit


@intrinsic
def shift_in(_: Context, before: types.Type, values: types.Type) -> _Intrinsic:
    """The last lane of ``before``, followed by all but the last of ``values``."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        return _shuffle(builder, args[0], args[1], range(WIDTH - 1, 2 * WIDTH - 1))

    return _lanes(_lanes, _lanes), emit


@intrinsic
def lane_sum(_: Context, values: types.Type) -> _Intrinsic:
    """The sum of the lanes."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        total = args[0]
        while total.type.count > 1:
            count = total.type.count
            lower = _shuffle(builder, total, total, range(count // 2))
            upper = _shuffle(builder, total, total, range(count // 2, count))
            total = builder.fadd(lower, upper)
        return builder.extract_element(total, _INT32(0))

    return types.float64(_lanes), emit


@intrinsic
def clip(_: Context, values: types.Type, low: types.Type, high: types.Type) -> _Intrinsic:
    """Each lane limited to ``[low, high]``. A NaN becomes ``low``."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        result = args[0]
        for comparison, limit in ((">", args[1]), ("<", args[2])):
            limits = _as_vector(builder, limit)
            inside = builder.fcmp_ordered(comparison, result, limits)
            result = builder.select(inside, result, limits)
        return result

    return _lanes(_lanes, types.float64, types.float64), emit


def _gathered(builder: IRBuilder, read: _Read, starts: _Values) -> tuple[Value, Value]:
    """Two vectors: the table's entries at ``starts``, and the entries that follow them.

    One load for each pair of entries is faster than two hardware gathers.
    """
    pairs = [read(start, 2) for start in starts]
    halves = []
    for parts in (pairs[0::2], pairs[1::2]):
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            neighbours = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffle(builder, a, b, both) for a, b in neighbours]
        halves += parts
    even, odd = halves
    firsts = [lane // 2 * 2 + lane % 2 * WIDTH for lane in range(WIDTH)]
    seconds = [pick + 1 for pick in firsts]
    return _shuffle(builder, even, odd, firsts), _shuffle(builder, even, odd, seconds)


def _scalar_floors(builder: IRBuilder, at: Value) -> list[Value]:
    """The floor of each lane, as separate integers. Each 64-bit move carries two of them."""
    integers = builder.fptosi(at, ir.VectorType(_INT32, WIDTH))
    packed = builder.bitcast(integers, ir.VectorType(_INT64, WIDTH // 2))
    floors = []
    for lane in range(WIDTH // 2):
        two = builder.extract_element(packed, _INT32(lane))
        floors += [builder.and_(two, _INT64(0xFFFFFFFF)), builder.lshr(two, _INT64(32))]
    return floors


def _permuted(builder: IRBuilder, read: _Read, at: Value, windows: int) -> tuple[Value, Value]:
    """Two vectors: the table's entries at the floors of ``at``, and the entries that follow them.

    The floors must lie within ``windows * WIDTH`` entries from the first one. Then whole vectors
    can be loaded and permuted, which is faster than `_gathered`.
    """
    floors = builder.fptosi(at, ir.VectorType(_INT64, WIDTH))
    first = builder.extract_element(floors, _INT32(0))
    offsets = builder.sub(floors, _shuffle(builder, floors, floors, [0] * WIDTH))
    picks = builder.and_(offsets, ir.Constant(offsets.type, [WIDTH - 1] * WIDTH))
    found: list[Value] = []
    for window in range(windows):
        window_start = ir.Constant(offsets.type, [window * WIDTH] * WIDTH)
        beyond = builder.icmp_signed(">=", offsets, window_start)
        for shift in (0, 1):
            source = read(builder.add(first, _INT64(window * WIDTH + shift)), WIDTH)
            result = ir.Constant(_VECTOR, None)
            for lane in map(_INT32, range(WIDTH)):  # LLVM turns this pattern into one instruction
                value = builder.extract_element(source, builder.extract_element(picks, lane))
                result = builder.insert_element(result, value, lane)
            found.append(builder.select(beyond, result, found[-2]) if window else result)
    return found[-2], found[-1]


def _multiply_add(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


@intrinsic(prefer_literal=True)
def _interpolate(
    _: Context, table: types.Type, start: types.Type, at: types.Type, windows: types.Type
) -> _Intrinsic:
    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        def read(index: Value, n: int) -> Value:
            address = _address(context, builder, table, args[0], builder.add(args[1], index), n)
            return builder.load(address, align=8)

        if windows.literal_value and PERMUTES:
            left, right = _permuted(builder, read, args[2], windows.literal_value)
        else:
            left, right = _gathered(builder, read, _scalar_floors(builder, args[2]))
        integers = ir.VectorType(_INT64 if PERMUTES else _INT32, WIDTH)
        floor = builder.sitofp(builder.fptosi(args[2], integers), _VECTOR)
        fraction = builder.fsub(args[2], floor)
        return _multiply_add(builder, fraction, builder.fsub(right, left), left)

    return _lanes(table, types.int64, _lanes, windows), emit


@inlined_kernel
def interpolate(table: Array, start: int, at: Lanes, span: float) -> Lanes:
    """``table.flat[start:]``, interpolated linearly at ``at >= 0``.

    The lanes of ``at`` must increase, and the last may exceed the first by at most ``span``. The
    table needs `SPARE` more entries after the last one that is used.
    """
    if PERMUTES and span < WIDTH - 1.001:
        return _interpolate(table, start, at, 1)
    if PERMUTES and span < 2 * WIDTH - 1.001:
        return _interpolate(table, start, at, 2)
    return _interpolate(table, start, at, 0)


@intrinsic
def lines_at(_: Context, table: types.Type, rows: types.Type, at: types.Type) -> _Intrinsic:
    """``table[row, 0] + table[row, 1] * at``, with each lane's row named in the tuple ``rows``."""

    def emit(context: BaseContext, builder: IRBuilder, _: Signature, args: _Values) -> Value:
        def read(index: Value, n: int) -> Value:
            return builder.load(_address(context, builder, table, args[0], index, n), align=8)

        starts = [builder.add(row, row) for row in cgutils.unpack_tuple(builder, args[1])]
        intercept, slope = _gathered(builder, read, starts)
        return _multiply_add(builder, slope, args[2], intercept)

    return _lanes(table, types.UniTuple(types.int64, WIDTH), _lanes), emit


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Zeros that begin on a cache line, so that a vector of lanes does not cross two lines."""
    array = aligned_empty(shape)
    array.fill(0)
    return array


def aligned_empty(shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    spare = np.empty(size + WIDTH)
    start = (-spare.ctypes.data // spare.itemsize) % WIDTH
    return spare[start : start + size].reshape(shape)
