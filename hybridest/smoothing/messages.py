"""What later samples say about a Gaussian, in the modified Bryson-Frazier form.

A message is a pull λ and an information Λ: the smoothed mean is x + P λ and the smoothed covariance
is P − P Λ P. No covariance is inverted, so states that are known exactly do no harm. Along a single
path this is exactly the Rauch-Tung-Striebel smoother.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add_outer,
    clear,
    combine,
    copy,
    dot,
    mix_rows,
    multiply,
    quadratic,
    sandwich,
    solve_near_identity,
)
from hybridest.smoothing.bank import Bank

# What the backward pass has found out about an edge.
UNFOLDED, ALONE, NUDGED, RESHAPED = range(4)
# Variances that differ by less than this share count as equal.
SAME_SHAPE = 1e-3


@kernel
def fold(bank: Bank, frame: int, h: int, edge: int) -> None:
    """Reduces an edge to λ ← Aᵀ λ + a and Λ ← Aᵀ Λ A + B, for all the passes that will cross it."""
    frames, along = bank.frames, bank.vectors[0]
    transition, information = frames.transition[frame, edge], frames.edge_information[frame, edge]
    pull = frames.edge_pull[frame, edge]
    clear(information)
    clear(pull)
    for sensor in range(len(bank.predicted)):
        precision = frames.precision[frame, edge, sensor]
        if precision > 0:
            mix_rows(along, frames.normal[frame, edge, sensor], transition)
            combine(pull, 1.0, pull, frames.pull[frame, edge, sensor], along)
            add_outer(information, precision, along, along)
            add_outer(transition, -1.0, frames.gain[frame, edge, sensor], along)
    state = ALONE if frames.next_edge[frame, frames.first_edge[frame, h]] < 0 else NUDGED
    for k in range(bank.system.states):
        merged = frames.covariance[frame, h, k, k]
        if abs(frames.edge_covariance[frame, edge, k, k] - merged) > SAME_SHAPE * merged:
            state = RESHAPED
    frames.folded[frame, edge] = state


@inline
def cross_edge(
    bank: Bank,
    frame: int,
    edge: int,
    pull: Vector,
    information: Matrix,
    out: Vector,
    out_information: Matrix,
) -> None:
    """From the message at a folded edge's end to that at its start. `out` may not be `pull`."""
    frames, transition = bank.frames, bank.frames.transition[frame, edge]
    mix_rows(out, pull, transition)
    combine(out, 1.0, out, 1.0, frames.edge_pull[frame, edge])
    sandwich(out_information, transition, information, bank.matrices[0])
    combine(out_information, 1.0, out_information, 1.0, frames.edge_information[frame, edge])


@inline
def nudge(
    bank: Bank, pull: Vector, information: Matrix, x: Vector, new_x: Vector, out: Vector
) -> None:
    """Re-expresses a pull for a Gaussian that has another mean and much the same covariance."""
    offset, bend = bank.vectors[0], bank.vectors[1]
    combine(offset, 1.0, new_x, -1.0, x)
    mix_rows(bend, offset, information)
    combine(out, 1.0, pull, -1.0, bend)


@inline
def reshape(
    bank: Bank,
    pull: Vector,
    information: Matrix,
    x: Vector,
    p: Matrix,
    new_x: Vector,
    new_p: Matrix,
) -> float:
    """Re-expresses a message about N(x, p) for N(new_x, new_p), in place.

    Returns how much better the new Gaussian explains the later samples.
    """
    combine(bank.vectors[0], 1.0, new_x, -1.0, x)
    combine(bank.matrices[0], 1.0, new_p, -1.0, p)
    return _reshape(bank, pull, information)


@kernel
def _reshape(bank: Bank, pull: Vector, information: Matrix) -> float:
    """Λ ← (I + Λ ΔP)⁻¹ Λ and λ ← (I + Λ ΔP)⁻¹ (λ − Λ Δx)."""
    offset, bend, solved_pull = bank.vectors[0], bank.vectors[1], bank.vectors[2]
    widening, system, solved = bank.matrices[0], bank.matrices[1], bank.matrices[2]
    log_ratio = dot(pull, offset) - quadratic(information, offset, bend) / 2
    combine(pull, 1.0, pull, -1.0, bend)
    multiply(system, information, widening)
    combine(system, 1.0, system, 1.0, bank.unit)
    copy(solved, information)
    copy(solved_pull, pull)
    determinant = solve_near_identity(system, solved, solved_pull, bank.system.states)
    if not 1e-12 < determinant < np.inf:  # rounding has made the message claim more than certainty
        return 1.0
    mix_rows(bend, pull, widening)
    ratio = np.exp(log_ratio + dot(bend, solved_pull) / 2) / np.sqrt(determinant)
    copy(information, solved)
    copy(pull, solved_pull)
    return min(ratio, 100.0) if ratio > 1e-6 else 1e-6


@kernel
def undo_readings(bank: Bank, frame: int, edge: int, pull: Vector) -> None:
    """From the pull after an edge's readings to that before them."""
    frames = bank.frames
    for sensor in range(len(bank.predicted) - 1, -1, -1):
        if frames.precision[frame, edge, sensor] > 0:
            size = frames.pull[frame, edge, sensor] - dot(frames.gain[frame, edge, sensor], pull)
            combine(pull, 1.0, pull, size, frames.normal[frame, edge, sensor])
