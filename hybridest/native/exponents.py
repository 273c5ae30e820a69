"""The logarithm and the exponential of four numbers at once, with no call and no branch."""

import math
from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from hybridest.native.quads import QUAD

_REALS, _WORDS = ir.VectorType(ir.DoubleType(), 4), ir.VectorType(ir.IntType(64), 4)
# Added to a small number, it leaves the nearest whole one in the sum's last bits.
_SHIFTER, _SHIFTER_BITS = 1.5 * 2**52, 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_LN2_HIGH, _LN2_LOW = float.fromhex("0x1.62e42feep-1"), 1.9082149292705877e-10


def _reals(value: float) -> Any:
    return ir.Constant(_REALS, [value] * 4)


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * 4)


def _polynomial(builder: Any, x: Any, highest_first: Iterable[float]) -> Any:
    total, *rest = map(_reals, highest_first)
    for term in rest:
        total = builder.fadd(builder.fmul(total, x, flags=["contract"]), term, flags=["contract"])
    return total


@intrinsic
def rough_log2(typer: Any, quad: Any) -> Any:
    """To about 1e-9, for positive normal numbers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits, bias = builder.bitcast(arguments[0], _WORDS), 1023 << 52
        biased = builder.lshr(builder.add(bits, _words(bias - _ROOT_HALF_BITS)), _words(52))
        scaled = builder.sub(builder.add(bits, _words(bias)), builder.shl(biased, _words(52)))
        fraction = builder.bitcast(scaled, _REALS)  # from √½ to √2
        ratio = builder.fdiv(builder.fsub(fraction, _reals(1)), builder.fadd(fraction, _reals(1)))
        terms = (2 / math.log(2) / power for power in (9, 7, 5, 3, 1))
        series = _polynomial(builder, builder.fmul(ratio, ratio), terms)
        shifted = builder.bitcast(builder.add(biased, _words(_SHIFTER_BITS)), _REALS)
        exponent = builder.fsub(shifted, _reals(_SHIFTER + 1023))
        return builder.fadd(builder.fmul(series, ratio), exponent)

    return QUAD(QUAD), emit


@intrinsic
def decay(typer: Any, quad: Any) -> Any:
    """eˣ for x ≤ 0, to the last bit or two. It is zero below −700, and for NaN."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts = builder.fcmp_ordered(">", arguments[0], _reals(-700))
        x = builder.select(counts, arguments[0], _reals(0))
        shifted = builder.fadd(builder.fmul(x, _reals(1 / math.log(2))), _reals(_SHIFTER))
        halvings = builder.fsub(shifted, _reals(_SHIFTER))
        for part in _LN2_HIGH, _LN2_LOW:
            x = builder.fsub(x, builder.fmul(halvings, _reals(part)))
        series = _polynomial(builder, x, (1 / math.factorial(k) for k in range(12, -1, -1)))
        exponent = builder.shl(builder.bitcast(shifted, _WORDS), _words(52))
        value = builder.bitcast(builder.add(builder.bitcast(series, _WORDS), exponent), _REALS)
        return builder.select(counts, value, _reals(0))

    return QUAD(QUAD), emit
