"""Directions in which a state is too uncertain for its covariance to hold beside the rest.

A Gaussian's covariance is P + Σ d dᵀ, over its vague directions d. A bit of its mask says that a
row of its directions is in use. A state with no prior starts as a very long direction. A reading
that sees directions turns them until it sees only one, and shortens that by a factor. That is a
square-root filter: it is exact however long they are, and in the limit it is the diffuse filter.
A direction is absorbed into P once P can hold it.
"""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add_outer, clear, copy
from hybridest.smoothing.directions import (
    CANCELLED_IN_A_STEP,
    in_use,
    mapped,
    next_turn,
    tidy,
    turn,
)
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.frames import BIRTHS, UNKNOWN, UNKNOWN_INSIDE, Frames


@kernel
def hold_apart(covariance: Matrix, directions: Matrix, states: int) -> int:
    """Moves the whole covariance into directions, by Cholesky; returns their mask."""
    clear(directions)
    for k in range(states):
        left = covariance[k, k]
        for earlier in range(k):
            left -= directions[earlier, k] ** 2
        if left > 1e-14 * covariance[k, k]:
            directions[k, k] = np.sqrt(left)
            for later in range(k + 1, states):
                shared = covariance[later, k]
                for earlier in range(k):
                    shared -= directions[earlier, k] * directions[earlier, later]
                directions[k, later] = shared / directions[k, k]
    clear(covariance)
    return tidy(directions, states)


@inline
def _main_source(frames: Frames, routes: Array3, frame: int, previous: int, edge: int) -> int:
    kind, source, most = frames.kind[frame, edge], frames.source[frame, edge], 0.0
    mode = source - kind * routes.shape[1]
    for h in range(frames.count[previous] if kind < BIRTHS else 0):
        share = frames.pooled[frame, kind, h] * routes[kind, frames.mode[previous, h], mode]
        source, most = (h, share) if share > most else (source, most)
    return source


@kernel
def carry_directions(
    frames: Frames, edges: Edges, routes: Array3, frame: int, previous: int, first: int
) -> None:
    """Takes the directions along the edges from `first` on. A birth has its main source's."""
    for edge in range(first, edges.count):
        source = _main_source(frames, routes, frame, previous, edge)
        if frames.vague[previous, source]:
            directions, transition = edges.directions[edge], frames.transition[frame, edge]
            mapped(
                directions,
                frames.directions[previous, source],
                transition,
                True,
                CANCELLED_IN_A_STEP,
            )
            edges.vague[edge] = tidy(directions, len(directions))


@kernel
def _can_absorb_all(frames: Frames, edges: Edges, frame: int, h: int) -> bool:
    """Whether one matrix would keep enough digits of the hypothesis's whole covariance."""
    whole, factor, states = edges.whole, edges.factor, edges.states
    copy(whole, frames.covariance[frame, h])
    add_directions(whole, frames.directions[frame, h], frames.vague[frame, h])
    for k in range(states):
        edges.variances[k] = whole[k, k]
    hold_apart(whole, factor, states)
    for k in range(states):
        if not 1e-8 * edges.variances[k] <= factor[k, k] ** 2 < UNKNOWN**2:
            return False
    return True


@kernel
def hold_edges_apart(
    frames: Frames, edges: Edges, routes: Array3, frame: int, previous: int, first: int
) -> None:
    """For predictions so wide that the sample's own variance would be lost beside them."""
    for edge in range(first, edges.count):
        source = _main_source(frames, routes, frame, previous, edge)
        covariance, directions, size = (
            frames.edge_covariance[frame, edge],
            edges.directions[edge],
            0.0,
        )
        for k in range(edges.states):
            size += covariance[k, k]
        vague = frames.vague[previous, source]
        if size < 1e250 and (not vague or _can_absorb_all(frames, edges, previous, source)):
            add_directions(covariance, directions, edges.vague[edge])
            edges.vague[edge] = hold_apart(covariance, directions, edges.states)
            copy(frames.held_directions[frame, edge], directions)
            make_sequential(frames, frame, edge)
            frames.held_from[frame, edge] = source


@inline
def make_sequential(frames: Frames, frame: int, edge: int) -> None:
    if not frames.sequential[frame, edge]:
        frames.sequential[frame, edge] = frames.any_sequential[frame] = 1
        frames.held_from[frame, edge], frames.absorbed[frame, edge] = -1, 0
        for sensor in range(frames.left_open.shape[2]):
            frames.left_open[frame, edge, sensor] = 0.0


@kernel
def absorb(frames: Frames, edges: Edges, frame: int, edge: int, at_once: int) -> None:
    """Moves into the covariance the directions that it has outgrown, and those in `at_once`."""
    covariance, directions = frames.edge_covariance[frame, edge], edges.directions[edge]
    for row in range(edges.states):
        outgrown = True
        for k in range(edges.states if in_use(edges.vague[edge], row) else 0):
            outgrown &= directions[row, k] ** 2 <= covariance[k, k]
        if in_use(edges.vague[edge], row) and (outgrown or in_use(at_once, row)):
            make_sequential(frames, frame, edge)
            frames.absorbed[frame, edge] |= 1 << row
            copy(frames.absorbed_directions[frame, edge, row], directions[row])
            add_outer(covariance, 1.0, directions[row], directions[row])
            clear(directions[row])
    edges.vague[edge] = tidy(directions, edges.states)


@kernel
def add_directions(covariance: Matrix, directions: Matrix, mask: int) -> None:
    for row in range(len(directions)):
        if in_use(mask, row):
            add_outer(covariance, 1.0, directions[row], directions[row])


@kernel
def loosen(covariance: Matrix, directions: Matrix, states: int, state: int, std: float) -> int:
    """Makes a state independent of the rest, with this deviation; returns the new mask."""
    vague = std * std > 1e5 * covariance[state, state] or std >= UNKNOWN
    for k in range(states):
        covariance[state, k] = covariance[k, state] = directions[k, state] = 0.0
    mask = tidy(directions, states)
    for offset in range(states if vague and std else 0):
        if not in_use(mask, (state + offset) % states):
            directions[(state + offset) % states, state] = std if std < UNKNOWN else UNKNOWN_INSIDE
            return tidy(directions, states)
    covariance[state, state] = min(std, UNKNOWN) ** 2
    return mask


@inline
def gather_into_one(directions: Matrix, sizes: Vector, pivot: int) -> float:
    """Turns the directions among themselves, which keeps Σ d dᵀ, until the reading sees only the
    pivot; returns how far that one moves it."""
    size = sizes[pivot]
    for row in range(len(sizes)):
        if row != pivot and sizes[row]:
            cosine, sine, size = next_turn(size, sizes[row])
            turn(directions[pivot], directions[row], cosine, sine)
    return size
