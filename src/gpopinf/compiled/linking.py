"""Two ways to keep numba from compiling a function again inside each of its callers."""

from types import SimpleNamespace
from typing import Any

import numba
from numba import extending, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

intrinsic: Any = extending.intrinsic

_NEWEST_TESTED = (0, 68)  # `_Unoptimised` reaches into numba, so a later one compiles in the usual way


class _Unoptimised(JITCodeLibrary):
    """LLVM's IR of one function, which becomes machine code only as part of a caller."""

    codegen: Any = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _LinkOnly(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        super().__init__(typing, target, _Unoptimised(target.codegen(), "inner"), *rest)


LINK_ONLY = _LinkOnly if numba.version_info.short <= _NEWEST_TESTED else Compiler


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
