"""A model as kernels see it: addresses of compiled formulas, and padded arrays."""

import numpy as np

from hybridest.arrays import (
    Array3,
    Flags,
    Ints,
    Matrix,
    StateMatrices,
    StateMatrix,
    StateVector,
    StateVectors,
    Vector,
    aligned,
    ints,
)
from hybridest.dynamics.inputs import PAST_FIELDS, Needs, new_needs
from hybridest.dynamics.parts import Parts, new_parts
from hybridest.dynamics.sensing import Sensing, new_sensing, sensor_routines
from hybridest.dynamics.series import Series, new_series
from hybridest.dynamics.slopes import jacobian, padded_with_zeros, square_routine
from hybridest.dynamics.space import Space, keep_clear_of_bounds, new_space
from hybridest.dynamics.structure import (
    bending_states,
    has_exact_steps,
    is_curved,
    landmarks,
    lasting_states,
    longest_chain,
    moving_states,
    states_in,
)
from hybridest.formula.graph import Symbol
from hybridest.formula.machine_code import TIME, Routine, call, compile_routines
from hybridest.formula.shaped import scaled
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import add_outer, copy, padded, scale
from hybridest.native.record import Record
from hybridest.native.wide import WIDE, add_product

# Sample intervals taken from timestamps differ in their last bits, so a few are remembered.
REMEMBERED_STEPS = 4


class ExactSteps(Record):
    """The remembered steps of the linear modes. Those marked _t are stored transposed."""

    length: Matrix  # by mode and turn
    turn: Ints  # by mode
    transition: StateMatrices  # by step, which is mode * REMEMBERED_STEPS + turn
    transition_t: StateMatrices
    integral_t: StateMatrices
    noise: StateMatrices
    noise_with_jump: StateMatrices

    series: Series
    origin: StateVector  # stays zero
    rate: StateVector
    change: StateVector


