"""The two inner loops of a polynomial ensemble, written as SIMD instructions on vectors of `WIDTH` lanes.

LLVM vectorises the plain loops too, but over so few lanes its run-time checks for overlapping arrays cost
several times the arithmetic. The arrays are C-contiguous (rows, lanes), and lanes is a multiple of `WIDTH`.

numba calls an intrinsic with the types of its arguments, and the inner `generate` with their LLVM values.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic

WIDTH = 8
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ALLOW_FUSED_MULTIPLY_ADD = ("contract",)


def _vector_pointer(context: Any, builder: Any, array_type: Any, array: Any, row: Any, lane: Any) -> Any:
    """A pointer to the vector array[row, lane : lane + WIDTH]."""
    structure = context.make_array(array_type)(context, builder, array)
    item_pointer = cgutils.get_item_pointer(context, builder, array_type, structure, [row, lane])
    return builder.bitcast(item_pointer, _VECTOR.as_pointer())


@intrinsic
def store_product(_: Any, z: Any, target: Any, i: Any, j: Any, k: Any, lane: Any) -> Any:
    """z[target] = z[i] z[j] z[k], in the `WIDTH` lanes from `lane`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        array, target_row, *factor_rows, first_lane = values
        target_pointer = _vector_pointer(context, builder, z, array, target_row, first_lane)
        factor_pointers = [_vector_pointer(context, builder, z, array, row, first_lane) for row in factor_rows]
        factors = [builder.load(pointer, align=8) for pointer in factor_pointers]
        product = builder.fmul(builder.fmul(factors[0], factors[1]), factors[2])
        builder.store(product, target_pointer, align=8)

    return types.void(z, *[types.intp] * 5), generate


@intrinsic
def store_sum(_: Any, out: Any, start: Any, weights: Any, z: Any, row: Any, first: Any, count: Any, lane: Any) -> Any:
    """out[row] = start[row] + Σⱼ weights[row · count + j] z[first + j], j < count, in the `WIDTH` lanes from `lane`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out_array, start_array, weights_array, z_array, out_row, first_z_row, term_count, first_lane = values

        def load(array_type: Any, array: Any, index: Any) -> Any:
            return builder.load(_vector_pointer(context, builder, array_type, array, index, first_lane), align=8)

        total_pointer = cgutils.alloca_once_value(builder, load(start, start_array, out_row))
        with cgutils.for_range(builder, term_count) as loop:
            weight_row = builder.add(builder.mul(out_row, term_count), loop.index)
            weight = load(weights, weights_array, weight_row)
            feature = load(z, z_array, builder.add(first_z_row, loop.index))
            partial_sum = builder.load(total_pointer)
            term = builder.fmul(weight, feature, flags=_ALLOW_FUSED_MULTIPLY_ADD)
            builder.store(builder.fadd(partial_sum, term, flags=_ALLOW_FUSED_MULTIPLY_ADD), total_pointer)

        total = builder.load(total_pointer)
        builder.store(total, _vector_pointer(context, builder, out, out_array, out_row, first_lane), align=8)

    return types.void(out, start, weights, z, *[types.intp] * 4), generate
