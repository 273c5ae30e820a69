"""Runs of plain edges folded into one, so that looking back costs the logarithm of the lag.

A leap of 2ᵏ samples ends at a sample whose number is a multiple of 2ᵏ, in one hypothesis. It is
made from its two halves when a trail first needs it, and kept at the frame in its middle. An edge
is plain if it is its hypothesis's only one, and no birth. Leaping gives what stepping would.
"""

from hybridest.arrays import (
    IntMatrix,
    Matrix,
    StateMatrixTable,
    StateVectorTable,
    Vector,
    aligned,
    ints,
)
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, mix_rows, multiply
from hybridest.native.record import Record
from hybridest.native.wide import sparse_sandwich
from hybridest.smoothing.backward.pulls import UNFOLDED, fold
from hybridest.smoothing.backward.states import Trails, arrive
from hybridest.smoothing.frames import BIRTHS, CONTINUED, Frames, back_from, frame_of

# With a shorter lag, single steps are as quick.
LEAST_LAG = 8
NOT_PLAIN, NOT_MADE = -1, -2


class Leaps(Record, equal_axes=[(1, "earlier transition pull information")]):
    frames: Frames
    trails: Trails
    lag: int  # zero if there are to be none
    made: int = 0  # those that end at this sample or before are up to date

    # By frame and hypothesis: λ ← Aᵀ λ + a and Λ ← Aᵀ Λ A + B, and the hypothesis that it leads to.
    earlier: IntMatrix
    transition: StateMatrixTable
    pull: StateVectorTable
    information: StateMatrixTable


def new_leaps(trails: Trails, lag: int) -> Leaps:
    frames, (hypotheses, size) = trails.frames, trails.frames.mean.shape[1:]
    depth = frames.depth if lag >= LEAST_LAG else 0
    return Leaps(
        frames=frames,
        trails=trails,
        lag=lag if depth else 0,
        earlier=ints(depth, hypotheses),
        transition=aligned(depth, hypotheses, size, size),
        pull=aligned(depth, hypotheses, size),
        information=aligned(depth, hypotheses, size, size),
    )


@inline
def longest_leap(frames: Frames, number: int, most: int) -> int:
    """A restored stream leaps where it would have, or its last digits would change."""
    length = 1
    while not (frames.skipped + number) & length and 2 * length <= most:
        length *= 2
    return length


@inline
def _earlier(leaps: Leaps, frame: int, length: int, h: int) -> int:
    """Where the leap that ends in this frame leads."""
    frames = leaps.frames
    if length > 1:
        return leaps.earlier[back_from(frames, frame, length // 2), h]
    edge = frames.first_edge[frame, h]
    if frames.origin[frame] != CONTINUED or frames.any_sequential[frame]:
        return NOT_PLAIN
    if frames.next_edge[frame, edge] >= 0 or frames.kind[frame, edge] < BIRTHS:
        return NOT_PLAIN
    if frames.folded[frame, edge] == UNFOLDED:
        fold(leaps.trails.pulling, frame, h, edge)
    return frames.source[frame, edge]


@inline
def _map(leaps: Leaps, frame: int, length: int, h: int) -> tuple[Matrix, Vector, Matrix]:
    frames = leaps.frames
    if length > 1:
        middle = back_from(frames, frame, length // 2)
        return leaps.transition[middle, h], leaps.pull[middle, h], leaps.information[middle, h]
    edge = frames.first_edge[frame, h]
    return (
        frames.transition[frame, edge],
        frames.edge_pull[frame, edge],
        frames.edge_information[frame, edge],
    )


@inline
def _cross(
    leaps: Leaps,
    over: tuple[Matrix, Vector, Matrix],
    pull: Vector,
    information: Matrix,
    out: Vector,
    out_information: Matrix,
) -> None:
    mix_rows(out, pull, over[0])
    add(out, out, over[1])
    sparse_sandwich(out_information, over[0], information, leaps.trails.pulling.product)
    add(out_information, out_information, over[2])


@kernel
def _make_one(leaps: Leaps, frame: int, length: int, h: int) -> None:
    """This leap, or else the first within it whose halves are known."""
    while True:
        half = length // 2
        middle, joint = back_from(leaps.frames, frame, half), _earlier(leaps, frame, half, h)
        end = _earlier(leaps, middle, half, joint) if joint >= 0 else joint
        if end != NOT_MADE:
            break
        frame, length, h = (middle, half, joint) if joint >= 0 else (frame, half, h)
    leaps.earlier[middle, h] = end
    if end >= 0:
        later, sooner = _map(leaps, frame, half, h), _map(leaps, middle, half, joint)
        multiply(leaps.transition[middle, h], later[0], sooner[0])
        pull, information = leaps.pull[middle, h], leaps.information[middle, h]
        _cross(leaps, sooner, later[1], later[2], pull, information)


@kernel
def forget_stale_leaps(leaps: Leaps, newest: int) -> None:
    oldest = max(newest - leaps.lag, 0)
    for number in range(max(leaps.made, oldest) + 1, newest + 1):
        half = longest_leap(leaps.frames, number, number - oldest) // 2
        frame = frame_of(leaps.frames, number)
        while half:
            for h in range(leaps.frames.count[frame]):
                leaps.earlier[back_from(leaps.frames, frame, half), h] = NOT_MADE
            half //= 2
    leaps.made = newest


@inline
def leap(leaps: Leaps, frame: int, length: int) -> int:
    """Takes the trails back by this power of two, or a smaller one. Returns which, or zero."""
    trails, side, total = leaps.trails, leaps.trails.side, 0.0
    if trails.findings.active:
        return 0
    for trail in range(trails.count[side]):
        total += trails.weight[side, trail]
    for trail in range(trails.count[side]):
        if trails.weight[side, trail] < total * trails.quantum / 2:  # a step will sample it
            return 0
        while length > 1:
            earlier = _earlier(leaps, frame, length, trails.hypothesis[side, trail])
            if earlier == NOT_MADE:
                _make_one(leaps, frame, length, trails.hypothesis[side, trail])
            elif earlier == NOT_PLAIN:
                length //= 2
            else:
                break
    if length < 2:
        return 0
    trails.count[1 - side], middle = 0, back_from(leaps.frames, frame, length // 2)
    for trail in range(trails.count[side]):
        h, new = trails.hypothesis[side, trail], trails.count[1 - side]
        while leaps.earlier[middle, h] == NOT_MADE:
            _make_one(leaps, frame, length, h)
        _cross(
            leaps,
            _map(leaps, frame, length, h),
            trails.pull[side, trail],
            trails.information[side, trail],
            trails.pull[1 - side, new],
            trails.information[1 - side, new],
        )
        if trails.thorough:
            over, product = leaps.transition[middle, h], trails.pulling.product
            sparse_sandwich(trails.spread[1 - side, new], over, trails.spread[side, trail], product)
        arrive(trails, middle, leaps.earlier[middle, h], trails.weight[side, trail] / total, False)
    trails.side = 1 - side
    return length
