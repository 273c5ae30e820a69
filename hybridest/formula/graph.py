"""Formulas as a graph of shared operations, and their derivatives.

A formula is the index of its last node. Operands always come earlier, so every walk is a loop.
"""

from collections.abc import Iterable
from typing import NamedTuple

from hybridest import limits
from hybridest.errors import require


class Symbol(NamedTuple):
    """A leaf: element `position` of one of the arrays that a formula is evaluated on."""

    array: str
    position: int = 0


class Operation(NamedTuple):
    name: str
    operands: tuple[int, ...]


Node = float | Symbol | Operation


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}
        self._derivatives: dict[tuple[int, Symbol], int] = {}
        self.zero, self.one = self.add(0.0), self.add(1.0)

    def add(self, node: Node) -> int:
        if node not in self._indices:
            require(
                len(self.nodes) < limits.FORMULA_OPERATIONS,
                f"the formulas and their derivatives pass the limit of "
                f"{limits.FORMULA_OPERATIONS:,} operations",
            )
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return self._indices[node]

    def apply(self, name: str, *operands: int) -> int:
        first = self.nodes[operands[0]]
        if name == "neg" and isinstance(first, float):
            return self.add(-first)
        return self.add(Operation(name, operands))

    def linked(self, value: int, terms: Iterable[tuple[int, int]]) -> int:
        """The value, whose derivative is taken to be Σ weight · d(formula) over the terms."""
        kept = [term for term in terms if not isinstance(self.nodes[term[1]], float)]
        return self.apply("linked", value, *(node for term in kept for node in term))

    def unlinked(self, formula: int) -> int:
        node = self.nodes[formula]
        return (
            node.operands[0] if isinstance(node, Operation) and node.name == "linked" else formula
        )

    def set_derivatives(self, formulas: Iterable[int], by: Symbol, slopes: Iterable[int]) -> None:
        for formula, slope in zip(formulas, slopes, strict=True):
            self._derivatives[formula, by] = slope

    def reachable(self, formulas: Iterable[int]) -> list[int]:
        """Every node that the formulas need, operands first."""
        seen, pending = set(), list(formulas)
        while pending:
            index = pending.pop()
            if index not in seen:
                seen.add(index)
                node = self.nodes[index]
                pending += node.operands if isinstance(node, Operation) else ()
        return sorted(seen)

    def symbols(self, formulas: Iterable[int]) -> set[Symbol]:
        nodes = (self.nodes[index] for index in self.reachable(formulas))
        return {node for node in nodes if isinstance(node, Symbol)}

    def derivative(self, formula: int, by: Symbol) -> int:
        known = self._derivatives
        if (formula, by) in known:
            return known[formula, by]
        for index in self.reachable([formula]):
            node = self.nodes[index]
            if (index, by) in known:
                continue
            total = self.one if isinstance(node, Symbol) and node == by else self.zero
            if isinstance(node, Operation) and node.name == "select":
                # The branch not taken may be undefined, so it must not be multiplied by zero.
                test, *branches = node.operands
                slopes = [known[branch, by] for branch in branches]
                total = slopes[0] if len(set(slopes)) == 1 else self.apply("select", test, *slopes)
            elif isinstance(node, Operation):
                for position, operand in enumerate(node.operands):
                    if known[operand, by] != self.zero:
                        partial = self._partial(index, node, position)
                        total = self._sum(total, self._product(partial, known[operand, by]))
            known[index, by] = total
        return known[formula, by]

    def _sum(self, a: int, b: int) -> int:
        return b if a == self.zero else a if b == self.zero else self.apply("add", a, b)

    def _product(self, a: int, b: int) -> int:
        if self.zero in (a, b):
            return self.zero
        return b if a == self.one else a if b == self.one else self.apply("mul", a, b)

    def _partial(self, result: int, node: Operation, position: int) -> int:
        """The derivative of an operation by one of its operands."""
        do, one = self.apply, self.one
        a, b = node.operands[0], node.operands[-1]
        this, other = (a, b) if position == 0 else (b, a)

        def square(x: int) -> int:
            return do("pow", x, self.add(2.0))

        match node.name, position:
            case ("add", _) | ("sub", 0):
                return one
            case ("neg", _) | ("sub", 1):
                return do("neg", one)
            case "linked", _ if position and position % 2 == 0:
                return node.operands[position - 1]
            case "mul", _:
                return other
            case "div", 0:
                return do("div", one, b)
            case "div", 1:
                return do("neg", do("div", result, b))
            case "pow", 0:
                power = self.nodes[b]
                whole = isinstance(power, float) and power.is_integer()
                less = self.add(power - 1) if whole else do("sub", b, one)  # type: ignore[operator]
                return self.zero if b == self.zero else do("mul", b, do("pow", a, less))
            case "pow", 1:
                return do("mul", result, do("log", a))
            case "sqrt", _:
                return do("div", self.add(0.5), result)
            case "exp", _:
                return result
            case "log", _:
                return do("div", one, a)
            case "sin", _:
                return do("cos", a)
            case "cos", _:
                return do("neg", do("sin", a))
            case "tan", _:
                return do("add", one, square(result))
            case "tanh", _:
                return do("sub", one, square(result))
            case "atan2", _:
                numerator = b if position == 0 else do("neg", a)
                return do("div", numerator, do("add", square(a), square(b)))
            case "abs", _:
                return do("sign", a)
            case (("min" | "max"), _):
                lead = do("sub", this, other) if node.name == "max" else do("sub", other, this)
                return do("mul", self.add(0.5), do("add", one, do("sign", lead)))
        return self.zero  # sign, floor, and a linked node's value and weights
