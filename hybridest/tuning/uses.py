"""Which of a model's formulas its parameters stand in."""

from collections.abc import Iterable, Sequence

from hybridest.formula.graph import Operation
from hybridest.model.formulas import GuardedTransition, positions_in
from hybridest.model.model import Model, equations_of


def parameters_in(model: Model, formulas: Sequence[int]) -> set[str]:
    names = list(model.parameters)
    return {names[k] for k in positions_in(equations_of(model).graph, formulas, "parameter")}


def margins_of(transitions: Iterable[GuardedTransition]) -> list[int]:
    return [test.margin for one in transitions for test in one.guard]


def comparisons_in(model: Model, formulas: Sequence[int]) -> list[int]:
    """The difference between the two sides of each, as in `where(x > limit, a, b)`."""
    graph = equations_of(model).graph
    return [
        node.operands[0]
        for node in (graph.nodes[k] for k in graph.reachable(formulas))
        if isinstance(node, Operation)
        and node.name == "select"
        and {*node.operands[1:]} == {graph.zero, graph.one}
    ]


def formulas_of(transitions: Sequence[GuardedTransition]) -> list[int]:
    return margins_of(transitions) + [node for one in transitions for node in one.reset]


def stds_of(model: Model) -> list[int]:
    """Of measurements and constraints, in any mode."""
    readings = (one for row in equations_of(model).rows for one in row.by_mode if one)
    return sorted({one.std for one in readings if one.std is not None})


def laws_of(model: Model) -> list[int]:
    """All that the estimate depends on, but for the transitions and the stds."""
    equations = equations_of(model)
    return [
        *(node for laws in equations.dynamics for node in laws),
        *(node for row in equations.rows for node in row.values),
        *(node for start in equations.starts for node in start.means),
        *equations.noise_scales.values(),
        *equations.varying_noise.values(),
        *equations.watched.values,
    ]
