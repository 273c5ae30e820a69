"""What later samples say about a Gaussian, in the modified Bryson-Frazier form.

It is a pull λ with an information Λ: the smoothed mean is x + P λ and the smoothed covariance
is P − P Λ P. No covariance is inverted, so states that are known exactly do no harm. Along a single
chain of edges this is exactly the Rauch-Tung-Striebel smoother.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    clear,
    copy,
    dot,
    mix_rows,
    multiply,
    quadratic,
    sandwich,
    solve_near_identity,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.frames import Frames

# What the backward pass has found out about an edge.
UNFOLDED, ALONE, NUDGED, RESHAPED = range(4)
# Variances that differ by less than this share count as equal.
SAME_SHAPE = 1e-3


class Pulling(Record):
    frames: Frames
    states: int
    unit: Matrix
    along: Vector
    product: Matrix

    # For moving a pull to another Gaussian.
    offset: Vector  # Δx
    widening: Matrix  # ΔP
    bend: Vector
    equations: Matrix
    solved_pull: Vector
    solved_information: Matrix


def new_pulling(frames: Frames, states: int) -> Pulling:
    size = frames.mean.shape[2]
    return Pulling.with_scratch(size, frames=frames, states=states, unit=np.eye(size))


@kernel
def fold(pulling: Pulling, frame: int, h: int, edge: int) -> None:
    """Reduces an edge to λ ← Aᵀ λ + a and Λ ← Aᵀ Λ A + B, for all the passes that will cross it."""
    frames, along = pulling.frames, pulling.along
    transition, information = frames.transition[frame, edge], frames.edge_information[frame, edge]
    pull = frames.edge_pull[frame, edge]
    clear(information)
    clear(pull)
    # An edge on which vague directions changed is crossed a reading at a time instead.
    for sensor in range(0 if frames.sequential[frame, edge] else frames.readings.shape[1]):
        precision = frames.precision[frame, edge, sensor]
        if precision > 0:
            mix_rows(along, frames.normal[frame, edge, sensor], transition)
            add_scaled(pull, frames.scaled_innovation[frame, edge, sensor], along)
            add_outer(information, precision, along, along)
            add_outer(transition, -1.0, frames.gain[frame, edge, sensor], along)
    state = ALONE if frames.next_edge[frame, frames.first_edge[frame, h]] < 0 else NUDGED
    for k in range(pulling.states):
        merged = frames.covariance[frame, h, k, k]
        if abs(frames.edge_covariance[frame, edge, k, k] - merged) > SAME_SHAPE * merged:
            state = RESHAPED
    frames.folded[frame, edge] = state


@inline
def cross_edge(
    pulling: Pulling,
    frame: int,
    edge: int,
    pull: Vector,
    information: Matrix,
    out: Vector,
    out_information: Matrix,
) -> None:
    """From the pull at a folded edge's end to that at its start. `out` may not be `pull`."""
    frames, transition = pulling.frames, pulling.frames.transition[frame, edge]
    mix_rows(out, pull, transition)
    add(out, out, frames.edge_pull[frame, edge])
    sandwich(out_information, transition, information, pulling.product)
    add(out_information, out_information, frames.edge_information[frame, edge])


@inline
def nudge(
    pulling: Pulling, pull: Vector, information: Matrix, x: Vector, new_x: Vector, out: Vector
) -> None:
    """Re-expresses a pull for a Gaussian that has another mean and much the same covariance."""
    offset, bend = pulling.offset, pulling.bend
    subtract(offset, new_x, x)
    mix_rows(bend, offset, information)
    subtract(out, pull, bend)


@inline
def reshape(
    pulling: Pulling,
    pull: Vector,
    information: Matrix,
    x: Vector,
    p: Matrix,
    new_x: Vector,
    new_p: Matrix,
) -> float:
    """Re-expresses a pull on N(x, p) for N(new_x, new_p), in place.

    Returns how much better the new Gaussian explains the later samples.
    """
    subtract(pulling.offset, new_x, x)
    subtract(pulling.widening, new_p, p)
    return _reshape(pulling, pull, information)


@inline
def _reshape(pulling: Pulling, pull: Vector, information: Matrix) -> float:
    """Λ ← (I + Λ ΔP)⁻¹ Λ and λ ← (I + Λ ΔP)⁻¹ (λ − Λ Δx)."""
    offset, bend, solved_pull = pulling.offset, pulling.bend, pulling.solved_pull
    widening, equations, solved = pulling.widening, pulling.equations, pulling.solved_information
    log_ratio = dot(pull, offset) - quadratic(information, offset, bend) / 2
    subtract(pull, pull, bend)
    multiply(equations, information, widening)
    add(equations, equations, pulling.unit)
    copy(solved, information)
    copy(solved_pull, pull)
    determinant = solve_near_identity(equations, solved, solved_pull, pulling.states)
    if (
        not 1e-12 < determinant < np.inf
    ):  # rounding has made the information claim more than certainty
        return 1.0
    mix_rows(bend, pull, widening)
    ratio = np.exp(log_ratio + dot(bend, solved_pull) / 2) / np.sqrt(determinant)
    copy(information, solved)
    copy(pull, solved_pull)
    return min(ratio, 100.0) if ratio > 1e-6 else 1e-6


@kernel
def undo_readings(frames: Frames, frame: int, edge: int, pull: Vector) -> None:
    """From the pull after an edge's readings to that before them."""
    for sensor in range(frames.readings.shape[1] - 1, -1, -1):
        if frames.precision[frame, edge, sensor] > 0:
            size = frames.scaled_innovation[frame, edge, sensor] - dot(
                frames.gain[frame, edge, sensor], pull
            )
            add_scaled(pull, size, frames.normal[frame, edge, sensor])
