"""A model as kernels see it: addresses of compiled formulas, and padded arrays."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Array3, Flags, Ints, Matrix, Vector, aligned, ints
from hybridest.dynamics.series import Series, new_series
from hybridest.dynamics.structure import (
    has_exact_steps,
    is_curved,
    landmarks,
    lasting_states,
    longest_chain,
    states_in,
)
from hybridest.formula.graph import Symbol
from hybridest.formula.machine_code import TIME, Routine, call, compile_routines
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import entry, inline
from hybridest.native.matrices import padded
from hybridest.native.record import Record

# Sample intervals taken from timestamps differ in their last bits, so a few are remembered.
REMEMBERED_STEPS = 4


class ExactSteps(Record):
    """The remembered steps of the linear modes. Those marked _t are stored transposed."""

    length: Matrix  # by mode and turn
    turn: Ints  # by mode
    transition: Array3  # by step, which is mode * REMEMBERED_STEPS + turn
    transition_t: Array3
    integral_t: Array3
    noise: Array3
    noise_with_jump: Array3

    series: Series
    origin: Vector  # stays zero
    rate: Vector
    change: Vector


class System(Record):
    states: int
    modes: int
    sensors: int
    discrete: int
    period: float  # of a map; zero if it takes one step a sample
    inputs_lead: int
    parameters: Vector
    inputs: Vector  # those in force

    rate_at: Ints  # by mode: the flow or map
    rate_and_slope_at: Ints  # and with its Jacobian
    linear: Flags  # by mode: the Jacobian is constant, and t does not appear
    curved: int  # some mode's Jacobian depends on the state
    lasting: Flags  # by state
    noise_rate: Array3
    noise_step: Array3
    jump_covariance: Matrix

    sensors_at: Ints  # by mode
    sensor_covariance: Array3
    correlated: int
    sensor_is_curved: Flags
    sensed: Flags  # by state: it stands in some sensor's formula
    angle: Flags
    landmarks_at: int

    first_exit: Ints  # transitions are sorted by the mode they leave
    target: Ints
    guard_at: Ints  # margins, then their rates by t; gradients as slopes
    first_condition: Ints
    strict: Flags
    reset_at: Ints
    resets: Flags

    steps: ExactSteps


def _new_steps(modes: int, states: int, chain: int) -> ExactSteps:
    size, count = padded(states), modes * REMEMBERED_STEPS
    return ExactSteps.with_scratch(
        size,
        length=np.zeros((modes, REMEMBERED_STEPS)),
        turn=ints(modes),
        transition=aligned(count, size, size),
        transition_t=aligned(count, size, size),
        integral_t=aligned(count, size, size),
        noise=aligned(count, size, size),
        noise_with_jump=aligned(count, size, size),
        series=new_series(states, size, chain),
    )


def compile_system(model: Model) -> System:
    equations, statistics = equations_of(model), statistics_of(model)
    graph, count, modes = equations.graph, len(model.states), len(model.modes)
    size = padded(count)

    def jacobian(formulas: Sequence[int], rows: int = 0) -> list[int]:
        entries = []
        for formula in formulas:
            used = graph.symbols([formula])
            leaves = (Symbol("state", k) for k in range(size))
            entries += [graph.derivative(formula, x) if x in used else graph.zero for x in leaves]
        return entries + [graph.zero] * (size * (rows - len(formulas)))

    def with_jacobian(formulas: Sequence[int]) -> Routine:
        return Routine([*formulas, *[graph.zero] * (size - count)], jacobian(formulas, size))

    transitions = sorted(equations.transitions, key=lambda one: one.source)
    guards = [one.guard for one in transitions]
    margins = [[comparison.margin for comparison in guard] for guard in guards]
    groups = (
        [Routine(with_jacobian(one).values) for one in equations.dynamics],
        [with_jacobian(one) for one in equations.dynamics],
        [Routine(one, jacobian(one)) for one in equations.sensors],
        [Routine(one + [graph.derivative(g, TIME) for g in one], jacobian(one)) for one in margins],
        [with_jacobian(one.reset) for one in transitions],
        [Routine(landmarks(equations))],
    )
    flat = iter(compile_routines(graph, [routine for group in groups for routine in group]))
    addresses = [np.array([next(flat) for _ in group], np.int64) for group in groups]
    by_sensor = list(zip(*equations.sensors, strict=True))
    sensed = [states_in(graph, one) for one in by_sensor]
    system = System(
        states=count,
        modes=modes,
        sensors=len(model.measurements),
        discrete=model.discrete,
        period=equations.period or 0.0,
        inputs_lead=equations.inputs_lead,
        parameters=np.array(list(model.parameters.values())),
        inputs=np.zeros(len(model.inputs)),
        rate_at=addresses[0],
        rate_and_slope_at=addresses[1],
        linear=np.array([has_exact_steps(graph, one) for one in equations.dynamics]),
        curved=any(is_curved(graph, one) for one in equations.dynamics),
        lasting=lasting_states(equations),
        noise_rate=aligned(modes, size, size),
        noise_step=aligned(modes, size, size),
        jump_covariance=aligned(size, size),
        sensors_at=addresses[2],
        sensor_covariance=statistics.sensor_covariance.copy(),
        correlated=statistics.sensors_are_correlated,
        sensor_is_curved=np.array([is_curved(graph, one) for one in by_sensor]),
        sensed=np.array([any(k in states for states in sensed) for k in range(count)]),
        landmarks_at=int(addresses[5][0]),
        angle=np.array(equations.angles),
        first_exit=np.searchsorted([one.source for one in transitions], np.arange(modes + 1)),
        target=np.array([one.target for one in transitions]),
        guard_at=addresses[3],
        first_condition=np.cumsum([0, *map(len, guards)]),
        strict=np.array([comparison.strict for guard in guards for comparison in guard]),
        reset_at=addresses[4],
        resets=np.array([one.resets for one in transitions]),
        steps=_new_steps(modes, count, longest_chain(equations)),
    )
    load_statistics(system, statistics)
    return system


def load_statistics(system: System, statistics: Statistics) -> None:
    """Takes new noise levels. Call it after changing `system.parameters` too."""
    count = system.states
    system.noise_rate[:, :count, :count] = statistics.noise_rate
    system.noise_step[:, :count, :count] = statistics.noise_step
    system.jump_covariance[:count, :count] = np.diag(statistics.jump_variance)
    system.sensor_covariance[:] = statistics.sensor_covariance
    system.steps.length[:] = np.nan


@inline
def rate(system: System, mode: int, t: float, x: Vector, out: Vector) -> None:
    """The flow at x, or for a map the next state."""
    call(system.rate_at[mode], t, x, system.inputs, system.parameters, out, out)


@inline
def rate_and_slope(
    system: System, mode: int, t: float, x: Vector, out: Vector, slope: Matrix
) -> None:
    call(system.rate_and_slope_at[mode], t, x, system.inputs, system.parameters, out, slope)


@entry
def evaluate(
    system: System, address: int, t: float, x: Vector, values: Vector, slopes: Matrix
) -> None:
    """Runs one of the system's routines for Python."""
    call(address, t, x, system.inputs, system.parameters, values, slopes)
