"""Hindsight on vague directions: what later readings say about how far along them a frame lies.

A Gaussian's error is e + Dᵀδ, with e ~ N(0, P) and δ ~ N(0, I) along its directions D. In hindsight
δ = μ + Zᵀξ, with ξ ~ N(0, I). A trail's information Λ is then for a known δ, and its pull is
λ − Wᵀξ (de Jong, 1991). The smoothed mean gains Dᵀμ, and the covariance (Z D − W P)ᵀ(Z D − W P).
Nothing is subtracted from a variance of δ, so none of its digits are lost.
"""

import numpy as np

from hybridest.arrays import (
    Flags,
    Matrix,
    StateMatrices,
    StateMatrix,
    StateVector,
    StateVectors,
    Vector,
    aligned,
)
from hybridest.dynamics.space import difference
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
from hybridest.smoothing.directions import CANCELLED, in_use, mapped, next_turn, pivot_of, turned
from hybridest.smoothing.frames import Frames


class Findings(Record):
    """By slot, which belongs to a trail."""

    frames: Frames
    active: int = 0  # until a reading has seen a direction, the slots are not kept up
    filled: Flags
    shift: StateVectors  # μ
    root: StateMatrices  # Z
    slope: StateMatrices  # W

    cosines: StateVector
    sines: StateVector
    along: StateVector
    offset: StateVector
    keep: StateMatrix
    widening: StateMatrix
    product: StateMatrix
    other: StateMatrix


def new_findings(frames: Frames, slots: int) -> Findings:
    size = frames.mean.shape[2]
    return Findings.with_scratch(
        size,
        frames=frames,
        filled=np.zeros(slots, bool),
        shift=aligned(slots, size),
        root=aligned(slots, size, size),
        slope=aligned(slots, size, size),
    )


@inline
def activate(findings: Findings) -> None:
    for slot in range(0 if findings.active else len(findings.filled)):
        findings.filled[slot] = False
    findings.active = 1


@kernel
def _fill(findings: Findings, slot: int) -> None:
    if not findings.filled[slot]:
        findings.filled[slot] = True
        clear(findings.shift[slot])
        identity(findings.root[slot])
        clear(findings.slope[slot])


@kernel
def copy_findings(findings: Findings, to: int, slot: int) -> None:
    findings.filled[to] = findings.filled[slot]
    if findings.filled[slot]:
        copy(findings.shift[to], findings.shift[slot])
        copy(findings.root[to], findings.root[slot])
        copy(findings.slope[to], findings.slope[slot])


@kernel
def blend_findings(findings: Findings, to: int, share: float, slot: int) -> float:
    """Two trails' ξ are not the same thing, so the heavier's stay, with its information. Returns
    the share of the newcomer's information to take."""
    both = findings.filled[to] and findings.filled[slot]
    if not (findings.filled[to] or findings.filled[slot]):
        return share
    copy(findings.along, findings.shift[to])
    blend(findings.along, share, findings.shift[slot])
    if share > 0.5:
        copy_findings(findings, to, slot)
    if both:
        copy(findings.shift[to], findings.along)
    return 1.0 * (share > 0.5)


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
    """From N(x, p) to N(new_x, new_p). The pull and the information have been moved for a known δ,
    and the pull is corrected here for what that changes about δ."""
    slope, root, widening = findings.slope[slot], findings.root[slot], findings.widening
    precision, moved = findings.keep, findings.along
    transpose(findings.other, slope)
    subtract(widening, new_p, p)
    mix_rows(findings.offset, pull, widening)
    difference(findings.frames.space, moved, new_x, x)
    add(findings.offset, findings.offset, moved)
    mix_rows(moved, findings.offset, findings.other)
    multiply(findings.product, slope, widening)
    multiply(precision, findings.product, information)
    subtract(slope, slope, precision)
    multiply(findings.product, slope, widening)
    multiply(precision, findings.product, findings.other)
    # ξ now has the precision I − W ΔP Wᵀ. Cholesky's factor of that makes it standard again.
    for row in range(len(moved)):
        for earlier in range(row + 1):
            total = (earlier == row) - precision[row, earlier]
            for k in range(earlier):
                total -= precision[row, k] * precision[earlier, k]
            if earlier == row:
                precision[row, row] = np.sqrt(max(total, 1e-12))
                continue
            factor = precision[row, earlier] = total / precision[earlier, earlier]
            moved[row] -= factor * moved[earlier]
            add_scaled(slope[row], -factor, slope[earlier])
            add_scaled(root[row], -factor, root[earlier])
        moved[row] /= precision[row, row]
        scale(slope[row], 1 / precision[row, row], slope[row])
        scale(root[row], 1 / precision[row, row], root[row])
        add_scaled(findings.shift[slot], -moved[row], root[row])
        add_scaled(pull, moved[row], slope[row])


