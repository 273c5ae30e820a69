"""Some of a model's formulas, worked out from Python at chosen samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Symbol
from hybridest.formula.machine_code import TIME
from hybridest.model.model import Model, equations_of


class Points(NamedTuple):
    """A row for each."""

    t: Vector
    states: Matrix
    inputs: Matrix


def formulas_at(
    model: Model, formulas: Sequence[int], parameters: Vector, points: Points
) -> Matrix:
    """By point, then formula. Averages, chances and `dt` are taken as one."""
    graph = equations_of(model).graph
    arrays = {"state": points.states.T, "input": points.inputs.T, "parameter": parameters}

    def value(symbol: Symbol) -> Vector:
        if symbol.array in arrays:
            return np.asarray(arrays[symbol.array][symbol.position])
        return points.t if symbol == TIME else np.ones(1)

    found = evaluate_graph(graph, formulas, {one: value(one) for one in graph.symbols(formulas)})
    return np.stack(np.broadcast_arrays(points.t, *found), 1)[:, 1:]
