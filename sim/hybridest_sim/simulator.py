"""Simulates a model file, with every guard crossing located in time."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest import Event, InputError, Model
from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import as_input_error, located, require
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Graph
from hybridest.formula.machine_code import TIME
from hybridest.formula.parse import Parser
from hybridest.formula.shaped import nodes_of
from hybridest.model.model import equations_of, statistics_of
from hybridest.model.points import derive_start, given_start
from hybridest.native.kernels import prepare
from hybridest.smoothing.results import event_from_row, names_of
from hybridest_sim.plant import advance_plant, new_plant
from hybridest_sim.sensors import Sensors


@dataclass(frozen=True)
class Conditions:
    """How a simulation departs from a perfect experiment."""

    sensor_noise: float = 1.0
    """Multiplies the model's sensor noise."""
    process_noise: float = 1.0
    """Multiplies the model's process noise."""
    dropouts: float = 0.0
    """The share of readings that are missing."""
    outliers: float = 0.0
    """The share of readings that are wild, with 100 times the sensor's deviation."""
    jitter: float = 0.0
    """The deviation of a sample's time, as a share of the interval."""
    random_events: bool | None = None
    """Whether to draw [switching] and [jumps]. By default, only in a model without guards."""

    def __post_init__(self) -> None:
        for name in "sensor_noise", "process_noise":
            require(0 <= getattr(self, name) < np.inf, f"{name} must be zero or more")
        for name in "dropouts", "outliers", "jitter":
            require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1")


class Sample(NamedTuple):
    t: float
    readings: dict[str, float]
    """NaN where one dropped out."""
    inputs: dict[str, float]
    mode: str
    state: dict[str, float]
    """And the outputs."""
    events: list[Event]
    """Since the previous sample."""


class Simulator:
    """An endless stream of samples. It starts at the means of the model's [initial]."""

    def __init__(
        self,
        model: Model,
        rate: float = 100.0,
        conditions: Conditions | None = None,
        initial: Mapping[str, object] | None = None,
        seed: int = 0,
    ) -> None:
        require(0 < rate < np.inf, "rate must be positive")
        require(seed >= 0, "seed must be zero or more")
        self.model, self.rate, self._conditions = model, rate, conditions or Conditions()
        # Separate streams, so that damaging the sensors leaves the motion as it was.
        self._motion_rng, self._sensor_rng, self._clock_rng, self._input_rng = (
            np.random.default_rng(seed).spawn(4)
        )
        self._plant = plant = new_plant(
            model,
            given_start(model, initial),
            self._conditions.process_noise,
            self._conditions.random_events,
        )
        self._advance, self._sensors = prepare(advance_plant, plant, 0.0), Sensors(plant, rate)
        self._names, self._count, self._initial = names_of(model), 0, initial
        self._input_std = self._conditions.sensor_noise * np.sqrt(
            statistics_of(model).input_noise * rate
        )

    @property
    def part_modes(self) -> dict[str, str]:
        """At the latest sample."""
        system = self._plant.system
        selected, firsts = system.parameters[system.parts.first_selector :], system.parts.first_mode
        return {
            part: modes[selected[first : first + len(modes)].argmax()]
            for (part, modes), first in zip(self.model.parts.items(), firsts, strict=False)
        }

    def set_inputs(self, values: Mapping[str, float]) -> None:
        """Inputs hold from the latest sample on, and start at zero."""
        for position, name in enumerate(self.model.inputs):
            if np.isfinite(values.get(name, np.nan)):
                self._plant.system.inputs[position] = values[name]

    def __iter__(self) -> Iterator[Sample]:
        return self

    def _stops(self, t: float) -> list[float]:
        """A map with a period steps at its own pace, however it is sampled."""
        period = self._plant.system.period
        if not period or t == 0:
            return [t]
        done, due = round(self._plant.journey.motion.t / period), int(t / period + 0.5)
        require(due - done <= 1e6, "rate is over a million of the model's periods a sample")
        return [step * period for step in range(done + 1, due + 1)] or [done * period] * (done > 0)

    def __next__(self) -> Sample:
        return self.sample()

    def sample(self, inputs: Mapping[str, float] | None = None) -> Sample:
        """The next. The `inputs` are set at its time, before its sensors are read."""
        model, plant, conditions, rng = self.model, self._plant, self._conditions, self._sensor_rng
        late = np.clip(conditions.jitter * self._clock_rng.standard_normal(), -0.49, 0.49)
        t = float((self._count + late * (self._count > 0)) / self.rate)
        if not self._count and equations_of(model).starts:
            self.set_inputs(inputs or {})
            derive_start(model, plant.journey.motion.x, self._initial, plant.system.inputs)
        self._count += 1
        for stop in self._stops(t):
            for normal in plant.normal_draws, plant.part_kicks, plant.constraint_draws:
                self._motion_rng.standard_normal(out=normal)
            for uniform in plant.uniform_draws, plant.part_draws:
                self._motion_rng.random(out=uniform)
            self._advance(plant, stop)
        mode = plant.journey.motion.mode
        if not (np.abs(plant.journey.motion.x) < 1e100).all():
            raise InputError(
                f"the simulation broke down before t = {t:g}, in mode {model.modes[mode]}: a state "
                "grew without bound or a formula is undefined. Check [initial] and the flows."
            )
        self.set_inputs(inputs or {})
        (readings, root), count = self._sensors.read(t), len(model.measurements)
        (ordinary, wild), (spoil, drop) = rng.standard_normal((2, count)), rng.random((2, count))
        readings += conditions.sensor_noise * root @ ordinary
        readings += (spoil < conditions.outliers) * 100 * root @ wild
        self._sensors.tidy(readings)
        readings[drop < conditions.dropouts] = np.nan
        logged = plant.system.inputs + self._input_std * self._input_rng.standard_normal(
            len(model.inputs)
        )
        return Sample(
            t,
            dict(zip(model.measurements, readings.tolist(), strict=True)),
            dict(zip(model.inputs, logged.tolist(), strict=True)),
            model.modes[mode],
            dict(zip(self._names.states, plant.published.tolist(), strict=True)),
            [
                event_from_row(self._names, row)
                for row in plant.journey.events[: plant.journey.event_count].tolist()
            ],
        )


