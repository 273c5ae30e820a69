"""A frame's mixture as one mean and covariance: the filter's, or that of the trails."""

import numpy as np

from hybridest.arrays import Matrix, StateMatrix, StateVector, Vector
from hybridest.dynamics.space import confine, difference, shift
from hybridest.native.kernels import inline, kernel, piece
from hybridest.native.matrices import (
    add,
    add_outer,
    add_squares,
    blend,
    clear,
    copy,
    diagonal_sizes,
    mix_rows,
    sandwich,
    subtract,
)
from hybridest.native.record import Record
from hybridest.smoothing.backward.publish import Publishing, publish, publish_covariance
from hybridest.smoothing.backward.rows import HEAD
from hybridest.smoothing.backward.states import Trails, slot_of
from hybridest.smoothing.backward.vague import add_findings
from hybridest.smoothing.frames import (
    UNKNOWN,
    Frames,
    heaviest_of,
)
from hybridest.smoothing.track_fields import CONTENDER, TRACK_WEIGHT


class Reporting(Record):
    frames: Frames
    trails: Trails
    publishing: Publishing
    full: int = 0  # whether to fill the publishing's covariance
    ambiguous: int = 0
    ambiguity: StateVector  # a deviation to add to each state's, while it is
    guided: int = 0
    lead: StateVector  # the step to the mean from where the frame was linearised, if it was guided
    covariance: StateMatrix
    vague: int = 0
    directions: StateMatrix  # the main story's, if they are kept out of the covariance
    left: StateMatrix

    mean: StateVector
    variance: StateVector
    step: StateVector  # from a hypothesis's mean
    own: StateVector
    remaining: StateMatrix
    apart: StateVector
    within: StateVector
    product: StateMatrix


def new_reporting(trails: Trails, publishing: Publishing, ambiguity: Vector) -> Reporting:
    reporting = Reporting.with_scratch(
        len(ambiguity),
        frames=trails.frames,
        trails=trails,
        publishing=publishing,
        ambiguity=ambiguity,
    )
    if not publishing.address:
        reporting.covariance = publishing.covariance
    return reporting


@inline
def _add_hindsight(reporting: Reporting, covariance: Matrix, trail: int) -> None:
    trails, remaining = reporting.trails, reporting.remaining
    information = trails.information[trails.side, trail]
    mix_rows(reporting.step, trails.pull[trails.side, trail], covariance)
    copy(remaining, information)
    if trails.thorough:
        subtract(remaining, information, trails.spread[trails.side, trail])
    sandwich(remaining, covariance, remaining, reporting.product)
    subtract(remaining, covariance, remaining)
    # A variance is never claimed to be below what the subtraction may have lost.
    for state in range(trails.system.states):
        terms = abs(covariance[state, state])
        for other in range(trails.system.states):
            terms += covariance[state, other] ** 2 * abs(information[other, other])
        remaining[state, state] = max(abs(remaining[state, state]), 1e-15 * terms)


@kernel
def _add_vague(reporting: Reporting, frame: int, h: int, slot: int, first: bool) -> int:
    """Counts the unknown states."""
    left, within, unknown = reporting.left, reporting.within, 0
    add_findings(
        reporting.trails.findings, slot, frame, h, reporting.step, reporting.remaining, left
    )
    for state in range(len(left)):
        within[state] = abs(reporting.remaining[state, state])
        for row in range(len(left)):
            within[state] += left[row, state] ** 2
        unknown += within[state] > UNKNOWN**2
    if not reporting.publishing.address:
        for row in range(len(left) if reporting.full else 0):
            add_outer(reporting.remaining, 1.0, left[row], left[row])
    elif first:
        reporting.vague = 1
        copy(reporting.directions, left)
    return unknown


@kernel
def _cover_other_tracks(reporting: Reporting, frame: int) -> None:
    """The mean is the leading track's, but the deviations reach to the others that may be right."""
    frames, apart = reporting.frames, reporting.apart
    for h in range(frames.count[frame]):
        track, weight = frames.track[frame, h], frames.weight[frame, h]
        if track != frames.leader[frame] and frames.tracks[frame, track, TRACK_WEIGHT] > CONTENDER:
            difference(frames.space, apart, frames.mean[frame, h], reporting.mean)
            add_squares(reporting.variance, weight, apart)
            add_outer(reporting.covariance, weight, apart, apart)


