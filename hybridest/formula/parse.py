"""Text to graph. The text is parsed, checked against a short list of forms, and never run."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping
from typing import NamedTuple

from hybridest import limits
from hybridest.errors import InputError, quote, require, unknown
from hybridest.formula.graph import Graph

FUNCTIONS = dict.fromkeys(("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs"), 1)
FUNCTIONS |= dict.fromkeys(("atan2", "min", "max"), 2)
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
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
    """Adds formulas to a graph. `scope` gives the node of each name that they may use."""

    def __init__(self, graph: Graph, scope: Mapping[str, int]) -> None:
        self.graph = graph
        self._scope = {"pi": graph.add(math.pi)}
        for name, node in scope.items():
            self.define(name, node)

    def define(self, name: str, node: int) -> None:
        self._scope[spelling(name)] = node

    def formula(self, text: str) -> int:
        return self._value(_syntax(text), 0)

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
            sides = [self._value(side, 0) for side in (node.left, *node.comparators)]
            for sign, left, right in zip(node.ops, sides, sides[1:], strict=False):
                require(
                    isinstance(sign, ast.Lt | ast.LtE | ast.Gt | ast.GtE),
                    f"compare with <, <=, > or >= in {_shown(node)}",
                )
                high, low = (left, right) if isinstance(sign, ast.Gt | ast.GtE) else (right, left)
                margin = self.graph.apply("sub", high, low)
                found.append(Comparison(margin, isinstance(sign, ast.Lt | ast.Gt)))
        return found

    def _value(self, node: ast.expr, depth: int) -> int:
        if depth > limits.FORMULA_DEPTH:
            raise _too_deep()
        match node:
            case ast.Constant(value=int() | float() as number):
                require(abs(number) <= 1e308, "a number in the formula is too large")
                return self.graph.add(float(number))
            case ast.Name(id=escaped):
                name = escaped.removeprefix(_ESCAPE)
                if name not in self._scope:
                    raise unknown("name", name, self._scope)
                return self._scope[name]
            case ast.UnaryOp(op=ast.UAdd()):
                return self._value(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                return self.graph.apply("neg", self._value(node.operand, depth + 1))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                left, right = self._value(node.left, depth + 1), self._value(node.right, depth + 1)
                power = self.graph.nodes[right] if isinstance(node.op, ast.Pow) else None
                require(
                    not isinstance(power, float) or abs(power) <= limits.EXPONENT,
                    f"the exponent {power} is past the limit of {limits.EXPONENT}",
                )
                return self.graph.apply(_OPERATORS[type(node.op)], left, right)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(name, [self._value(one, depth + 1) for one in node.args])
        raise InputError(
            f"{_shown(node)} is not allowed. A formula has numbers, names, + - * / ** and the "
            f"functions {', '.join(FUNCTIONS)}."
        )

    def _call(self, name: str, operands: list[int]) -> int:
        if name not in FUNCTIONS:
            raise unknown("function", name.removeprefix(_ESCAPE), FUNCTIONS)
        while name in ("min", "max") and len(operands) > 2:
            operands[:2] = [self.graph.apply(name, *operands[:2])]
        wanted = FUNCTIONS[name]
        require(
            len(operands) == wanted,
            f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(operands)}",
        )
        return self.graph.apply(name, *operands)
