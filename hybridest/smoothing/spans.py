"""Which rows of a log are not to be trusted, and why."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hybridest.arrays import FlagMatrix, Flags, Matrix, Vector
from hybridest.model.model import Model, equations_of, part_modes_of
from hybridest.smoothing.alarm import mark_misfits
from hybridest.smoothing.faults import Faults
from hybridest.smoothing.forward.disturbance import LONGEST_DOUBT
from hybridest.smoothing.forward.rivals import YOUNG_READINGS
from hybridest.smoothing.health import (
    CONTESTED,
    OUTRUN,
    column_problem,
    disturbed,
    quiet_problem,
    strayed,
    stream_problems,
)
from hybridest.smoothing.monitor import MEMORY, flag_sections
from hybridest.smoothing.results import (
    DISTURBED,
    GONE_QUIET,
    MISFITS,
    NOISIER,
    SOUND,
    UnhealthySpan,
)

# A log is healthy though up to this share of its rows are not, if no span has so many.
FEW, BRIEF = 0.01, 20
# A misfit is a step if one reading brings this share of what its first readings reach.
SUDDEN = 0.7
UNDONE = "the readings jumped, and later jumped back: a sensor may have been off in between"
FALSE_START = "the estimate jumped or started afresh soon after, so the first readings may be junk"
RESTARTED = "the estimate started afresh, because the track was lost or a formula failed"


class Finding(NamedTuple):
    reason: str
    rows: Flags


def _frozen(t: Vector, misfits: Flags, stamps: Vector, readings: Vector) -> Flags:
    """A reading that repeats to the last digit until it misfits was junk from when it froze."""
    order = np.argsort(stamps, kind="stable")
    order = order[np.isfinite(readings[order])]
    onsets = stamps[order][np.diff(readings[order], prepend=np.nan) != 0]
    run, last = np.searchsorted(onsets, t, "right"), np.full(len(onsets) + 1, -np.inf)
    np.maximum.at(last, run[misfits], t[misfits])
    return (t <= last[run]) & (np.bincount(run[misfits], minlength=len(last)) >= BRIEF)[run]


def _sensor_findings(
    model: Model, faults: Faults, t: Vector, surprises: Matrix, jumped: Flags, stamped: Matrix
) -> Iterator[Finding]:
    """A sensor that fits for long enough elsewhere has the right unit and formula."""
    for sensor in equations_of(model).measurements.values():
        marked = np.zeros(len(surprises), bool)
        for k in sensor.span:
            mark_misfits(np.ascontiguousarray(surprises[:, k]), marked)
        read = ~np.isnan(surprises[:, sensor.span]).all(1)
        last = np.flatnonzero(read).max(initial=0)
        marked[last:] = marked[last]  # no later reading has cleared it
        fitting = np.count_nonzero(read & ~marked)
        bad = [k for k in sensor.span if faults.of_column[k] in (MISFITS, NOISIER)]
        proven = fitting >= min(MEMORY, read.sum() / 2)
        if bad and not (marked.any() and proven):
            everywhere = np.ones_like(marked)
            yield from (Finding(column_problem(model, faults, k), everywhere) for k in bad)
        else:
            for k in sensor.span if marked.any() else ():
                marked |= _frozen(t, marked & read, stamped[:, 0], stamped[:, 1 + k])
            yield Finding(disturbed(sensor.name), marked)
            if equations_of(model).driven and not has_modes(model):
                yield Finding(UNDONE, _led_astray(marked, jumped, surprises[:, sensor.span]))


def has_modes(model: Model) -> bool:
    """If so, a jump that the readings demand is most often a switch that was noticed late."""
    return len(model.modes) > 1 or bool(part_modes_of(model))


def _undone(model: Model, jumped: Flags, returned: Flags, surprises: Matrix) -> Flags:
    """The rows between a jump that was followed and the return of the old track, or a jump back."""
    undone, since, start, last = np.zeros_like(jumped), 0, None, np.zeros(surprises.shape[1])
    for row in np.flatnonzero(jumped | returned).tolist():
        recent = np.nan_to_num(surprises[since : row + 1])
        step = recent[np.abs(recent).max(1, initial=0).argmax()]
        sizes = np.linalg.norm([step + last, step, last], axis=1)
        back = sizes[0] < sizes[1:].min() and not has_modes(model)
        if start is not None and (returned[row] or back):
            undone[start:row], start = True, None
        else:
            start = row if jumped[row] else None
        since, last = row + 1, step
    return undone


def _is_sudden(surprises: Matrix) -> bool:
    """Whether most of a misfit came with one reading."""
    sizes = np.linalg.norm(np.nan_to_num(surprises[~np.isnan(surprises).all(1)]), axis=1)[:BRIEF]
    return bool(np.diff(sizes, prepend=0).max() > SUDDEN * sizes.max())


def _led_astray(misfits: Flags, jumped: Flags, surprises: Matrix) -> Flags:
    """The rows between two misfits of opposite sense, if the second ended in a jump, or was a step
    after a creep. Where measured inputs deny every jump, the first was most likely an error that
    the estimate came to follow."""
    astray = np.zeros_like(misfits)
    for (first, stop), (again, end) in pairwise(_runs(misfits)):
        earlier, later = surprises[first:stop], surprises[again:end]
        # What was followed adds up to far more than the misfit that it caused.
        larger = np.nanmax(np.abs(later)) > 2 * np.nanmax(np.abs(earlier))
        snapped = larger and _is_sudden(later) and not _is_sudden(earlier)
        if np.nansum(earlier, 0) @ np.nansum(later, 0) < 0:
            astray[stop:again] = snapped or jumped[again : end + 1].any()
    return astray


def _false_start(restarted: Flags, jumped: Flags, t: Vector, stamped: Matrix) -> Flags:
    """The rows before an early restart, or before a jump that too few readings precede. One that
    repeats to the last digit counts once."""
    failure, jump = int(restarted.argmax()), int(jumped.argmax())
    before = stamped[stamped[:, 0] < t[jump], 1:] if jump else stamped[:0, 1:]
    readings = len(np.unique(np.nan_to_num(before[~np.isnan(before).all(1)]), axis=0))
    ends = failure * (failure <= 3 * YOUNG_READINGS), jump * (readings <= 2 * LONGEST_DOUBT)
    return np.arange(len(restarted)) < max(ends)


def _flagged(
    model: Model, faults: Faults, surprises: Matrix, flags: FlagMatrix, lag: int | None
) -> Iterator[Finding]:
    quiet, failing, beyond, (contested, agitated, restarted, jumped, returned) = (
        flags[:, part].T for part in flag_sections(faults.monitor)
    )
    equations = equations_of(model)
    for k in np.flatnonzero(faults.watched).tolist():
        yield Finding(quiet_problem(model, k), quiet[k])
    yield from map(Finding, equations.watched.messages, failing)
    yield from map(Finding, map(strayed, equations.declared.states.coordinates), beyond)
    if lag is not None:  # it matters only if it was still open when the row was released
        released = np.minimum(np.arange(len(contested)) + lag, len(contested) - 1)
        yield Finding(CONTESTED, contested & contested[released])
    yield Finding(OUTRUN, agitated)
    yield Finding(UNDONE, _undone(model, jumped, returned, surprises))
    yield Finding(RESTARTED, restarted)


def _runs(rows: Flags) -> list[list[int]]:
    return np.flatnonzero(np.diff(np.r_[False, rows, False])).reshape(-1, 2).tolist()


def judge_rows(
    model: Model,
    faults: Faults,
    interval: float,
    t: Vector,
    surprises: Matrix,
    flags: FlagMatrix,
    lag: int | None,
    stamped: Matrix,
) -> tuple[list[UnhealthySpan], list[str]]:
    """The spans in order, and a problem for each reason that is more than a blip. `faults` are
    those of the whole log, and `stamped` has its times and its readings."""
    passing = SOUND, MISFITS, NOISIER, DISTURBED, GONE_QUIET
    lasting = [k for k, fault in enumerate(faults.of_column) if fault not in passing]
    reasons = [column_problem(model, faults, k) for k in lasting] + stream_problems(
        faults, interval
    )
    _, _, restarted, jumped, _ = flags[:, flag_sections(faults.monitor)[-1]].T
    findings = [
        *_sensor_findings(model, faults, t, surprises, jumped, stamped),
        *(Finding(reason, np.ones(len(t), bool)) for reason in reasons),
        *_flagged(model, faults, surprises, flags, lag),
        Finding(FALSE_START, _false_start(restarted, jumped, t, stamped)),
    ]
    by_reason: dict[str, Flags] = {}
    for reason, rows in findings:
        if rows.any():
            by_reason[reason] = rows | by_reason.get(reason, False)
    if CONTESTED in by_reason:  # a misfit already says that much
        contested = by_reason.pop(CONTESTED) & ~np.any([*by_reason.values()], 0)
        by_reason |= {CONTESTED: contested} if contested.any() else {}
    spans = [
        UnhealthySpan(float(t[first]), float(t[stop - 1]), range(first, stop), reason)
        for reason, rows in by_reason.items()
        for first, stop in _runs(rows)
    ]
    # However brief it was, a misfit that ended in a jump has changed all that follows.
    before_a_jump = np.roll(jumped, -1)
    before_a_jump &= not has_modes(model)
    problems = [
        reason if rows.all() else f"for {_share(rows)}, {reason}"
        for reason, rows in by_reason.items()
        if rows.mean() > FEW
        or (rows & before_a_jump).any()
        or max(stop - first for first, stop in _runs(rows)) >= BRIEF
    ]
    return sorted(spans, key=lambda span: span.rows.start), problems


def _share(rows: Flags) -> str:
    return f"{rows.mean():.0%} of the samples" if rows.mean() > FEW else f"{rows.sum():,} samples"
