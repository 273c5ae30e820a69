"""What later samples say about a Gaussian, in the modified Bryson-Frazier form.

It is a pull λ with an information Λ: the smoothed mean is x + P λ and the smoothed covariance
is P − P Λ P. No covariance is inverted, so states that are known exactly do no harm. Along a single
chain of edges this is exactly the Rauch-Tung-Striebel smoother.
"""

import numpy as np

from hybridest.arrays import Matrix, StateMatrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.space import difference
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    clear,
    dot,
    mix_rows,
    multiply,
    padded,
    sandwich,
    scale,
    subtract,
)
from hybridest.native.record import Record
from hybridest.native.wide import add_product, mix_few_rows, set_product
from hybridest.smoothing.frames import Frames
from hybridest.smoothing.reshaping import Reshaping, move_pull, new_reshaping

# What the backward pass has found out about an edge.
UNFOLDED, ALONE, NUDGED, RESHAPED = range(4)
# Variances that differ by less than this share count as equal.
SAME_SHAPE = 1e-3


class Pulling(Record):
    frames: Frames
    states: int
    reshaping: Reshaping
    along: StateVector
    product: StateMatrix
    turn_normals: StateVectors
    turn_products: StateVectors


def new_pulling(frames: Frames, states: int) -> Pulling:
    size, most = frames.mean.shape[2], np.diff(frames.first_turn_row).max(initial=0)
    return Pulling.with_scratch(
        size,
        frames=frames,
        states=states,
        reshaping=new_reshaping(states, size),
        turn_normals=aligned(int(most), size),
        turn_products=aligned(padded(int(most)), size),
    )


@kernel
def _fold_turns(pulling: Pulling, frame: int, edge: int) -> None:
    """The rows of one turn act at once, and not one after another."""
    frames, normals, products = pulling.frames, pulling.turn_normals, pulling.turn_products
    transition, pull = frames.transition[frame, edge], frames.edge_pull[frame, edge]
    for part in range(len(frames.first_turn_row) - 1):
        first = frames.first_turn_row[part]
        count = frames.first_turn_row[part + 1] - first
        for row in range(count):
            mix_few_rows(normals[row], frames.turn_normal[frame, edge, first + row], transition)
            add_scaled(pull, frames.turn_pull[frame, edge, first + row], normals[row])
        set_product(products, frames.turn_information[frame, edge][first:], normals, count, count)
        add_product(frames.edge_information[frame, edge], normals, products, count)
        for row in range(count):
            scale(normals[row], -1.0, normals[row])
        add_product(transition, frames.turn_gain[frame, edge][first:], normals, count)


@kernel
def fold(pulling: Pulling, frame: int, h: int, edge: int) -> None:
    """Reduces an edge to λ ← Aᵀ λ + a and Λ ← Aᵀ Λ A + B, for all the passes that will cross it."""
    frames, along = pulling.frames, pulling.along
    transition, information = frames.transition[frame, edge], frames.edge_information[frame, edge]
    pull = frames.edge_pull[frame, edge]
    clear(information)
    clear(pull)
    if len(pulling.turn_normals):
        _fold_turns(pulling, frame, edge)
    # An edge on which vague directions changed is crossed a reading at a time instead.
    for sensor in range(0 if frames.sequential[frame, edge] else frames.precision.shape[2]):
        precision = frames.precision[frame, edge, sensor]
        if precision > 0:
            mix_rows(along, frames.normal[frame, edge, sensor], transition)
            add_scaled(pull, frames.scaled_innovation[frame, edge, sensor], along)
            add_outer(information, precision, along, along)
            add_outer(transition, -1.0, frames.gain[frame, edge, sensor], along)
    if len(frames.space.bounded) and not frames.sequential[frame, edge]:
        mix_rows(along, frames.bound_pull[frame, edge], transition)
        add(pull, pull, along)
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
    offset, bend = pulling.reshaping.offset, pulling.reshaping.bend
    difference(pulling.frames.space, offset, new_x, x)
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
    difference(pulling.frames.space, pulling.reshaping.offset, new_x, x)
    subtract(pulling.reshaping.widening, new_p, p)
    return move_pull(pulling.reshaping, pull, information)


@kernel
def reshape_spread(pulling: Pulling, spread: Matrix, information: Matrix) -> None:
    """After `reshape`, which gave this Λ: S ← M S Mᵀ, with M = I − Λ ΔP."""
    reshaping = pulling.reshaping
    multiply(reshaping.equations, reshaping.widening, information)
    subtract(reshaping.equations, reshaping.unit, reshaping.equations)
    sandwich(spread, reshaping.equations, spread, pulling.product)


@kernel
def undo_readings(frames: Frames, frame: int, edge: int, pull: Vector) -> None:
    """From the pull after an edge's readings to that before them."""
    for sensor in range(frames.precision.shape[2] - 1, -1, -1):
        if frames.precision[frame, edge, sensor] > 0:
            size = frames.scaled_innovation[frame, edge, sensor] - dot(
                frames.gain[frame, edge, sensor], pull
            )
            add_scaled(pull, size, frames.normal[frame, edge, sensor])
