"""Measurements and constraints as rows: single numbers that the estimate is corrected by.

The measurements' columns come first. A constraint is a row whose reading is always zero. A part's
mode that has its own version of a measurement gets a further row for it. A term of
its log-odds is a row too, since it is found and waits for its inputs as one does, but it corrects
nothing.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hybridest import limits
from hybridest.errors import InputError, located, quote, require, unknown
from hybridest.formula.graph import Graph, Operation, Symbol
from hybridest.formula.machine_code import TIME
from hybridest.formula.removable import fill_removable
from hybridest.formula.shaped import (
    Nodes,
    Rotation,
    Value,
    describe,
    minus,
    nodes_of,
    product,
    total,
)
from hybridest.model.declarations import QUATERNION, Key, Kind, Quantity, Scope, Section, shown
from hybridest.model.formulas import Formulas, positions_in, sloping_states
from hybridest.model.schema import Constraint, Deviation, Measurement, Override, Part

CONSTRAINT = NO_PART = -1


class Reading(NamedTuple):
    """A row in one mode of the model."""

    value: int
    std: int | None  # if it is a formula
    place: Key  # of the table in the file that gives its std
    element: int
    factor: float  # on a std that is a number


@dataclass
class Row:
    by_mode: list[Reading | None]
    sensor: int = CONSTRAINT
    part: int = NO_PART
    part_modes: int = -1  # a bit for each that it holds in
    angle: bool = False
    quaternion: bool = False  # it is the first of four
    partial: bool = False  # a constraint that some modes do not have
    log_odds: bool = False

    @property
    def values(self) -> Nodes:
        return [one.value for one in self.by_mode if one]

    @property
    def formulas(self) -> Nodes:
        return [k for one in self.by_mode if one for k in (one.value, one.std) if k is not None]


class Delay(NamedTuple):
    sensors: range
    seconds: float
    lateness: Symbol  # what is left once the reading is filed with the nearest sample
    inputs: list[int]  # those that state its accuracy, and go with it


def sensor_columns(sensor: Quantity) -> list[str]:
    return (
        [f"{sensor.name}_{k}" for k in QUATERNION] if sensor.kind == "rotation" else sensor.columns
    )


def shape_of(value: Value) -> tuple[Kind, int]:
    if isinstance(value, int):
        return "number", 1
    return "rotation" if isinstance(value, Rotation) else "vector", len(nodes_of(value))


class Readings:
    def __init__(self, formulas: Formulas, modes: int) -> None:
        self._formulas, self._graph, self._modes = formulas, formulas.graph, modes
        self.sensors, self.rows = Section("measurement"), list[Row]()
        self._tables: dict[str, Measurement] = {}
        scopes = formulas.declared.scopes
        for part, scope in enumerate(scopes, NO_PART):
            for name, table in scope.table.measurements.items():
                self._add_sensor(scope, part, name, table)
        require(
            len(self.rows) <= limits.SENSORS,
            f"measurements: there may be at most {limits.SENSORS} columns",
        )
        for part, scope in enumerate(scopes, NO_PART):
            for reading in self._constraints(scope, scope.place, scope.table.constraints):
                self.rows.append(Row([reading] * modes, part=part))
            if isinstance(scope.table, Part):
                self._add_part_modes(scope, part)
            else:
                self._add_modes(scope)
        require(
            len(self.rows) <= limits.READINGS,
            f"the measurements and constraints pass the limit of {limits.READINGS} numbers",
        )

    def _parse(
        self, scope: Scope, place: Key, table: Measurement | Constraint
    ) -> tuple[Value, list[Reading]]:
        with located(shown(place)):
            value = self._formulas.parser(scope).value(table.value)
        return value, self._with_std(scope, value, place, table.std)

    def _with_std(self, scope: Scope, value: Value, place: Key, std: Deviation) -> list[Reading]:
        graph = self._graph
        nodes = fill_removable(graph, nodes_of(value))
        # Each part of a quaternion moves by half the angle.
        factor = 0.5 if isinstance(value, Rotation) else 1.0
        stds: Sequence[int | None] = [None] * len(nodes)
        with located(shown((*place, "std"))):
            given: Value = [graph.zero] * len(std) if isinstance(std, list) else graph.zero
            if isinstance(std, str):
                given = self._formulas.parser(scope).value(std)
                require(
                    not sloping_states(graph, nodes_of(given)),
                    "it may be a formula of parameters and inputs, but not of states. For a "
                    "state's estimate, write known(STATE).",
                )
                stds = [product(graph, graph.add(factor), one) for one in nodes_of(given)]
                stds *= len(nodes) if isinstance(given, int) else 1
            require(
                isinstance(given, int)
                or (isinstance(given, list) and shape_of(given) == shape_of(value)),
                f"it is {describe(given)}, but the value is {describe(value)}",
            )
        return [
            Reading(node, formula, place, k, factor)
            for k, (node, formula) in enumerate(zip(nodes, stds, strict=True))
        ]

    def _add_sensor(self, scope: Scope, part: int, name: str, table: Measurement) -> None:
        place = (*scope.place, "measurements", name)
        value, readings = self._parse(scope, place, table)
        with located(shown(place)):
            sensor = self.sensors.append(scope.full(name), *shape_of(value), place)
        self._tables[sensor.name], turns = table, sensor.kind == "rotation"
        for k, reading in zip(sensor.span, readings, strict=True):
            angle = not turns and (
                self._is_angle(reading.value) if table.angle is None else table.angle
            )
            require(
                not angle or table.unit in (None, "rad", "radian", "radians"),
                f'{shown(place)}: an angle is in radians, so its unit is "rad". A column in '
                "degrees is converted if its header says so.",
            )
            first = turns and k == sensor.first
            self.rows.append(Row([reading] * self._modes, k, part, angle=angle, quaternion=first))

    def _is_angle(self, formula: int) -> bool:
        """Whether one of its terms is an angle state, or an angle that is found from one."""
        graph, states = self._graph, self._formulas.declared.states.values()
        turning = {one.first for one in states if one.kind in ("angle", "rotation")}
        pending = [formula] * bool(turning)
        seen = set(pending)
        while pending:
            node = graph.nodes[index := pending.pop()]
            if isinstance(node, Operation) and node.name in ("add", "sub", "neg"):
                pending += set(node.operands) - seen
                seen.update(node.operands)
            elif (
                not isinstance(node, Operation) or node.name == "atan2"
            ) and turning & positions_in(graph, [index], "state"):
                return True
        return False

    def _overrides(
        self, scope: Scope, place: Key, tables: Mapping[str, Override]
    ) -> Iterator[tuple[Row, Reading]]:
        for name, table in tables.items():
            own = (*place, "measurements", name)
            with located(shown(own)):
                if name not in scope.table.measurements:
                    raise unknown("measurement", name, scope.table.measurements)
                require(
                    not {"delay", "unit"} & table.model_fields_set,
                    "a delay or a unit is the same in every mode: give it under [measurements]",
                )
                require(
                    (table.value, table.std) != (None, None), 'give a "value", a "std", or both'
                )
                sensor, shared = self.sensors[scope.full(name)], scope.table.measurements[name]
                formula = shared.value if table.value is None else table.value
                value = self._formulas.parser(scope).value(formula)
                require(
                    shape_of(value) == (sensor.kind, sensor.size),
                    f"the formula is {describe(value)}, but {quote(name)} is {sensor.shape}",
                )
            # An inherited std keeps its place, so that a new number there reaches every mode.
            source = (sensor.place, shared.std) if table.std is None else (own, table.std)
            readings = self._with_std(scope, value, *source)
            yield from zip((self.rows[k] for k in sensor.span), readings, strict=True)

    def _constraints(
        self, scope: Scope, place: Key, tables: Mapping[str, Constraint]
    ) -> Iterator[Reading]:
        for name, table in tables.items():
            own = (*place, "constraints", name)
            value, readings = self._parse(scope, own, table)
            with located(shown(own)):
                require(
                    not isinstance(value, Rotation),
                    "a constraint says that its value is zero. For a rotation, use rotvec().",
                )
                Quantity(name, *shape_of(value), 0).spread(table.spread or 0.0)
            yield from readings

    def _add_modes(self, scope: Scope) -> None:
        first = len(self.rows)
        for number, (name, mode) in enumerate(scope.table.modes.items()):
            for row, reading in self._overrides(scope, ("modes", name), mode.measurements):
                row.by_mode[number] = reading
            own = self._constraints(scope, ("modes", name), mode.constraints)
            for k, reading in enumerate(own, first):  # the modes take turns with these rows
                if k == len(self.rows):
                    self.rows.append(Row([None] * self._modes, partial=self._modes > 1))
                self.rows[k].by_mode[number] = reading

    def _add_part_modes(self, scope: Scope, part: int) -> None:
        assert isinstance(scope.table, Part)
        for number, (name, mode) in enumerate(scope.table.modes.items()):
            place, modes = (*scope.place, "modes", name), enumerate(scope.table.modes.values())
            bit = sum(1 << k for k, one in modes if k == number or one.variant_of == name)
            for row, reading in self._overrides(scope, place, mode.measurements):
                row.part_modes &= ~bit
                own = Row([reading] * self._modes, row.sensor, part, bit, row.angle, row.quaternion)
                self.rows.append(own)
            partial = len(scope.table.modes) > 1
            for reading in self._constraints(scope, place, mode.constraints):
                self.rows.append(
                    Row([reading] * self._modes, CONSTRAINT, part, bit, partial=partial)
                )
            for term, text in mode.log_odds.items():
                with located(shown(key := (*place, "log_odds", term))):
                    value = self._formulas.parser(scope).formula(text)
                odds = Reading(self._graph.linked(value, []), None, key, 0, 1.0)
                self.rows.append(
                    Row([odds] * self._modes, CONSTRAINT, part, bit, partial=True, log_odds=True)
                )

    def units(self) -> dict[str, str]:
        return {
            column: unit
            for name, sensor in self.sensors.items()
            if (unit := self._tables[name].unit)
            for column in sensor_columns(sensor)
        }

    def formulas(self, field: str, sensors: range | None = None) -> Nodes:
        """The `value` or `std` of every row, or of some sensors' rows, in every mode."""
        rows = [row for row in self.rows if sensors is None or row.sensor in sensors]
        found = (getattr(one, field) for row in rows for one in row.by_mode if one)
        return [node for node in found if node is not None]

    def add_delays(self, flows: Sequence[Nodes] | None, others: Nodes) -> list[Delay]:
        """Makes each delayed sensor read the state a little while ago, to second order. `others`
        are the model's formulas that are not rows."""
        graph, delays = self._graph, []
        for name, sensor in self.sensors.items():
            if not self._tables[name].delay:
                continue
            lateness, rows = self._formulas.new_setting(), range(self.sensors.size)
            stated = positions_in(graph, self.formulas("std", sensor.span), "input")
            rest = range(CONSTRAINT, sensor.first), rows[sensor.span.stop :]
            elsewhere = [node for span in rest for node in self.formulas("std", span)]
            if shared := stated & positions_in(graph, elsewhere, "input"):
                column = self._formulas.declared.inputs.columns[min(shared)]
                raise InputError(
                    f"{shown(sensor.place)}: {quote(column)} is delayed along with this sensor, "
                    "so no other std may use it"
                )
            stated -= positions_in(graph, others + self.formulas("value"), "input")
            delays.append(Delay(sensor.span, self._tables[name].delay, lateness, sorted(stated)))
            for row in (row for row in self.rows if flows and row.sensor in sensor.span):
                row.by_mode = [
                    one and one._replace(value=_earlier(graph, one.value, flow, lateness))
                    for one, flow in zip(row.by_mode, flows or (), strict=True)
                ]
        return delays


def _rate(graph: Graph, formula: int, flow: Nodes) -> int:
    terms = [graph.derivative(formula, TIME)]
    for k in sorted(positions_in(graph, [formula], "state")):
        slope = graph.derivative(formula, Symbol("state", k))
        terms.append(product(graph, slope, graph.unlinked(flow[k])))
    return total(graph, terms)


def _earlier(graph: Graph, formula: int, flow: Nodes, lateness: Symbol) -> int:
    ago, speed = graph.add(lateness), _rate(graph, formula, flow)
    bend = product(graph, graph.add(0.5), ago, _rate(graph, speed, flow))
    moved = minus(graph, formula, product(graph, ago, minus(graph, speed, bend)))
    return graph.apply("select", graph.apply("abs", ago), moved, formula)
