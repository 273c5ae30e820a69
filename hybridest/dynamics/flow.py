"""Motion within one mode: the state, its sensitivity to where it began, and the noise it gains.

Linear modes are stepped exactly. Others use Dormand-Prince 5(4) with step control for the state,
and the exact step of the Jacobian at each step's middle for the sensitivity and the noise.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector, aligned
from hybridest.dynamics.system import REMEMBERED_STEPS, System
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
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

# The matrices of a remembered step. Those marked ᵀ are stored transposed.
TRANSITION_T, TRANSITION, INTEGRAL_T, NOISE, NOISE_WITH_JUMP = range(5)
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


class Motion(Record):
    """A state on its way through an interval."""

    t: float = 0.0
    mode: int = 0
    x: Vector
    transition_t: Matrix  # (dx / dx at the start)ᵀ
    noise: Matrix
    extra_noise_rate: Matrix
    tolerance: float


def new_motion(system: System, tolerance: float) -> Motion:
    size = len(system.jump_covariance)
    return Motion(
        x=aligned(size),
        transition_t=aligned(size, size),
        noise=aligned(size, size),
        extra_noise_rate=aligned(size, size),
        tolerance=tolerance,
    )


@inline
def begin(motion: Motion, t: float, mode: int, x: Vector) -> None:
    motion.t, motion.mode = t, mode
    copy(motion.x, x)
    identity(motion.transition_t)
    clear(motion.noise)
    clear(motion.extra_noise_rate)


@inline
def rate(system: System, mode: int, t: float, x: Vector, out: Vector) -> None:
    call(system.rate_at[mode], t, x, system.inputs, system.parameters, out, out)


@inline
def _slope(system: System, mode: int, t: float, x: Vector, value: Vector) -> None:
    """Leaves the Jacobian in work matrix 0."""
    address = system.rate_and_slope_at[mode]
    call(address, t, x, system.inputs, system.parameters, value, system.work_matrices[0])


@kernel
def _discretise(system: System, h: float, precision: float) -> None:
    """From A in work matrix 0 and a noise rate W in 1: exp(Ah)ᵀ in 2, (∫exp(As)ds)ᵀ in 3, and
    ∫exp(As) W exp(As)ᵀ ds in 4. Taylor series on a fraction of h, then doubling."""
    work = system.work_matrices
    a, noise_term, transition_t, integral_t, noise = work[0], work[1], work[2], work[3], work[4]
    a_t, term, product = work[5], work[6], work[7]
    transpose(a_t, a)
    norm = 0.0
    for row in range(system.states):
        total = 0.0
        for column in range(system.states):
            total += abs(a[row, column])
        norm = max(norm, total)
    doublings = 0
    while norm * h > 0.25 and doublings < 200:
        h, doublings = h / 2, doublings + 1
    identity(term)
    copy(transition_t, term)
    combine(integral_t, h, term, 0.0, term)
    combine(noise_term, h, noise_term, 0.0, term)
    copy(noise, noise_term)
    bound, order = 1.0, 0
    # Noise reaches a position through two integrations and more, so a few terms always count.
    while order < 4 or bound > precision:
        order += 1
        bound *= 2 * norm * h / order
        multiply(product, term, a_t)
        combine(term, h / order, product, 0.0, product)
        combine(transition_t, 1.0, transition_t, 1.0, term)
        combine(integral_t, 1.0, integral_t, h / (order + 1), term)
        multiply(product, a, noise_term)
        transpose(noise_term, product)
        combine(noise_term, h / (order + 1), noise_term, h / (order + 1), product)
        combine(noise, 1.0, noise, 1.0, noise_term)
        if order > 40:
            break
    for _ in range(doublings):
        sandwich(term, transition_t, noise, product)
        combine(noise, 1.0, noise, 1.0, term)
        multiply(product, integral_t, transition_t)
        combine(integral_t, 1.0, integral_t, 1.0, product)
        multiply(product, transition_t, transition_t)
        copy(transition_t, product)


@kernel
def _remember_step(system: System, mode: int, dt: float) -> int:
    turn = system.step_turn[mode] = (system.step_turn[mode] + 1) % REMEMBERED_STEPS
    system.step_length[mode, turn] = dt
    first = (mode * REMEMBERED_STEPS + turn) * 5
    step, work = system.step_matrices[first : first + 5], system.work_matrices
    clear(system.work_vectors[0])
    _slope(system, mode, 0.0, system.work_vectors[0], system.work_vectors[1])
    if system.discrete:
        transpose(step[TRANSITION_T], work[0])
        combine(step[NOISE], dt, system.noise_rate[mode], 1.0, system.noise_step[mode])
        combine(step[NOISE_WITH_JUMP], 1.0, step[NOISE], 1.0, system.jump_covariance)
    else:
        # A jump at an unknown time in the interval adds what noise of this rate would.
        for which, share in ((NOISE_WITH_JUMP, 1 / dt), (NOISE, 0.0)):
            combine(work[1], 1.0, system.noise_rate[mode], share, system.jump_covariance)
            _discretise(system, dt, 1e-16)
            copy(step[which], work[4])
        copy(step[TRANSITION_T], work[2])
        copy(step[INTEGRAL_T], work[3])
    transpose(step[TRANSITION], step[TRANSITION_T])
    return first


@inline
def _recall_step(system: System, mode: int, dt: float) -> int:
    for turn in range(REMEMBERED_STEPS):
        if system.step_length[mode, turn] == dt:
            return (mode * REMEMBERED_STEPS + turn) * 5
    return -1


@inline
def linear_step(system: System, mode: int, dt: float) -> int:
    """Where in `system.step_matrices` a linear mode's exact step over dt > 0 begins."""
    step = _recall_step(system, mode, dt)
    return step if step >= 0 else _remember_step(system, mode, dt)


