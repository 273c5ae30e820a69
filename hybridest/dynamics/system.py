"""A model as kernels see it: addresses of compiled formulas, and padded arrays."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Array3, Flags, Ints, Matrix, Vector, aligned, ints
from hybridest.formula.graph import Symbol
from hybridest.formula.machine_code import TIME, Routine, call, compile_routines
from hybridest.model.model import Model
from hybridest.model.statistics import Statistics
from hybridest.native.kernels import entry
from hybridest.native.matrices import padded
from hybridest.native.record import Record

# Rows of System.work_vectors and work_matrices, which the integrator and the event logic share.
WORK_VECTORS, WORK_MATRICES = 20, 12
# Sample intervals taken from timestamps differ in their last bits, so a few are remembered.
REMEMBERED_STEPS = 4


class System(Record):
    states: int
    discrete: int
    parameters: Vector
    inputs: Vector  # those in force

    rate_at: Ints  # by mode: the flow or map
    rate_and_slope_at: Ints  # and with its Jacobian
    linear: Flags  # by mode: the Jacobian is constant, and t does not appear
    noise_rate: Array3
    noise_step: Array3
    jump_covariance: Matrix

    sensors_at: Ints  # by mode
    sensor_covariance: Array3
    correlated: int
    angle: Flags

    first_exit: Ints  # transitions are sorted by the mode they leave
    target: Ints
    guard_at: Ints  # margins, then their rates by t; gradients as slopes
    first_condition: Ints
    strict: Flags
    reset_at: Ints
    resets: Flags

    step_length: Matrix  # by mode: the intervals whose exact steps are remembered
    step_turn: Ints
    step_matrices: Array3  # five for each: see hybridest.dynamics.flow

    margins: Vector
    gradients: Matrix
    work_vectors: Matrix
    work_matrices: Array3


def compile_system(model: Model) -> System:
    equations, file = model._equations, model._file
    graph, count, modes = equations.graph, len(model.states), len(model.modes)
    size = padded(count)

    def jacobian(formulas: Sequence[int], rows: int = 0) -> list[int]:
        entries = []
        for formula in formulas:
            used = graph.symbols([formula])
            leaves = (Symbol("state", k) for k in range(size))
            entries += [graph.derivative(formula, x) if x in used else graph.zero for x in leaves]
        return entries + [graph.zero] * (size * (rows - len(formulas)))

    def is_linear(formulas: Sequence[int]) -> bool:
        varying = {symbol.array for symbol in graph.symbols(jacobian(formulas))} - {"parameter"}
        return not varying and TIME not in graph.symbols(formulas)

    def with_jacobian(formulas: Sequence[int]) -> Routine:
        return Routine([*formulas, *[graph.zero] * (size - count)], jacobian(formulas, size))

    sources = np.array([model.modes.index(one.source) for one in file.transitions], np.int64)
    order = np.argsort(sources, kind="stable")
    guards = [equations.guards[k] for k in order]
    margins = [[comparison.margin for comparison in guard] for guard in guards]
    groups = (
        [Routine(with_jacobian(one).values) for one in equations.dynamics],
        [with_jacobian(one) for one in equations.dynamics],
        [Routine(one, jacobian(one)) for one in equations.sensors],
        [Routine(one + [graph.derivative(g, TIME) for g in one], jacobian(one)) for one in margins],
        [with_jacobian(equations.resets[k]) for k in order],
    )
    flat = iter(compile_routines(graph, [routine for group in groups for routine in group]))
    addresses = [np.array([next(flat) for _ in group], np.int64) for group in groups]
    longest = max(map(len, guards), default=1)
    system = System(
        states=count,
        discrete=model.discrete,
        parameters=np.array(list(file.parameters.values())),
        inputs=np.zeros(len(model.inputs)),
        rate_at=addresses[0],
        rate_and_slope_at=addresses[1],
        linear=np.array([is_linear(one) for one in equations.dynamics]),
        noise_rate=aligned(modes, size, size),
        noise_step=aligned(modes, size, size),
        jump_covariance=aligned(size, size),
        sensors_at=addresses[2],
        sensor_covariance=model._statistics.sensor_covariance.copy(),
        correlated=any(mode.sensor_correlation for mode in file.modes.values()),
        angle=np.array([sensor.angle for sensor in file.measurements.values()]),
        first_exit=np.searchsorted(sources[order], np.arange(modes + 1)),
        target=np.array([model.modes.index(file.transitions[k].target) for k in order]),
        guard_at=addresses[3],
        first_condition=np.cumsum([0, *map(len, guards)]),
        strict=np.array([comparison.strict for guard in guards for comparison in guard]),
        reset_at=addresses[4],
        resets=np.array([bool(file.transitions[k].reset) for k in order]),
        step_length=np.zeros((modes, REMEMBERED_STEPS)),
        step_turn=ints(modes),
        step_matrices=aligned(modes * REMEMBERED_STEPS * 5, size, size),
        margins=np.zeros(2 * longest),
        gradients=aligned(longest, size),
        work_vectors=aligned(WORK_VECTORS, size),
        work_matrices=aligned(WORK_MATRICES, size, size),
    )
    load_statistics(system, model._statistics)
    return system


def load_statistics(system: System, statistics: Statistics) -> None:
    """Takes new noise levels. Call it after changing `system.parameters` too."""
    count = system.states
    system.noise_rate[:, :count, :count] = statistics.noise_rate
    system.noise_step[:, :count, :count] = statistics.noise_step
    system.jump_covariance[:count, :count] = np.diag(statistics.jump_variance)
    system.sensor_covariance[:] = statistics.sensor_covariance
    system.step_length[:] = np.nan


@entry
def evaluate(
    system: System, address: int, t: float, x: Vector, values: Vector, slopes: Matrix
) -> None:
    """Runs one of the system's routines for Python."""
    call(address, t, x, system.inputs, system.parameters, values, slopes)
