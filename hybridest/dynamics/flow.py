"""Motion within one mode: the state, its sensitivity to where it began, and the noise it gains.

Linear modes are stepped exactly. Others use Dormand-Prince 5(4) with step control for the state,
or an implicit method where that crawls, and the exact step of the Jacobian at each step's middle
for the sensitivity and the noise.
"""

import numpy as np

from hybridest.arrays import Matrix, StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.exact import recall_step, take_linear_step
from hybridest.dynamics.series import Series, discretise, hardly_spreads, new_series
from hybridest.dynamics.space import as_change, clearance, confine, difference, shift
from hybridest.dynamics.stiff import Extrapolation, new_extrapolation, stiff_step
from hybridest.dynamics.system import System, add_input_noise, rate, rate_and_slope
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    add,
    add_scaled,
    clear,
    combine,
    copy,
    copy_corner,
    dot,
    identity,
    mix_rows,
    multiply,
    padded,
    sandwich,
    scale,
    subtract,
    transpose,
)
from hybridest.native.record import Record
from hybridest.native.wide import sparse_sandwich

MOST_STEPS = 20_000
# That is some fifty swings between two samples. A state that needs more has run away.
MOST_STEPS_A_SAMPLE = 1000
# After this many explicit steps, with several times as many to go, the flow is taken to be stiff.
EXPLICIT_STEPS = 30
# A root reaches its bound in a finite time, and an error that is measured against the movement
# shrinks the steps for ever on the way. So after this many steps, an error below this share of the
# clearance is allowed in a state that is that near its bound.
CRAWLING_STEPS, NEGLIGIBLE = 100, 1e-3
# The precision of a sensitivity whose noise is not summed exactly either.
ROUGHLY = 1e-4

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_FIRST, _LAST = 0, len(_NODES) - 1


class Motion(Record):
    """A state on its way through an interval."""

    t: float = 0.0
    mode: int = 0
    x: StateVector
    transition_t: StateMatrix  # (dx / dx at the start)ᵀ
    noise: StateMatrix
    fresh: int = 0  # those two are still the identity and zero
    extra_noise_rate: StateMatrix
    # If the caller gives the variances at the start, half the first step's noise may be left for
    # it to add there, which saves summing a series.
    has_variance: int = 0
    variance: StateVector
    has_early_noise: int = 0
    early_noise: StateMatrix
    tolerance: float
    usual_span: float = 0.0  # between samples, if the work for each is to be limited

    series: Series
    core: Series  # of the states that move
    extrapolation: Extrapolation
    no_inputs: Vector
    start: StateVector
    rounding: StateVector  # in each rate
    negligible: StateVector  # in each state
    stages: StateVectors  # the rate at each of a step's stages
    trial: StateVector  # where the step would end
    middle: StateVector  # where it is linearised
    rate: StateVector
    change: StateVector
    product: StateMatrix


def new_motion(system: System, tolerance: float) -> Motion:
    size = len(system.jump_covariance)
    return Motion.with_scratch(
        size,
        tolerance=tolerance,
        series=new_series(system.states, size, system.steps.series.chain),
        core=new_series(system.moving, padded(system.moving), system.steps.series.chain),
        extrapolation=new_extrapolation(size),
        no_inputs=np.zeros(len(system.inputs)),
        stages=aligned(len(_NODES), size),
    )


@inline
def begin(motion: Motion, t: float, mode: int, x: Vector) -> None:
    motion.t, motion.mode, motion.fresh = t, mode, 1
    motion.has_variance = motion.has_early_noise = 0
    copy(motion.x, x)
    identity(motion.transition_t)
    clear(motion.noise)
    clear(motion.extra_noise_rate)


@kernel
def compose(motion: Motion, transition_t: Matrix) -> None:
    """Carries the motion's sensitivity and noise through one more linear map."""
    if motion.fresh:
        motion.fresh = 0
        copy(motion.transition_t, transition_t)
        return
    sparse_sandwich(motion.noise, transition_t, motion.noise, motion.product)
    multiply(motion.product, motion.transition_t, transition_t)
    copy(motion.transition_t, motion.product)


@kernel
def _linearise_step(system: System, motion: Motion, h: float, precision: float) -> None:
    """A step of h from motion.t, about motion.middle."""
    series = motion.series
    rate_and_slope(system, motion.mode, motion.t + h / 2, motion.middle, motion.rate, series.slope)
    add(series.noise_rate, system.noise_rate[motion.mode], motion.extra_noise_rate)
    apart = len(motion.core.slope) < len(series.slope) and not system.linear[motion.mode]
    core = motion.core if apart else series
    if apart:
        copy_corner(core.slope, series.slope)
        copy_corner(core.noise_rate, series.noise_rate)
    add_input_noise(system, motion.mode, motion.t + h / 2, motion.middle, 1.0, core.noise_rate)
    exact = system.linear[motion.mode]
    halved = motion.has_variance and motion.fresh and not exact
    halved = halved and hardly_spreads(core, h, motion.variance)
    discretise(core, h, ROUGHLY if halved else precision, exact, not halved)
    if apart:
        identity(series.transition_t)
        copy_corner(series.transition_t, core.transition_t)
        if halved:
            copy_corner(series.noise_rate, core.noise_rate)
        else:
            scale(series.noise, h, series.noise_rate)
            copy_corner(series.noise, core.noise)
    compose(motion, series.transition_t)
    if halved:
        motion.has_early_noise = 1
        scale(motion.early_noise, h / 2, series.noise_rate)
        copy(motion.noise, motion.early_noise)
    if not halved:
        add(motion.noise, motion.noise, series.noise)