@inline
def carry_findings(findings: Findings, slot: int, transition: Matrix) -> None:
    if findings.filled[slot]:
        multiply(findings.product, findings.slope[slot], transition)
        copy(findings.slope[slot], findings.product)


@kernel
def _take_out(
    findings: Findings, slot: int, directions: Matrix, mask: int, pull: Vector, information: Matrix
) -> None:
    """Undoes the adding of directions to a covariance."""
    slope, root = findings.slope[slot], findings.root[slot]
    for own in range(len(pull)):
        if in_use(mask, own):
            _fill(findings, slot)
            for row in range(len(pull)):
                root[row, own] = -dot(slope[row], directions[own])
            left = np.sqrt(max(1 - quadratic(information, directions[own], slope[own]), 1e-16))
            root[own, own], findings.shift[slot, own] = left, dot(directions[own], pull)
            scale(slope[own], 1 / left, slope[own])
            add_outer(information, 1.0, slope[own], slope[own])


@kernel
def _back_substitute(directions: Matrix, rows: Matrix) -> None:
    """Each row becomes D⁻¹ times itself, for the triangular D of a covariance held apart."""
    for row in rows:
        for k in range(len(row) - 1, -1, -1):
            for later in range(k + 1, len(row)):
                row[k] -= directions[k, later] * row[later]
            row[k] = row[k] / directions[k, k] if directions[k, k] else 0.0


@kernel
def _put_back(
    findings: Findings, slot: int, directions: Matrix, pull: Vector, information: Matrix
) -> None:
    """Undoes the holding apart of a whole covariance: λ = D⁻¹ μ, and Λ = D⁻¹ (I − ZᵀZ) D⁻ᵀ."""
    _fill(findings, slot)
    findings.filled[slot], learned = False, findings.other
    identity(learned)
    root = findings.root[slot]
    for row in range(len(root)):
        add_outer(learned, -1.0, root[row], root[row])
    _back_substitute(directions, learned)
    transpose(information, learned)
    _back_substitute(directions, information)
    _back_substitute(directions, findings.shift[slot : slot + 1])
    copy(pull, findings.shift[slot])