@dataclass(frozen=True)
class Simulation:
    model: Model
    t: Vector
    data: dict[str, Vector]
    """Measurements and inputs, ready for `smooth`."""
    mode: NDArray[np.str_]
    state: Matrix
    events: list[Event]
    seconds: float
    parts: dict[str, NDArray[np.str_]] = field(default_factory=dict)
    """Each one's mode."""

    def columns(self) -> dict[str, Vector | NDArray[np.str_]]:
        """As a table: t, the measurements and inputs, true_mode, true_PART_mode, and true_NAME
        for each state and output."""
        names = (*self.model.states, *self.model.outputs)
        truth = {f"true_{name}": self.state[:, k] for k, name in enumerate(names)}
        parts = {f"true_{name}_mode": modes for name, modes in self.parts.items()}
        return {"t": self.t, **self.data, "true_mode": self.mode, **parts, **truth}


def simulate(
    model: Model,
    duration: float = 10.0,
    rate: float = 100.0,
    *,
    conditions: Conditions | None = None,
    initial: Mapping[str, object] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Simulation:
    """`duration` seconds at `rate` samples a second. An input is a constant, a formula of t, or a
    value for each sample."""
    simulator = Simulator(model, rate, conditions, initial, seed)
    require(0 < duration * rate <= 1e8, "duration must be positive, and give at most 1e8 samples")
    count, started = max(round(duration * rate), 1), time.perf_counter()
    given = _input_columns(model, inputs or {}, np.arange(count) / rate)
    columns = 1 + len(model.measurements) + len(model.inputs)
    table = np.zeros((count, columns + len(model.states) + len(model.outputs)))
    modes, parts, events, lead = [], [], [], equations_of(model).inputs_lead
    for k in range(count):
        now = {name: values[k] for name, values in given.items()}
        simulator.set_inputs(now if lead or k == 0 else {})
        sample = simulator.sample(now)
        table[k] = (
            sample.t,
            *sample.readings.values(),
            *sample.inputs.values(),
            *sample.state.values(),
        )
        modes.append(sample.mode)
        parts.append(simulator.part_modes if model.parts else {})
        events += sample.events
        if progress and k % 1000 == 0:
            progress(k, count)
    data = dict(zip((*model.measurements, *model.inputs), table.T[1:columns].copy(), strict=True))
    by_part = {name: np.array([one[name] for one in parts]) for name in model.parts}
    seconds = time.perf_counter() - started
    return Simulation(
        model,
        table[:, 0].copy(),
        data,
        np.array(modes),
        table[:, columns:],
        events,
        seconds,
        by_part,
    )


def _input_columns(model: Model, inputs: Mapping[str, ArrayLike], t: Vector) -> dict[str, Vector]:
    found: dict[str, Vector] = {}
    for name, given in inputs.items():
        one, values = equations_of(model).declared.inputs.find(name), given
        if isinstance(given, str):
            graph = Graph()
            with located(f"input {name}"):
                formulas = nodes_of(Parser(graph, {"t": graph.add(TIME)}).value(given))
                require(
                    len(formulas) in (1, one.size),
                    f"it is {one.shape}, but the formula has {len(formulas)} numbers",
                )
            values = np.transpose([k + 0 * t for k in evaluate_graph(graph, formulas, {TIME: t})])
        with as_input_error(f"input {name}"):
            array = np.asarray(values, float)
        array = array.reshape(-1, 1) if one.size == 1 else array
        require(
            array.shape in ((), (one.size,), (1, 1), (len(t), 1), (len(t), one.size)),
            f"input {name} needs 1 value or {len(t)}" + f", each {one.shape}" * (one.size > 1),
        )
        found |= zip(one.columns, np.broadcast_to(array, (len(t), one.size)).T, strict=True)
    return found
