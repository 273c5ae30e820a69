"""The backward pass for modes: probability flows from each hypothesis to those it came from."""

from hybridest.arrays import Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import clear, mix_rows
from hybridest.smoothing.bank import BIRTHS, CONTINUED, GUARD_WITH_RESET, JUMP, RECOVERY, STAY, Bank
from hybridest.smoothing.rows import (
    HEAD,
    ORIGIN,
    RESET_CHANCE,
    RESET_TIME_SUM,
    SWITCH_CHANCE,
    SWITCH_TIME_SUM,
    TIME,
)


@inline
def birth_share(bank: Bank, frame: int, previous: int, edge: int, source: int) -> float:
    """How much of a birth's starting mixture a hypothesis of the previous frame made up."""
    frames = bank.frames
    kind, birth = frames.kind[frame, edge], frames.source[frame, edge]
    route = bank.routes[kind, frames.mode[previous, source], birth - kind * len(bank.mode_prior)]
    return frames.weight[previous, source] * route / frames.birth_weight[frame, birth]


@kernel
def trace_ancestry(bank: Bank, frame: int, previous: int) -> None:
    """Row h of the frame's ancestry: where the weight of hypothesis h came from."""
    frames, modes, count = bank.frames, len(bank.mode_prior), bank.frames.count[previous]
    weights, origins = frames.weight[previous], frames.mode[previous]
    for h in range(frames.count[frame]):
        row, edge = frames.ancestry[frame, h], frames.first_edge[frame, h]
        clear(row)
        while edge >= 0:
            share, kind, source = (
                frames.share[frame, edge],
                frames.kind[frame, edge],
                frames.source[frame, edge],
            )
            if kind < BIRTHS:
                routes, mode, share = (
                    bank.routes[kind],
                    source - kind * modes,
                    share / frames.birth_weight[frame, source],
                )
                for k in range(count):
                    row[k] += share * weights[k] * routes[origins[k], mode]
            else:
                row[source] += share
            edge = frames.next_edge[frame, edge]


@inline
def begin_beliefs(bank: Bank, frame: int, belief: Vector) -> None:
    clear(belief)
    for h in range(bank.frames.count[frame]):
        belief[h] = bank.frames.weight[frame, h]


@inline
def step_beliefs(bank: Bank, frame: int, previous: int, belief: Vector, earlier: Vector) -> None:
    if bank.frames.origin[frame] == CONTINUED:
        mix_rows(earlier, belief, bank.frames.ancestry[frame])
    else:
        begin_beliefs(bank, previous, earlier)


@kernel
def report_modes(bank: Bank, frame: int, belief: Vector, row: Vector) -> None:
    """Starts the row afresh, with the time and the mode probabilities."""
    frames, total = bank.frames, 0.0
    for k in range(len(row)):
        row[k] = 0.0
    row[TIME], row[ORIGIN] = frames.time[frame], frames.origin[frame]
    for h in range(frames.count[frame]):
        row[HEAD + frames.mode[frame, h]] += belief[h]
        total += belief[h]
    for mode in range(len(bank.mode_prior)):
        row[HEAD + mode] /= total


@kernel
def report_event_chances(bank: Bank, frame: int, belief: Vector, row: Vector) -> None:
    """Adds to the row how likely a switch and a reset are in the interval that it ends."""
    frames = bank.frames
    for h in range(frames.count[frame]):
        edge = frames.first_edge[frame, h]
        while edge >= 0:
            kind, chance = frames.kind[frame, edge], belief[h] * frames.share[frame, edge]
            if kind != STAY:
                when = chance * (frames.event_time[frame, edge] - frames.time[frame])
                row[SWITCH_CHANCE] += chance
                row[SWITCH_TIME_SUM] += when
                if kind in (JUMP, RECOVERY, GUARD_WITH_RESET):
                    row[RESET_CHANCE] += chance
                    row[RESET_TIME_SUM] += when
            edge = frames.next_edge[frame, edge]