class System(Record):
    states: int
    modes: int
    sensors: int
    rows: int  # the sensors, and more: see model/readings.py
    averages: int  # and what is kept beside them: see smoothing/forward/averages.py
    checks: int
    space: Space
    parts: Parts
    sensing: Sensing
    needs: Needs
    discrete: int
    period: float  # of a map; zero if it takes one step a sample
    inputs_lead: int
    trapezoid: Flags  # by input
    parameters: Vector  # and then the settings
    dt_slot: int
    knows_dt: int  # a map whose formulas allow for the length of its step
    inputs: Vector  # those in force
    idle_inputs: Vector  # before each is first given

    rate_at: Ints  # by mode: the flow or map
    rate_and_slope_at: Ints  # and with its Jacobian
    linear: Flags  # by mode: the Jacobian is constant, and t does not appear
    curved: int  # some mode's Jacobian depends on the state
    moving: int  # the states after these only drift
    bending: Flags  # by state
    lasting: Flags
    noise_rate: StateMatrices
    noise_step: StateMatrices
    jump_covariance: StateMatrix
    noisy_inputs: Ints
    input_noise: Vector  # of those; then a one for each noise that varies, which counts as an input
    input_slopes_at: Ints  # by mode: a row for each
    input_slopes: StateVectors

    sensors_at: Ints  # by mode
    sensor_covariance: Array3
    correlated: int
    sensor_is_curved: Flags
    sensed: Flags  # by state: it stands in some sensor's formula
    angle: Flags
    landmarks_at: int

    guarded: int  # the model's own modes have transitions
    first_exit: Ints  # transitions are sorted by the mode they leave; the parts' come last
    source: Ints
    target: Ints
    guard_at: Ints  # margins, then their rates by t; gradients as slopes
    first_condition: Ints
    strict: Flags
    reset_at: Ints
    resets: Flags

    steps: ExactSteps
    inside: StateVector  # for `call_within`
    kept_values: Vector
    no_slopes: Matrix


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
    graph, count, modes = equations.graph, equations.declared.states.size, len(model.modes)
    size, noisy = padded(count), np.flatnonzero(statistics.input_noise)
    space, sensing = new_space(equations.declared, size), new_sensing(equations, statistics)
    parts, turns = new_parts(equations, statistics, size), len(space.rotations) > 0

    def by_inputs(laws: list[int]) -> list[int]:
        rows = (
            scaled(
                graph,
                equations.noise_scales.get(k, graph.one),
                [graph.derivative(law, Symbol("input", k)) for law in laws],
            )
            for k in noisy.tolist()
        )
        own = ([graph.zero] * k + [noise] for k, noise in equations.varying_noise.items())
        return [slope for row in (*rows, *own) for slope in padded_with_zeros(graph, row, size)]

    transitions = sorted(equations.transitions, key=lambda one: one.source)
    guards, sources = [one.guard for one in transitions], [one.source for one in transitions]
    margins = [[comparison.margin for comparison in guard] for guard in guards]
    input_slopes = [by_inputs(laws) for laws in equations.dynamics]
    groups = (
        [Routine(padded_with_zeros(graph, one, size)) for one in equations.dynamics],
        [square_routine(graph, one, size) for one in equations.dynamics],
        sensor_routines(equations, sensing, size),
        [
            Routine(one + [graph.derivative(g, TIME) for g in one], jacobian(graph, one, size))
            for one in margins
        ],
        [square_routine(graph, one.reset, size) for one in transitions],
        [Routine(landmarks(equations))],
        [Routine([], slopes) for slopes in input_slopes],
    )
    flat = iter(compile_routines(graph, [routine for group in groups for routine in group]))
    addresses = [np.array([next(flat) for _ in group], np.int64) for group in groups]
    by_sensor = list(zip(*equations.sensors, strict=True))
    sensed = [states_in(graph, one) for one in by_sensor]
    settings = np.zeros(equations.slots - len(model.parameters))
    system = System(
        states=count,
        modes=modes,
        sensors=len(model.measurements),
        rows=len(equations.rows),
        averages=len(equations.watched.averages) + PAST_FIELDS * len(equations.watched.pasts),
        checks=len(equations.watched.failures),
        space=space,
        parts=parts,
        sensing=sensing,
        needs=new_needs(equations),
        discrete=model.discrete,
        period=equations.period or 0.0,
        inputs_lead=equations.inputs_lead,
        trapezoid=np.isin(range(len(model.inputs)), list(equations.trapezoid_inputs)),
        parameters=np.r_[list(model.parameters.values()), settings],
        dt_slot=equations.dt.position,
        knows_dt=any(equations.dt in graph.symbols(one) for one in equations.dynamics),
        inputs=np.zeros(len(model.inputs)),
        idle_inputs=np.where(np.isin(range(len(model.inputs)), equations.stated_inputs), np.nan, 0),
        rate_at=addresses[0],
        rate_and_slope_at=addresses[1],
        linear=np.array(
            [
                not turns and has_exact_steps(equations, *pair)
                for pair in zip(equations.dynamics, input_slopes, strict=True)
            ]
        ),
        curved=turns or any(is_curved(graph, one) for one in equations.dynamics),
        moving=moving_states(equations, statistics),
        bending=bending_states(equations),
        lasting=lasting_states(equations),
        noise_rate=aligned(modes, size, size),
        noise_step=aligned(modes, size, size),
        jump_covariance=aligned(size, size),
        noisy_inputs=noisy,
        input_noise=np.ones(len(noisy) + len(equations.varying_noise)),
        input_slopes_at=addresses[6],
        input_slopes=aligned(len(noisy) + len(equations.varying_noise), size),
        sensors_at=addresses[2],
        sensor_covariance=statistics.sensor_covariance.copy(),
        correlated=statistics.sensors_are_correlated,
        sensor_is_curved=np.array([is_curved(graph, one) for one in by_sensor]),
        sensed=np.array([any(k in states for states in sensed) for k in range(count)]),
        landmarks_at=int(addresses[5][0]),
        angle=np.array([row.angle for row in equations.rows]),
        guarded=any(source < modes for source in sources),
        first_exit=np.searchsorted(sources, np.arange(modes + len(parts.owner) + 1)),
        source=np.array(sources),
        target=np.array([one.target for one in transitions]),
        guard_at=addresses[3],
        first_condition=np.cumsum([0, *map(len, guards)]),
        strict=np.array([comparison.strict for guard in guards for comparison in guard]),
        reset_at=addresses[4],
        resets=np.array([one.resets for one in transitions]),
        steps=_new_steps(modes, count, longest_chain(equations)),
        inside=aligned(size),
        no_slopes=np.zeros((0, 0)),
        kept_values=np.zeros(max(size, 2 * len(equations.rows), len(equations.published))),
    )
    system.parameters[parts.first_selector :][: len(parts.prior)] = parts.prior
    load_statistics(system, statistics)
    return system


