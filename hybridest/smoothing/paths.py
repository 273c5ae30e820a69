"""The backward pass for states: a few weighted paths carry messages through the frames.

An edge at least as heavy as the quantum is always followed. Fainter ones are sampled
systematically, one for each quantum of their total (Fearnhead and Clifford, 2003), which bounds the
work without favouring any time for an event. Paths that meet in a hypothesis go on as one.
"""

import numpy as np

from hybridest.arrays import Array3, Array4, IntMatrix, Ints, Matrix, Vector, aligned, ints
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import clear, combine, copy, mix_rows, sandwich
from hybridest.native.record import Record
from hybridest.smoothing.bank import BIRTHS, CONTINUED, GUARD_WITH_RESET, JUMP, RECOVERY, Bank
from hybridest.smoothing.beliefs import birth_share
from hybridest.smoothing.messages import (
    ALONE,
    NUDGED,
    UNFOLDED,
    cross_edge,
    fold,
    nudge,
    reshape,
    undo_readings,
)
from hybridest.smoothing.rows import HEAD, JUMP_WEIGHT


class Paths(Record):
    """Those at one frame, on `side`, and those being gathered for the frame before."""

    quantum: float
    owed: float = 0.0
    side: int = 0
    count: Ints
    hypothesis: IntMatrix
    weight: Matrix
    pull: Array3
    information: Array4
    vectors: Matrix
    matrices: Array3


def new_paths(bank: Bank, quantum: float) -> Paths:
    hypotheses, size = bank.frames.mean.shape[1:]
    return Paths(
        quantum=quantum,
        count=ints(2),
        hypothesis=ints(2, hypotheses + 1),
        weight=np.zeros((2, hypotheses + 1)),
        pull=aligned(2, hypotheses + 1, size),
        information=aligned(2, hypotheses + 1, size, size),
        vectors=aligned(4, size),
        matrices=aligned(2, size, size),
    )


@inline
def _sampled(paths: Paths, weight: float) -> float:
    """The weight to follow an edge with: its own, a quantum, or none."""
    if weight >= paths.quantum:
        return weight
    paths.owed += weight
    if paths.owed < paths.quantum / 2:
        return 0.0
    paths.owed -= paths.quantum
    return paths.quantum


@kernel
def begin_paths(bank: Bank, paths: Paths, frame: int) -> None:
    side, count, frames = paths.side, 0, bank.frames
    paths.owed = 0.0
    for h in range(frames.count[frame]):
        weight = _sampled(paths, frames.weight[frame, h])
        if weight > 0:
            paths.hypothesis[side, count], paths.weight[side, count] = h, weight
            clear(paths.pull[side, count])
            clear(paths.information[side, count])
            count += 1
    paths.count[side] = count


@inline
def _arrive(paths: Paths, h: int, weight: float) -> None:
    """Files the message that was written to the first free place of the other side."""
    side = 1 - paths.side
    new = paths.count[side]
    for old in range(new):
        if paths.hypothesis[side, old] == h:
            paths.weight[side, old] += weight
            share = weight / paths.weight[side, old]
            pull, information = paths.pull[side, old], paths.information[side, old]
            combine(pull, 1 - share, pull, share, paths.pull[side, new])
            combine(information, 1 - share, information, share, paths.information[side, new])
            return
    paths.hypothesis[side, new], paths.weight[side, new], paths.count[side] = h, weight, new + 1


@kernel
def _leave_birth(
    bank: Bank, paths: Paths, frame: int, previous: int, edge: int, weight: float
) -> None:
    """Hands the message just written to the hypotheses that the birth was mixed from."""
    frames, side, birth = bank.frames, 1 - paths.side, bank.frames.source[frame, edge]
    pull, information = paths.vectors[1], paths.matrices[1]
    copy(pull, paths.pull[side, paths.count[side]])
    copy(information, paths.information[side, paths.count[side]])
    main, most, followed = 0, 0.0, 0.0
    for source in range(frames.count[previous]):
        share = birth_share(bank, frame, previous, edge, source)
        followed += share if weight * share >= paths.quantum else 0.0
        if share > most:
            main, most = source, share
    for source in range(frames.count[previous]):
        share = birth_share(bank, frame, previous, edge, source)
        if source == main or weight * share >= paths.quantum:
            new = paths.count[side]
            copy(paths.pull[side, new], pull)
            copy(paths.information[side, new], information)
            ratio = reshape(
                bank,
                paths.pull[side, new],
                paths.information[side, new],
                frames.birth_mean[frame, birth],
                frames.birth_covariance[frame, birth],
                frames.mean[previous, source],
                frames.covariance[previous, source],
            )
            _arrive(paths, source, weight * ratio * share / max(followed, most))


