"""Text to graph. The text is parsed, checked against a short list of forms, and never run."""

import ast
import copy
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from hybridest import limits
from hybridest.errors import InputError, quote, require, unknown
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.functions import FUNCTIONS, call_function
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.rotations import compose
from hybridest.formula.shaped import Nodes, Rotation, Value, describe, each, nodes_of

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_TYPED_SIGNS = str.maketrans({"^": "**", "−": "-", "–": "-", "×": "*", "·": "*"})
# `lambda` is a fine name for a parameter, so Python's keywords are hidden from its parser.
_KEYWORD = re.compile(rf"\b({'|'.join(set(keyword.kwlist) - {'and', 'or', 'not'})})\b")
_ESCAPE = "ǂ"


class Comparison(NamedTuple):
    """Holds where `margin` is positive, and also where it is zero unless `strict`."""

    margin: int
    strict: bool


def check_name(name: str) -> None:
    require(
        name.isidentifier() and name not in ("and", "or", "not"),
        f"{quote(name)} cannot be used in formulas. "
        "Use letters, digits and underscores, starting with a letter.",
    )
    require(name not in ("t", "pi"), f"{quote(name)} is reserved. Choose another name.")


def names_in(text: str) -> list[str]:
    """The names that a formula uses as values, in order of appearance."""
    nodes = list(ast.walk(_syntax(text)))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    found = [node for node in nodes if isinstance(node, ast.Name) and node not in called]
    found.sort(key=lambda node: node.col_offset)
    return list(dict.fromkeys(node.id.removeprefix(_ESCAPE) for node in found))


def spelling(name: str) -> str:
    """A name as the parser sees it: µ and μ, for example, are one letter."""
    return unicodedata.normalize("NFKC", name)


def _syntax(text: str) -> ast.expr:
    require(
        len(text) <= limits.FORMULA_CHARACTERS,
        f"the formula is longer than the limit of {limits.FORMULA_CHARACTERS:,} characters",
    )
    source = _KEYWORD.sub(_ESCAPE + r"\1", " ".join(text.translate(_TYPED_SIGNS).split()))
    require("#" not in source, f'"#" is not allowed in the formula {quote(text)}')
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", "invalid character").partition(". ")[0]
        if re.search(r"\d\s*[a-df-zA-DF-Z(]|\)\s*[\w(]", text):
            cause += ". Write products with *"
        raise InputError(f"cannot read the formula {quote(text)}: {cause}") from None
    except (RecursionError, MemoryError):
        raise _too_deep() from None


def _too_deep() -> InputError:
    return InputError(f"the formula nests deeper than the limit of {limits.FORMULA_DEPTH}")


def _shown(node: ast.AST) -> str:
    try:
        return quote(ast.unparse(node).replace(_ESCAPE, ""))
    except (RecursionError, ValueError):
        return "this"


