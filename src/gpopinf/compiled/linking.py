"""Calling a compiled routine by its address, which keeps numba from compiling it again inside each of its callers."""

from typing import Any

import numba
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic


def address_of(routine: Any, *arguments: Any) -> int:
    """The address of the machine code of `routine`, which is compiled for the types of these `arguments`."""
    signature = tuple(map(numba.typeof, arguments))
    routine.compile(signature)
    overload = routine.overloads[signature]
    return int(overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name))


@intrinsic
def call_at(_: Any, address: Any, arguments: Any) -> Any:
    """Call the routine at `address`, which returns a float, with a tuple of the types that `address_of` was given."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_value, tuple_value = values
        argument_types = list(arguments)
        convention = context.call_conv
        function_type = convention.get_function_type(types.float64, argument_types)
        routine = builder.inttoptr(address_value, function_type.as_pointer())

        argument_values = cgutils.unpack_tuple(builder, tuple_value)
        status, result = convention.call_function(builder, routine, types.float64, argument_types, argument_values)

        # Pass on any exception that the routine raised.
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return types.float64(types.intp, arguments), generate
