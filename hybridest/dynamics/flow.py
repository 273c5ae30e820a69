"""Motion within one mode: the state, its sensitivity to where it began, and the noise it gains.

Linear modes are stepped exactly. Others use Dormand-Prince 5(4) with step control for the state,
and the exact step of the Jacobian at each step's middle for the sensitivity and the noise.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector, aligned
from hybridest.dynamics.exact import recall_step, take_linear_step
from hybridest.dynamics.series import Series, discretise, new_series
from hybridest.dynamics.system import System, rate, rate_and_slope
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_scaled,
    clear,
    combine,
    copy,
    identity,
    mix_rows,
    multiply,
    sandwich,
    transpose,
)
from hybridest.native.record import Record

MOST_STEPS = 20_000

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
    x: Vector
    transition_t: Matrix  # (dx / dx at the start)ᵀ
    noise: Matrix
    extra_noise_rate: Matrix
    tolerance: float

    series: Series
    stages: Matrix  # the rate at each of a step's stages
    trial: Vector  # where the step would end
    middle: Vector  # where it is linearised
    rate: Vector
    change: Vector
    product: Matrix


def new_motion(system: System, tolerance: float) -> Motion:
    size = len(system.jump_covariance)
    return Motion.with_scratch(
        size,
        tolerance=tolerance,
        series=new_series(system.states, size),
        stages=aligned(len(_NODES), size),
    )


@inline
def begin(motion: Motion, t: float, mode: int, x: Vector) -> None:
    motion.t, motion.mode = t, mode
    copy(motion.x, x)
    identity(motion.transition_t)
    clear(motion.noise)
    clear(motion.extra_noise_rate)


@kernel
def compose(motion: Motion, transition_t: Matrix) -> None:
    """Carries the motion's sensitivity and noise through one more linear map."""
    sandwich(motion.noise, transition_t, motion.noise, motion.product)
    multiply(motion.product, motion.transition_t, transition_t)
    copy(motion.transition_t, motion.product)


@kernel
def _linearise_step(system: System, motion: Motion, h: float, precision: float) -> None:
    """A step of h from motion.t, about motion.middle."""
    series = motion.series
    rate_and_slope(system, motion.mode, motion.t + h / 2, motion.middle, motion.rate, series.slope)
    add(series.noise_rate, system.noise_rate[motion.mode], motion.extra_noise_rate)
    discretise(series, h, precision)
    compose(motion, series.transition_t)
    add(motion.noise, motion.noise, series.noise)


@kernel
def _try_step(system: System, motion: Motion, h: float) -> float:
    """Fills motion.trial, and returns its error over the error allowed."""
    stages, trial, x = motion.stages, motion.trial, motion.x
    for stage in range(1, len(_NODES)):
        copy(trial, x)
        for earlier in range(stage):
            add_scaled(trial, h * _STAGES[stage, earlier], stages[earlier])
        rate(system, motion.mode, motion.t + h * _NODES[stage], trial, stages[stage])
    worst = 0.0
    for k in range(system.states):
        error = fastest = 0.0
        for stage in range(len(_NODES)):
            error += _ERROR[stage] * stages[stage, k]
            fastest = max(fastest, abs(stages[stage, k]))
        # Measured against the step's own movement, so that neither units nor origin matter.
        allowed = motion.tolerance * h * fastest + 1e-13 * abs(x[k]) + 1e-14
        if not np.isfinite(error):
            return np.inf
        worst = max(worst, h * abs(error) / allowed)
    return worst


@kernel
def move(system: System, motion: Motion, span: float, linearise: bool) -> None:
    """Follows the mode for `span` seconds, or one step of a map. A failure leaves NaN in x."""
    series, mode, end = motion.series, motion.mode, motion.t + span
    step = recall_step(system, mode, span)
    if system.discrete:
        rate_and_slope(system, mode, motion.t, motion.x, motion.trial, series.slope)
        copy(motion.x, motion.trial)
        if linearise:
            transpose(series.transition_t, series.slope)
            compose(motion, series.transition_t)
            combine(series.noise, span, system.noise_rate[mode], span, motion.extra_noise_rate)
            add(series.noise, series.noise, system.noise_step[mode])
            add(motion.noise, motion.noise, series.noise)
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
            clear(series.noise_rate)
            discretise(series, span, 1e-16)
        mix_rows(motion.change, motion.rate, series.integral_t)
        add(motion.x, motion.x, motion.change)
    elif span > 0:
        _integrate(system, motion, span, linearise)
    motion.t = end


@kernel
def _integrate(system: System, motion: Motion, span: float, linearise: bool) -> None:
    rate_at_start, rate_at_end, h = motion.stages[_FIRST], motion.stages[_LAST], span
    rate(system, motion.mode, motion.t, motion.x, rate_at_start)
    for _ in range(MOST_STEPS):
        h = min(h, span)
        error = _try_step(system, motion, h)
        if error <= 1:
            if linearise:
                combine(motion.middle, 0.5, motion.x, 0.5, motion.trial)
                combine(motion.change, h / 8, rate_at_start, -h / 8, rate_at_end)
                add(motion.middle, motion.middle, motion.change)
                _linearise_step(system, motion, h, 1e-6)
            copy(motion.x, motion.trial)
            copy(rate_at_start, rate_at_end)
            motion.t += h
            span -= h
            if span <= 0:
                return
        elif h < 1e-14 * span:
            break
        h *= min(5.0, max(0.1, 0.9 * (error + 1e-10) ** -0.2))
    motion.x[0] = np.nan
