"""Evaluating a graph with NumPy, for work that is not worth compiling."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybridest.arrays import Vector
from hybridest.formula.graph import Graph, Operation, Symbol


def _select(test: Vector, if_positive: Vector, otherwise: Vector) -> Vector:
    return np.where(test > 0, if_positive, otherwise)


_FUNCTIONS: dict[str, Callable[..., Vector]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "select": _select,
    "linked": lambda value, *terms: value,
}


def evaluate_graph(
    graph: Graph, formulas: Sequence[int], values: Mapping[Symbol, Vector]
) -> list[Vector]:
    """NaN where a formula is undefined."""
    results: dict[int, Vector] = {}
    with np.errstate(all="ignore"):
        for index in graph.reachable(formulas):
            node = graph.nodes[index]
            if isinstance(node, Operation):
                function = _FUNCTIONS.get(node.name) or getattr(np, node.name)
                results[index] = function(*(results[operand] for operand in node.operands))
            else:
                results[index] = values[node] if isinstance(node, Symbol) else np.asarray(node)
    return [results[formula] for formula in formulas]
