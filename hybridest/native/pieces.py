"""Kernels that their callers know only by name and signature."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_builtin
from numba.core.typing.templates import infer_global, make_concrete_template

from hybridest.native.record import numba_type


class Piece(NamedTuple):
    kernel: Any
    signature: Any


PIECES: dict[str, Piece] = {}


def _symbol(function: Any) -> str:
    return f"{function.__module__}.{function.__name__}"


def declare_piece(function: Callable[..., Any], kernel: Any) -> None:
    """A kernel that calls `function` then calls the symbol that `kernel` is to define."""
    *kinds, result = map(numba_type, inspect.get_annotations(function).values())
    symbol, signature = _symbol(function), result(*kinds)
    PIECES[symbol] = Piece(kernel, signature)
    infer_global(function, types.Function(make_concrete_template(symbol, function, [signature])))

    @lower_builtin(function, *kinds)
    def call(context: Any, builder: Any, _: Any, arguments: Sequence[Any]) -> Any:
        shape = context.call_conv.get_function_type(result, kinds)
        callee = cgutils.get_or_insert_function(builder.module, shape, symbol)
        callee.attributes.add("nounwind")
        return context.call_conv.call_function(builder, callee, result, kinds, arguments)[1]


def _callees(root: Any) -> tuple[set[Any], set[Any]]:
    """The kernels that are compiled with a function, and the pieces that they call."""
    own, pieces, pending = {root}, set(), [root]
    while pending:
        caller = pending.pop()
        for value in map(caller.__globals__.get, caller.__code__.co_names):
            if inspect.isfunction(value) and _symbol(value) in PIECES:
                pieces.add(value)
            elif hasattr(value, "is_inner") and value.py_func not in own:
                own.add(value.py_func)
                pending.append(value.py_func)
    return own, pieces


def pieces_of(entry: Any) -> list[str]:
    """All that it needs, the largest first."""
    sizes, pending = dict[str, int](), _callees(entry)[1]
    while pending:
        own, pieces = _callees(piece := pending.pop())
        sizes[_symbol(piece)] = sum(len(one.__code__.co_code) for one in own)
        pending |= {one for one in pieces if _symbol(one) not in sizes}
    return sorted(sizes, key=lambda symbol: (-sizes[symbol], symbol))