@kernel
def _note_jump(bank: Bank, paths: Paths, frame: int, edge: int, weight: float, row: Vector) -> None:
    """A disturbance's estimate is its covariance times the pull on it. Vector 0 holds the pull at
    the edge's end."""
    frames, kind, states, side = (
        bank.frames,
        bank.frames.kind[frame, edge],
        bank.system.states,
        1 - paths.side,
    )
    jump, pull, pull_at_start = (
        paths.vectors[1],
        paths.vectors[0],
        paths.pull[side, paths.count[side]],
    )
    if kind == JUMP:
        undo_readings(bank, frame, edge, pull)
        if not bank.system.discrete:
            combine(pull, 0.5, pull, 0.5, pull_at_start)
        mix_rows(jump, pull, bank.system.jump_covariance)
    elif kind == RECOVERY:
        mix_rows(jump, pull_at_start, frames.doubt[frame])
    else:
        copy(jump, frames.event_jump[frame, edge])
    row[JUMP_WEIGHT] += weight
    for k in range(states):
        row[len(row) - states + k] += weight * jump[k]


@inline
def _follow(
    bank: Bank,
    paths: Paths,
    frame: int,
    previous: int,
    path: int,
    edge: int,
    weight: float,
    row: Vector,
) -> None:
    frames, side = bank.frames, paths.side
    h, kind, new = paths.hypothesis[side, path], frames.kind[frame, edge], paths.count[1 - side]
    pull, information = paths.vectors[0], paths.information[side, path]
    if frames.folded[frame, edge] == UNFOLDED:
        fold(bank, frame, h, edge)
    merged, own = frames.mean[frame, h], frames.edge_mean[frame, edge]
    copy(pull, paths.pull[side, path])
    if frames.folded[frame, edge] == NUDGED:
        nudge(bank, pull, information, merged, own, pull)
    elif frames.folded[frame, edge] != ALONE:
        copy(paths.matrices[0], information)
        information = paths.matrices[0]
        weight *= reshape(
            bank,
            pull,
            information,
            merged,
            frames.covariance[frame, h],
            own,
            frames.edge_covariance[frame, edge],
        )
    cross_edge(
        bank,
        frame,
        edge,
        pull,
        information,
        paths.pull[1 - side, new],
        paths.information[1 - side, new],
    )
    if len(row) and kind in (JUMP, RECOVERY, GUARD_WITH_RESET):
        _note_jump(bank, paths, frame, edge, weight, row)
    if kind < BIRTHS:
        _leave_birth(bank, paths, frame, previous, edge, weight)
    else:
        _arrive(paths, frames.source[frame, edge], weight)


@kernel
def step_paths(bank: Bank, paths: Paths, frame: int, previous: int, row: Vector) -> None:
    """Moves the paths to the previous frame. Unless `row` is empty, adds this interval's jump."""
    frames, side, total = bank.frames, paths.side, 0.0
    if frames.origin[frame] != CONTINUED:
        begin_paths(bank, paths, previous)
        return
    paths.count[1 - side] = 0
    for path in range(paths.count[side]):
        total += paths.weight[side, path]
    for path in range(paths.count[side]):
        # The path goes on along its main edge, with whatever its other edges do not take.
        weight = paths.weight[side, path] / total
        if weight < paths.quantum / 2:
            weight = _sampled(paths, weight)
        main = frames.first_edge[frame, paths.hypothesis[side, path]]
        edge, left = frames.next_edge[frame, main], weight
        while left > 0:
            if edge < 0:
                edge, part = main, left
            else:
                part = min(_sampled(paths, weight * frames.share[frame, edge]), left)
            if part > 0:
                _follow(bank, paths, frame, previous, path, edge, part, row)
            edge, left = frames.next_edge[frame, edge], left - part
    paths.side = 1 - side


@kernel
def report_states(bank: Bank, paths: Paths, frame: int, row: Vector, smoothed: bool) -> None:
    """Writes the mean and deviation of each state: the filter's, or those of the paths."""
    frames, side, states = bank.frames, paths.side, bank.system.states
    mean, variance, own, apart = (
        paths.vectors[0],
        paths.vectors[1],
        paths.vectors[2],
        paths.vectors[3],
    )
    clear(mean)
    clear(variance)
    total = 0.0
    for k in range(paths.count[side] if smoothed else frames.count[frame]):
        h = paths.hypothesis[side, k] if smoothed else k
        weight = paths.weight[side, k] if smoothed else frames.weight[frame, h]
        covariance = remaining = frames.covariance[frame, h]
        copy(own, frames.mean[frame, h])
        if smoothed:
            remaining = paths.matrices[0]
            mix_rows(apart, paths.pull[side, k], covariance)
            combine(own, 1.0, own, 1.0, apart)
            sandwich(remaining, covariance, paths.information[side, k], paths.matrices[1])
            combine(remaining, 1.0, covariance, -1.0, remaining)
        total += weight
        share = weight / total
        combine(apart, 1.0, own, -1.0, mean)
        combine(mean, 1.0, mean, share, apart)
        for state in range(states):
            within = max(remaining[state, state], 1e-15 * abs(covariance[state, state]))
            variance[state] = (1 - share) * (
                variance[state] + share * apart[state] ** 2
            ) + share * within
    first = HEAD + len(bank.mode_prior)
    for state in range(states):
        row[first + state], row[first + states + state] = mean[state], np.sqrt(variance[state])