def load_statistics(system: System, statistics: Statistics) -> None:
    """Takes new noise levels. Call it after changing `system.parameters` too."""
    count = system.states
    system.noise_rate[:, :count, :count] = statistics.noise_rate
    system.noise_step[:, :count, :count] = statistics.noise_step
    system.jump_covariance[:count, :count] = np.diag(statistics.jump_variance)
    system.input_noise[: len(system.noisy_inputs)] = statistics.input_noise[system.noisy_inputs]
    system.sensor_covariance[:] = statistics.sensor_covariance
    system.parts.noise[:], system.parts.rate[:] = statistics.part_noise, statistics.part_rate
    system.steps.length[:] = np.nan


def is_hybrid(system: System) -> bool:
    return bool(system.modes > 1 or system.guarded or system.parts.count)


@kernel
def add_input_noise(
    system: System, mode: int, t: float, x: Vector, factor: float, noise: Matrix
) -> None:
    """Adds what the inputs' noise makes of a flow's in a second. For a map, factor is 1 / step."""
    slopes, address = system.input_slopes, system.input_slopes_at[mode]
    if len(slopes):
        call_within(system, address, t, x, system.inputs, system.kept_values[:0], slopes)
    if len(noise) == slopes.shape[1] >= WIDE:
        for k in range(len(slopes)):
            scale(slopes[k], np.sqrt(factor * system.input_noise[k]), slopes[k])
        add_product(noise, slopes, slopes, len(slopes))
        return
    for k in range(len(slopes)):
        add_outer(noise, factor * system.input_noise[k], slopes[k], slopes[k])


@inline
def set_acting_input(system: System, k: int, earlier: float, later: float) -> None:
    """For the interval between two samples, from the input's values at those."""
    held = later if system.inputs_lead else earlier
    system.inputs[k] = (earlier + later) / 2 if system.trapezoid[k] else held


@inline
def set_lateness(system: System, sample: Vector) -> None:
    """From the last columns of a sample that has been filed."""
    for delay in range(len(system.sensing.delay)):
        lateness = sample[len(sample) - len(system.sensing.delay) + delay]
        system.parameters[system.sensing.lateness_slot[delay]] = (
            0.0 if np.isnan(lateness) else lateness
        )


@inline
def lateness_of(system: System, row: int) -> float:
    """How long before its sample a row's reading was made."""
    lateness, sensor = 0.0, system.sensing.sensor[row]
    for delay in range(len(system.sensing.delay) if sensor >= 0 else 0):
        if system.sensing.delayed[delay, 1 + sensor]:
            lateness = system.parameters[system.sensing.lateness_slot[delay]]
    return lateness


@kernel
def _are_finite(values: Vector, slopes: Matrix) -> bool:
    total = 0.0
    for value in values:
        total += 0 * value
    for row in slopes:
        for slope in row:
            total += 0 * slope
    return total == 0


@kernel
def _call_inside(
    system: System,
    address: int,
    t: float,
    x: Vector,
    inputs: Vector,
    values: Vector,
    slopes: Matrix,
) -> None:
    space, inside, kept = system.space, system.inside, system.kept_values
    copy(inside, x)
    keep_clear_of_bounds(space, inside, 0.0)
    call(address, t, inside, inputs, system.parameters, kept, slopes)
    keep_clear_of_bounds(space, inside, 1.0)
    call(address, t, inside, inputs, system.parameters, values, slopes)
    for k in range(len(values)):
        values[k] = kept[k] if np.isfinite(kept[k]) else values[k]


@inline
def call_within(
    system: System,
    address: int,
    t: float,
    x: Vector,
    inputs: Vector,
    values: Vector,
    slopes: Matrix,
) -> None:
    """Runs a routine. A root is undefined past a state's bound and infinitely steep on it, so there
    the values are those on the bound, and the slopes are those just inside."""
    call(address, t, x, inputs, system.parameters, values, slopes)
    if len(system.space.bounded) and not _are_finite(values, slopes):
        _call_inside(system, address, t, x, inputs, values, slopes)


@inline
def rate(system: System, mode: int, t: float, x: Vector, out: Vector) -> None:
    """The flow at x, or for a map the next state."""
    call_within(system, system.rate_at[mode], t, x, system.inputs, out, system.no_slopes)


@inline
def rate_and_slope(
    system: System, mode: int, t: float, x: Vector, out: Vector, slope: Matrix
) -> None:
    call_within(system, system.rate_and_slope_at[mode], t, x, system.inputs, out, slope)


@entry
def evaluate(
    system: System, address: int, t: float, x: Vector, values: Vector, slopes: Matrix
) -> None:
    """Runs one of the system's routines for Python."""
    call(address, t, x, system.inputs, system.parameters, values, slopes)
