import math
import re

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from hybridest.formula import intervals, reverse, tape
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.parse import Parser
from hybridest.native.kernels import entry
from support import measured_data

ENTIRE, EMPTY = (-np.inf, np.inf), (np.inf, -np.inf)


@entry
def both_ways(steps, values, result, low, high):
    tape.forward(steps, values)
    forward = tape.read(values, result)
    tape.write(values, result, intervals.meet(forward, (low, high)))
    return forward, not intervals.is_empty(tape.read(values, result)) and tape.backward(
        steps, values
    )


@entry
def quotients(b, c):
    return reverse.mul_rev_pair(b, c)


def run(text, *ranges, within=ENTIRE):
    """The range of a formula of a, b and c; and theirs, given that it lies `within`."""
    graph = Graph()
    leaves = [graph.add(Symbol(name)) for name in "abc"[: len(ranges)]]
    result = Parser(graph, dict(zip("abc", leaves, strict=False))).formula(text)
    values = np.array(
        [[node] * 2 if isinstance(node, float) else [0.0, 0.0] for node in graph.nodes]
    )
    values[leaves] = ranges
    forward, alive = both_ways(
        tape.record_tape(graph, graph.reachable([result])), values, result, *map(float, within)
    )
    return forward, [tuple(values[leaf]) if alive else EMPTY for leaf in leaves]


def encloses(outer, inner):
    return inner[0] > inner[1] or (outer[0] <= inner[0] and inner[1] <= outer[1])


@pytest.mark.slow
def test_the_examples_of_jaulin_and_walter():
    pieces = [run("a + a*b", (1, 2), b)[0] for b in ((-3, -2), (3, 4))]
    np.testing.assert_allclose(pieces, [(-5, 0), (4, 10)], atol=1e-12)
    _, narrowed = run("a^2*b + c*a", *[(1, 10)] * 3, within=(-4, 4))
    np.testing.assert_allclose(narrowed, [(1, 3**0.5), (1, 3), (1, 3)])


@pytest.mark.slow
def test_an_inverse_with_two_branches_keeps_only_those_that_fit():
    np.testing.assert_allclose(quotients((-1.0, 2.0), (2.0, 4.0)), [(-np.inf, -2), (1, np.inf)])
    assert run("a*b", (-1, 5), (-1, 2), within=(2, 4))[1][0] == pytest.approx((1, 5))
    assert run("a^2", (-1, 5), within=(4, 9))[1][0] == pytest.approx((2, 3))
    assert run("abs(a)", (-5, 1), within=(2, 3))[1][0] == (-3, -2)


FUNCTIONS = {
    "a + b": mpmath.fadd,
    "a - b": mpmath.fsub,
    "a*b": mpmath.fmul,
    "a/b": mpmath.fdiv,
    "a^b": mpmath.power,
}
FUNCTIONS |= {
    "atan2(a, b)": mpmath.atan2,
    "min(a, b)": min,
    "max(a, b)": max,
    "abs(a)": lambda a, b: abs(a),
}
FUNCTIONS |= {
    f"{f}(a)": lambda a, b, f=f: getattr(mpmath, f)(a)
    for f in ["sqrt", "exp", "log", "sin", "cos", "tan", "tanh"]
}
FUNCTIONS |= {f"a^{n}": lambda a, b, n=n: a**n for n in (2, 3, -1, -2, 7, 0.5)}
NUMBERS = st.floats(-10, 10) | st.floats(-1e6, 1e6) | st.integers(-3, 3).map(float)
TRIPLES = st.tuples(NUMBERS, NUMBERS, NUMBERS).map(sorted) | NUMBERS.map(lambda x: [x] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("text", FUNCTIONS)
@settings(max_examples=150)
@given(a=TRIPLES, b=TRIPLES)
def test_the_exact_value_is_enclosed_and_its_arguments_survive_contraction(text, a, b):
    with mpmath.workprec(2200):
        try:
            exact = FUNCTIONS[text](mpmath.mpf(a[1]), mpmath.mpf(b[1]))
        except ZeroDivisionError:
            assume(False)
        assume(isinstance(exact, mpmath.mpf) and mpmath.isfinite(exact))
        around = math.nextafter(float(exact), -np.inf), math.nextafter(float(exact), np.inf)
        forward, (first, second) = run(text, a[::2], b[::2], within=around)
        assert forward[0] <= exact <= forward[1]
    assert first[0] <= a[1] <= first[1] and second[0] <= b[1] <= second[1]


def parsed(text):
    def number(word):
        return float.fromhex(word) if "x" in word.lower() else float(word)

    return {"empty": EMPTY, "entire": ENTIRE}.get(text.strip()) or tuple(
        map(number, text.split(","))
    )


def vectors():
    for path in measured_data("intervals/*.itl"):
        for line in path.read_text().splitlines():
            found = re.fullmatch(
                r"\s*(\w+) ((?:\[[^]]*\] ?)+) ?(-?\d+)? = ((?:\[[^]]*\] ?)+);.*", line
            )
            if found and "nai" not in line:
                operands, expected = (
                    [parsed(one) for one in re.findall(r"\[([^]]*)\]", found[k])] for k in (2, 4)
                )
                yield found[1], operands, found[3], expected, line


FORWARD = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a*b",
    "div": "a/b",
    "neg": "-a",
    "recip": "1/a",
    "sqr": "a^2",
}
FORWARD |= {"pow": "a^b", "pown": "a^{}"} | {
    name: f"{name}(a, b)" for name in ("atan2", "min", "max")
}
FORWARD |= {
    name: f"{name}(a)" for name in ["sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs"]
}


def test_the_ieee_1788_vectors_are_enclosed():
    checked, loose = 0, 0
    for name, operands, n, expected, line in vectors():
        base = re.sub("Rev(Bin|Ten|ToPair)?$", "", name)
        if base not in FORWARD:
            continue
        text, checked = FORWARD[base].format(n), checked + 1
        if name == "mulRevToPair":
            assert all(
                any(encloses(ours, one) for ours in quotients(*operands)) for one in expected
            ), line
            continue
        if name == base:
            ours = run(text, *operands)[0]
        elif base == "mul":
            ours = run(text, [*operands, ENTIRE][2], operands[0], within=operands[1])[1][0]
        else:
            ours = run(text, [*operands, ENTIRE][1], within=operands[0])[1][0]
        assert encloses(ours, expected[0]), (line, ours)
        loose += base != "pow" and not np.allclose(ours, expected[0], rtol=1e-9, atol=1e-9)
    assert checked > 3000
    assert loose < 0.03 * checked
