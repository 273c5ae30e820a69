"""A model file's names as values in a graph, and the reading of formulas that set states."""

import graphlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from hybridest.errors import InputError, located, quote, require, unknown
from hybridest.formula import rotations
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.machine_code import TIME
from hybridest.formula.parse import Comparison, Parser, names_in, spelling
from hybridest.formula.removable import fill_removable
from hybridest.formula.shaped import Nodes, Rotation, Value, describe, each, nodes_of
from hybridest.model.declarations import Declarations, Key, Quantity, Scope, for_this_part, shown


class GuardedTransition(NamedTuple):
    """The parts' modes are numbered on from the model's own."""

    source: int
    target: int
    guard: list[Comparison]
    reset: Nodes  # by state
    resets: bool


class InputPast(NamedTuple):
    """The settings that the functions of these names read, for one input."""

    change: Symbol
    interval: Symbol


class Formulas:
    def __init__(self, declared: Declarations, discrete: bool) -> None:
        self.graph, self.declared = Graph(), declared
        known = {Symbol("parameter", k): v for k, v in enumerate(declared.values.values())}
        self._parser = Parser(self.graph, {"t": self.graph.add(TIME)}, known)
        self.slots = len(declared.values)
        self.dt = self.new_setting()
        if discrete:
            self._parser.define("dt", self.graph.add(self.dt))
        sections = declared.states, declared.inputs, declared.parameters
        for whole in False, True:  # a name that the user defined wins over an element's
            for section in sections:
                for one in (section if whole else section.with_elements()).values():
                    self._parser.define(one.name, self.value_of(section.kind, one))
        self.averages, self.pasts = list[Symbol](), dict[int, InputPast]()
        for scope in declared.scopes:
            for name, average in scope.table.averages.items():
                self.averages += [self.new_setting() for _ in range(average.size)]
                own = [self.graph.add(symbol) for symbol in self.averages[-average.size :]]
                self._parser.define(scope.full(name), own if average.size > 1 else own[0])
        self._parser.functions |= {name: partial(self._past, name) for name in InputPast._fields}
        self._define()
        self.states = [self.graph.add(Symbol("state", k)) for k in range(declared.states.size)]

    def new_setting(self) -> Symbol:
        self.slots += 1
        return Symbol("setting", self.slots - 1)

    def _past(self, function: str, arguments: list[Value]) -> Value:
        wrong = InputError(f"{function} takes the name of one input")

        def of_element(node: int) -> int:
            leaf = self.graph.nodes[node]
            if not (isinstance(leaf, Symbol) and leaf.array == "input"):
                raise wrong
            if leaf.position not in self.pasts:
                self.pasts[leaf.position] = InputPast(self.new_setting(), self.new_setting())
            return self.graph.add(getattr(self.pasts[leaf.position], function))

        if len(arguments) != 1:
            raise wrong
        return each(function, of_element, arguments)

    def value_of(self, array: str, quantity: Quantity) -> Value:
        if quantity.kind == "rotation":
            return rotations.rotation_state(self.graph, quantity.first)
        leaves = [self.graph.add(Symbol(array, k)) for k in quantity.span]
        return leaves if quantity.kind == "vector" else leaves[0]

    def offer(self, name: str, value: Value) -> bool:
        """Defines a name, unless the user has."""
        free = not self._parser.knows(name)
        if free:
            self._parser.define(name, value)
        return free

    def parser(self, scope: Scope) -> Parser:
        return self._parser.with_aliases(scope.aliases)

    def _define(self) -> None:
        texts: dict[str, tuple[Parser, str, str]] = {}
        for scope in self.declared.scopes:
            for name, text in scope.table.definitions.items():
                place = shown((*scope.place, "definitions", name))
                if isinstance(text, dict):
                    with located(place):
                        for_this_part(scope, text)
                    text, place = text[scope.name], f"{place}.{scope.name}"
                texts[spelling(scope.full(name))] = self.parser(scope), text, place
                # It is filled in below; until then it is only there to be suggested.
                self._parser.define(scope.full(name), self.graph.zero)
        needs = {}
        for name, (parser, text, place) in texts.items():
            with located(place):
                needs[name] = [k for k in map(parser.full_name, names_in(text)) if k in texts]
        try:
            order = list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = " uses ".join(map(quote, reversed(error.args[1])))
            raise InputError(f"definitions: they go in a circle: {circle}") from None
        for name in order:
            parser, text, place = texts[name]
            with located(place):
                parser.define(name, parser.value(text))

    def by_state(
        self, scope: Scope, place: Key, texts: Mapping[str, str], rates: bool
    ) -> dict[int, int]:
        """The `rates`, or else the new values, of the states that the texts name."""
        found: dict[int, int] = {}
        for name, text in texts.items():
            with located(shown(place)):
                state = self.declared.states.find(name, scope.aliases)
                require(found.keys().isdisjoint(state.span), f"{quote(name)} is given twice")
            with located(shown((*place, name))):
                nodes = self._fitted(state, self.parser(scope).value(text), rates)
            found |= zip(state.span, nodes, strict=True)
        return dict(zip(found, fill_removable(self.graph, list(found.values())), strict=True))

    def _fitted(self, state: Quantity, value: Value, rates: bool) -> Nodes:
        wanted = state.shape
        if state.kind == "rotation" and not rates:
            if isinstance(value, Rotation):
                return rotations.as_state(self.graph, value)
            wanted += f", such as {state.name}*rotation([0, 0, 0.1])"
        elif isinstance(value, list) and len(value) == state.size:
            return value
        elif isinstance(value, int) and (state.size == 1 or value == self.graph.zero):
            return nodes_of(value) * state.size
        elif state.kind == "rotation":
            wanted += ", whose flow is its angular velocity: a vector of 3"
        raise InputError(f"the formula is {describe(value)}, but {quote(state.name)} is {wanted}")

    def in_world(self, flow: Nodes) -> Nodes:
        """A flow whose rotations turn in their bodies' frames, as the solver takes it."""
        flow = list(flow)
        for state in self.declared.states.values():
            own = slice(state.first, state.first + state.size)
            if state.kind == "rotation" and set(flow[own]) != {self.graph.zero}:
                turn = rotations.rotation_state(self.graph, state.first)
                flow[own] = rotations.world_rate(self.graph, turn, flow[own])
        return flow

    def transitions(self, scope: Scope, first_mode: int) -> list[GuardedTransition]:
        found, modes = [], list(scope.table.modes)
        for number, one in enumerate(scope.table.transitions):
            place = (*scope.place, "transitions", number)
            with located(shown((*place, "when"))):
                guard = self.parser(scope).condition(one.when)
            reset = self.by_state(scope, (*place, "reset"), one.reset, False)
            for key, end in ("from", one.source), ("to", one.target):
                if end not in modes:
                    raise InputError(f"{shown((*place, key))}: {unknown('mode', end, modes)}")
            source, target = (first_mode + modes.index(end) for end in (one.source, one.target))
            found.append(
                GuardedTransition(source, target, guard, filled(reset, self.states), bool(reset))
            )
        return found


def filled(given: Mapping[int, int], otherwise: Sequence[int]) -> Nodes:
    return [given.get(k, node) for k, node in enumerate(otherwise)]


def positions_in(graph: Graph, formulas: Sequence[int], array: str) -> set[int]:
    return {symbol.position for symbol in graph.symbols(formulas) if symbol.array == array}


def sloping_states(graph: Graph, formulas: Sequence[int]) -> set[int]:
    """Those that the formulas have a slope by."""
    return {
        k
        for formula in formulas
        for k in positions_in(graph, [formula], "state")
        if graph.derivative(formula, Symbol("state", k)) != graph.zero
    }


def downstream(graph: Graph, dynamics: Sequence[Nodes], states: set[int]) -> set[int]:
    """The states, and all that come to feel them."""
    needs = [positions_in(graph, laws, "state") for laws in zip(*dynamics, strict=True)]
    while more := {k for k, needed in enumerate(needs) if needed & states} - states:
        states = states | more
    return states