@inline
def _noise_floor(motion: Motion, k: int, h: float) -> float:
    return 1e-13 * abs(motion.x[k]) + h * motion.rounding[k] + motion.negligible[k] + 1e-300


@kernel
def _find_rounding(system: System, motion: Motion) -> None:
    """A rate whose terms cancel is all rounding, which no shorter step would make smooth."""
    slope = motion.series.slope
    rate_and_slope(system, motion.mode, motion.t, motion.x, motion.rate, slope)
    for k in range(system.states):
        motion.rounding[k] = 0.0
        for other in range(system.states):
            motion.rounding[k] += 1e-15 * abs(slope[k, other] * motion.x[other])
    for at in system.space.rotations:  # it rounds each element of a vector by that of the largest
        turned = spin = 0.0
        for axis in range(at, at + 3):
            spin += abs(motion.rate[axis])
            for k in range(system.states):
                turned = max(turned, abs(slope[k, axis]))
        for k in range(system.states):
            motion.rounding[k] += 1e-15 * (spin if at <= k < at + 3 else turned)


@kernel
def _excuse_states_at_bounds(system: System, motion: Motion) -> None:
    space = system.space
    for k in space.bounded:
        near = min(motion.x[k] - space.low[k], space.high[k] - motion.x[k]) < clearance(space, k)
        motion.negligible[k] = NEGLIGIBLE * clearance(space, k) * near


@kernel
def _try_stiff_step(system: System, motion: Motion, h: float) -> float:
    """As `_try_explicit_step`. Rates say little here, so the measure is the movement so far."""
    stiff_step(system, motion.extrapolation, motion.mode, motion.t, motion.x, h, motion.trial)
    worst = 0.0
    for k in range(system.states):
        error = abs(motion.extrapolation.error[k])
        moved = abs(motion.trial[k] - motion.x[k]) + abs(motion.x[k] - motion.start[k])
        if not np.isfinite(error):
            return np.inf
        allowed = max(motion.tolerance, 1e-9) * moved + 100 * _noise_floor(motion, k, h)
        worst = max(worst, error / allowed)
    return worst


@kernel
def _try_explicit_step(system: System, motion: Motion, h: float, span: float) -> float:
    """Fills motion.trial, and returns its error over the error allowed."""
    stages, trial, x = motion.stages, motion.trial, motion.x
    for stage in range(1, len(_NODES)):
        copy(trial, x)
        for earlier in range(stage):
            add_scaled(trial, h * _STAGES[stage, earlier], stages[earlier])
        rate(system, motion.mode, motion.t + h * _NODES[stage], trial, stages[stage])
        as_change(system.space, trial, stages[stage])
    worst = 0.0
    for k in range(system.states):
        error = fastest = 0.0
        for stage in range(len(_NODES)):
            error += _ERROR[stage] * stages[stage, k]
            fastest = max(fastest, abs(stages[stage, k]))
        # Measured against the step's own movement, so that neither units nor origin matter.
        allowed = (motion.tolerance * h + 1e-13 * span) * fastest + _noise_floor(motion, k, h)
        if not np.isfinite(error):
            return np.inf
        worst = max(worst, h * abs(error) / allowed)
    return worst


@piece
def move(system: System, motion: Motion, span: float, linearise: bool) -> None:
    """Follows the mode for `span` seconds. A failure leaves NaN in x."""
    series, mode, end = motion.series, motion.mode, motion.t + span
    step = recall_step(system, mode, span)
    if system.discrete:
        _iterate(system, motion, span, linearise)
    elif step >= 0:
        take_linear_step(system, mode, step, motion.x, motion.x)
        if linearise:
            compose(motion, system.steps.transition_t[step])
            add(motion.noise, motion.noise, system.steps.noise[step])
    elif system.linear[mode] and span > 0:
        if linearise:
            copy(motion.middle, motion.x)
            _linearise_step(system, motion, span, 1e-16)
        else:
            rate_and_slope(system, mode, 0.0, motion.x, motion.rate, series.slope)
            discretise(series, span, 1e-16, True, False)
        mix_rows(motion.change, motion.rate, series.integral_t)
        add(motion.x, motion.x, motion.change)
    elif span > 0:
        _integrate(system, motion, span, linearise)
    confine(system.space, motion.x)
    motion.t = end


