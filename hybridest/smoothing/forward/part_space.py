"""The few numbers that a part's turn can tell anything about, or change.

They are z, the local states and the part's readings made white, and c, what the part's mode does to
the states that it moves. The state is its mean, plus Wᵀ(z, c), plus an error that is independent of
both. A turn works on (z, c) alone, and only its outcome is taken back to the whole Gaussian.
"""

import numpy as np

from hybridest.arrays import Matrix, Vector, aligned
from hybridest.dynamics.parts import Parts, small_size
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import add, add_scaled, clear, copy, dot, scale
from hybridest.native.record import Record
from hybridest.native.wide import add_product, set_product, sparse_quadratic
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
    unlearned: Matrix  # the change in the covariance of (z, c)
    gains: Matrix


def new_part_space(parts: Parts, frames: Frames) -> PartSpace:
    size, small = frames.mean.shape[2], small_size(parts)
    return PartSpace(
        parts=parts,
        frames=frames,
        basis=aligned(small, size),
        normals=aligned(int(np.diff(parts.first_row).max(initial=0)), small),
        along=aligned(size),
        unlearned=aligned(small, small),
        gains=aligned(small, size),
    )


@kernel
def express(space: PartSpace, gradient: Vector, out: Vector) -> None:
    """From a slope by the states to that by (z, c)."""
    clear(out)
    for k in range(space.white):
        out[k] = dot(space.basis[k], gradient)
    for k in range(space.count - space.white):
        out[space.white + k] = gradient[space.parts.local[space.part, k]]


@inline
def _express_local(space: PartSpace, memory: PartMemory, gradient: Vector, out: Vector) -> None:
    """As `express`, for a slope by the local states alone."""
    parts, part = space.parts, space.part
    clear(out)
    for j in range(parts.locals[part]):
        slope = gradient[parts.local[part, j]]
        for i in range(j + 1 if slope else 0):
            out[i] += memory.root_t[part, i, j] * slope
        if j < parts.moved[part]:
            out[space.white + j] = slope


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
    for own in range(parts.first_row[part + 1] - parts.first_row[part]):
        if np.isnan(readings[own]):
            continue
        normal = frames.normal[frame, edge, parts.rows[parts.first_row[part] + own]]
        new, shared = parts.place[parts.first_row[part] + own], space.normals[own]
        if new < 0:
            _express_local(space, memory, normal, shared)
            continue
        express(space, normal, shared)
        left = sparse_quadratic(covariance, normal, space.along)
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
    unlearned, gains, white = space.unlearned, space.gains, space.white
    local, whole = space.parts.local[space.part], frames.edge_covariance[frame, edge]
    copy(unlearned, covariance)
    for i in range(white):
        unlearned[i, i] -= 1
    set_product(gains, unlearned, space.basis, white, space.count)
    for k in range(space.count - white):
        for i in range(space.count):
            gains[i, local[k]] += unlearned[white + k, i]
    add_product(whole, space.basis, gains, white)
    for k in range(space.count - white):
        add(whole[local[k]], whole[local[k]], gains[white + k])
    for i in range(white):
        frames.turn_pull[frame, edge, first + i] = mean[i]
        scale(frames.turn_gain[frame, edge, first + i], -1.0, gains[i])
        scale(frames.turn_information[frame, edge, first + i], -1.0, unlearned[i])


@kernel
def keep_information(space: PartSpace, frame: int, edge: int, covariance: Matrix) -> None:
    """For the backward pass: that which takes (z, c) to this covariance."""
    first, information = space.frames.first_turn_row[space.part], space.frames.turn_information
    for i in range(space.white):
        scale(information[frame, edge, first + i], -1.0, covariance[i])
        information[frame, edge, first + i, i] += 1
