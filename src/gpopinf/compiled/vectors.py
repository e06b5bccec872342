"""The ensemble's two inner loops, written on vectors of `WIDTH` lanes.

LLVM vectorises the plain loops too, but over so few lanes its run-time checks for overlapping arrays cost
several times the arithmetic. The arrays are C-contiguous (rows, lanes), and lanes is a multiple of `WIDTH`.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSED = ("contract",)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, lane: Any) -> Any:
    parts = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, parts, [row, lane]), _VECTOR.as_pointer())


@intrinsic
def store_product(_: Any, z: Any, target: Any, a: Any, b: Any, c: Any, lane: Any) -> Any:
    """z[target] = z[a] z[b] z[c], in the lanes from `lane`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, *factors = (_address(context, builder, z, values[0], row, values[5]) for row in values[1:5])
        first, second, third = (builder.load(factor, align=8) for factor in factors)
        builder.store(builder.fmul(builder.fmul(first, second), third), out, align=8)

    return types.void(z, *[types.intp] * 5), generate


@intrinsic
def store_sum(_: Any, out: Any, start: Any, a: Any, b: Any, row: Any, b_first: Any, count: Any, lane: Any) -> Any:
    """out[row] = start[row] + Σⱼ a[row · count + j] b[b_first + j] for j < count, in the lanes from `lane`."""
    kinds = (out, start, a, b)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row, b_first, count, lane = values[4:]

        def address(which: int, index: Any) -> Any:
            return _address(context, builder, kinds[which], values[which], index, lane)

        total = cgutils.alloca_once_value(builder, builder.load(address(1, row), align=8))
        with cgutils.for_range(builder, count) as loop:
            left = builder.load(address(2, builder.add(builder.mul(row, count), loop.index)), align=8)
            right = builder.load(address(3, builder.add(b_first, loop.index)), align=8)
            builder.store(
                builder.fadd(builder.load(total), builder.fmul(left, right, flags=_FUSED), flags=_FUSED), total
            )
        builder.store(builder.load(total), address(0, row), align=8)

    return types.void(*kinds, *[types.intp] * 4), generate
