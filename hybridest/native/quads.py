"""Four doubles in one register, and raw pointers to load them from.

numba cannot vectorise loops of length four, which is the size of the matrices here.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_QUAD = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)
_POINTER = types.CPointer(types.float64)


class QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("Quad")


QUAD = QuadType()


@register_model(QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: QuadType) -> None:
        super().__init__(manager, kind, _QUAD)


def _lanes(*order: int) -> Any:
    return ir.Constant(ir.VectorType(_LANE, 4), list(order))


def _quad_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _QUAD.as_pointer())


@intrinsic
def pointer(typer: Any, array: Any) -> Any:
    """The first element of a contiguous array of doubles."""
    if array.layout != "C" or array.dtype != types.float64:
        return None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return _POINTER(array), emit


@intrinsic
def shifted(typer: Any, start: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(arguments[0], [arguments[1]])

    return _POINTER(_POINTER, types.int64), emit


@intrinsic
def load(typer: Any, start: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_quad_at(builder, *arguments), align=8)

    return QUAD(_POINTER, types.int64), emit


@intrinsic
def gather(typer: Any, start: Any, offset: Any, step: Any) -> Any:
    """Four numbers that lie `step` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (first, at, apart), quad = arguments, _QUAD(ir.Undefined)
        for k in range(4):
            quad = builder.insert_element(quad, builder.load(builder.gep(first, [at])), _LANE(k))
            at = builder.add(at, apart)
        return quad

    return QUAD(_POINTER, types.int64, types.int64), emit


@intrinsic
def quad_of(typer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        quad = _QUAD(ir.Undefined)
        for k, number in enumerate(arguments):
            quad = builder.insert_element(quad, number, _LANE(k))
        return quad

    return QUAD(*[types.float64] * 4), emit


@intrinsic
def lane(typer: Any, quad: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(QUAD, types.int64), emit


@intrinsic
def store(typer: Any, start: Any, offset: Any, quad: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _quad_at(builder, *arguments[:2]), align=8)

    return types.void(_POINTER, types.int64, QUAD), emit


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_QUAD(ir.Undefined), arguments[0], _LANE(0))
        return builder.shuffle_vector(first, first, _lanes(0, 0, 0, 0))

    return QUAD(types.float64), emit


@intrinsic
def fused(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shape = ir.FunctionType(_QUAD, [_QUAD] * 3)
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.fmuladd.v4f64")
        return builder.call(function, arguments)

    return QUAD(QUAD, QUAD, QUAD), emit


@intrinsic
def transposed(typer: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The four columns of the tile with these rows."""

    def emit(context: Any, builder: Any, signature: Any, rows: Any) -> Any:
        halves = [
            [builder.shuffle_vector(*pair, _lanes(k, k + 4, k + 2, k + 6)) for k in (0, 1)]
            for pair in (rows[:2], rows[2:])
        ]
        columns = [
            builder.shuffle_vector(halves[0][k], halves[1][k], _lanes(h, h + 1, h + 4, h + 5))
            for h in (0, 2)
            for k in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(QUAD, 4)(QUAD, QUAD, QUAD, QUAD), emit


def _choice(comparison: str) -> Any:
    @intrinsic
    def choose(typer: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *arguments), *arguments)

        return QUAD(QUAD, QUAD), emit

    return choose


lesser, greater = _choice("<"), _choice(">")


def _elementwise(name: str) -> Any:
    @intrinsic
    def apply(typer: Any, quad: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            shape = ir.FunctionType(_QUAD, [_QUAD])
            function = cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v4f64")
            return builder.call(function, arguments)

        return QUAD(QUAD), emit

    return apply


magnitude, root = _elementwise("fabs"), _elementwise("sqrt")


@intrinsic
def nonzero_lanes(typer: Any, quad: Any) -> Any:
    """A bit for each lane. NaN is not zero."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tests = builder.fcmp_unordered("!=", arguments[0], _QUAD(None))
        return builder.zext(builder.bitcast(tests, ir.IntType(4)), ir.IntType(64))

    return types.int64(QUAD), emit


@intrinsic
def lowest_bit(typer: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), emit


@intrinsic
def lane_sum(typer: Any, quad: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for order in (2, 3, 0, 1), (1, 0, 3, 2):
            value = builder.fadd(value, builder.shuffle_vector(value, value, _lanes(*order)))
        return builder.extract_element(value, _LANE(0))

    return types.float64(QUAD), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typer: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return QUAD(QUAD, QUAD), emit

    @overload(operation, jit_options={"forceinline": True})
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        return (lambda a, b: apply(a, b)) if a == b == QUAD else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
