"""Directions in which a state is too uncertain for its covariance to hold beside the rest.

A Gaussian's covariance is P + Σ d dᵀ, over its vague directions d. A bit of its mask says that a
row of its directions is in use. A state with no prior starts as a very long direction. The first
reading that sees a direction closes it, by a Kalman update that is written so that nothing cancels.
That is exact however long the direction, and in the limit it is the diffuse filter (Koopman, 1997).
"""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add_outer, clear
from hybridest.smoothing.directions import CANCELLED, in_use, mapped, next_turn, tidy, turn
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


@kernel
def carry_directions(
    frames: Frames, edges: Edges, routes: Array3, frame: int, previous: int, first: int
) -> None:
    """Takes the directions along the edges from `first` on. A birth has its main source's."""
    modes = routes.shape[1]
    for edge in range(first, edges.count):
        kind, source, most = frames.kind[frame, edge], frames.source[frame, edge], 0.0
        mode = source - kind * modes
        for h in range(frames.count[previous] if kind < BIRTHS else 0):
            share = frames.weight[previous, h] * routes[kind, frames.mode[previous, h], mode]
            source, most = (h, share) if share > most else (source, most)
        if frames.vague[previous, source]:
            directions, transition = edges.directions[edge], frames.transition[frame, edge]
            mapped(directions, frames.directions[previous, source], transition, True)
            edges.vague[edge] = tidy(directions, len(directions))


@kernel
def hold_edges_apart(frames: Frames, edges: Edges, frame: int, first: int, states: int) -> None:
    """For predictions so wide that the sample's own variance would be lost beside them."""
    for edge in range(first, edges.count):
        covariance = frames.edge_covariance[frame, edge]
        size = 0.0
        for k in range(states):
            size += covariance[k, k]
        if not edges.vague[edge] and size < 1e250:
            edges.vague[edge] = hold_apart(covariance, edges.directions[edge], states)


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


@kernel
def see(directions: Matrix, mask: int, normal: Vector, sizes: Vector) -> float:
    """Fills `sizes` with how far each direction moves a reading; returns their sum of squares."""
    total = 0.0
    for row in range(len(directions)):
        size = terms = 0.0
        largest = 0
        for k in range(len(normal) if in_use(mask, row) else 0):
            term = normal[k] * directions[row, k]
            size, terms = size + term, terms + abs(term)
            largest = k if abs(term) > abs(normal[largest] * directions[row, largest]) else largest
        if size and abs(size) <= CANCELLED * terms:
            # What no sensor sees must not drift into sight through rounding.
            directions[row, largest] -= size / normal[largest]
            size = 0.0
        sizes[row] = size
        total += size * size
    return total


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
