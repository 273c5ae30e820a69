"""Hindsight on vague directions: what the readings that closed them say about earlier frames.

A Gaussian's error is e + Dᵀδ, with e ~ N(0, P) and δ ~ N(0, I) along its directions D. Beside its
pull, a trail carries the estimate μ of δ, that estimate's error's slope N by e and covariance U,
and the combinations Z of δ that stay unseen. The smoothed mean gains Dᵀμ, and the covariance
Dᵀ(U + ZᵀZ)D − DᵀN P − P NᵀD.
"""

from hybridest.arrays import Array3, Ints, Matrix, Vector, aligned, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    blend,
    clear,
    copy,
    dot,
    identity,
    mix_rows,
    multiply,
    quadratic,
    sandwich,
    scale,
    subtract,
    transpose,
)
from hybridest.native.record import Record
from hybridest.smoothing.directions import mapped, next_turn, pivot_of, turn, turned
from hybridest.smoothing.frames import Frames


class Findings(Record):
    """By slot, which belongs to a trail. A slot with no closings holds nothing."""

    frames: Frames
    active: int = 0  # until a closing is met, the slots are not kept up
    closings: Ints
    shift: Matrix  # μ
    slope: Array3  # N
    spread: Array3  # U
    unseen: Array3  # Z

    cosines: Vector
    sines: Vector
    along: Vector
    offset: Vector
    keep: Matrix
    widening: Matrix
    product: Matrix
    other: Matrix


def new_findings(frames: Frames, slots: int) -> Findings:
    size = frames.mean.shape[2]
    return Findings.with_scratch(
        size,
        frames=frames,
        closings=ints(slots),
        shift=aligned(slots, size),
        slope=aligned(slots, size, size),
        spread=aligned(slots, size, size),
        unseen=aligned(slots, size, size),
    )


@inline
def activate(findings: Findings) -> None:
    for slot in range(0 if findings.active else len(findings.closings)):
        findings.closings[slot] = 0
    findings.active = 1


@kernel
def copy_findings(findings: Findings, to: int, slot: int) -> None:
    findings.closings[to] = findings.closings[slot]
    if findings.closings[slot]:
        copy(findings.shift[to], findings.shift[slot])
        copy(findings.slope[to], findings.slope[slot])
        copy(findings.spread[to], findings.spread[slot])
        copy(findings.unseen[to], findings.unseen[slot])


@kernel
def blend_findings(findings: Findings, to: int, share: float, slot: int) -> None:
    if findings.closings[to] == findings.closings[slot]:
        blend(findings.shift[to], share, findings.shift[slot])
        blend(findings.slope[to], share, findings.slope[slot])
        blend(findings.spread[to], share, findings.spread[slot])
        if share > 0.5:
            copy(findings.unseen[to], findings.unseen[slot])
    elif share > 0.5:
        copy_findings(findings, to, slot)


@kernel
def move_findings(
    findings: Findings,
    slot: int,
    pull: Vector,
    information: Matrix,
    x: Vector,
    p: Matrix,
    new_x: Vector,
    new_p: Matrix,
) -> None:
    """From N(x, p) to N(new_x, new_p), for which the pull and the information are."""
    slope, slope_t, widening = findings.slope[slot], findings.other, findings.widening
    transpose(slope_t, slope)
    subtract(widening, new_p, p)
    mix_rows(findings.offset, pull, widening)
    subtract(findings.along, new_x, x)
    add(findings.offset, findings.offset, findings.along)
    mix_rows(findings.along, findings.offset, slope_t)
    subtract(findings.shift[slot], findings.shift[slot], findings.along)
    multiply(findings.product, slope, widening)
    multiply(findings.keep, findings.product, information)
    subtract(slope, slope, findings.keep)
    multiply(findings.product, slope, widening)
    multiply(findings.keep, findings.product, slope_t)
    add(findings.spread[slot], findings.spread[slot], findings.keep)


@inline
def carry_findings(findings: Findings, slot: int, transition: Matrix) -> None:
    multiply(findings.product, findings.slope[slot], transition)
    copy(findings.slope[slot], findings.product)


