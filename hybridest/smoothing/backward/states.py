"""The backward pass for states: a few weighted trails carry pulls through the frames.

An edge at least as heavy as the quantum is always followed. Fainter ones are sampled
systematically, one for each quantum of their total (Fearnhead and Clifford, 2003), which bounds the
work without favouring any time for an event. Trails that meet in a hypothesis go on as one.
"""

import numpy as np

from hybridest.arrays import (
    Array3,
    IntMatrix,
    Ints,
    Matrix,
    StateMatrix,
    StateMatrixTable,
    StateVector,
    StateVectorTable,
    Vector,
    aligned,
    ints,
)
from hybridest.dynamics.system import System
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    add_outer,
    blend,
    clear,
    combine,
    copy,
    mix_rows,
    sandwich,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.backward.pulls import (
    ALONE,
    NUDGED,
    UNFOLDED,
    Pulling,
    cross_edge,
    fold,
    new_pulling,
    nudge,
    reshape,
    reshape_spread,
    undo_readings,
)
from hybridest.smoothing.backward.rows import JUMP_WEIGHT
from hybridest.smoothing.backward.vague import (
    Findings,
    activate,
    blend_findings,
    carry_findings,
    copy_findings,
    cross_vague_edge,
    move_findings,
    new_findings,
)
from hybridest.smoothing.frames import (
    BIRTHS,
    CONTINUED,
    GUARD_WITH_RESET,
    RECOVERY,
    Frames,
    frame_before,
    heaviest_of,
    is_jump,
    leading_weight,
)
from hybridest.smoothing.options import SmootherOptions

# Up to this lag, the stories of an event are still hypotheses of the newest frame, and a coarse
# quantum loses nothing. By twice the lag they have been merged, and the edges that hindsight
# favours were often faint at the time.
SHORT_LAG, COARSE, FINE = 50, 0.1, 0.003


def quantum_for(per_mode: int, lag: int | None) -> float:
    """More hypotheses than the default ask for a finer one, which makes the pass exact."""
    longer = 1.0 if lag is None else min(max(lag / SHORT_LAG - 1, 0.0), 1.0)
    return COARSE * (FINE / COARSE) ** longer * min(SmootherOptions.hypotheses / per_mode, 1.0) ** 6


class Trails(Record, equal_axes=[(1, "hypothesis weight pull information spread")]):
    """Those at one frame, on `side`, and those being gathered for the frame before."""

    quantum: float
    owed: float = 0.0
    side: int = 0
    count: Ints
    hypothesis: IntMatrix
    weight: Matrix
    pull: StateVectorTable
    information: StateMatrixTable
    thorough: int  # whether the next is kept
    spread: StateMatrixTable  # the covariance S of the pulls that met in it, which adds P S P

    system: System
    frames: Frames
    routes: Array3  # by kind of birth, from, to
    pulling: Pulling
    findings: Findings

    edge_pull: StateVector  # at the end of the edge being followed
    edge_information: StateMatrix
    birth_pull: StateVector
    birth_information: StateMatrix
    jump: StateVector
    apart: StateVector
    edge_spread: StateMatrix
    birth_spread: StateMatrix
    origins: Vector


def new_trails(system: System, frames: Frames, routes: Array3, lag: int | None) -> Trails:
    # The faint branches of a map with guards come mostly from merging, and only blur its path.
    quantum = quantum_for(frames.per_mode, 0 if system.guarded and system.discrete else lag)
    hypotheses, size = frames.mean.shape[1:]
    return Trails.with_scratch(
        size,
        system=system,
        frames=frames,
        routes=routes,
        pulling=new_pulling(frames, system.states),
        findings=new_findings(frames, 2 * (hypotheses + 1) + 1),
        quantum=quantum,
        thorough=quantum < COARSE,
        spread=aligned(2, hypotheses + 1, size, size),
        origins=np.zeros(hypotheses),
        count=ints(2),
        hypothesis=ints(2, hypotheses + 1),
        weight=np.zeros((2, hypotheses + 1)),
        pull=aligned(2, hypotheses + 1, size),
        information=aligned(2, hypotheses + 1, size, size),
    )


