"""A formula over columns of data, laid out for interval kernels."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Array3, Flags, IntMatrix, Ints, Matrix, Vector, ints
from hybridest.errors import InputError, located, quote, require
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.parse import Parser, check_name, names_in, spelling
from hybridest.formula.tape import record_tape
from hybridest.native.record import Record
from hybridest.regression.data import as_numbers
from hybridest.search.simplex import Simplex, new_simplex

MOST_PARAMETERS = 16
WITH_JUMPS = ("where", "sign", "floor", "rotation")


class Formula:
    """y ≈ text(parameters, columns)."""

    def __init__(self, text: str, parameters: Mapping[str, tuple[float, float]]) -> None:
        require(
            1 <= len(parameters) <= MOST_PARAMETERS,
            f"there must be 1 to {MOST_PARAMETERS} parameters",
        )
        self.graph, self.parameters = Graph(), list(parameters)
        with located("formula"):
            used = names_in(text)
        for name, ends in parameters.items():
            check_name(name)
            require(spelling(name) in used, f"the formula does not use the parameter {quote(name)}")
            require(
                len(ends) == 2 and -1e100 < ends[0] <= ends[1] < 1e100,
                f"{name} needs a finite range, its low end first",
            )
        self.box = np.array(list(parameters.values()), float)
        self.columns = [
            name for name in used if name != "pi" and name not in map(spelling, parameters)
        ]
        self.symbols = {name: Symbol("parameter", k) for k, name in enumerate(parameters)}
        self.symbols |= {name: Symbol("column", k) for k, name in enumerate(self.columns)}
        with located("formula"):
            parser = Parser(
                self.graph, {name: self.graph.add(s) for name, s in self.symbols.items()}
            )
            self.value = parser.formula(text)
            for name in parser.called.intersection(WITH_JUMPS):
                raise InputError(
                    f"minimax cannot take {name}: its bounds need a formula with no jumps or "
                    "branches. Try min, max, abs, clip or interp."
                )
            self.slopes = [
                self.graph.derivative(self.value, self.symbols[name]) for name in parameters
            ]

    def __call__(self, values: Mapping[str, ArrayLike]) -> Vector:
        for name in self.symbols:
            if name not in values:
                raise InputError(f"the formula's {quote(name)} is neither a parameter nor a column")
        known = {symbol: np.asarray(values[name], float) for name, symbol in self.symbols.items()}
        return evaluate_graph(self.graph, [self.value], known)[0]

    def take_out_offset(self, table: Matrix) -> Vector:
        """If a parameter is simply added, moves it and y towards zero, where that is exact.

        Intervals round outward by a share of y, which would swallow the errors of a date. Returns
        what was taken off each parameter.
        """
        shift, y = np.zeros(len(self.box)), table[:, -1]
        middle = np.quantile(y, 0.5, method="lower")
        for k, slope in enumerate(self.slopes):
            values = np.r_[y, self.box[k]]
            moved = values - middle
            exact = (moved + middle == values).all() and (values - moved == middle).all()
            if (
                slope == self.graph.one
                and exact
                and np.median(np.abs(y - middle)) < abs(middle) / 1e3
            ):
                y[:], self.box[k], shift[k] = moved[:-2], moved[-2:], middle
                break
        return shift

    def table(self, data: Mapping[str, ArrayLike], y: ArrayLike) -> tuple[Matrix, Ints]:
        """The complete rows, y last, and where they were."""
        columns = [as_numbers("y", y, 1)]
        for name in reversed(self.columns):
            require(
                name in data, f"the formula's {quote(name)} is neither a parameter nor a column"
            )
            columns.insert(0, as_numbers(name, data[name], 1))
        require(len({len(column) for column in columns}) == 1, "the columns differ in length")
        rows = np.flatnonzero(np.isfinite(columns).all(0))
        return np.column_stack(columns)[rows], rows


class Fitting(Record):
    """One worker's view of the problem."""

    table: Matrix
    outliers: int
    search_box: Matrix
    resolution: float = np.inf  # boxes are kept once their sides are this share of the search box
    bound: float = np.nan  # if given, the search is for every point within it

    value_tape: IntMatrix
    slope_tape: IntMatrix  # runs after the value tape
    value_node: int
    slope_nodes: Ints
    parameter_nodes: Ints
    column_nodes: Ints
    constants: Vector
    values: Matrix

    node: Vector
    box: Matrix
    point: Matrix
    trial: Vector
    error: Matrix  # by datum: the range of |y − f| over the box
    contracted: Array3  # by parameter, end and datum
    influence: Vector
    scratch: Vector

    # By datum: y − f is within slack of residual + slope·δ, for δ in [−1, 1] across the box.
    residual: Vector
    slope: Matrix
    slack: Vector
    dropped: Flags
    lp: Simplex
    choices: IntMatrix  # by depth of the search for what to drop
    choice: Ints


def new_fitting(formula: Formula, table: Matrix, outliers: int) -> Fitting:
    graph, count, points = formula.graph, len(formula.parameters), len(table)
    needed = graph.reachable([formula.value])
    nodes = [graph.add(symbol) for symbol in formula.symbols.values()]
    constants = np.array(
        [[node] * 2 if isinstance(node, float) else [0.0, 0.0] for node in graph.nodes]
    )
    return Fitting(
        table=table,
        outliers=outliers,
        search_box=formula.box,
        value_tape=record_tape(graph, needed),
        slope_tape=record_tape(graph, sorted(set(graph.reachable(formula.slopes)) - set(needed))),
        value_node=formula.value,
        slope_nodes=np.array(formula.slopes),
        parameter_nodes=np.array(nodes[:count]),
        column_nodes=np.array(nodes[count:]),
        constants=constants[:, 0].copy(),
        values=constants,
        node=np.zeros(1 + 2 * count),
        box=np.zeros((count, 2)),
        point=np.zeros((count, 2)),
        trial=np.zeros(count),
        error=np.zeros((points, 2)),
        contracted=np.zeros((count, 2, points)),
        influence=np.zeros(count),
        scratch=np.zeros(points),
        residual=np.zeros(points),
        slope=np.zeros((points, count)),
        slack=np.zeros(points),
        dropped=np.zeros(points, bool),
        lp=new_simplex(count),
        choices=ints(outliers + 1, count + 2),
        choice=ints(outliers + 1),
    )
