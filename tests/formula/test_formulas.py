import contextlib
from pathlib import Path

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

from hybridest import InputError, Model
from hybridest.dynamics.system import compile_system, evaluate
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.parse import Parser


def compiled(text, x, y):
    model = Model(states=["x", "y"], modes={"m": {}}, measurements={"s": {"value": text, "std": 1}})
    system, value, slope = compile_system(model), np.zeros(1), np.zeros((1, 4))
    evaluate(system, system.sensors_at[0], 0.5, np.array([x, y, 0.0, 0.0]), value, slope)
    return value[0], *slope[0, :2]


def parser():
    graph = Graph()
    return Parser(graph, {"x": graph.add(Symbol("state")), "lambda": graph.one, "µ": graph.zero})


@pytest.mark.parametrize(
    "text",
    [
        "x*y - x/y + 3",
        "-x**2 + y**-3 + x**2.5 + x**y + y**7",
        "sqrt(x)*exp(-y) + log(x*y)",
        "sin(x)*cos(y) + tan(x*y) - tanh(x - y)",
        "atan2(x, -y) + pi*t",
        "abs(x - y)*min(x, y) + max(x*x, y, 0.1)",
    ],
)
def test_values_and_derivatives_equal_sympy(text):
    x, y = sympy.symbols("x y", real=True)
    exact = sympy.sympify(text, {"x": x, "y": y, "t": 0.5, "min": sympy.Min, "max": sympy.Max})
    expected = [float(e.subs({x: 0.7, y: 1.3})) for e in (exact, exact.diff(x), exact.diff(y))]
    assert compiled(text, 0.7, 1.3) == pytest.approx(expected, rel=1e-12)


def test_a_caret_is_a_power_with_its_precedence():
    assert compiled("1 + 2*x^2", 3, 0)[0] == 19


def test_a_slope_that_does_not_exist_is_zero():
    assert compiled("x*sqrt(x^2 + y^2)", 0, 0) == (0, 0, 0)


def test_keywords_and_greek_letters_are_names():
    known = parser()
    assert (known.formula("lambda"), known.formula("μ")) == (known.graph.one, known.graph.zero)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("open('made', 'w')", "not allowed"),
        ("x.real", "not allowed"),
        ("[x][0:1]", "not allowed"),
        ("x % 2", "not allowed"),
        ("x # - 1", "not allowed"),
        ("sinn(x)", 'Did you mean "sin"'),
        ("atan2(x)", "takes 2 arguments"),
        ("2x", r"products with \*"),
        ("x**1000", "limit of 100"),
        ("1e999", "too large"),
        ("-" * 5000 + "x", "deeper"),
        ("x+" * 6000 + "x", "longer"),
    ],
    ids=lambda value: value[:20],
)
def test_anything_else_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parser().formula(text)
    assert not Path("made").exists()


PIECES = [*"x1.e+-*/^(),<>=[]'\\ \x00\n_é", "sin", "max", "and", "or", "if", "lambda", "9" * 400]


@pytest.mark.slow
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES)).map("".join)))
def test_any_text_is_parsed_or_refused(text):
    known = parser()
    with contextlib.suppress(InputError):
        assert known.formula(text) < len(known.graph.nodes)
    with contextlib.suppress(InputError):
        assert known.condition(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        *("sin(x)/x", "(1 - cos(x))/x*y", "y/x*(sin(y + x/10) - sin(y))", "(x - sin(x))/x**3"),
        *("y/x*sin(y + x) - y/x*sin(y) + 3", "(exp(x*y) - 1)/(x*y)", "log(1 + x)/x", "x/tan(x)"),
        *("(1 - cos(1000*x))/x**2", "x/(1 - exp(-x/10))", "tanh(x)/x + sin(y)/y"),
        # These have no limit, and must be left as they are.
        *("sin(x)/abs(x)", "cos(x)/x + x", "exp(x)/x**2 + 1000", "cos(x)/x - 1/(2*x)"),
    ],
)
def test_a_formula_with_a_limit_at_zero_keeps_its_digits_there(text):
    x, y = sympy.symbols("x y", real=True)
    exact, fills = (
        sympy.sympify(text, {"x": x, "y": y}),
        not text.startswith(("cos", "exp(x)/", "sin(x)/abs")),
    )
    for at in [0] * fills + [1e-9, 1e-6, -1e-4, 1.9e-3, 2.1e-3, 0.1]:
        point = {x: sympy.Rational(at or 1e-30), y: sympy.Rational(7, 10)}
        right = np.array(
            [f.subs(point).evalf(30, maxn=600) for f in (exact, exact.diff(x), exact.diff(y))],
            float,
        )
        assert np.abs(compiled(text, at, 0.7) - right).max() < 1e-5 * (1 + np.abs(right).max())
