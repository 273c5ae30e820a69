"""Where states live: the sums and differences of points that have rotations, angles or bounds.

A point keeps a rotation as three modified Rodrigues parameters. A step, a rate or a covariance has
in their place a turn about the world's axes, taken from that point.
"""

import math

import numpy as np

from hybridest.arrays import Ints, Matrix, StateVector, Vector, aligned
from hybridest.model.declarations import Declarations
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add_scaled, copy, subtract
from hybridest.native.record import Record

Quaternion = tuple[float, float, float, float]

# How far inside a bound a slope is taken that is infinite on it: this share of the state's range,
# or with one bound, of that bound's size or else of one unit.
CLEARANCE = 1e-6


class Space(Record, flat=1, rotations=0, angles=0):
    flat: int  # it has no rotation and no angle
    free: int  # nor any bound
    rotations: Ints  # where each begins
    angles: Ints
    bounded: Ints
    low: Vector
    high: Vector

    turned: Matrix  # by rotation
    apart: StateVector


def new_space(declared: Declarations, size: int) -> Space:
    rotations, angles = (
        np.array([one.first for one in declared.states.values() if one.kind == kind], np.int64)
        for kind in ("rotation", "angle")
    )
    bounded = np.flatnonzero(np.isfinite(declared.low) | np.isfinite(declared.high))
    return Space(
        flat=not len(rotations) + len(angles),
        free=not len(rotations) + len(angles) + len(bounded),
        rotations=rotations,
        angles=angles,
        bounded=bounded,
        low=declared.low.copy(),
        high=declared.high.copy(),
        turned=np.zeros((len(rotations), 3)),
        apart=aligned(size),
    )


@inline
def clearance(space: Space, k: int) -> float:
    low, high = space.low[k], space.high[k]
    return CLEARANCE * (high - low if high - low < np.inf else min(abs(low), abs(high)) or 1.0)


@inline
def wrapped(angle: float) -> float:
    return angle - 2 * np.pi * np.floor(angle / (2 * np.pi) + 0.5)


@inline
def _quaternion(x: Vector, at: int) -> Quaternion:
    factor = 2 / (1 + x[at] ** 2 + x[at + 1] ** 2 + x[at + 2] ** 2)
    return factor - 1, factor * x[at], factor * x[at + 1], factor * x[at + 2]


@inline
def hamilton(p: Quaternion, q: Quaternion) -> Quaternion:
    return (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2],
        p[0] * q[2] + p[2] * q[0] + p[3] * q[1] - p[1] * q[3],
        p[0] * q[3] + p[3] * q[0] + p[1] * q[2] - p[2] * q[1],
    )


@inline
def _set_rotations(space: Space, out: Vector) -> None:
    for number in range(len(space.rotations)):
        for k in range(3):
            out[space.rotations[number] + k] = space.turned[number, k]
    for state in space.angles:
        out[state] = wrapped(out[state])


@kernel
def _shift(space: Space, x: Vector, factor: float, step: Vector) -> None:
    for number in range(len(space.rotations)):
        at = space.rotations[number]
        angle = factor * np.sqrt(step[at] ** 2 + step[at + 1] ** 2 + step[at + 2] ** 2)
        ratio = factor * (np.sin(angle / 2) / angle if angle else 0.5)
        turn = np.cos(angle / 2), ratio * step[at], ratio * step[at + 1], ratio * step[at + 2]
        q = hamilton(turn, _quaternion(x, at))
        for k in range(3):
            space.turned[number, k] = q[k + 1] / (q[0] + np.copysign(1.0, q[0]))
    add_scaled(x, factor, step)
    _set_rotations(space, x)


@inline
def shift(space: Space, x: Vector, factor: float, step: Vector) -> None:
    """Moves the point x by factor times the step."""
    if space.flat:
        add_scaled(x, factor, step)
    else:
        _shift(space, x, factor, step)


