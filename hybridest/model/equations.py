"""A model file's formulas, parsed into one graph."""

from dataclasses import dataclass

from hybridest.errors import located, quote, require
from hybridest.formula import rotations
from hybridest.formula.functions import call_function
from hybridest.formula.graph import Graph, Symbol
from hybridest.formula.parse import check_name
from hybridest.formula.removable import fill_removable
from hybridest.formula.shaped import Nodes, Rotation, Value, nodes_of, total
from hybridest.model.averages import Watched, parse_watched
from hybridest.model.declarations import Declarations, Quantity, Section, declare, entry_at, shown
from hybridest.model.formulas import Formulas, GuardedTransition, downstream, filled, positions_in
from hybridest.model.parts import PartEquations, find_local_states, parse_part
from hybridest.model.readings import NO_PART, Delay, Readings, Row, shape_of
from hybridest.model.schema import Input, ModelFile, Part
from hybridest.model.starts import Start, parse_starts


@dataclass(frozen=True)
class Equations:
    graph: Graph
    declared: Declarations
    discrete: bool
    dynamics: list[Nodes]  # by mode, then state
    period: float | None
    inputs_lead: bool  # an input acts over the interval that ends at its sample
    trapezoid_inputs: set[int]  # the mean of its readings at an interval's ends acts over it
    transitions: list[GuardedTransition]  # the parts' too
    parts: list[PartEquations]

    measurements: Section
    rows: list[Row]
    delays: list[Delay]
    units: dict[str, str]
    stated_inputs: list[int]  # those that only state a sensor's accuracy
    driven: set[int]  # the states that noisy inputs reach
    unheld_inputs: set[int]  # a row is read only when those that it uses are given

    noise_scales: dict[int, int]  # by input
    varying_noise: dict[int, int]  # by state
    watched: Watched
    starts: list[Start]
    start_inputs: list[int]

    outputs: Section
    published: Nodes  # the states' columns, then the outputs'
    slots: int  # parameters and settings
    dt: Symbol

    @property
    def sensors(self) -> list[Nodes]:
        """By mode, then row."""
        by_row = [
            [one.value if one else self.graph.zero for one in row.by_mode] for row in self.rows
        ]
        return [list(mode) for mode in zip(*by_row, strict=True)]


def _dynamics(
    formulas: Formulas, file: ModelFile, parts: list[PartEquations], discrete: bool
) -> list[Nodes]:
    graph, (top, *scopes), dynamics = formulas.graph, formulas.declared.scopes, []
    acting, stepped = [part.acting_flow(graph) for part in parts], dict[int, int]()
    for scope in scopes:
        assert isinstance(scope.table, Part)
        own = formulas.by_state(scope, (*scope.place, "next"), scope.table.next or {}, False)
        require(
            own.keys().isdisjoint(stepped), f"{shown(scope.place)}.next: two parts set one state"
        )
        stepped |= own
    for name, mode in file.modes.items():
        require(
            not discrete or mode.flow is None,
            f'modes.{name}: a model uses "flow" or "next" throughout, not both',
        )
        if discrete:
            own = formulas.by_state(top, ("modes", name, "next"), mode.next or {}, False)
            require(
                own.keys().isdisjoint(stepped), f"modes.{name}.next: a part sets that state too"
            )
            dynamics.append(filled(own | stepped, formulas.states))
        else:
            own = formulas.by_state(top, ("modes", name, "flow"), mode.flow or {}, True)
            flows = filled(own, [graph.zero] * len(formulas.states)), *acting
            dynamics.append(formulas.in_world([total(graph, k) for k in zip(*flows, strict=True)]))
    return dynamics


def _columns(graph: Graph, value: Value) -> Nodes:
    angles = rotations.euler_angles(graph, value) if isinstance(value, Rotation) else []
    return nodes_of(value) + angles


def _published(formulas: Formulas) -> tuple[Section, Nodes]:
    graph, outputs, found = formulas.graph, Section("output"), []
    for state in formulas.declared.states.values():
        found += _columns(graph, formulas.value_of("state", state))
    for scope in formulas.declared.scopes:
        for name, text in scope.table.outputs.items():
            place = (*scope.place, "outputs", name)
            with located(shown(place)):
                check_name(name)
                value = formulas.parser(scope).value(text)
                outputs.append(scope.full(name), *shape_of(value), place)
            found += fill_removable(graph, _columns(graph, value))
    return outputs, found


def _driven_states(graph: Graph, dynamics: list[Nodes], noisy: list[Quantity]) -> set[int]:
    laws, driven = list(zip(*dynamics, strict=True)), set[int]()
    for one in noisy:
        fed = {k for k, law in enumerate(laws) if positions_in(graph, law, "input") & {*one.span}}
        require(
            fed,
            f"{shown(one.place)}: its noise reaches the states through the flow, but no flow "
            f"uses {quote(one.name)}. Put it in the std of whatever does.",
        )
        driven |= fed
    return downstream(graph, dynamics, driven) if driven else driven


