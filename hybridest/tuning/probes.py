"""Some of a model's formulas, worked out from Python at chosen points."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.system import compile_system, evaluate
from hybridest.formula.machine_code import Routine, compile_routines
from hybridest.model.model import Model, equations_of


class Point(NamedTuple):
    t: float
    state: Vector
    inputs: Vector


class Probe:
    """May be called from several threads. Averages, chances and `dt` are taken as one."""

    def __init__(self, model: Model, formulas: Sequence[int]) -> None:
        self._system, self._lock = compile_system(model), threading.Lock()
        self._system.parameters[len(model.parameters) :] = 1.0
        self._address = compile_routines(equations_of(model).graph, [Routine(formulas)])[0]
        self._size = len(formulas)

    def __call__(self, parameters: Vector, points: Sequence[Point]) -> Matrix:
        """By point, then formula."""
        system, values, slopes = self._system, np.zeros((len(points), self._size)), np.zeros((1, 1))
        with self._lock:
            system.parameters[: len(parameters)] = parameters
            for point, row in zip(points, values, strict=True):
                system.inputs[:] = point.inputs
                evaluate(system, self._address, point.t, point.state, row, slopes)
        return values
