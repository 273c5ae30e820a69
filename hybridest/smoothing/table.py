"""Running a window over a table of samples."""

import time
import warnings
from typing import TypedDict

import numpy as np

from hybridest.arrays import Array3, Matrix, Progress, Vector
from hybridest.model.model import Model
from hybridest.smoothing import window as kernels
from hybridest.smoothing.backward.events import room_for_events, settle_rows
from hybridest.smoothing.backward.rows import HEAD
from hybridest.smoothing.faults import new_faults
from hybridest.smoothing.health import UNEVEN_TIMES, judge_sensors, warnings_of, whole_log_errors
from hybridest.smoothing.monitor import COUNTS, REORDERED, SAMPLES, STRAY, UNEVEN, flag_sections
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import (
    Event,
    Trajectory,
    UnevenTimesWarning,
    event_from_row,
    names_of,
)
from hybridest.smoothing.samples import Samples
from hybridest.smoothing.spans import judge_rows
from hybridest.smoothing.stamps import in_time_order
from hybridest.smoothing.window import Window, begin_stream, flush, new_window

CHUNK = 4096


def attach(window: Window, table: Matrix) -> None:
    begin_stream(window)
    window.table = table
    window.surprises = np.full((len(table), window.system.sensors), np.nan)
    window.log_likelihoods, window.excuses = np.zeros((2, len(table)))
    window.flags = np.zeros((len(table), flag_sections(window.monitor)[-1].stop), bool)


def _smooth_whole(window: Window, rows: Matrix, covariances: Array3, progress: Progress) -> None:
    """Filters forward, keeping only a snapshot for each block; then filters each block again on the
    way back. That is exact, and the memory it takes hardly grows with the log."""
    count, history = len(rows), window.history
    for first in range(0, count, CHUNK):
        kernels.run(window, kernels.FILTER_TABLE, first, min(first + CHUNK, count))
        progress(first / 3, count)
    cuts = [0, *range(history.spacing + 1, count, history.spacing), count]
    for first, last in zip(cuts[-2::-1], cuts[:0:-1], strict=True):
        if last < count:
            history.computed = -1
            kernels.run(window, kernels.REFILTER, first, last)
        window.results, window.covariances = rows[first:last], covariances[first:last]
        kernels.run(window, kernels.SMOOTH, first, last)
        progress(count - first * 2 / 3, count)
    window.results, window.covariances = rows, covariances


def _push_all(window: Window, progress: Progress) -> Vector | None:
    """Unless the table is in order, returns the times of the samples used, as they were filed. The
    history forgets those, so they are copied from it before a late one's reach can run out."""
    table, history = window.table, window.history
    ring, in_order = history.samples, (np.diff(table[:, 0]) >= 0).all()
    filed = None if in_order else np.full(len(table), np.nan)
    chunk = CHUNK if in_order else len(ring) - history.reach - 3
    for first in range(0, len(table), chunk):
        last = min(first + chunk, len(table))
        kernels.run(window, kernels.PUSH_TABLE, first, last)
        if last == len(table) and window.clock.waiting_source:
            kernels.run(window, kernels.PUSH_WAITING, 0, 0)
        if filed is not None:
            held = np.arange(max(history.newest + 1 - len(ring), 0), history.newest + 1)
            filed[held] = ring[held % len(ring), 0]
        if last == len(table) or last // CHUNK > first // CHUNK:
            progress(last, len(table))
    return None if filed is None else filed[: history.newest + 1]


def _samples_with_rows(filed: Vector | None, t: Vector) -> slice | list[int]:
    """A sample that came later than the lag has its surprises, but no row."""
    if filed is None or len(filed) == len(t):
        return slice(len(t))
    numbered = enumerate(filed.tolist())
    return [next(k for k, time in numbered if time == wanted) for wanted in t.tolist()]


