"""A model file's formulas, parsed into one graph."""

import graphlib
from collections.abc import Mapping
from dataclasses import dataclass

from hybridest.errors import InputError, located, quote, require, unknown
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.machine_code import TIME
from hybridest.formula.parse import Comparison, Parser, check_name, names_in, spelling
from hybridest.formula.removable import fill_removable
from hybridest.model.schema import ModelFile


@dataclass(frozen=True)
class GuardedTransition:
    source: int
    target: int
    guard: list[Comparison]
    reset: list[int]  # by state
    resets: bool


@dataclass(frozen=True)
class Equations:
    graph: Graph
    discrete: bool
    dynamics: list[list[int]]  # by mode, then state
    sensors: list[list[int]]  # by mode, then sensor
    angles: list[bool]  # by sensor
    period: float | None
    inputs_lead: bool  # an input acts over the interval that ends at its sample
    transitions: list[GuardedTransition]


def parse_equations(file: ModelFile) -> Equations:
    graph = Graph()
    parser = _parser_with_names(graph, file)
    states = [graph.add(Symbol("state", k)) for k in range(len(file.states))]

    def by_state(place: str, formulas: Mapping[str, str], otherwise: list[int]) -> list[int]:
        result = list(otherwise)
        for state, text in formulas.items():
            if state not in file.states:
                raise InputError(f"{place}: {unknown('state', state, file.states)}")
            with located(f"{place}.{state}"):
                result[file.states.index(state)] = parser.formula(text)
        return fill_removable(graph, result)

    discrete = any(mode.next is not None for mode in file.modes.values())
    require(
        discrete or file.period is None,
        'period: only a model with "next" has one. A "flow" takes its intervals from the stamps.',
    )
    dynamics, sensors = list[list[int]](), list[list[int]]()
    for name, mode in file.modes.items():
        require(
            not discrete or mode.flow is None,
            f'modes.{name}: a model uses "flow" or "next" throughout, not both',
        )
        if discrete:
            dynamics.append(by_state(f"modes.{name}.next", mode.next or {}, states))
        else:
            still = [graph.zero] * len(states)
            dynamics.append(by_state(f"modes.{name}.flow", mode.flow or {}, still))
        sensors.append([])
        for column, sensor in (file.measurements | mode.measurements).items():
            own = f"modes.{name}." if column in mode.measurements else ""
            with located(f"{own}measurements.{column}"):
                if column not in file.measurements:
                    raise unknown("measurement", column, file.measurements)
                sensors[-1] += fill_removable(graph, [parser.formula(sensor.value)])
    transitions, modes = [], list(file.modes)
    for number, one in enumerate(file.transitions):
        place = f"transitions[{number}]"
        with located(f"{place}.when"):
            guard = parser.condition(one.when)
        reset = by_state(f"{place}.reset", one.reset, states)
        for key, end in ("from", one.source), ("to", one.target):
            if end not in modes:
                raise InputError(f"{place}.{key}: {unknown('mode', end, modes)}")
        source, target = modes.index(one.source), modes.index(one.target)
        transitions.append(GuardedTransition(source, target, guard, reset, bool(one.reset)))
    angles = [sensor.angle for sensor in file.measurements.values()]
    lead = file.inputs_act == "before"
    return Equations(graph, discrete, dynamics, sensors, angles, file.period, lead, transitions)


def _parser_with_names(graph: Graph, file: ModelFile) -> Parser:
    parser = Parser(graph, {"t": graph.add(TIME)})
    owners: dict[str, str] = {}
    for section in "states", "inputs", "parameters", "definitions":
        for position, name in enumerate(getattr(file, section)):
            with located(section):
                check_name(name)
                owner = owners.get(spelling(name))
                require(owner is None, f"{quote(name)} is already in {owner}")
            owners[spelling(name)] = section
            # A definition is filled in below; until then it is only there to be suggested.
            leaf = 0.0 if section == "definitions" else Symbol(section[:-1], position)
            parser.define(name, graph.add(leaf))
    texts = {spelling(name): text for name, text in file.definitions.items()}
    needs = {}
    for name, text in texts.items():
        with located(f"definitions.{name}"):
            needs[name] = [used for used in names_in(text) if used in texts]
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = " uses ".join(map(quote, reversed(error.args[1])))
        raise InputError(f"definitions: they go in a circle: {circle}") from None
    for name in order:
        with located(f"definitions.{name}"):
            parser.define(name, parser.formula(texts[name]))
    return parser
