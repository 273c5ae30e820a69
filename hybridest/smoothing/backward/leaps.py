"""Runs of plain edges folded into one, so that looking back costs the logarithm of the lag.

A leap of 2ᵏ samples ends at a sample whose number is a multiple of 2ᵏ. It is made once, from its
two halves, and kept at the frame in its middle.
"""

from hybridest.arrays import Array3, Ints, Matrix, Vector, aligned, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, mix_rows, multiply
from hybridest.native.record import Record
from hybridest.native.wide import sparse_sandwich
from hybridest.smoothing.backward.pulls import UNFOLDED, fold
from hybridest.smoothing.backward.states import Trails
from hybridest.smoothing.frames import CONTINUED, STAY, Frames, frame_of, heaviest_of

# With fewer states or a shorter lag, single steps are as quick.
LEAST_SIZE, LEAST_LAG = 8, 8


class Leaps(Record):
    frames: Frames
    trails: Trails
    lag: int  # zero if there are to be none
    made: int = 0  # those that end at this sample or before are up to date

    # By frame: λ ← Aᵀ λ + a and Λ ← Aᵀ Λ A + B, between two hypotheses. −1 if the run is not plain.
    later: Ints
    earlier: Ints
    transition: Array3
    pull: Matrix
    information: Array3


def new_leaps(trails: Trails, lag: int) -> Leaps:
    frames, size = trails.frames, trails.frames.mean.shape[2]
    lag = lag if size >= LEAST_SIZE and lag >= LEAST_LAG else 0
    depth = frames.depth if lag else 0
    return Leaps(
        frames=frames,
        trails=trails,
        lag=lag,
        later=ints(depth),
        earlier=ints(depth),
        transition=aligned(depth, size, size),
        pull=aligned(depth, size),
        information=aligned(depth, size, size),
    )


@kernel
def _ends(leaps: Leaps, number: int, length: int) -> tuple[int, int]:
    frames, frame = leaps.frames, frame_of(leaps.frames, number - length // 2)
    if length > 1:
        return leaps.later[frame], leaps.earlier[frame]
    h = heaviest_of(frames, frame)
    edge = frames.first_edge[frame, h]
    if frames.origin[frame] != CONTINUED or frames.any_sequential[frame]:
        return -1, -1
    if frames.next_edge[frame, edge] >= 0 or frames.kind[frame, edge] != STAY:
        return -1, -1
    if frames.folded[frame, edge] == UNFOLDED:
        fold(leaps.trails.pulling, frame, h, edge)
    return h, frames.source[frame, edge]


@inline
def _map(leaps: Leaps, number: int, length: int) -> tuple[Matrix, Vector, Matrix]:
    frames, frame = leaps.frames, frame_of(leaps.frames, number - length // 2)
    if length > 1:
        return leaps.transition[frame], leaps.pull[frame], leaps.information[frame]
    edge = frames.first_edge[frame, heaviest_of(frames, frame)]
    return (
        frames.transition[frame, edge],
        frames.edge_pull[frame, edge],
        frames.edge_information[frame, edge],
    )


@kernel
def _cross(
    leaps: Leaps,
    number: int,
    length: int,
    pull: Vector,
    information: Matrix,
    out: Vector,
    out_information: Matrix,
) -> None:
    transition, own_pull, own_information = _map(leaps, number, length)
    mix_rows(out, pull, transition)
    add(out, out, own_pull)
    sparse_sandwich(out_information, transition, information, leaps.trails.pulling.product)
    add(out_information, out_information, own_information)


@kernel
def make_leaps(leaps: Leaps, newest: int) -> None:
    oldest = max(newest - leaps.lag, 0)
    for number in range(max(leaps.made, oldest) + 1, newest + 1):
        half = 1
        while number % (2 * half) == 0 and number - 2 * half >= oldest:
            frame, middle = frame_of(leaps.frames, number - half), number - half
            (later, joint), (other, earlier) = (
                _ends(leaps, number, half),
                _ends(leaps, middle, half),
            )
            plain = later >= 0 and joint == other
            leaps.later[frame], leaps.earlier[frame] = (later, earlier) if plain else (-1, -1)
            if plain:
                transition, pull, information = _map(leaps, number, half)
                multiply(leaps.transition[frame], transition, _map(leaps, middle, half)[0])
                _cross(
                    leaps,
                    middle,
                    half,
                    pull,
                    information,
                    leaps.pull[frame],
                    leaps.information[frame],
                )
            half *= 2
    leaps.made = newest


@kernel
def leap(leaps: Leaps, number: int, most: int) -> int:
    """Takes a lone trail back from this sample, by at most so many. Returns how many."""
    trails, side, length = leaps.trails, leaps.trails.side, number & -number
    if trails.count[side] != 1 or trails.findings.active:
        return 0
    while length > 1 and (
        length > most or _ends(leaps, number, length)[0] != trails.hypothesis[side, 0]
    ):
        length //= 2
    if length < 2:
        return 0
    _cross(
        leaps,
        number,
        length,
        trails.pull[side, 0],
        trails.information[side, 0],
        trails.pull[1 - side, 0],
        trails.information[1 - side, 0],
    )
    trails.hypothesis[1 - side, 0], trails.weight[1 - side, 0] = (
        _ends(leaps, number, length)[1],
        1.0,
    )
    trails.count[1 - side], trails.side = 1, 1 - side
    return length
