"""The few numbers that a part's turn can tell anything about, or change.

They are z, the local states and the part's readings made white, and c, what the part's mode does to
the states that it moves. The state is its mean, plus Wᵀ(z, c), plus an error that is independent of
both. A turn works on (z, c) alone, and only its outcome is taken back to the whole Gaussian.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector, aligned
from hybridest.dynamics.parts import Parts
from hybridest.native.kernels import kernel
from hybridest.native.matrices import add_outer, add_scaled, clear, dot, padded, quadratic, scale
from hybridest.native.record import Record
from hybridest.smoothing.forward.floors import variance_terms
from hybridest.smoothing.forward.part_memory import DEPENDENT, PartMemory
from hybridest.smoothing.frames import Frames


class PartSpace(Record):
    parts: Parts
    frames: Frames
    part: int = 0
    white: int = 0  # how many numbers z has
    count: int = 0  # and (z, c)
    basis: Matrix  # W
    normals: Matrix  # by row of the part: its slope by (z, c)
    along: Vector


def small_size(parts: Parts) -> int:
    return padded(int(np.max(parts.locals + np.diff(parts.first_row) + parts.moved, initial=1)))


def new_part_space(parts: Parts, frames: Frames) -> PartSpace:
    size, small = frames.mean.shape[2], small_size(parts)
    return PartSpace(
        parts=parts,
        frames=frames,
        basis=aligned(small, size),
        normals=aligned(int(np.diff(parts.first_row).max(initial=0)), small),
        along=aligned(size),
    )


@kernel
def express(space: PartSpace, gradient: Vector, out: Vector) -> None:
    """From a slope by the states to that by (z, c)."""
    clear(out)
    for k in range(space.count):
        out[k] = dot(space.basis[k], gradient)


@kernel
def step_of(space: PartSpace, small: Vector, out: Vector) -> None:
    """Adds to `out` the step in the states that a value of (z, c) stands for."""
    for k in range(space.count):
        if small[k]:
            add_scaled(out, small[k], space.basis[k])


@kernel
def open_space(
    space: PartSpace, memory: PartMemory, frame: int, edge: int, part: int, readings: Vector
) -> None:
    """`readings` has the part's rows, and NaN for those that the turn leaves out."""
    parts, frames, basis = space.parts, space.frames, space.basis
    covariance, local, locals_ = (
        frames.edge_covariance[frame, edge],
        parts.local[part],
        parts.locals[part],
    )
    first = frames.first_turn_row[part]
    space.part, space.white = part, frames.first_turn_row[part + 1] - first
    space.count, whitening = space.white + parts.moved[part], frames.turn_normal[frame, edge]
    for k in range(space.count):
        clear(basis[k])
        if k < space.white:
            clear(whitening[first + k])
        else:
            basis[k, local[k - space.white]] = 1.0
    for i in range(locals_):
        for j in range(i + 1):
            whitening[first + i, local[j]] = memory.inverse_t[part, j, i]
            add_scaled(basis[i], memory.inverse_t[part, j, i], covariance[local[j]])
    for own in range(space.white - locals_):
        if np.isnan(readings[own]):
            continue
        normal = frames.normal[frame, edge, parts.rows[parts.first_row[part] + own]]
        new, shared = locals_ + own, space.normals[own]
        express(space, normal, shared)
        left = quadratic(covariance, normal, space.along)
        for k in range(new):
            left -= shared[k] ** 2
        if left > max(DEPENDENT * variance_terms(covariance, normal), 1e-200):
            shared[new] = np.sqrt(left)
            scale(basis[new], 1 / shared[new], space.along)
            scale(whitening[first + new], 1 / shared[new], normal)
            for k in range(new):
                add_scaled(basis[new], -shared[k] / shared[new], basis[k])
                add_scaled(whitening[first + new], -shared[k] / shared[new], whitening[first + k])


@kernel
def close_space(
    space: PartSpace, frame: int, edge: int, mean: Vector, covariance: Matrix, moved: Vector
) -> None:
    """Gives the edge the Gaussian in which (z, c) has this mean and covariance, and leaves for the
    backward pass what that did to a pull."""
    frames, first = space.frames, space.frames.first_turn_row[space.part]
    step_of(space, mean, moved)
    for i in range(space.count):
        white = i < space.white
        gain = frames.turn_gain[frame, edge, first + i] if white else space.along
        clear(gain)
        if white:
            frames.turn_pull[frame, edge, first + i] = mean[i]
            clear(frames.turn_information[frame, edge, first + i])
        for j in range(space.count):
            learned = (white and i == j) - covariance[i, j]
            add_scaled(gain, learned, space.basis[j])
            if white and j < space.white:
                normal = frames.turn_normal[frame, edge, first + j]
                add_scaled(frames.turn_information[frame, edge, first + i], learned, normal)
        add_outer(frames.edge_covariance[frame, edge], -1.0, space.basis[i], gain)
