"""What a hypothesis remembers of each mode of each part.

A hypothesis has one Gaussian, whatever the number of parts. Beside it, each mode of a part has a
chance, and a Gaussian of that part's local states given the mode. The other states follow those by
regression, so a part is an interacting multiple model filter on its own states.

The local states are whitened by the Cholesky factor of their covariance. A mode's Gaussian is then
N(offset, I + widening), which stays one whatever becomes of the hypothesis.
"""

import numpy as np

from hybridest.arrays import Array3, Matrix, Vector, aligned
from hybridest.dynamics.parts import Parts, modes_of
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    blend,
    clear,
    copy,
    dot,
    mix_rows,
    multiply,
    sandwich,
    set_upper_tile,
    subtract,
    transpose,
)
from hybridest.native.record import Record
from hybridest.smoothing.forward.edges import Edges
from hybridest.smoothing.frames import STAY, Frames, parent_of
from hybridest.smoothing.reshaping import Reshaping, move_pull, new_reshaping

# What is left of a variance is rounding, if it is less than this share of its terms.
DEPENDENT = 1e-13
# Evidence that would widen a mode by more than this share is no evidence, but added noise.
MOST_WIDENED = 0.1
# A mode this unlikely goes along with the Gaussian, and is not told what moved that.
FAINT_MODE = 1e-5


class PartMemory(Record):
    parts: Parts
    frames: Frames
    edges: Edges
    previous: int = 0
    first_chance: Vector  # at a start

    # By edge, as the frames have them by hypothesis.
    chance: Matrix
    survival: Matrix
    offset: Matrix
    widening: Array3
    ancestry: Array3
    events: Array3

    # By part: the Gaussian that the edge in hand's memory is whitened by.
    root_t: Array3
    inverse_t: Array3
    centre: Matrix

    reshaping: Reshaping
    old_root_t: Matrix
    old_inverse_t: Matrix
    carrier_t: Matrix
    information: Matrix
    own_information: Matrix
    spread: Matrix
    product: Matrix
    other: Matrix
    pull: Vector
    own_pull: Vector
    along: Vector


def new_part_memory(parts: Parts, frames: Frames, edges: Edges) -> PartMemory:
    most, modes, size = len(edges.mode), len(parts.owner), parts.local_size
    return PartMemory.with_scratch(
        size,
        parts=parts,
        frames=frames,
        edges=edges,
        chance=np.zeros((most, modes)),
        survival=np.zeros((most, modes)),
        offset=aligned(most * modes, size),
        widening=aligned(most * modes, size, size),
        ancestry=aligned(most, modes, frames.part_ancestry.shape[2]),
        events=np.zeros((most, modes, frames.part_events.shape[2])),
        root_t=aligned(parts.count, size, size),
        inverse_t=aligned(parts.count, size, size),
        centre=aligned(parts.count, size),
        reshaping=new_reshaping(size, size),
        first_chance=np.zeros(modes),
    )


@inline
def place_of(memory: PartMemory, edge: int, mode: int) -> int:
    return edge * len(memory.first_chance) + mode


@inline
def _pivot(left: float, whole: float) -> tuple[float, float]:
    """A root, and its inverse. The two are found side by side, as each is slow."""
    if not left > max(DEPENDENT * whole, 1e-200):
        return 0.0, 0.0
    root = np.sqrt(left)
    return root, root * (1 / left)


@inline
def _anchor_four(
    root_t: Matrix, inverse_t: Matrix, p: Matrix, a: int, b: int, c: int, d: int
) -> None:
    """The same sums as for any size, kept in registers."""
    r00, i00 = _pivot(p[a, a], p[a, a])
    r01, r02, r03 = p[b, a] * i00, p[c, a] * i00, p[d, a] * i00
    r11, i11 = _pivot(p[b, b] - r01 * r01, p[b, b])
    r12, r13 = (p[c, b] - r02 * r01) * i11, (p[d, b] - r03 * r01) * i11
    r22, i22 = _pivot(p[c, c] - r02 * r02 - r12 * r12, p[c, c])
    r23 = (p[d, c] - r03 * r02 - r13 * r12) * i22
    r33, i33 = _pivot(p[d, d] - r03 * r03 - r13 * r13 - r23 * r23, p[d, d])
    i01, i12, i23 = -i11 * r01 * i00, -i22 * r12 * i11, -i33 * r23 * i22
    i02, i13 = -i22 * (r02 * i00 + r12 * i01), -i33 * (r13 * i11 + r23 * i12)
    i03 = -i33 * (r03 * i00 + r13 * i01 + r23 * i02)
    set_upper_tile(root_t, (r00, r01, r02, r03), (r11, r12, r13), (r22, r23), r33)
    set_upper_tile(inverse_t, (i00, i01, i02, i03), (i11, i12, i13), (i22, i23), i33)


