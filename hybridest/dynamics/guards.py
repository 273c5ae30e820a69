"""Where a state stands against a guard."""

import math

import numpy as np

from hybridest.arrays import Matrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.flow import Motion
from hybridest.dynamics.system import System, rate
from hybridest.formula.machine_code import call
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import dot, quadratic
from hybridest.native.record import Record


class Guard(Record):
    """The conditions of the guard that was last evaluated."""

    system: System
    margins: Vector  # then their rates by t
    gradients: StateVectors
    flow: StateVector
    along: StateVector


def new_guard(system: System) -> Guard:
    size, longest = len(system.jump_covariance), np.diff(system.first_condition).max(initial=1)
    return Guard.with_scratch(
        size, system=system, margins=np.zeros(2 * longest), gradients=aligned(longest, size)
    )


@inline
def evaluate_guard(guard: Guard, transition: int, t: float, x: Vector) -> int:
    """Returns the number of conditions."""
    system = guard.system
    address = system.guard_at[transition]
    call(address, t, x, system.inputs, system.parameters, guard.margins, guard.gradients)
    return system.first_condition[transition + 1] - system.first_condition[transition]


@inline
def is_strict(system: System, transition: int, condition: int) -> bool:
    return system.strict[system.first_condition[transition] + condition]


@inline
def condition_chance(guard: Guard, transition: int, condition: int, variance: float) -> float:
    margin = guard.margins[condition]
    if margin * margin < 36 * variance:
        return 0.5 * math.erfc(-margin / np.sqrt(2 * variance))
    return 1.0 * (
        margin > 0 or (margin == 0 and not is_strict(guard.system, transition, condition))
    )


@inline
def margin_variance(guard: Guard, condition: int, covariance: Matrix) -> float:
    return quadratic(covariance, guard.gradients[condition], guard.along)


@inline
def margin_speed(guard: Guard, condition: int, count: int, flow: Vector) -> float:
    return dot(guard.gradients[condition], flow) + guard.margins[count + condition]


@kernel
def guard_margin(guard: Guard, transition: int, motion: Motion) -> float:
    """Positive exactly where the guard holds, and continuous."""
    least = np.inf
    for k in range(evaluate_guard(guard, transition, motion.t, motion.x)):
        margin = guard.margins[k]
        if margin == 0 and not is_strict(guard.system, transition, k):
            margin = 1e-300
        least = min(least, margin) if margin == margin else -np.inf
    return least


@kernel
def recedes(guard: Guard, transition: int, motion: Motion, covariance: Matrix) -> bool:
    """Whether the state is leaving the guard and, within its uncertainty, may be outside already.

    That is how the way back looks just after a crossing, and it must not be taken.
    """
    if guard.system.discrete:
        return False
    rate(guard.system, motion.mode, motion.t, motion.x, guard.flow)
    count = evaluate_guard(guard, transition, motion.t, motion.x)
    for k in range(count):
        spread = np.sqrt(max(margin_variance(guard, k, covariance), 0.0))
        if margin_speed(guard, k, count, guard.flow) < 0 and guard.margins[k] <= 4 * spread:
            return True
    return False
