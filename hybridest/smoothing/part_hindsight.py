"""What hindsight about a part's mode says of how well its states are known.

The backward pass crosses a part's update as if its mode were known, so the smoothed covariance
still holds the doubt between modes that the filter had. Here each mode's own Gaussian is given the
later evidence, and their second moments about the smoothed mean are mixed by the smoothed
probabilities, as in Kim's (1994) smoother. The other states follow by regression.
"""

import numpy as np

from hybridest.arrays import Matrix, StateVector, StateVectors, Vector, aligned
from hybridest.dynamics.parts import modes_of
from hybridest.dynamics.space import difference
from hybridest.native.indirect import address_for, call_entry
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.matrices import add_outer, add_scaled, add_spread, clear, copy
from hybridest.native.record import Record
from hybridest.smoothing.backward.report import Reporting
from hybridest.smoothing.forward.part_memory import PartMemory, absorb_evidence, anchor, place_of
from hybridest.smoothing.frames import heaviest_of


class PartHindsight(Record):
    memory: PartMemory  # its first edge is scratch between samples
    reporting: Reporting
    belief: Vector  # by mode of a part
    address: int = 0  # zero for a model with no parts, which compiles none of this

    step: StateVector
    widening: Matrix  # of the mixture, in the part's whitened states
    basis: StateVectors  # the step in the states for each of those


def new_part_hindsight(memory: PartMemory, reporting: Reporting) -> PartHindsight:
    size, local = len(reporting.mean), memory.parts.local_size
    hindsight = PartHindsight(
        memory=memory,
        reporting=reporting,
        belief=np.zeros(len(memory.parts.owner)),
        step=aligned(size),
        widening=aligned(local, local),
        basis=aligned(local, size),
    )
    hindsight.address = address_for(_condition, hindsight, 0) if memory.parts.count else 0
    return hindsight


@kernel
def _mix_modes(hindsight: PartHindsight, frame: int, h: int, part: int) -> None:
    memory, reporting, frames = hindsight.memory, hindsight.reporting, hindsight.memory.frames
    total = 0.0
    for mode in modes_of(memory.parts, part):
        total += hindsight.belief[mode]
    for mode in modes_of(memory.parts, part):
        memory.chance[0, mode] = hindsight.belief[mode] / total
        copy(memory.offset[mode], frames.part_offset[frame, place_of(memory, h, mode)])
        copy(memory.widening[mode], frames.part_widening[frame, place_of(memory, h, mode)])
    clear(hindsight.step)
    anchor(memory, part, frames.covariance[frame, h], hindsight.step)
    difference(frames.space, hindsight.step, reporting.mean, frames.mean[frame, h])
    absorb_evidence(memory, 0, part, reporting.covariance, hindsight.step, False)
    clear(hindsight.widening)
    for mode in modes_of(memory.parts, part):
        chance = memory.chance[0, mode]
        add_spread(hindsight.widening, chance, memory.widening[mode], memory.offset[mode])


@kernel
def _adopt(hindsight: PartHindsight, part: int) -> None:
    memory, reporting, basis = hindsight.memory, hindsight.reporting, hindsight.basis
    count, local, step = memory.parts.locals[part], memory.parts.local[part], hindsight.step
    for i in range(count):
        clear(basis[i])
        for j in range(i + 1):
            add_scaled(basis[i], memory.inverse_t[part, j, i], reporting.covariance[local[j]])
    for i in range(count):
        clear(step)
        for j in range(count):
            add_scaled(step, hindsight.widening[i, j], basis[j])
        add_outer(reporting.covariance, 1.0, basis[i], step)


@entry
def _condition(hindsight: PartHindsight, frame: int) -> float:
    frames, reporting = hindsight.memory.frames, hindsight.reporting
    h = heaviest_of(frames, frame)
    for part in range(hindsight.memory.parts.count):
        _mix_modes(hindsight, frame, h, part)
        _adopt(hindsight, part)
    for k in range(len(reporting.variance)):
        reporting.variance[k] = abs(reporting.covariance[k, k])
    return 0.0


@inline
def condition_on_part_modes(hindsight: PartHindsight, frame: int) -> None:
    """Corrects the smoothed covariance in hand, unless some state is still vague."""
    if hindsight.address and not hindsight.memory.frames.any_vague[frame]:
        call_entry(hindsight.address, (hindsight, frame))
