"""Bounded states: what a flow does at a bound, and readings that point past one."""

import numpy as np

from hybridest.arrays import Matrix, StateMatrix, StateVector, Vector
from hybridest.dynamics.space import confine, shift
from hybridest.dynamics.system import System, rate
from hybridest.native.kernels import kernel
from hybridest.native.matrices import add, clear, quadratic, sandwich, subtract, transpose
from hybridest.native.record import Record
from hybridest.smoothing.frames import Frames

# A state this many deviations from a bound may be resting on it.
NEAR = 3.0


class Bounding(Record):
    system: System
    frames: Frames
    rate: StateVector
    along: StateVector
    added: StateVector
    transition_t: StateMatrix
    carried: StateMatrix
    product: StateMatrix


@kernel
def _carry(bounding: Bounding, transition: Matrix, start: Matrix) -> None:
    transpose(bounding.transition_t, transition)
    sandwich(bounding.carried, bounding.transition_t, start, bounding.product)


@kernel
def _find_rates(bounding: Bounding, t: float, mode: int, x: Vector) -> None:
    rate(bounding.system, mode, t, x, bounding.rate)
    if bounding.system.discrete:
        subtract(bounding.rate, bounding.rate, x)


@kernel
def release_drivers(bounding: Bounding, frame: int, edge: int, mode: int, start: Matrix) -> None:
    """A state that its flow holds against a bound says nothing of the states that drive it. So near
    one, what they may have done to it counts as noise. `start` is the edge's first covariance."""
    frames, space, held = bounding.frames, bounding.system.space, False
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    transition = frames.transition[frame, edge]
    _find_rates(bounding, frames.time[frame], mode, mean)
    clear(bounding.added)
    for k in space.bounded:
        outward = bounding.rate[k]
        room = space.high[k] - mean[k] if outward > 0 else mean[k] - space.low[k]
        if outward and room <= NEAR * np.sqrt(abs(covariance[k, k])):
            if not held:
                held = True
                _carry(bounding, transition, start)
                subtract(covariance, covariance, bounding.carried)
            own, transition[k, k] = transition[k, k], 0.0
            bounding.added[k] = NEAR**2 * quadratic(start, transition[k], bounding.along)
            clear(transition[k])
            transition[k, k] = own
    if held:
        _carry(bounding, transition, start)
        add(covariance, covariance, bounding.carried)
        for k in space.bounded:
            covariance[k, k] += bounding.added[k]


@kernel
def pull_within(bounding: Bounding, frame: int, edge: int, mode: int) -> None:
    """Brings the mean back within its bounds, and the states that go with it too. That is a pull,
    which the backward pass must know of, unless the flow holds the state there anyway."""
    frames = bounding.frames
    space, pull = frames.space, frames.bound_pull[frame, edge]
    mean, covariance = frames.edge_mean[frame, edge], frames.edge_covariance[frame, edge]
    clear(pull)
    for k in space.bounded:
        excess = mean[k] - min(max(mean[k], space.low[k]), space.high[k])
        if excess and covariance[k, k] > 0:
            pull[k] = -excess / covariance[k, k]
            shift(space, mean, pull[k], covariance[k])
            _find_rates(bounding, frames.time[frame], mode, mean)
            pull[k] = 0.0 if bounding.rate[k] * excess > 0 else pull[k]
    confine(space, mean)
