"""Evaluating a graph with NumPy, for work that is not worth compiling."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hybridest.arrays import Vector
from hybridest.formula.graph import Graph, Operation, Symbol

_NUMPY_NAMES = {"sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative"}
_NUMPY_NAMES |= {"pow": "power", "min": "minimum", "max": "maximum"}


def _select(test: Vector, if_positive: Vector, otherwise: Vector) -> Vector:
    return np.where(test > 0, if_positive, otherwise)


def evaluate_graph(
    graph: Graph, formulas: Sequence[int], values: Mapping[Symbol, Vector]
) -> list[Vector]:
    """NaN where a formula is undefined."""
    results: dict[int, Vector] = {}
    with np.errstate(all="ignore"):
        for index in graph.reachable(formulas):
            node = graph.nodes[index]
            if isinstance(node, Operation):
                name = _NUMPY_NAMES.get(node.name, node.name)
                function: Callable[..., Vector] = _select if name == "select" else getattr(np, name)
                results[index] = function(*(results[operand] for operand in node.operands))
            else:
                results[index] = values[node] if isinstance(node, Symbol) else np.asarray(node)
    return [results[formula] for formula in formulas]
