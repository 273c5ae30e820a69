"""What the shape of a model's formulas says, whatever their numbers."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from hybridest.arrays import Flags
from hybridest.formula.graph import Graph, Operation, Symbol
from hybridest.formula.machine_code import TIME
from hybridest.model.equations import Equations
from hybridest.model.formulas import positions_in
from hybridest.model.statistics import Statistics


def states_in(graph: Graph, formulas: Sequence[int]) -> set[int]:
    return positions_in(graph, formulas, "state")


def _slopes(graph: Graph, formulas: Sequence[int]) -> list[int]:
    return [
        graph.derivative(f, Symbol("state", k)) for f in formulas for k in states_in(graph, [f])
    ]


def is_curved(graph: Graph, formulas: Sequence[int]) -> bool:
    """Whether their slopes depend on the state."""
    return bool(states_in(graph, _slopes(graph, formulas)))


def bending_states(equations: Equations) -> Flags:
    """Those that some slope depends on, and those that come to move them."""
    graph, turning = equations.graph, equations.declared.states.values()
    found = {k for state in turning if state.kind == "rotation" for k in state.span}
    laws = [*equations.dynamics, *equations.sensors, *(one.reset for one in equations.transitions)]
    found |= states_in(graph, [slope for formulas in laws for slope in _slopes(graph, formulas)])
    needs = [states_in(graph, by_mode) for by_mode in zip(*equations.dynamics, strict=True)]
    while more := set[int]().union(*(needs[k] for k in found)) - found:
        found |= more
    return np.isin(range(len(needs)), list(found))


def has_exact_steps(equations: Equations, laws: Sequence[int], by_inputs: Sequence[int]) -> bool:
    """Whether their slopes are constant, and neither t nor dt appears."""
    graph = equations.graph
    arrays = {symbol.array for symbol in graph.symbols([*_slopes(graph, laws), *by_inputs])}
    return arrays <= {"parameter"} and not {TIME, equations.dt} & graph.symbols(laws)


def longest_chain(equations: Equations) -> int:
    """The most integrations that it takes one state to be felt in another."""
    longest = 0
    for formulas in equations.dynamics:
        needs = [states_in(equations.graph, [formula]) for formula in formulas]
        for state in range(len(formulas)):
            reached, length = {state}, 0
            while more := set().union(*(needs[k] for k in reached)) - reached:
                reached, length = reached | more, length + 1
            longest = max(longest, length)
    return longest


def moving_states(equations: Equations, statistics: Statistics) -> int:
    """How many come before those that only drift: no flow uses or changes them, and their noise
    is their own."""
    graph, flows = equations.graph, equations.dynamics
    found = {k for flow in flows for k, law in enumerate(flow) if law != graph.zero}
    found |= states_in(graph, [law for flow in flows for law in flow]) | {*equations.varying_noise}
    found |= {*np.flatnonzero(np.tril(statistics.noise_rate, -1).any((0, 2))).tolist()}
    return max(found, default=0) + 1


def lasting_states(equations: Equations) -> Flags:
    """Those that follow one linear law of their own in every mode, as a bias does, and that no
    reset touches. What was known of one can be carried over any stretch of lost time."""
    graph, found = equations.graph, []
    switched = {k for part in equations.parts for k in part.local[: part.moved]}
    for k, (law, *others) in enumerate(zip(*equations.dynamics, strict=True)):
        own = Symbol("state", k)
        found.append(
            k not in switched
            and all(other == law for other in others)
            and all(s == own or s.array == "parameter" for s in graph.symbols([law]))
            and not is_curved(graph, [law])
            and all(one.reset[k] == graph.add(own) for one in equations.transitions)
        )
    for state in equations.declared.states.values():
        for k in state.span if state.kind == "rotation" else ():
            found[k] = all(found[j] for j in state.span)
    return np.array(found)


def uses_time(equations: Equations) -> bool:
    formulas = [
        one
        for group in (*equations.dynamics, *equations.sensors, equations.published)
        for one in group
    ]
    for transition in equations.transitions:
        formulas += [*transition.reset, *(one.margin for one in transition.guard)]
    return TIME in equations.graph.symbols(formulas)


def landmarks(equations: Equations) -> list[int]:
    """Formulas for the mean of what the sensors subtract from each state, such as their beacons'
    places; then for how far those are spread. Both are zero for a state with fewer than two."""
    graph, count = equations.graph, len(equations.dynamics[0])
    found: list[list[int]] = [[] for _ in range(count)]
    for index in graph.reachable(one for mode in equations.sensors for one in mode):
        node = graph.nodes[index]
        if isinstance(node, Operation) and node.name in ("add", "sub"):
            for own, other in node.operands, node.operands[::-1]:
                leaf = graph.nodes[own]
                if (
                    isinstance(leaf, Symbol)
                    and leaf.array == "state"
                    and not states_in(graph, [other])
                ):
                    found[leaf.position].append(
                        other if node.name == "sub" else graph.apply("neg", other)
                    )

    def mean(formulas: list[int]) -> int:
        total = reduce(lambda a, b: graph.apply("add", a, b), formulas)
        return graph.apply("div", total, graph.add(float(len(formulas))))

    centres = [mean(places) if len(places) > 1 else graph.zero for places in found]
    spreads = [
        mean([graph.apply("abs", graph.apply("sub", place, centre)) for place in places])
        if len(places) > 1
        else graph.zero
        for places, centre in zip(found, centres, strict=True)
    ]
    return centres + spreads
