"""Jacobians of a model's formulas, laid out as kernels take them."""

from collections.abc import Sequence

from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.machine_code import Routine


def jacobian(graph: Graph, formulas: Sequence[int], size: int, rows: int = 0) -> list[int]:
    """By the states: `size` entries a formula, and rows of zeros up to `rows`."""
    entries = []
    for formula in formulas:
        used = graph.symbols([formula])
        leaves = (Symbol("state", k) for k in range(size))
        entries += [graph.derivative(formula, x) if x in used else graph.zero for x in leaves]
    return entries + [graph.zero] * (size * (rows - len(formulas)))


def padded_with_zeros(graph: Graph, formulas: Sequence[int], size: int) -> list[int]:
    return [*formulas, *[graph.zero] * (size - len(formulas))]


def square_routine(graph: Graph, formulas: Sequence[int], size: int) -> Routine:
    """For formulas that give a value for each state."""
    return Routine(padded_with_zeros(graph, formulas, size), jacobian(graph, formulas, size, size))