@kernel
def anchor(memory: PartMemory, part: int, covariance: Matrix, moved: Vector) -> None:
    """Whitens by this Gaussian from now on. A state that the earlier ones fix gets zeros."""
    root_t, inverse_t, local = memory.root_t[part], memory.inverse_t[part], memory.parts.local[part]
    for i in range(memory.parts.locals[part]):
        memory.centre[part, i] = moved[local[i]]
    if memory.parts.locals[part] == len(root_t) == 4:
        _anchor_four(root_t, inverse_t, covariance, local[0], local[1], local[2], local[3])
        return
    clear(root_t)
    clear(inverse_t)
    for i in range(memory.parts.locals[part]):
        for j in range(i + 1):
            left = covariance[local[i], local[j]]
            for k in range(j):
                left -= root_t[k, i] * root_t[k, j]
            if j < i:
                root_t[j, i] = left * inverse_t[j, j]
            else:
                root_t[i, i], inverse_t[i, i] = _pivot(left, covariance[local[i], local[i]])
        for j in range(i):
            for k in range(j, i):
                inverse_t[j, i] -= inverse_t[i, i] * root_t[k, i] * inverse_t[j, k]


@inline
def _anchor_anew(memory: PartMemory, part: int, covariance: Matrix, moved: Vector) -> None:
    copy(memory.old_root_t, memory.root_t[part])
    copy(memory.old_inverse_t, memory.inverse_t[part])
    anchor(memory, part, covariance, moved)


@kernel
def recall(memory: PartMemory, frame: int, edge: int, moved: Vector) -> None:
    """Carries the memory of the edge's parent through its prediction. Only a stay keeps more than
    the chances."""
    parts, frames, previous = memory.parts, memory.frames, memory.previous
    started = frames.source[frame, edge] < 0
    parent = 0 if started else parent_of(frames, frame, previous, edge)
    kept = frames.kind[frame, edge] == STAY and not started
    for part in range(parts.count):
        local, carrier_t = parts.local[part], memory.carrier_t
        if kept:
            anchor(memory, part, frames.covariance[previous, parent], moved)
        _anchor_anew(memory, part, frames.edge_covariance[frame, edge], moved)
        clear(carrier_t)
        for i in range(parts.locals[part] if kept else 0):
            for j in range(parts.locals[part]):
                carrier_t[j, i] = dot(
                    frames.transition[frame, edge, local[i]],
                    frames.covariance[previous, parent, local[j]],
                )
        multiply(memory.product, carrier_t, memory.inverse_t[part])
        transpose(memory.other, memory.old_inverse_t)
        multiply(carrier_t, memory.other, memory.product)
        for mode in modes_of(parts, part):
            to, at = place_of(memory, edge, mode), place_of(memory, parent, mode)
            memory.chance[edge, mode] = (
                memory.first_chance[mode] if started else frames.part_chance[previous, parent, mode]
            )
            memory.survival[edge, mode] = (
                1.0 if started else frames.part_survival[previous, parent, mode]
            )
            mix_rows(memory.offset[to], frames.part_offset[previous, at], carrier_t)
            sandwich(
                memory.widening[to], carrier_t, frames.part_widening[previous, at], memory.product
            )


@kernel
def _find_evidence(memory: PartMemory, part: int, covariance: Matrix, moved: Vector) -> float:
    """What took the old anchor to this Gaussian, as a pull. Returns how much it widened that, or
    −1 if nothing changed."""
    parts, information, widened, change = memory.parts, memory.information, 0.0, 0.0
    clear(memory.along)
    for i in range(parts.locals[part]):
        memory.along[i] = moved[parts.local[part, i]] - memory.centre[part, i]
    _anchor_anew(memory, part, covariance, moved)
    mix_rows(memory.pull, memory.along, memory.old_inverse_t)
    multiply(memory.product, memory.root_t[part], memory.old_inverse_t)
    transpose(memory.other, memory.product)
    multiply(memory.spread, memory.other, memory.product)
    clear(information)
    subtract(information, information, memory.spread)
    for i in range(parts.locals[part]):
        information[i, i] += memory.old_inverse_t[i, i] != 0
        widened, change = max(widened, -information[i, i]), change + abs(information[i, i])
    return widened if change + dot(memory.pull, memory.pull) > 1e-12 else -1.0