@inline
def slot_of(trails: Trails, side: int, trail: int) -> int:
    """Where its findings are. The slot after all these is for a birth's."""
    return side * trails.weight.shape[1] + trail


@inline
def _sampled(trails: Trails, weight: float) -> float:
    """The weight to follow an edge with: its own, a quantum, or none."""
    if weight >= trails.quantum:
        return weight
    trails.owed += weight
    if trails.owed < trails.quantum / 2:
        return 0.0
    trails.owed -= trails.quantum
    return trails.quantum


@inline
def _is_young(frames: Frames, frame: int, h: int, samples: int) -> bool:
    """Whether its main line starts with a birth within so many samples."""
    for _ in range(samples):
        edge = frames.first_edge[frame, h]
        if frames.origin[frame] != CONTINUED:
            return False
        if frames.kind[frame, edge] < BIRTHS:
            return True
        frame, h = frame_before(frames, frame), frames.source[frame, edge]
    return False


@kernel
def begin_trails(trails: Trails, frame: int, young: int) -> None:
    """No trail starts in a faint hypothesis that was born in the last `young` samples. Further back
    its story is that of the others."""
    side, count, frames = trails.side, 0, trails.frames
    heaviest = heaviest_of(frames, frame)
    trails.owed, trails.findings.active = 0.0, 0
    for h in range(frames.count[frame]):
        own = leading_weight(frames, frame, h)
        weight = _sampled(trails, own)
        faint = own < trails.quantum <= leading_weight(frames, frame, heaviest)
        if weight > 0 and not (faint and _is_young(frames, frame, h, young)):
            trails.hypothesis[side, count], trails.weight[side, count] = h, weight
            clear(trails.pull[side, count])
            clear(trails.information[side, count])
            clear(trails.spread[side, count])
            count += 1
    trails.count[side] = count


@inline
def arrive(trails: Trails, previous: int, h: int, weight: float, careful: bool) -> None:
    """Files the pull that was written to the first free place of the other side."""
    side = 1 - trails.side
    new, findings = trails.count[side], trails.findings
    if careful and findings.active and not trails.frames.vague[previous, h]:
        findings.filled[slot_of(trails, side, new)] = False
    for old in range(new):
        if trails.hypothesis[side, old] == h:
            trails.weight[side, old] += weight
            share = weight / trails.weight[side, old]
            pull, information = trails.pull[side, old], trails.information[side, old]
            if trails.thorough:
                subtract(trails.apart, trails.pull[side, new], pull)
                blend(trails.spread[side, old], share, trails.spread[side, new])
                add_outer(trails.spread[side, old], share * (1 - share), trails.apart, trails.apart)
            blend(pull, share, trails.pull[side, new])
            if careful and findings.active:
                to, slot = slot_of(trails, side, old), slot_of(trails, side, new)
                share = blend_findings(findings, to, share, slot)
            blend(information, share, trails.information[side, new])
            return
    trails.hypothesis[side, new], trails.weight[side, new], trails.count[side] = h, weight, new + 1


@inline
def _find_origins(trails: Trails, frame: int, previous: int, edge: int) -> None:
    """How much of a birth's starting mixture each hypothesis of the previous frame made up."""
    frames = trails.frames
    kind, birth = frames.kind[frame, edge], frames.source[frame, edge]
    routes, mode = trails.routes[kind], birth - kind * trails.system.modes
    factor = 1 / frames.birth_weight[frame, birth]
    for source in range(frames.count[previous]):
        route = routes[frames.mode[previous, source], mode]
        trails.origins[source] = frames.pooled[frame, kind, source] * route * factor