@inline
def map_steps(system: System, span: float) -> int:
    return int(min(span / system.period + 0.5, 1e18)) if system.period else 1


@kernel
def _iterate(system: System, motion: Motion, span: float, linearise: bool) -> None:
    series, mode, steps = motion.series, motion.mode, map_steps(system, span)
    h = span / max(steps, 1)
    combine(series.noise, h, system.noise_rate[mode], h, motion.extra_noise_rate)
    add(series.noise, series.noise, system.noise_step[mode])
    system.parameters[system.dt_slot] = h
    if steps > 8 and system.linear[mode]:
        add_input_noise(system, mode, motion.t, motion.x, 1 / h, series.noise)
        _iterate_by_squaring(system, motion, steps)
        return
    for _ in range(min(steps, MOST_STEPS)):
        rate_and_slope(system, mode, motion.t, motion.x, motion.trial, series.slope)
        if linearise:
            transpose(series.transition_t, series.slope)
            compose(motion, series.transition_t)
            add(motion.noise, motion.noise, series.noise)
            add_input_noise(system, mode, motion.t, motion.x, 1 / h if h else 0.0, motion.noise)
        copy(motion.x, motion.trial)
        confine(system.space, motion.x)
        motion.t += h
    if steps > MOST_STEPS:
        motion.x[0] = np.nan


@kernel
def _iterate_by_squaring(system: System, motion: Motion, steps: int) -> None:
    """A linear map, whose noise for one step is in the series. It works on the way from the start,
    d ← A d + first, so that the origin does not matter."""
    series, first, way = motion.series, motion.rate, motion.middle
    rate_and_slope(system, motion.mode, motion.t, motion.x, first, series.slope)
    transpose(series.transition_t, series.slope)
    subtract(first, first, motion.x)
    clear(way)
    while steps:
        if steps & 1:
            mix_rows(motion.change, way, series.transition_t)
            add(way, motion.change, first)
            compose(motion, series.transition_t)
            add(motion.noise, motion.noise, series.noise)
        mix_rows(motion.change, first, series.transition_t)
        add(first, first, motion.change)
        sandwich(series.term, series.transition_t, series.noise, series.product)
        add(series.noise, series.noise, series.term)
        multiply(series.product, series.transition_t, series.transition_t)
        copy(series.transition_t, series.product)
        steps >>= 1
    add(motion.x, motion.x, way)


@kernel
def add_first_input(system: System, motion: Motion, x: Vector) -> None:
    """An input that acts before its sample has moved a map from its prior by the first one."""
    if system.inputs_lead and system.discrete:
        none, system.parameters[system.dt_slot] = motion.no_inputs, system.period
        rate(system, motion.mode, motion.t, x, motion.trial)
        call(system.rate_at[motion.mode], motion.t, x, none, system.parameters, motion.rate, none)
        difference(system.space, motion.change, motion.trial, motion.rate)
        if np.isfinite(dot(motion.change, motion.change)):
            shift(system.space, x, 1.0, motion.change)


@kernel
def _integrate(system: System, motion: Motion, whole: float, linearise: bool) -> None:
    rate_at_start, rate_at_end = motion.stages[_FIRST], motion.stages[_LAST]
    h, span, stiff = whole, whole, False
    rate(system, motion.mode, motion.t, motion.x, rate_at_start)
    as_change(system.space, motion.x, rate_at_start)
    copy(motion.start, motion.x)
    clear(motion.rounding)
    clear(motion.negligible)
    samples = max(whole / motion.usual_span, 1.0)
    for attempt in range(int(min(MOST_STEPS_A_SAMPLE * samples, MOST_STEPS))):
        if attempt >= CRAWLING_STEPS:
            _excuse_states_at_bounds(system, motion)
        stiff = stiff or (attempt >= EXPLICIT_STEPS and span > 4 * EXPLICIT_STEPS * h)
        if stiff:  # the noise at the end is that of the last step's Jacobian, so it stays short
            h = min(h, span, max(span / 2, whole / 64))
            error = _try_stiff_step(system, motion, h)
        else:
            h = min(h, span)
            error = _try_explicit_step(system, motion, h, whole)
        if error <= 1:
            if linearise:
                combine(motion.middle, 0.5, motion.x, 0.5, motion.trial)
                if not stiff:
                    combine(motion.change, h / 8, rate_at_start, -h / 8, rate_at_end)
                    add(motion.middle, motion.middle, motion.change)
                _linearise_step(system, motion, h, 1e-6)
            copy(motion.x, motion.trial)
            copy(rate_at_start, rate_at_end)
            motion.t += h
            span -= h
            if span <= 0:
                return
            if confine(system.space, motion.x):
                rate(system, motion.mode, motion.t, motion.x, rate_at_start)
                as_change(system.space, motion.x, rate_at_start)
        elif h < 1e-20 * span:
            break
        else:
            _find_rounding(system, motion)
        h *= min(5.0, max(0.1, 0.9 * (error + 1e-10) ** -0.2))
    motion.x[0] = np.nan
