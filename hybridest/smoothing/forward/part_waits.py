"""A part with heavy tails waits for its readings, when they come less often than the samples.

Tails that were added while nothing was read would pass for the mode's usual noise.
"""

import numpy as np

from hybridest.dynamics.parts import modes_of
from hybridest.native.kernels import kernel
from hybridest.native.matrices import clear
from hybridest.smoothing.forward.part_scratch import Turns


@kernel
def _sit_out(turns: Turns, frame: int, edge: int, part: int) -> None:
    frames, memory, parts = turns.frames, turns.memory, turns.system.parts
    for row in parts.rows[parts.first_row[part] : parts.first_row[part + 1]]:
        turns.offered[row] = np.nan
    for row in range(frames.first_turn_row[part], frames.first_turn_row[part + 1]):
        clear(frames.turn_normal[frame, edge, row])
        clear(frames.turn_gain[frame, edge, row])
        clear(frames.turn_information[frame, edge, row])
        frames.turn_pull[frame, edge, row] = 0.0
    for mode in modes_of(parts, part):
        for k in range(memory.ancestry.shape[2]):
            memory.ancestry[edge, mode, k] = k == mode - parts.first_mode[part]
        for k in range(memory.events.shape[2]):
            memory.events[edge, mode, k] = 0.0
    turns.has_looked[part] = 0


@kernel
def time_of_turn(turns: Turns, frame: int, edge: int, part: int) -> float:
    """The seconds that the part's turn covers, or −1 if it sits this sample out."""
    frames, parts, previous = turns.frames, turns.system.parts, turns.memory.previous
    started, own, tails = frames.source[frame, edge] < 0, part, parts.count + part
    dt = 0.0 if started else frames.span[frame] + frames.part_waited[previous, own]
    untold = 0.0 if started else frames.span[frame] + frames.part_waited[previous, tails]
    brought = told = not parts.paced[part]
    for at in range(parts.first_row[part], parts.first_row[part + 1]):
        if parts.brought[at] and not np.isnan(turns.offered[parts.rows[at]]):
            brought, told = True, told or not turns.system.sensing.partial[parts.rows[at]]
    frames.part_waited[frame, own] = 0.0 if brought else dt
    frames.part_waited[frame, tails] = 0.0 if told else untold
    turns.ways.tail_seconds = untold if told else 0.0
    if not brought:
        _sit_out(turns, frame, edge, part)
    return dt if brought else -1.0