@kernel
def _leave_birth(trails: Trails, frame: int, previous: int, edge: int, weight: float) -> None:
    """Hands the pull just written to the hypotheses that the birth was mixed from."""
    frames, side, birth = trails.frames, 1 - trails.side, trails.frames.source[frame, edge]
    pull, information = trails.birth_pull, trails.birth_information
    copy(pull, trails.pull[side, trails.count[side]])
    copy(information, trails.information[side, trails.count[side]])
    if trails.thorough:
        copy(trails.birth_spread, trails.spread[side, trails.count[side]])
    findings, kept = trails.findings, slot_of(trails, 2, 0)
    if findings.active:
        copy_findings(findings, kept, slot_of(trails, side, trails.count[side]))
    main, most, followed = 0, 0.0, 0.0
    _find_origins(trails, frame, previous, edge)
    for source in range(frames.count[previous]):
        share = trails.origins[source]
        followed += share if weight * share >= trails.quantum else 0.0
        if share > most:
            main, most = source, share
    for source in range(frames.count[previous]):
        share = trails.origins[source]
        if source == main or (
            weight * share >= trails.quantum
            and frames.vague[previous, source] == frames.vague[previous, main]
        ):
            new = trails.count[side]
            copy(trails.pull[side, new], pull)
            copy(trails.information[side, new], information)
            ratio = reshape(
                trails.pulling,
                trails.pull[side, new],
                trails.information[side, new],
                frames.birth_mean[frame, birth],
                frames.birth_covariance[frame, birth],
                frames.mean[previous, source],
                frames.covariance[previous, source],
            )
            if trails.thorough:
                copy(trails.spread[side, new], trails.birth_spread)
                reshape_spread(
                    trails.pulling, trails.spread[side, new], trails.information[side, new]
                )
            if findings.active:
                copy_findings(findings, slot_of(trails, side, new), kept)
            if findings.active and findings.filled[kept]:
                ratio = 1.0  # it was worked out as if the directions were known
                move_findings(
                    findings,
                    slot_of(trails, side, new),
                    trails.pull[side, new],
                    trails.information[side, new],
                    frames.birth_mean[frame, birth],
                    frames.birth_covariance[frame, birth],
                    frames.mean[previous, source],
                    frames.covariance[previous, source],
                )
            arrive(trails, previous, source, weight * ratio * share / max(followed, most), True)


@kernel
def _note_jump(trails: Trails, frame: int, edge: int, weight: float, row: Vector) -> None:
    """A disturbance's estimate is its covariance times the pull on it."""
    frames, kind, states, side = (
        trails.frames,
        trails.frames.kind[frame, edge],
        trails.system.states,
        1 - trails.side,
    )
    jump, pull, pull_at_start = trails.jump, trails.edge_pull, trails.pull[side, trails.count[side]]
    if is_jump(kind):
        undo_readings(frames, frame, edge, pull)
        if not trails.system.discrete:
            combine(pull, 0.5, pull, 0.5, pull_at_start)
        mix_rows(jump, pull, trails.system.jump_covariance)
    elif kind == RECOVERY:
        mix_rows(jump, pull_at_start, frames.doubt[frame])
    else:
        copy(jump, frames.event_jump[frame, edge])
    row[JUMP_WEIGHT] += weight
    for k in range(states):
        row[len(row) - states + k] += weight * jump[k]


@kernel
def _cross_with_findings(
    trails: Trails,
    frame: int,
    previous: int,
    trail: int,
    edge: int,
    pull: Vector,
    information: Matrix,
) -> None:
    frames, findings, side = trails.frames, trails.findings, 1 - trails.side
    h, new = trails.hypothesis[trails.side, trail], trails.count[side]
    slot = slot_of(trails, side, new)
    activate(findings)
    copy_findings(findings, slot, slot_of(trails, trails.side, trail))
    if findings.filled[slot] and frames.folded[frame, edge] != ALONE:
        move_findings(
            findings,
            slot,
            pull,
            information,
            frames.mean[frame, h],
            frames.covariance[frame, h],
            frames.edge_mean[frame, edge],
            frames.edge_covariance[frame, edge],
        )
    out, out_information = trails.pull[side, new], trails.information[side, new]
    if frames.sequential[frame, edge]:
        copy(out, pull)
        copy(out_information, information)
        cross_vague_edge(findings, slot, frame, previous, edge, out, out_information)
    else:
        cross_edge(trails.pulling, frame, edge, pull, information, out, out_information)
        carry_findings(findings, slot, frames.transition[frame, edge])


