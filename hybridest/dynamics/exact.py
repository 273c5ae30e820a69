"""Exact steps of linear modes, remembered by their length."""

from hybridest.arrays import Vector
from hybridest.dynamics.series import discretise
from hybridest.dynamics.space import confine
from hybridest.dynamics.system import (
    REMEMBERED_STEPS,
    System,
    add_input_noise,
    rate,
    rate_and_slope,
)
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, combine, copy, mix_rows, transpose


@kernel
def _remember_step(system: System, mode: int, dt: float) -> int:
    steps, series = system.steps, system.steps.series
    turn = steps.turn[mode] = (steps.turn[mode] + 1) % REMEMBERED_STEPS
    steps.length[mode, turn] = dt
    step = mode * REMEMBERED_STEPS + turn
    rate_and_slope(system, mode, 0.0, steps.origin, steps.rate, series.slope)
    if system.discrete:
        transpose(steps.transition_t[step], series.slope)
        combine(steps.noise[step], dt, system.noise_rate[mode], 1.0, system.noise_step[mode])
        add_input_noise(system, mode, 0.0, steps.origin, 1 / dt, steps.noise[step])
        add(steps.noise_with_jump[step], steps.noise[step], system.jump_covariance)
    else:
        # A jump at an unknown time in the interval adds what noise of this rate would.
        for noise, share in ((steps.noise_with_jump, 1 / dt), (steps.noise, 0.0)):
            combine(series.noise_rate, 1.0, system.noise_rate[mode], share, system.jump_covariance)
            add_input_noise(system, mode, 0.0, steps.origin, 1.0, series.noise_rate)
            discretise(series, dt, 1e-16, True, True)
            copy(noise[step], series.noise)
        copy(steps.transition_t[step], series.transition_t)
        copy(steps.integral_t[step], series.integral_t)
    transpose(steps.transition[step], steps.transition_t[step])
    return step


@inline
def recall_step(system: System, mode: int, dt: float) -> int:
    """As `linear_step`, but -1 if it is not remembered."""
    for turn in range(REMEMBERED_STEPS):
        if system.steps.length[mode, turn] == dt:
            return mode * REMEMBERED_STEPS + turn
    return -1


@inline
def has_linear_step(system: System, mode: int, dt: float) -> bool:
    return system.linear[mode] and dt > 0 and (dt == system.period or not system.period)


@inline
def linear_step(system: System, mode: int, dt: float) -> int:
    """Where in `system.steps` a linear mode's exact step over dt > 0 is."""
    step = recall_step(system, mode, dt)
    return step if step >= 0 else _remember_step(system, mode, dt)


@inline
def take_linear_step(system: System, mode: int, step: int, x: Vector, out: Vector) -> None:
    if system.discrete:
        rate(system, mode, 0.0, x, out)
    else:
        steps = system.steps
        rate(system, mode, 0.0, x, steps.rate)
        mix_rows(steps.change, steps.rate, steps.integral_t[step])
        add(out, x, steps.change)
    confine(system.space, out)