def smooth_table(
    model: Model,
    samples: Samples,
    lag: int | None,
    options: SmootherOptions | None,
    progress: Progress | None,
    covariance: bool = False,
) -> tuple[Trajectory, Window]:
    report, table = progress or (lambda done, total: None), samples.table
    window = new_window(model, lag, options, len(table))
    started, counts, size = (
        time.perf_counter(),
        window.monitor.counts,
        len(window.releasing.reporting.publishing.covariance),
    )
    if lag is None:
        table, counts[REORDERED], counts[STRAY] = in_time_order(table, window.system.sensors)
        counts[SAMPLES] = counts[STRAY]
    attach(window, table)
    window.releasing.reporting.full = bool(covariance)
    rows = window.results = np.zeros((len(table), window.releasing.rows.shape[1]))
    covariances = window.covariances = np.zeros((len(table) * bool(covariance), size, size))
    events = window.events = room_for_events(window.system, len(table))
    filed = None
    if lag is None:
        _smooth_whole(window, rows, covariances, report)
        events = settle_rows(window.releasing.settling, rows)
    else:
        filed = _push_all(window, report)
        so_far = (
            rows[: window.result_count],
            covariances[: window.result_count],
            events[: window.event_count],
        )
        rows, covariances, events = map(np.concatenate, zip(so_far, flush(window), strict=True))
    errors = whole_log_errors(window.surprises, window.monitor.gate_squared)
    intervals = np.diff(table[:, 0])
    interval = float(np.median(intervals[intervals > 0])) if (intervals > 0).any() else 0.0
    faults = new_faults(model, window.monitor, errors, counts.astype(float))
    health = judge_sensors(model, faults, interval)
    if counts[UNEVEN]:
        warnings.warn(UNEVEN_TIMES, UnevenTimesWarning, stacklevel=3)
    states = len(model.states) + len(model.outputs)
    used, t = _samples_with_rows(filed, rows[:, 0]), rows[:, 0] + samples.origin
    surprises, flags = window.surprises[used], window.flags[used]
    stamped = table[:, : 1 + len(model.measurements)].copy()
    stamped[:, 0] += samples.origin
    spans, problems = judge_rows(model, faults, interval, t, surprises, flags, lag, stamped)
    return Trajectory(
        **unpack_rows(model, window, rows, events, samples.origin),
        health=health,
        counts=dict(zip(COUNTS, counts.tolist(), strict=True)),
        log_likelihood=float(np.nansum(window.log_likelihoods)),
        seconds=time.perf_counter() - started,
        problems=problems,
        unhealthy_spans=spans,
        warnings=warnings_of(window.monitor, window.opening),
        covariance=symmetric(covariances[:, :states, :states]) if covariance else None,
        dated=samples.dated,
        innovations=dict(zip(model.measurements, surprises.T, strict=True)),
    ), window


def symmetric(matrices: Array3) -> Array3:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


class Unpacked(TypedDict):
    """The fields of a Trajectory that come from the kernels' rows."""

    modes: tuple[str, ...]
    states: tuple[str, ...]
    t: Vector
    probability: Matrix
    mean: Matrix
    std: Matrix
    events: list[Event]
    parts: dict[str, dict[str, Vector]]


def unpack_rows(
    model: Model, window: Window, rows: Matrix, events: Matrix, origin: float
) -> Unpacked:
    names = names_of(model, origin, window.releasing.settling.sections.tolist())
    cuts = len(model.modes) + len(names.states) * np.arange(3)
    probability, mean, std, _ = np.split(rows[:, HEAD:], cuts, axis=1)
    return {
        "modes": model.modes,
        "states": names.states,
        "t": rows[:, 0] + origin,
        "probability": probability,
        "mean": mean,
        "std": std,
        "events": [event_from_row(names, row) for row in events.tolist()],
        "parts": {
            part: {mode: rows[:, names.part_modes[f"{part}_{mode}"]] for mode in modes}
            for part, modes in model.parts.items()
        },
    }