@inline
def _follow(
    trails: Trails,
    frame: int,
    previous: int,
    trail: int,
    edge: int,
    weight: float,
    row: Vector,
    careful: bool,
) -> None:
    frames, side = trails.frames, trails.side
    h, kind, new = trails.hypothesis[side, trail], frames.kind[frame, edge], trails.count[1 - side]
    pull, information = trails.edge_pull, trails.information[side, trail]
    if frames.folded[frame, edge] == UNFOLDED:
        fold(trails.pulling, frame, h, edge)
    merged, own = frames.mean[frame, h], frames.edge_mean[frame, edge]
    copy(pull, trails.pull[side, trail])
    if trails.thorough:
        copy(trails.edge_spread, trails.spread[side, trail])
    found = (
        careful and trails.findings.active and trails.findings.filled[slot_of(trails, side, trail)]
    )
    if frames.folded[frame, edge] == NUDGED and not found:
        nudge(trails.pulling, pull, information, merged, own, pull)
    elif frames.folded[frame, edge] != ALONE:
        copy(trails.edge_information, information)
        information = trails.edge_information
        ratio = reshape(
            trails.pulling,
            pull,
            information,
            merged,
            frames.covariance[frame, h],
            own,
            frames.edge_covariance[frame, edge],
        )
        weight *= 1.0 if found else ratio
        if trails.thorough:
            reshape_spread(trails.pulling, trails.edge_spread, information)
    if trails.thorough:
        spread, transition = trails.spread[1 - side, new], frames.transition[frame, edge]
        sandwich(spread, transition, trails.edge_spread, trails.pulling.product)
        if careful and (trails.findings.active or frames.sequential[frame, edge]):
            clear(spread)
    if careful and (trails.findings.active or frames.sequential[frame, edge]):
        _cross_with_findings(trails, frame, previous, trail, edge, pull, information)
    else:
        out, out_information = trails.pull[1 - side, new], trails.information[1 - side, new]
        cross_edge(trails.pulling, frame, edge, pull, information, out, out_information)
    if len(row) and (is_jump(kind) or kind in (RECOVERY, GUARD_WITH_RESET)):
        _note_jump(trails, frame, edge, weight, row)
    if kind < BIRTHS:
        _leave_birth(trails, frame, previous, edge, weight)
    else:
        arrive(trails, previous, frames.source[frame, edge], weight, careful)


@inline
def _step(trails: Trails, frame: int, previous: int, row: Vector, careful: bool) -> None:
    """`careful` is a constant, so the usual case is compiled without the vague directions."""
    frames, side, total = trails.frames, trails.side, 0.0
    trails.count[1 - side] = 0
    for trail in range(trails.count[side]):
        total += trails.weight[side, trail]
    for trail in range(trails.count[side]):
        # The trail goes on along its main edge, with whatever its other edges do not take.
        weight = trails.weight[side, trail] / total
        if weight < trails.quantum / 2:
            weight = _sampled(trails, weight)
        main = frames.first_edge[frame, trails.hypothesis[side, trail]]
        edge, left = frames.next_edge[frame, main], weight
        while left > 0:
            if edge < 0:
                edge, part = main, left
            else:
                part = min(_sampled(trails, weight * frames.share[frame, edge]), left)
            if part > 0:
                _follow(trails, frame, previous, trail, edge, part, row, careful)
            edge, left = frames.next_edge[frame, edge], left - part
    trails.side = 1 - side


@kernel
def _step_with_care(trails: Trails, frame: int, previous: int, row: Vector) -> None:
    _step(trails, frame, previous, row, True)


@piece
def step_trails(trails: Trails, frame: int, previous: int, row: Vector) -> None:
    """Moves the trails to the previous frame. Unless `row` is empty, adds this interval's jump."""
    frames = trails.frames
    if frames.origin[frame] != CONTINUED:
        begin_trails(trails, previous, 0)
    elif trails.findings.active or frames.any_sequential[frame]:
        _step_with_care(trails, frame, previous, row)
    else:
        _step(trails, frame, previous, row, False)