@kernel
def absorb_evidence(
    memory: PartMemory, edge: int, part: int, covariance: Matrix, moved: Vector, weighing: bool
) -> None:
    """Others' readings have moved the Gaussian. Tells each of the part's modes what they said, and
    with `weighing` changes its chance by that."""
    parts, reshaping, spread = memory.parts, memory.reshaping, memory.spread
    widened, total = _find_evidence(memory, part, covariance, moved), 0.0
    if widened < 0:
        return
    for mode in modes_of(parts, part):
        for i in range(parts.locals[part]):
            if widened * memory.widening[place_of(memory, edge, mode), i, i] > MOST_WIDENED:
                return
    multiply(memory.carrier_t, memory.old_root_t, memory.inverse_t[part])
    for mode in modes_of(parts, part):
        at, pull, information = (
            place_of(memory, edge, mode),
            memory.own_pull,
            memory.own_information,
        )
        offset, widening = memory.offset[at], memory.widening[at]
        if memory.chance[edge, mode] < FAINT_MODE:
            total += memory.chance[edge, mode]
            continue
        copy(reshaping.offset, offset)
        copy(reshaping.widening, widening)
        copy(pull, memory.pull)
        copy(information, memory.information)
        ratio = move_pull(reshaping, pull, information)
        memory.chance[edge, mode] *= ratio if weighing else 1.0
        total += memory.chance[edge, mode]
        add(spread, widening, reshaping.unit)
        mix_rows(memory.along, pull, spread)
        add(memory.along, memory.along, offset)
        subtract(memory.along, memory.along, memory.pull)
        mix_rows(offset, memory.along, memory.carrier_t)
        sandwich(information, spread, information, memory.product)
        subtract(spread, spread, information)
        sandwich(widening, memory.carrier_t, spread, memory.product)
        for i in range(parts.locals[part]):
            widening[i, i] -= memory.inverse_t[part, i, i] != 0
    for mode in modes_of(parts, part):
        memory.chance[edge, mode] /= total


@kernel
def absorb_noise(
    memory: PartMemory, edge: int, part: int, covariance: Matrix, moved: Vector
) -> None:
    """Another part's modes have moved the Gaussian, which moves all of this one's alike."""
    _anchor_anew(memory, part, covariance, moved)
    multiply(memory.carrier_t, memory.old_root_t, memory.inverse_t[part])
    for i in range(memory.parts.locals[part]):
        if memory.carrier_t[i, i] > 1:  # it was narrowed, by more than a narrow mode may have
            return
    for mode in modes_of(memory.parts, part):
        at = place_of(memory, edge, mode)
        copy(memory.along, memory.offset[at])
        mix_rows(memory.offset[at], memory.along, memory.carrier_t)
        sandwich(memory.widening[at], memory.carrier_t, memory.widening[at], memory.product)


@kernel
def forget_shapes(memory: PartMemory, edge: int) -> None:
    for mode in range(len(memory.first_chance)):
        clear(memory.offset[place_of(memory, edge, mode)])
        clear(memory.widening[place_of(memory, edge, mode)])


@inline
def blend_row(out: Vector, share: float, row: Vector) -> None:
    for k in range(len(out)):
        out[k] = row[k] if share == 1 else out[k] + share * (row[k] - out[k])


@kernel
def remember(memory: PartMemory, frame: int) -> None:
    """Once the edges are merged: each hypothesis gets the mean of its edges' memories."""
    frames = memory.frames
    for mode in range(len(memory.first_chance)):
        whole = 0.0
        for h in range(frames.count[frame]):
            edge, chance, to = frames.first_edge[frame, h], 0.0, place_of(memory, h, mode)
            clear(frames.part_offset[frame, to])
            clear(frames.part_widening[frame, to])
            while edge >= 0:
                own = frames.share[frame, edge] * memory.chance[edge, mode] + 1e-200
                chance, whole = chance + own, whole + own * frames.weight[frame, h]
                at, share = place_of(memory, edge, mode), own / chance
                blend(frames.part_offset[frame, to], share, memory.offset[at])
                blend(frames.part_widening[frame, to], share, memory.widening[at])
                survival = frames.part_survival[frame, h, mode]
                frames.part_survival[frame, h, mode] = survival + share * (
                    memory.survival[edge, mode] - survival
                )
                share = own * frames.weight[frame, h] / whole
                blend_row(frames.part_ancestry[frame, mode], share, memory.ancestry[edge, mode])
                blend_row(frames.part_events[frame, mode], share, memory.events[edge, mode])
                edge = frames.next_edge[frame, edge]
            frames.part_chance[frame, h, mode] = chance
