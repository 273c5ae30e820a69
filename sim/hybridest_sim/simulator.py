"""Simulates a model file, with every guard crossing located in time."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hybridest import Event, InputError, Model
from hybridest.arrays import Matrix, Progress, Vector
from hybridest.errors import located, require, unknown
from hybridest.formula.evaluate import evaluate_graph
from hybridest.formula.graph import Graph
from hybridest.formula.machine_code import TIME
from hybridest.formula.parse import Parser
from hybridest.model.model import equations_of
from hybridest.native.kernels import prepare
from hybridest.smoothing.results import Names, event_from_row
from hybridest_sim.plant import advance_plant, new_plant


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
    events: list[Event]
    """Since the previous sample."""


class Simulator:
    """An endless stream of samples. It starts at the means of the model's [initial]."""

    def __init__(
        self,
        model: Model,
        rate: float = 100.0,
        conditions: Conditions | None = None,
        initial: Mapping[str, float] | None = None,
        seed: int = 0,
    ) -> None:
        require(0 < rate < np.inf, "rate must be positive")
        require(seed >= 0, "seed must be zero or more")
        self.model, self.rate, self._conditions = model, rate, conditions or Conditions()
        # Separate streams, so that damaging the sensors leaves the motion as it was.
        self._motion_rng, self._sensor_rng, self._clock_rng = np.random.default_rng(seed).spawn(3)
        random_events = self._conditions.random_events
        self._plant = plant = new_plant(
            model,
            self._conditions.process_noise,
            not model.has_guards if random_events is None else random_events,
        )
        for name, value in (initial or {}).items():
            if name not in model.states:
                raise unknown("state", name, model.states)
            plant.journey.motion.x[model.states.index(name)] = value
        self._advance = prepare(advance_plant, plant, 0.0)
        self._sensor_root = np.linalg.cholesky(plant.system.sensor_covariance)
        self._count = 0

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
        model, plant, conditions, rng = self.model, self._plant, self._conditions, self._sensor_rng
        late = np.clip(conditions.jitter * self._clock_rng.standard_normal(), -0.49, 0.49)
        t = float((self._count + late * (self._count > 0)) / self.rate)
        self._count += 1
        for stop in self._stops(t):
            self._motion_rng.standard_normal(out=plant.normal_draws)
            self._motion_rng.random(out=plant.uniform_draws)
            self._advance(plant, stop)
        mode, x = plant.journey.motion.mode, plant.journey.motion.x[: len(model.states)]
        if not (np.abs(x) < 1e100).all():
            raise InputError(
                f"the simulation broke down before t = {t:g}, in mode {model.modes[mode]}: a state "
                "grew without bound or a formula is undefined. Check [initial] and the flows."
            )
        root, count = self._sensor_root[mode], len(model.measurements)
        (ordinary, wild), (spoil, drop) = rng.standard_normal((2, count)), rng.random((2, count))
        readings = plant.readings + conditions.sensor_noise * root @ ordinary
        readings += (spoil < conditions.outliers) * 100 * root @ wild
        readings = np.where(plant.system.angle, (readings + np.pi) % (2 * np.pi) - np.pi, readings)
        readings[drop < conditions.dropouts] = np.nan
        return Sample(
            t,
            dict(zip(model.measurements, readings.tolist(), strict=True)),
            dict(zip(model.inputs, plant.system.inputs.tolist(), strict=True)),
            model.modes[mode],
            dict(zip(model.states, x.tolist(), strict=True)),
            [
                event_from_row(Names(model.modes, model.states), row)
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

    def columns(self) -> dict[str, Vector | NDArray[np.str_]]:
        """As a table: t, the measurements and inputs, true_mode, and true_STATE for each state."""
        truth = {f"true_{name}": self.state[:, k] for k, name in enumerate(self.model.states)}
        return {"t": self.t, **self.data, "true_mode": self.mode, **truth}


def simulate(
    model: Model,
    duration: float = 10.0,
    rate: float = 100.0,
    *,
    conditions: Conditions | None = None,
    initial: Mapping[str, float] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Simulation:
    """`duration` seconds at `rate` samples a second. An input is a constant, a formula of t, or a
    value for each sample."""
    simulator = Simulator(model, rate, conditions, initial, seed)
    require(0 < duration * rate <= 1e8, "duration must be positive, and give at most 1e8 samples")
    count, started, given = max(round(duration * rate), 1), time.perf_counter(), {}
    for name, values in (inputs or {}).items():
        if name not in model.inputs:
            raise unknown("input", name, model.inputs)
        if isinstance(values, str):
            graph = Graph()
            with located(f"input {name}"):
                formula = Parser(graph, {"t": graph.add(TIME)}).formula(values)
            (values,) = evaluate_graph(graph, [formula], {TIME: np.arange(count) / rate})
        require(np.size(values) in (1, count), f"input {name} needs 1 value or {count}")
        given[name] = np.broadcast_to(np.asarray(values, float), count)
    columns = 1 + len(model.measurements) + len(model.inputs)
    table, modes, events = np.zeros((count, columns + len(model.states))), [], []
    simulator.set_inputs({name: values[0] for name, values in given.items()})
    lead = equations_of(model).inputs_lead
    for k, sample in zip(range(count), simulator, strict=False):
        held = sample.inputs | {name: values[k] for name, values in given.items()}
        ahead = min(k + lead, count - 1)
        simulator.set_inputs({name: values[ahead] for name, values in given.items()})
        table[k] = sample.t, *sample.readings.values(), *held.values(), *sample.state.values()
        modes.append(sample.mode)
        events += sample.events
        if progress and k % 1000 == 0:
            progress(k, count)
    data = dict(zip((*model.measurements, *model.inputs), table.T[1:columns].copy(), strict=True))
    seconds = time.perf_counter() - started
    return Simulation(
        model, table[:, 0].copy(), data, np.array(modes), table[:, columns:], events, seconds
    )
