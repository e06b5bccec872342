"""Calling a kernel by its address, which keeps numba from compiling it again inside each of its callers."""

from typing import Any

import numba
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic


def address_of(kernel: Any, *arguments: Any) -> int:
    """Where the machine code of `kernel` is, for arguments of these types."""
    signature = tuple(map(numba.typeof, arguments))
    kernel.compile(signature)
    result = kernel.overloads[signature]
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address`, which returns a float, with a tuple of the types that `address_of` was given."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = list(arguments), context.call_conv
        kernel = builder.inttoptr(values[0], convention.get_function_type(types.float64, kinds).as_pointer())
        status, result = convention.call_function(
            builder, kernel, types.float64, kinds, cgutils.unpack_tuple(builder, values[1])
        )
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return types.float64(types.intp, arguments), generate