@inline
def angle_ratio(q: Quaternion) -> float:
    """What its x, y and z are multiplied by to give the shortest turn that it stands for."""
    sine = np.sqrt(q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    return np.copysign(2 * math.atan2(sine, abs(q[0])) / sine, q[0]) if sine else 0.0


@kernel
def _difference(space: Space, out: Vector, to: Vector, start: Vector) -> None:
    for number in range(len(space.rotations)):
        back = _quaternion(start, space.rotations[number])
        q = hamilton(
            _quaternion(to, space.rotations[number]), (-back[0], back[1], back[2], back[3])
        )
        ratio = angle_ratio(q)
        for k in range(3):
            space.turned[number, k] = ratio * q[k + 1]
    subtract(out, to, start)
    _set_rotations(space, out)


@inline
def difference(space: Space, out: Vector, to: Vector, start: Vector) -> None:
    """The shortest step from one point to another. `out` may be either."""
    if space.flat:
        subtract(out, to, start)
    else:
        _difference(space, out, to, start)


@kernel
def match_about_axis(x: Vector, other: Vector, at: int, axis: int) -> None:
    """Turns a rotation of x about one of the world's axes, as near to the other's as it gets."""
    own = _quaternion(x, at)
    apart = hamilton(_quaternion(other, at), (own[0], -own[1], -own[2], -own[3]))
    sine, length = apart[1 + axis], math.hypot(apart[0], apart[1 + axis])
    q = hamilton((apart[0], sine * (axis == 0), sine * (axis == 1), sine * (axis == 2)), own)
    for k in range(3 if length > 1e-9 else 0):
        x[at + k] = q[k + 1] / (q[0] + np.copysign(length, q[0]))


@kernel
def move_towards(space: Space, x: Vector, share: float, other: Vector) -> None:
    if share >= 1:
        copy(x, other)
    else:
        difference(space, space.apart, other, x)
        shift(space, x, share, space.apart)


@inline
def add_to_mean(space: Space, mean: Vector, so_far: float, share: float, x: Vector) -> None:
    """One term of a weighted mean that began as zeros, and whose shares come to one."""
    if space.flat:
        add_scaled(mean, share, x)
    elif share > 0:
        move_towards(space, mean, share / (so_far + share), x)


@kernel
def _confine(space: Space, x: Vector) -> bool:
    changed = False
    for at in space.rotations:
        squared = x[at] ** 2 + x[at + 1] ** 2 + x[at + 2] ** 2
        for k in range(3 if squared > 1 else 0):  # the same rotation, the shorter way round
            x[at + k], changed = -x[at + k] / squared, True
    for state in space.angles:
        if abs(x[state]) > np.pi:
            x[state], changed = wrapped(x[state]), True
    for state in space.bounded:
        if x[state] < space.low[state] or x[state] > space.high[state]:
            x[state], changed = min(max(x[state], space.low[state]), space.high[state]), True
    return changed


@inline
def confine(space: Space, x: Vector) -> bool:
    """Brings a point within its bounds and its half turn; returns whether that changed it."""
    return not space.free and _confine(space, x)


@kernel
def keep_clear_of_bounds(space: Space, x: Vector, clearances: float) -> None:
    for k in space.bounded:
        room = clearances * clearance(space, k)
        x[k] = min(max(x[k], space.low[k] + room), space.high[k] - room)


@kernel
def unwind(space: Space, step: Vector, near: Vector) -> None:
    """Adds to a step the whole turns that bring it nearest to another."""
    for at in space.rotations:
        angle = np.sqrt(step[at] ** 2 + step[at + 1] ** 2 + step[at + 2] ** 2)
        along = step[at] * near[at] + step[at + 1] * near[at + 1] + step[at + 2] * near[at + 2]
        for k in range(3 if angle > 1e-9 else 0):
            step[at + k] *= (along / angle + wrapped(angle - along / angle)) / angle
    for state in space.angles:
        step[state] = near[state] + wrapped(step[state] - near[state])


@inline
def as_change(space: Space, x: Vector, rate: Vector) -> None:
    """Turns a rate at x into the rate of the numbers that x is kept as."""
    for at in space.rotations:
        a, b, c, p, q, r = x[at], x[at + 1], x[at + 2], rate[at], rate[at + 1], rate[at + 2]
        own, along = (1 - a * a - b * b - c * c) / 4, (a * p + b * q + c * r) / 2
        rate[at] = own * p + along * a + (q * c - r * b) / 2
        rate[at + 1] = own * q + along * b + (r * a - p * c) / 2
        rate[at + 2] = own * r + along * c + (p * b - q * a) / 2


@kernel
def carry_to_end(space: Space, step: Vector, slopes: Matrix) -> None:
    """Each row is a change in a long step. Makes it the step that this gives the point reached."""
    for at in space.rotations:
        a, b, c = step[at], step[at + 1], step[at + 2]
        squared = max(a * a + b * b + c * c, 1e-8)
        angle = np.sqrt(squared)
        once, twice = (1 - np.cos(angle)) / squared, (1 - np.sin(angle) / angle) / squared
        for row in slopes:
            p, q, r = row[at], row[at + 1], row[at + 2]
            u, v, w = b * r - c * q, c * p - a * r, a * q - b * p
            row[at] = p + once * u + twice * (b * w - c * v)
            row[at + 1] = q + once * v + twice * (c * u - a * w)
            row[at + 2] = r + once * w + twice * (a * v - b * u)