@kernel
def _reopen(
    findings: Findings, slot: int, frame: int, edge: int, sensor: int, pull: Vector, info: Matrix
) -> None:
    """Adds the direction that a reading closed. The pull is that after the reading."""
    frames, states = findings.frames, len(pull)
    slope, spread, unseen = findings.slope[slot], findings.spread[slot], findings.unseen[slot]
    if not findings.closings[slot]:
        clear(findings.shift[slot])
        clear(slope)
        clear(spread)
        identity(unseen)
    findings.closings[slot] += 1
    residue, sizes = frames.residue[frame, edge, sensor], frames.sizes[frame, edge, sensor]
    pivot = pivot_of(sizes)
    size = sizes[pivot]
    for row in range(states):
        findings.cosines[row], findings.sines[row] = 1.0, 0.0
        if row != pivot and sizes[row]:
            findings.cosines[row], findings.sines[row], size = next_turn(size, sizes[row])
    for row in range(states):
        spread[row, pivot] = spread[pivot, row] = -dot(slope[row], residue)
        unseen[row, pivot] = 0.0
    left = frames.left_open[frame, edge, sensor]
    spread[pivot, pivot] = left - quadratic(info, residue, slope[pivot])
    findings.shift[slot, pivot] = size * frames.scaled_innovation[frame, edge, sensor] + dot(
        residue, pull
    )
    carry_findings(findings, slot, findings.keep)
    weight = size * frames.precision[frame, edge, sensor]
    add_scaled(slope[pivot], weight, frames.normal[frame, edge, sensor])
    _turn_back(findings, slot, pivot)


@kernel
def _turn_back(findings: Findings, slot: int, pivot: int) -> None:
    shift, spread, unseen = findings.shift[slot], findings.spread[slot], findings.unseen[slot]
    for row in range(len(shift) - 1, -1, -1):
        cosine, sine = findings.cosines[row], -findings.sines[row]
        if sine:
            shift[pivot], shift[row] = turned(shift[pivot], shift[row], cosine, sine)
            turn(findings.slope[slot, pivot], findings.slope[slot, row], cosine, sine)
            turn(spread[pivot], spread[row], cosine, sine)
            for k in range(len(shift)):
                for m in spread, unseen:
                    m[k, pivot], m[k, row] = turned(m[k, pivot], m[k, row], cosine, sine)


@kernel
def cross_closing_edge(
    findings: Findings, slot: int, frame: int, edge: int, pull: Vector, information: Matrix
) -> None:
    """From the edge's end to its start, in place, a reading at a time."""
    frames, keep = findings.frames, findings.keep
    for sensor in range(frames.readings.shape[1] - 1, -1, -1):
        precision, normal = (
            frames.precision[frame, edge, sensor],
            frames.normal[frame, edge, sensor],
        )
        if not precision > 0:
            continue
        identity(keep)
        add_outer(keep, -1.0, frames.gain[frame, edge, sensor], normal)
        if frames.left_open[frame, edge, sensor] > 0:
            _reopen(findings, slot, frame, edge, sensor, pull, information)
        elif findings.closings[slot]:
            carry_findings(findings, slot, keep)
        mix_rows(findings.along, pull, keep)
        scale(pull, frames.scaled_innovation[frame, edge, sensor], normal)
        add(pull, pull, findings.along)
        sandwich(information, keep, information, findings.product)
        add_outer(information, precision, normal, normal)
    transition = frames.transition[frame, edge]
    mix_rows(findings.along, pull, transition)
    copy(pull, findings.along)
    sandwich(information, transition, information, findings.product)
    carry_findings(findings, slot, transition)


@kernel
def add_findings(
    findings: Findings, slot: int, frame: int, h: int, mean: Vector, covariance: Matrix
) -> None:
    """Adds to a hypothesis's mean and covariance what its directions contribute. With a slot of -1,
    nothing has been found."""
    frames, unseen = findings.frames, findings.other
    directions = frames.directions[frame, h]
    copy(unseen, directions)
    if slot >= 0 and findings.active and findings.closings[slot]:
        mix_rows(findings.along, findings.shift[slot], directions)
        add(mean, mean, findings.along)
        sandwich(findings.keep, directions, findings.spread[slot], findings.product)
        add(covariance, covariance, findings.keep)
        multiply(findings.product, findings.slope[slot], frames.covariance[frame, h])
        for row in range(len(mean)):
            add_outer(covariance, -1.0, directions[row], findings.product[row])
            add_outer(covariance, -1.0, findings.product[row], directions[row])
        mapped(unseen, findings.unseen[slot], directions, False)
    for row in range(len(mean)):
        add_outer(covariance, 1.0, unseen[row], unseen[row])