@inline
def _take_step(reporting: Reporting, mean: Vector) -> None:
    """Long turns do not add up, so they are taken from where they were worked out."""
    space = reporting.frames.space
    copy(reporting.own, mean)
    if reporting.guided and not space.flat:
        shift(space, reporting.own, -1.0, reporting.lead)
        add(reporting.step, reporting.step, reporting.lead)
    shift(space, reporting.own, 1.0, reporting.step)


@inline
def _mix(reporting: Reporting, frame: int, smoothed: bool, whole: bool) -> None:
    """Fills `mean` and `variance`, and with `whole` the covariance."""
    frames, trails, mean, variance = (
        reporting.frames,
        reporting.trails,
        reporting.mean,
        reporting.variance,
    )
    weights = trails.weight[trails.side] if smoothed else frames.weight[frame]
    count = trails.count[trails.side] if smoothed else frames.count[frame]
    apart, within = reporting.apart, reporting.within
    # A lesser story that leaves more unknown has only arbitrary numbers to add to the main one.
    heaviest, total, most_unknown, reporting.vague = 0, 0.0, 0, 0
    for k in range(count if frames.any_vague[frame] or not frames.space.flat else 0):
        heaviest = k if weights[k] > weights[heaviest] else heaviest
    if frames.troubled[frame] and not smoothed:
        heaviest = heaviest_of(frames, frame)
    for turn in range(count):
        k = heaviest if turn == 0 else 0 if turn == heaviest else turn
        if not smoothed and frames.track[frame, k] != frames.leader[frame]:
            continue
        h, unknown = trails.hypothesis[trails.side, k] if smoothed else k, 0
        own, remaining = frames.mean[frame, h], frames.covariance[frame, h]
        if smoothed or frames.vague[frame, h]:
            if smoothed:
                _add_hindsight(reporting, remaining, k)
            else:
                clear(reporting.step)
                copy(reporting.remaining, remaining)
            remaining = reporting.remaining
        if frames.vague[frame, h]:
            slot = slot_of(trails, trails.side, k) if smoothed else -1
            unknown = _add_vague(reporting, frame, h, slot, not total)
        else:
            diagonal_sizes(within, remaining)
        if smoothed or frames.vague[frame, h]:
            _take_step(reporting, own)
            own = reporting.own
        if not total:
            total, most_unknown = weights[k], unknown
            copy(mean, own)
            copy(variance, within)
            if whole:
                copy(reporting.covariance, remaining)
        elif unknown <= most_unknown:
            total += weights[k]
            share = weights[k] / total
            difference(frames.space, apart, own, mean)
            shift(frames.space, mean, share, apart)
            add_squares(variance, share, apart)
            blend(variance, share, within)
            if whole:
                add_outer(reporting.covariance, share, apart, apart)
                blend(reporting.covariance, share, remaining)


@piece
def mix_states(reporting: Reporting, frame: int, smoothed: bool) -> None:
    whole = reporting.full or reporting.publishing.address
    _mix(
        reporting,
        frame,
        smoothed,
        whole != 0 or (smoothed and reporting.trails.system.parts.count > 0),
    )
    if reporting.frames.troubled[frame] and not smoothed:
        _cover_other_tracks(reporting, frame)


@kernel
def report_states(reporting: Reporting, frame: int, row: Vector) -> None:
    """Writes the mean and deviation of each column of the mixture in hand."""
    frames, publishing, values = reporting.frames, reporting.publishing, reporting.mean
    confine(frames.space, values)
    for state in range(len(values) if reporting.ambiguous else 0):
        reporting.variance[state] += reporting.ambiguity[state] ** 2
        reporting.covariance[state, state] += reporting.ambiguity[state] ** 2
    if publishing.address:
        covariance, directions, vague = reporting.covariance, reporting.directions, reporting.vague
        t, inputs, values = frames.time[frame], frames.inputs[frame], publishing.values
        publish(
            publishing, t, inputs, reporting.mean, reporting.variance, covariance, directions, vague
        )
        if reporting.full:
            publish_covariance(publishing, covariance, directions, vague)
    first, columns = HEAD + reporting.trails.system.modes, len(publishing.values)
    for k in range(columns):
        std = (
            publishing.std[k]
            if publishing.address
            else min(np.sqrt(reporting.variance[k]), UNKNOWN)
        )
        row[first + k], row[first + columns + k] = values[k], std
        for other in range(columns if reporting.full and std == UNKNOWN else 0):
            publishing.covariance[k, other] = publishing.covariance[other, k] = UNKNOWN**2 * (
                other == k
            )
