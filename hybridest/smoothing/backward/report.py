"""A frame's mixture as one mean and covariance: the filter's, or that of the trails."""

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest.native.kernels import inline, kernel
from hybridest.native.matrices import (
    add,
    add_outer,
    add_scaled,
    blend,
    clear,
    copy,
    mix_rows,
    sandwich,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.backward.rows import HEAD
from hybridest.smoothing.backward.states import Trails, slot_of
from hybridest.smoothing.backward.vague import add_findings
from hybridest.smoothing.frames import (
    RECOVERY,
    UNKNOWN,
    Frames,
)

# A recovery this faint has only the one wild reading for it, which may be any distance away.
UNSUPPORTED = 1e-4


class Reporting(Record):
    frames: Frames
    trails: Trails
    full: int = 0  # whether to fill `covariance`
    covariance: Matrix

    mean: Vector
    variance: Vector
    own: Vector
    remaining: Matrix
    apart: Vector
    rounding: Vector
    product: Matrix


def new_reporting(trails: Trails) -> Reporting:
    return Reporting.with_scratch(trails.frames.mean.shape[2], frames=trails.frames, trails=trails)


@inline
def _add_hindsight(reporting: Reporting, covariance: Matrix, trail: int) -> None:
    trails, remaining, apart = reporting.trails, reporting.remaining, reporting.apart
    information = trails.information[trails.side, trail]
    mix_rows(apart, trails.pull[trails.side, trail], covariance)
    add(reporting.own, reporting.own, apart)
    sandwich(remaining, covariance, information, reporting.product)
    subtract(remaining, covariance, remaining)
    # What the subtraction may have lost. A variance is never claimed to be below that.
    for state in range(trails.system.states):
        terms = abs(covariance[state, state])
        for other in range(trails.system.states):
            terms += covariance[state, other] ** 2 * abs(information[other, other])
        reporting.rounding[state] = 1e-15 * terms


@inline
def _describe(reporting: Reporting, frame: int, k: int, smoothed: bool) -> int:
    """Fills `own` and `remaining` for a trail or a hypothesis; counts the unknown states."""
    frames, trails, unknown = reporting.frames, reporting.trails, 0
    h = trails.hypothesis[trails.side, k] if smoothed else k
    copy(reporting.own, frames.mean[frame, h])
    if smoothed:
        _add_hindsight(reporting, frames.covariance[frame, h], k)
    else:
        copy(reporting.remaining, frames.covariance[frame, h])
        clear(reporting.rounding)
    if frames.vague[frame, h]:
        slot = slot_of(trails, trails.side, k) if smoothed else -1
        add_findings(trails.findings, slot, frame, h, reporting.own, reporting.remaining)
        for state in range(trails.system.states):
            unknown += reporting.remaining[state, state] > UNKNOWN**2
    return unknown


@inline
def _is_unsupported(frames: Frames, frame: int, h: int) -> bool:
    if frames.weight[frame, h] > UNSUPPORTED or frames.first_edge[frame, h] < 0:
        return False
    return frames.kind[frame, frames.first_edge[frame, h]] == RECOVERY


@kernel
def report_states(reporting: Reporting, frame: int, row: Vector, smoothed: bool) -> None:
    """Writes the mean and deviation of each state."""
    frames, trails, states = reporting.frames, reporting.trails, reporting.trails.system.states
    mean, variance, apart = reporting.mean, reporting.variance, reporting.apart
    weights = trails.weight[trails.side] if smoothed else frames.weight[frame]
    count = trails.count[trails.side] if smoothed else frames.count[frame]
    clear(mean)
    clear(variance)
    if reporting.full:
        clear(reporting.covariance)
    # A lesser story that leaves more unknown has only arbitrary numbers to add to the main one.
    heaviest, total = 0, 0.0
    for k in range(count if frames.any_vague[frame] else 0):
        heaviest = k if weights[k] > weights[heaviest] else heaviest
    most_unknown = 0
    for turn in range(count):
        k = heaviest if turn == 0 else 0 if turn == heaviest else turn
        if not smoothed and _is_unsupported(frames, frame, k):
            continue
        unknown = _describe(reporting, frame, k, smoothed)
        if total and unknown > most_unknown:
            continue
        most_unknown = most_unknown if total else unknown
        total += weights[k]
        share = weights[k] / total
        subtract(apart, reporting.own, mean)
        add_scaled(mean, share, apart)
        for state in range(states):
            within = max(abs(reporting.remaining[state, state]), reporting.rounding[state])
            between = variance[state] + share * apart[state] ** 2
            variance[state] = (1 - share) * between + share * within
        if reporting.full:
            add_outer(reporting.covariance, share, apart, apart)
            blend(reporting.covariance, share, reporting.remaining)
    first = HEAD + trails.system.modes
    for state in range(states):
        std = min(np.sqrt(variance[state]), UNKNOWN)
        row[first + state], row[first + states + state] = mean[state], std
        for other in range(states if reporting.full and std == UNKNOWN else 0):
            covariance = UNKNOWN**2 * (other == state)
            reporting.covariance[state, other] = reporting.covariance[other, state] = covariance
