"""Calling an entry point from a kernel by its address, so that it is compiled only if needed."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import intrinsic

from hybridest.native.kernels import prepare

# By address: numba's result of compiling an entry point.
compiled_entries: dict[int, Any] = {}


def address_for(function: Any, *arguments: object) -> int:
    """Of an entry point, compiled for arguments like these."""
    prepare(function, *arguments)
    compiled = function.overloads[tuple(map(numba.typeof, arguments))]
    address = int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    compiled_entries[address] = compiled
    return address


def _caller(result: Type) -> Any:
    @intrinsic
    def call(
        typer: object, address: Type, arguments: Type
    ) -> tuple[Signature, Callable[..., ir.Value]]:
        kinds = tuple(map(types.unliteral, arguments))

        def emit(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            given: Sequence[ir.Value],
        ) -> ir.Value:
            shape = context.call_conv.get_function_type(result, kinds)
            function = builder.inttoptr(given[0], shape.as_pointer())
            values = [builder.extract_value(given[1], k) for k in range(len(kinds))]
            return context.call_conv.call_function(builder, function, result, kinds, values)[1]

        return result(types.int64, types.Tuple(kinds)), emit

    return call


call_entry, call_int_entry = _caller(types.float64), _caller(types.int64)
