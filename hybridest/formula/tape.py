"""A graph as a tape of interval operations, run forward to enclose and backward to contract."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import IntMatrix, Matrix
from hybridest.formula import intervals as iv
from hybridest.formula import reverse
from hybridest.formula.graph import Graph, Operation
from hybridest.formula.intervals import Interval, has_zero, is_empty, meet
from hybridest.native.kernels import inline, kernel

_NAMES = (
    *("add", "sub", "mul", "div", "neg", "pow", "exp", "log", "sqrt"),
    *("sin", "cos", "tan", "tanh", "atan2", "abs", "min", "max", "sign"),
)
ADD, SUB, MUL, DIV, NEG, POW, EXP, LOG, SQRT, SIN, COS, TAN, TANH, ATAN2, ABS, MIN, MAX, SIGN = (
    range(18)
)


def record_tape(graph: Graph, nodes: Sequence[int]) -> IntMatrix:
    """Rows of (operation, result, first operand, last operand), the last three being node
    indices."""
    steps = [(index, node) for index in nodes if isinstance(node := graph.nodes[index], Operation)]
    rows = [
        (_NAMES.index(node.name), index, node.operands[0], node.operands[-1])
        for index, node in steps
    ]
    return np.array(rows, np.int64).reshape(-1, 4)


@inline
def read(values: Matrix, index: int) -> Interval:
    return values[index, 0], values[index, 1]


@inline
def write(values: Matrix, index: int, value: Interval) -> None:
    values[index, 0], values[index, 1] = value


@kernel
def _rare(code: int, a: Interval, b: Interval) -> tuple[Interval, bool]:
    if code == POW:
        whole = b[0] == b[1] and b[0] == np.floor(b[0])
        return iv.power(a, b), a[0] > 0 or (whole and (b[0] >= 0 or a[1] < 0))
    if code == DIV:
        return iv.div(a, b), not has_zero(b)
    if code in (LOG, SQRT):
        return iv.log(a) if code == LOG else iv.sqrt(a), a[0] > 0
    if code in (SIN, COS):
        return iv.sin(a) if code == SIN else iv.cos(a), True
    if code == TAN:
        result = iv.tan(a)
        return result, result[1] < np.inf
    if code == ATAN2:
        return iv.atan2(a, b), not iv.crosses_cut(a, b)
    if code in (MIN, MAX):
        return iv.minimum(a, b) if code == MIN else iv.maximum(a, b), True
    return iv.tanh(a) if code == TANH else iv.absolute(a) if code == ABS else iv.sign(a), True


@kernel
def forward(tape: IntMatrix, values: Matrix) -> bool:
    """Returns whether every operation was defined and continuous all over its operands."""
    smooth = True
    for step in range(len(tape)):
        code, a, b = tape[step, 0], read(values, tape[step, 2]), read(values, tape[step, 3])
        if code == MUL:
            result = iv.mul(a, b)
        elif code in (ADD, SUB):
            result = iv.add(a, b if code == ADD else iv.neg(b))
        elif code == NEG:
            result = iv.neg(a)
        elif code == EXP:
            result = iv.exp(a)
        else:
            result, regular = _rare(code, a, b)
            smooth &= regular
        write(values, tape[step, 1], result)
    return smooth


@kernel
def _narrow(code: int, c: Interval, a: Interval, b: Interval) -> tuple[Interval, Interval]:
    """For a function of one operand, both results are that operand."""
    if code == ADD:
        return meet(a, iv.sub(c, b)), meet(b, iv.sub(c, a))
    if code == SUB:
        return meet(a, iv.add(c, b)), meet(b, iv.sub(a, c))
    if code == MUL:
        return reverse.mul_rev(b, c, a), reverse.mul_rev(a, c, b)
    if code == DIV:
        return meet(a, iv.mul(c, b)), reverse.mul_rev(c, a, b)
    if code == POW:
        return reverse.base_rev(b, c, a), reverse.exponent_rev(a, c, b)
    if code == ATAN2:
        return reverse.atan2_rev(c, a, b)
    if code == MIN:
        return reverse.min_rev(b, c, a), reverse.min_rev(a, c, b)
    if code == MAX:
        return reverse.max_rev(b, c, a), reverse.max_rev(a, c, b)
    if code in (NEG, EXP, LOG):
        a = meet(a, iv.neg(c) if code == NEG else iv.log(c) if code == EXP else iv.exp(c))
    elif code == SQRT:
        a = meet(a, iv.whole_power(meet(c, iv.POSITIVE), 2.0))
    elif code in (SIN, COS):
        a = reverse.sin_rev(c, a) if code == SIN else reverse.cos_rev(c, a)
    elif code in (TAN, TANH):
        a = reverse.tan_rev(c, a) if code == TAN else reverse.tanh_rev(c, a)
    elif code == ABS:
        a = reverse.abs_rev(c, a)
    return a, a


@kernel
def backward(tape: IntMatrix, values: Matrix) -> bool:
    """After `forward`, and after narrowing the result. Returns False if nothing is left."""
    for step in range(len(tape) - 1, -1, -1):
        code, result, first, last = tape[step, 0], tape[step, 1], tape[step, 2], tape[step, 3]
        a, b = _narrow(code, read(values, result), read(values, first), read(values, last))
        write(values, first, a)
        write(values, last, meet(b, read(values, last)))
        if is_empty(a) or is_empty(read(values, last)):
            return False
    return True
