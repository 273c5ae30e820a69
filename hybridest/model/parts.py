"""Parts: switches that each have modes of their own, within one model."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from hybridest.errors import located, require, unknown
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.shaped import Nodes, product, total
from hybridest.model.declarations import Scope, shown
from hybridest.model.formulas import (
    Formulas,
    GuardedTransition,
    downstream,
    filled,
    positions_in,
    sloping_states,
)
from hybridest.model.readings import CONSTRAINT, NO_PART, Row
from hybridest.model.schema import Part


@dataclass
class PartEquations:
    name: str
    modes: tuple[str, ...]  # its variants too, which come last
    shown: list[int]  # by mode: the one that it is published as
    heavy_tails: list[bool]
    selectors: list[Symbol]  # by mode: how much of its flow acts
    shared_flow: dict[int, int]
    flows: list[Nodes]  # by mode: what differs between them
    transitions: list[GuardedTransition]
    noisy: set[int]  # the states whose noise differs between its modes

    # The states that are followed mode by mode. Those that its modes move come first.
    moved: int = 0
    local: list[int] = field(default_factory=list)
    shared_rows: list[int] = field(default_factory=list)  # those that feel other parts too

    @property
    def shown_modes(self) -> tuple[str, ...]:
        return self.modes[: max(self.shown) + 1]

    def acting_flow(self, graph: Graph) -> Nodes:
        shares = [graph.add(selector) for selector in self.selectors]
        return [
            total(
                graph,
                [self.shared_flow.get(k, graph.zero)]
                + [_share_of(graph, *pair) for pair in zip(shares, rates, strict=True)],
            )
            for k, rates in enumerate(zip(*self.flows, strict=True))
        ]


def _share_of(graph: Graph, share: int, rate: int) -> int:
    """A flow that does not act may be undefined."""
    part = product(graph, share, rate)
    return part if part == graph.zero else graph.apply("select", share, part, graph.zero)


def _noisy_states(formulas: Formulas, scope: Scope) -> set[int]:
    states, found = formulas.declared.states, set[int]()
    for name, mode in scope.table.modes.items():
        with located(shown((*scope.place, "modes", name, "noise"))):
            found.update(k for state in mode.noise for k in states.find(state, scope.aliases).span)
    return found


def _check_variants(scope: Scope, part: Part) -> None:
    plain = [name for name, mode in part.modes.items() if mode.variant_of is None]
    for name, mode in part.modes.items():
        with located(shown((*scope.place, "modes", name, "variant_of"))):
            if mode.variant_of not in (None, *plain):
                raise unknown("mode", mode.variant_of, plain)
            require(
                name in plain or not (mode.measurements or part.transitions),
                "a variant has no measurements of its own, and its part no transitions",
            )


def parse_part(formulas: Formulas, scope: Scope, first_mode: int, discrete: bool) -> PartEquations:
    part, still = scope.table, [formulas.graph.zero] * len(formulas.states)
    assert isinstance(part, Part)
    _check_variants(scope, part)
    for name, mode in part.modes.items():
        require(
            mode.next is None and not (discrete and mode.flow),
            f"{shown((*scope.place, 'modes', name))}: in discrete time, a part's modes may differ "
            'in noise, sensors, constraints and resets, but they share one "next"',
        )
    require(
        not (discrete and part.flow),
        f'{shown(scope.place)}: a model uses "flow" or "next" throughout, not both',
    )
    shared = formulas.by_state(scope, (*scope.place, "flow"), part.flow, True)
    own = [
        formulas.by_state(
            scope, (*scope.place, "modes", name, "flow"), part.whole_mode(name).flow or {}, True
        )
        for name in part.modes
    ]
    switched = {k: shared.pop(k) for k in set().union(*own) & shared.keys()}
    return PartEquations(
        scope.name,
        tuple(part.modes),
        [list(part.modes).index(mode.variant_of or name) for name, mode in part.modes.items()],
        [part.whole_mode(name).heavy_tails for name in part.modes],
        [formulas.new_setting() for _ in part.modes],
        shared,
        [filled(switched | one, still) for one in own],
        formulas.transitions(scope, first_mode),
        _noisy_states(formulas, scope),
    )


def _own_states(formulas: Formulas, part: str) -> set[int]:
    (scope,), states = (
        (k for k in formulas.declared.scopes if k.name == part),
        formulas.declared.states,
    )
    return {k for name in scope.table.states for k in states[scope.full(name)].span}


def find_local_states(
    formulas: Formulas, parts: Sequence[PartEquations], dynamics: list[Nodes], rows: list[Row]
) -> None:
    """Also gives a part each sensor of the model that feels its modes and no other part's."""
    graph, felt = formulas.graph, []

    def states_of(row: Row) -> set[int]:
        return sloping_states(graph, row.values)

    for number, part in enumerate(parts):
        laws = [node for flow in part.flows for node in flow]
        moved = {k for flow in part.flows for k, rate in enumerate(flow) if rate != graph.zero}
        for one in part.transitions:
            changed = {k for k, node in enumerate(one.reset) if node != formulas.states[k]}
            laws += [*(one.reset[k] for k in changed), *(test.margin for test in one.guard)]
            moved |= changed
        held, own = set[int](), _own_states(formulas, part.name) if len(parts) > 1 else set[int]()
        for row in (row for row in rows if row.part == number and row.partial):
            # Or each of several parts would follow the whole model.
            held |= states_of(row) & own or states_of(row)
        moved = downstream(graph, dynamics, moved | part.noisy)
        felt.append(downstream(graph, dynamics, moved | held))
        watched = felt[-1] | positions_in(graph, laws, "state")
        part.moved, part.local = len(moved), [*sorted(moved), *sorted(watched - moved)]
    for position, row in enumerate(rows):
        if row.part == NO_PART and row.sensor != CONSTRAINT and parts:
            owners = [number for number, states in enumerate(felt) if states & states_of(row)]
            row.part = owners[0] if len(owners) == 1 else NO_PART
            for number in owners if len(owners) > 1 else ():
                parts[number].shared_rows.append(position)