@inline
def take_linear_step(system: System, mode: int, step: int, x: Vector, out: Vector) -> None:
    if system.discrete:
        rate(system, mode, 0.0, x, out)
    else:
        slope, change = system.work_vectors[0], system.work_vectors[1]
        rate(system, mode, 0.0, x, slope)
        mix_rows(change, slope, system.step_matrices[step + INTEGRAL_T])
        combine(out, 1.0, x, 1.0, change)


@kernel
def compose(system: System, motion: Motion, transition_t: Matrix) -> None:
    """Carries the motion's sensitivity and noise through one more linear map."""
    scratch = system.work_matrices[7]
    sandwich(motion.noise, transition_t, motion.noise, scratch)
    multiply(scratch, motion.transition_t, transition_t)
    copy(motion.transition_t, scratch)


@kernel
def _linearise_step(system: System, motion: Motion, h: float, precision: float) -> None:
    """Uses the state in work vector 8 as the middle of a step of h from motion.t."""
    work = system.work_matrices
    _slope(system, motion.mode, motion.t + h / 2, system.work_vectors[8], system.work_vectors[9])
    combine(work[1], 1.0, system.noise_rate[motion.mode], 1.0, motion.extra_noise_rate)
    _discretise(system, h, precision)
    compose(system, motion, work[2])
    combine(motion.noise, 1.0, motion.noise, 1.0, work[4])


@kernel
def _try_step(system: System, motion: Motion, h: float) -> float:
    """Leaves the new state in work vector 7, and returns its error over the error allowed."""
    slopes, trial, x = system.work_vectors, system.work_vectors[7], motion.x
    for stage in range(1, 7):
        copy(trial, x)
        for earlier in range(stage):
            combine(trial, 1.0, trial, h * _STAGES[stage, earlier], slopes[earlier])
        rate(system, motion.mode, motion.t + h * _NODES[stage], trial, slopes[stage])
    worst = 0.0
    for k in range(system.states):
        error = fastest = 0.0
        for stage in range(7):
            error += _ERROR[stage] * slopes[stage, k]
            fastest = max(fastest, abs(slopes[stage, k]))
        # Measured against the step's own movement, so that neither units nor origin matter.
        allowed = motion.tolerance * h * fastest + 1e-13 * abs(x[k]) + 1e-14
        if not np.isfinite(error):
            return np.inf
        worst = max(worst, h * abs(error) / allowed)
    return worst


@kernel
def move(system: System, motion: Motion, span: float, linearise: bool) -> None:
    """Follows the mode for `span` seconds, or one step of a map. A failure leaves NaN in x."""
    vectors, work, mode, end = (
        system.work_vectors,
        system.work_matrices,
        motion.mode,
        motion.t + span,
    )
    step = _recall_step(system, mode, span)
    if system.discrete:
        _slope(system, mode, motion.t, motion.x, vectors[0])
        copy(motion.x, vectors[0])
        if linearise:
            transpose(work[2], work[0])
            compose(system, motion, work[2])
            combine(work[1], span, system.noise_rate[mode], span, motion.extra_noise_rate)
            combine(work[1], 1.0, work[1], 1.0, system.noise_step[mode])
            combine(motion.noise, 1.0, motion.noise, 1.0, work[1])
    elif step >= 0:
        take_linear_step(system, mode, step, motion.x, motion.x)
        if linearise:
            compose(system, motion, system.step_matrices[step + TRANSITION_T])
            combine(motion.noise, 1.0, motion.noise, 1.0, system.step_matrices[step + NOISE])
    elif system.linear[mode] and span > 0:
        copy(vectors[8], motion.x)
        if linearise:
            _linearise_step(system, motion, span, 1e-16)
        else:
            _slope(system, mode, 0.0, motion.x, vectors[9])
            clear(work[1])
            _discretise(system, span, 1e-16)
        mix_rows(vectors[0], vectors[9], work[3])
        combine(motion.x, 1.0, motion.x, 1.0, vectors[0])
    elif span > 0:
        _integrate(system, motion, span, linearise)
    motion.t = end


@kernel
def _integrate(system: System, motion: Motion, span: float, linearise: bool) -> None:
    vectors, h = system.work_vectors, span
    rate(system, motion.mode, motion.t, motion.x, vectors[0])
    for _ in range(MOST_STEPS):
        h = min(h, span)
        error = _try_step(system, motion, h)
        if error <= 1:
            if linearise:
                combine(vectors[8], 0.5, motion.x, 0.5, vectors[7])
                combine(vectors[9], h / 8, vectors[0], -h / 8, vectors[6])
                combine(vectors[8], 1.0, vectors[8], 1.0, vectors[9])
                _linearise_step(system, motion, h, 1e-6)
            copy(motion.x, vectors[7])
            copy(vectors[0], vectors[6])
            motion.t += h
            span -= h
            if span <= 0:
                return
        elif h < 1e-14 * span:
            break
        h *= min(5.0, max(0.1, 0.9 * (error + 1e-10) ** -0.2))
    motion.x[0] = np.nan