@kernel
def _unsee(findings: Findings, slot: int, frame: int, edge: int, sensor: int) -> float:
    """Takes δ back over a reading that saw it. Returns what is left of the innovation for the
    rest of the error to explain, over its variance."""
    frames, shift, root = findings.frames, findings.shift[slot], findings.root[slot]
    sizes, left = frames.sizes[frame, edge, sensor], frames.left_open[frame, edge, sensor]
    pivot = pivot_of(sizes)
    size = sizes[pivot]
    for row in range(len(sizes)):
        findings.cosines[row], findings.sines[row] = 1.0, 0.0
        if row != pivot and sizes[row]:
            findings.cosines[row], findings.sines[row], size = next_turn(size, sizes[row])
    shrink, innovation = np.sqrt(left), frames.scaled_innovation[frame, edge, sensor]
    weight = size * frames.precision[frame, edge, sensor] / shrink
    unexplained = innovation - weight * shift[pivot]
    shift[pivot] = size * innovation + shrink * shift[pivot]
    for row in range(len(sizes)):
        add_scaled(
            findings.slope[slot, row], weight * root[row, pivot], frames.normal[frame, edge, sensor]
        )
        root[row, pivot] *= shrink
    for row in range(len(sizes) - 1, -1, -1):
        cosine, sine = findings.cosines[row], -findings.sines[row]
        if sine:
            shift[pivot], shift[row] = (
                cosine * shift[pivot] + sine * shift[row],
                cosine * shift[row] - sine * shift[pivot],
            )
            for k in range(len(sizes)):
                root[k, pivot], root[k, row] = turned(root[k, pivot], root[k, row], cosine, sine)
    return unexplained


@kernel
def cross_vague_edge(
    findings: Findings,
    slot: int,
    frame: int,
    previous: int,
    edge: int,
    pull: Vector,
    information: Matrix,
) -> None:
    """From the edge's end to its start, in place, a reading at a time."""
    frames, keep = findings.frames, findings.keep
    absorbed = frames.absorbed_directions[frame, edge]
    if len(frames.space.bounded):
        add(pull, pull, frames.bound_pull[frame, edge])
    _take_out(findings, slot, absorbed, frames.absorbed[frame, edge], pull, information)
    for sensor in range(frames.precision.shape[2] - 1, -1, -1):
        precision, normal = (
            frames.precision[frame, edge, sensor],
            frames.normal[frame, edge, sensor],
        )
        left, innovation = (
            frames.left_open[frame, edge, sensor],
            frames.scaled_innovation[frame, edge, sensor],
        )
        if not precision > 0:
            continue
        gains = frames.own_gain if left else frames.gain
        identity(keep)
        add_outer(keep, -1.0, gains[frame, edge, sensor], normal)
        carry_findings(findings, slot, keep)
        if left:
            _fill(findings, slot)
            innovation, precision = _unsee(findings, slot, frame, edge, sensor), precision / left
        mix_rows(findings.along, pull, keep)
        scale(pull, innovation, normal)
        add(pull, pull, findings.along)
        sandwich(information, keep, information, findings.product)
        add_outer(information, precision, normal, normal)
    source, transition = frames.held_from[frame, edge], frames.transition[frame, edge]
    if source >= 0:
        _put_back(findings, slot, frames.held_directions[frame, edge], pull, information)
    mix_rows(findings.along, pull, transition)
    add(pull, findings.along, frames.edge_pull[frame, edge])  # that of the parts' turns
    sandwich(information, transition, information, findings.product)
    add(information, information, frames.edge_information[frame, edge])
    carry_findings(findings, slot, transition)
    if source >= 0:
        directions, mask = frames.directions[previous, source], frames.vague[previous, source]
        _take_out(findings, slot, directions, mask, pull, information)


@kernel
def add_findings(
    findings: Findings,
    slot: int,
    frame: int,
    h: int,
    step: Vector,
    covariance: Matrix,
    left: Matrix,
) -> None:
    """Adds to a step from a hypothesis's mean how far along its directions it lies, and fills
    `left` with what is left of them. With a slot of -1, nothing has been found."""
    frames, directions = findings.frames, findings.frames.directions[frame, h]
    copy(left, directions)
    if slot >= 0 and findings.active and findings.filled[slot]:
        mix_rows(findings.along, findings.shift[slot], directions)
        add(step, step, findings.along)
        mapped(left, findings.root[slot], directions, False, CANCELLED)
        multiply(findings.product, findings.slope[slot], frames.covariance[frame, h])
        subtract(left, left, findings.product)
        for k in range(len(step)):  # the filter's mean may have been far out, and taken the digits
            covariance[k, k] += (1e-15 * findings.along[k]) ** 2