def _noise_scales(formulas: Formulas, inputs: dict[Quantity, Input]) -> dict[int, int]:
    """These may use `dt` in continuous time too."""
    formulas.offer("dt", formulas.graph.add(formulas.dt))
    scales: dict[int, int] = {}
    for scope in formulas.declared.scopes:
        for one, entry in inputs.items():
            if entry.noise_scale is not None and one.name in map(scope.full, scope.table.inputs):
                with located(shown((*one.place, "noise_scale"))):
                    require(entry.noise, "there is no noise to scale")
                    scales |= dict.fromkeys(
                        one.span, formulas.parser(scope).formula(entry.noise_scale)
                    )
    return scales


def _varying_noise(formulas: Formulas) -> dict[int, int]:
    """The variances that the model and its parts give a state add up."""
    found: dict[int, int] = {}
    for scope in formulas.declared.scopes:
        place = (*scope.place, "varying_noise")
        for k, noise in formulas.by_state(scope, place, scope.table.varying_noise, True).items():
            both = (
                call_function(formulas.graph, "hypot", [found[k], noise]) if k in found else noise
            )
            (found[k],) = nodes_of(both)
    return found


def _trapezoid_inputs(file: ModelFile, inputs: dict[Quantity, Input], discrete: bool) -> set[int]:
    chosen = [one for one, entry in inputs.items() if entry.trapezoid]
    for one in chosen:
        require(
            not discrete and file.inputs_act == "after",
            f'{shown(one.place)}: trapezoid does not go with "next" or with inputs_act',
        )
    return {k for one in chosen for k in one.span}


def parse_equations(file: ModelFile) -> Equations:
    steps = [mode.next for mode in file.modes.values()] + [k.next for k in file.parts.values()]
    declared, discrete = declare(file), any(one is not None for one in steps)
    require(
        discrete or file.period is None,
        'period: only a model with "next" has one. A "flow" takes its intervals from the stamps.',
    )
    formulas, parts, first_mode = Formulas(declared, discrete), [], len(file.modes)
    graph, (top, *scopes) = formulas.graph, declared.scopes
    for scope in scopes:
        parts.append(parse_part(formulas, scope, first_mode, discrete))
        first_mode += len(scope.table.modes)
    dynamics, readings = (
        _dynamics(formulas, file, parts, discrete),
        Readings(formulas, len(file.modes)),
    )
    require(
        readings.sensors or (readings.rows and declared.inputs),
        '"measurements" is missing. A model needs one, or else inputs and a constraint.',
    )
    transitions = formulas.transitions(top, 0) + [one for part in parts for one in part.transitions]
    outputs, published = _published(formulas)
    for part in parts:
        part.flows = [formulas.in_world(flow) for flow in part.flows]
    find_local_states(formulas, parts, dynamics, readings.rows)
    if any(mode.sensor_correlation for mode in file.modes.values()):
        for row in readings.rows[: readings.sensors.size]:
            row.part = NO_PART
        require(
            not any(part.measurements for part in file.parts.values()),
            "sensor_correlation does not go with a part's measurements",
        )
    laws = [node for one in dynamics for node in one]
    laws += [k for one in transitions for k in (*one.reset, *(test.margin for test in one.guard))]
    require(
        formulas.dt
        not in graph.symbols(readings.formulas("value") + readings.formulas("std") + published),
        '"dt" is the length of a step, so measurements and outputs cannot use it',
    )
    stated = positions_in(graph, readings.formulas("std"), "input")
    stated -= positions_in(graph, laws + readings.formulas("value") + published, "input")
    delays = readings.add_delays(None if discrete else dynamics, laws)
    entries = {one: entry_at(file, one.place) for one in declared.inputs.values()}
    inputs = {one: entry for one, entry in entries.items() if isinstance(entry, Input)}
    units = {k: entry.unit for one, entry in inputs.items() if entry.unit for k in one.columns}
    starts = parse_starts(formulas)
    scales = _noise_scales(formulas, inputs)
    varying = _varying_noise(formulas)
    watched = parse_watched(formulas, parts)
    means = [k for one in starts for k in one.means]
    values = [value for row in readings.rows if not row.log_odds for value in row.values]
    watched.require_unused(formulas, laws + values + published + means)
    return Equations(
        graph=graph,
        declared=declared,
        discrete=discrete,
        dynamics=dynamics,
        period=file.period,
        inputs_lead=file.inputs_act == "before",
        trapezoid_inputs=_trapezoid_inputs(file, inputs, discrete),
        transitions=transitions,
        parts=parts,
        measurements=readings.sensors,
        rows=readings.rows,
        delays=delays,
        units=readings.units() | units,
        stated_inputs=sorted(stated),
        driven=_driven_states(graph, dynamics, [one for one in inputs if inputs[one].noise]),
        unheld_inputs={k for one, entry in inputs.items() if not entry.hold for k in one.span},
        noise_scales=scales,
        varying_noise=varying,
        watched=watched,
        starts=starts,
        start_inputs=sorted(positions_in(graph, means, "input")),
        outputs=outputs,
        published=published,
        slots=formulas.slots,
        dt=formulas.dt,
    )