class Parser:
    """Adds formulas to a graph. `scope` gives the value of each name that they may use, and
    `known` the numbers to check lookup tables with."""

    def __init__(
        self, graph: Graph, scope: Mapping[str, Value], known: Mapping[Symbol, float] | None = None
    ) -> None:
        self.graph, self._known = graph, known or {}
        self.called: set[str] = set()
        self._scope: dict[str, Value] = {"pi": graph.add(math.pi)}
        self._aliases: dict[str, str] = {}
        self.functions: dict[str, Callable[[list[Value]], Value]] = {}  # beside the usual ones
        for name, value in scope.items():
            self.define(name, value)

    def define(self, name: str, value: Value) -> None:
        self._scope[spelling(name)] = value

    def with_aliases(self, aliases: Mapping[str, str]) -> "Parser":
        """A parser of the same names, some of which have a second name that comes first."""
        other = copy.copy(self)
        other._aliases = self._aliases | {spelling(a): spelling(b) for a, b in aliases.items()}
        return other

    def full_name(self, name: str) -> str:
        return self._aliases.get(name, name)

    def value(self, text: str) -> Value:
        return self._value(_syntax(text), 0)

    def formula(self, text: str) -> int:
        return self._number(_syntax(text), 0)

    def truth(self, text: str) -> int:
        """One where the condition holds, and else zero."""
        value = self._truth(_syntax(text), 0)
        if not isinstance(value, int):
            raise InputError(f"{quote(text)} compares {describe(value)}, where a number is needed")
        return value

    def knows(self, name: str) -> bool:
        return spelling(name) in self._scope

    def _number(self, node: ast.expr, depth: int) -> int:
        value = self._value(node, depth)
        if not isinstance(value, int):
            raise InputError(f"{_shown(node)} is {describe(value)}, where a number is needed")
        return value

    def condition(self, text: str) -> list[Comparison]:
        """Comparisons joined by `and`."""
        found, pending = [], [_syntax(text)]
        while pending:
            node = pending.pop(0)
            if isinstance(node, ast.BoolOp):
                require(
                    isinstance(node.op, ast.And),
                    '"or" is not allowed. Write a transition for each alternative.',
                )
                pending[:0] = node.values
                continue
            if not isinstance(node, ast.Compare):
                raise InputError(f'{_shown(node)} is not a comparison such as "z < 0"')
            sides = [self._number(side, 0) for side in (node.left, *node.comparators)]
            for sign, left, right in zip(node.ops, sides, sides[1:], strict=False):
                require(
                    isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE),
                    f"compare with <, <=, > or >= in {_shown(node)}",
                )
                high, low = (left, right) if isinstance(sign, ast.Gt | ast.GtE) else (right, left)
                margin = self.graph.apply("sub", high, low)
                found.append(Comparison(margin, isinstance(sign, ast.Lt | ast.Gt)))
        return found

    def _truth(self, node: ast.expr, depth: int) -> Value:
        """One where the condition holds, and else zero."""
        graph = self.graph
        if depth > limits.FORMULA_DEPTH:
            raise _too_deep()
        match node:
            case ast.BoolOp():
                join = "min" if isinstance(node.op, ast.And) else "max"
                return call_function(graph, join, [self._truth(k, depth + 1) for k in node.values])
            case ast.UnaryOp(op=ast.Not()):
                inner = self._truth(node.operand, depth + 1)
                return each("not", partial(graph.apply, "sub", graph.one), [inner])
            case ast.Compare():
                sides = [self._value(side, depth + 1) for side in (node.left, *node.comparators)]
                tests = [
                    each("a comparison", partial(self._compare, sign), sides[k : k + 2])
                    for k, sign in enumerate(node.ops)
                ]
                return reduce(lambda a, b: call_function(graph, "min", [a, b]), tests)
        raise InputError(f'{_shown(node)} is not a comparison such as "z < 0"')

    def _compare(self, sign: ast.cmpop, left: int, right: int) -> int:
        do, answers = self.graph.apply, (self.graph.one, self.graph.zero)
        excess = (
            do("sub", right, left) if isinstance(sign, ast.Lt | ast.GtE) else do("sub", left, right)
        )
        excess = do("abs", excess) if isinstance(sign, ast.Eq | ast.NotEq) else excess
        opposite = isinstance(sign, ast.LtE | ast.GtE | ast.Eq)
        return do("select", excess, *(answers[::-1] if opposite else answers))

    def _value(self, node: ast.expr, depth: int) -> Value:
        if depth > limits.FORMULA_DEPTH:
            raise _too_deep()
        match node:
            case ast.Constant(value=int() | float() as number):
                require(abs(number) <= 1e308, "a number in the formula is too large")
                return self.graph.add(float(number))
            case ast.Name(id=escaped):
                name = self.full_name(escaped.removeprefix(_ESCAPE))
                if name not in self._scope:
                    raise unknown("name", name, [*self._scope, *self._aliases])
                return self._scope[name]
            case ast.UnaryOp(op=ast.UAdd()):
                return self._value(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                operand = self._value(node.operand, depth + 1)
                return each('"-"', partial(self.graph.apply, "neg"), [operand])
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = self._value(node.left, depth + 1), self._value(node.right, depth + 1)
                return self._operate(_OPERATORS[type(node.op)], left, right)
            case ast.List(elts=[_, *_]):
                return [self._number(one, depth + 1) for one in node.elts]
            case ast.Subscript(slice=ast.Constant(value=int() as index)):
                vector = self._value(node.value, depth + 1)
                if not isinstance(vector, list) or index >= len(vector):
                    raise InputError(
                        f"{_shown(node.value)} is {describe(vector)}, which has no element {index}"
                    )
                return vector[index]
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name.removeprefix(_ESCAPE), node.args, depth + 1)
        raise InputError(
            f"{_shown(node)} is not allowed. A formula has numbers, names, + - * / **, [a, b], "
            f"v[0] and the functions {', '.join(FUNCTIONS)}."
        )

    def _operate(self, name: str, left: Value, right: Value) -> Value:
        if name == "mul" and isinstance(left, Rotation) and isinstance(right, Rotation):
            return compose(self.graph, left, right)
        for power in (self.graph.nodes[k] for k in nodes_of(right) if name == "pow"):
            require(
                not isinstance(power, float) or abs(power) <= limits.EXPONENT,
                f"the exponent {power} is past the limit of {limits.EXPONENT}",
            )
        return each(f'"{_SIGNS[name]}"', partial(self.graph.apply, name), [left, right])

    def _call(self, name: str, arguments: list[ast.expr], depth: int) -> Value:
        self.called.add(name)
        if name == "where":
            require(len(arguments) == 3, f"where takes 3 arguments, not {len(arguments)}")
            test = self._truth(arguments[0], depth)
            branches = [self._value(one, depth) for one in arguments[1:]]
            return each(name, partial(self.graph.apply, "select"), [test, *branches])
        values = [self._value(one, depth) for one in arguments]
        if name in self.functions:
            return self.functions[name](values)
        if name not in FUNCTIONS:
            raise unknown("function", name, [*FUNCTIONS, *self.functions])
        result = call_function(self.graph, name, values)
        if name == "interp":
            self._check_knots(nodes_of(values[1]), arguments[1])
        return result

    def _check_knots(self, knots: Nodes, node: ast.expr) -> None:
        require(
            self.graph.symbols(knots) <= self._known.keys(),
            f"interp: {_shown(node)} must be numbers, or parameters of a model",
        )
        known = {symbol: np.asarray(value) for symbol, value in self._known.items()}
        rising = (np.diff(evaluate_graph(self.graph, knots, known)) > 0).all()
        require(rising, f"interp: each number in {_shown(node)} must be above the one before")
