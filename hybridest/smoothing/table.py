"""Running a window over a table of samples."""

import time
from collections.abc import Mapping
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix, Progress, Vector
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.errors import InputError, require, unknown
from hybridest.model.model import Model
from hybridest.smoothing import window as kernels
from hybridest.smoothing.backward.events import settle_rows
from hybridest.smoothing.backward.rows import HEAD
from hybridest.smoothing.frames import CARRIED
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import Event, Names, SensorHealth, Trajectory, event_from_row
from hybridest.smoothing.window import Window, flush, new_window


def as_table(model: Model, t: ArrayLike, data: Mapping[str, ArrayLike]) -> Matrix:
    """A row a sample: the time, the readings and the inputs."""
    columns = [("t", t)]
    for name in (*model.measurements, *model.inputs):
        if name not in data:
            raise InputError(
                "the model needs a column that the data lacks: "
                f"{unknown('column', name, map(str, data))}"
            )
        columns.append((f"column {name}", data[name]))
    arrays: list[Vector] = []
    for name, values in columns:
        try:
            arrays.append(np.asarray(values, float))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers: {error}") from None
        require(arrays[-1].ndim == 1, f"{name} must have one dimension")
        require(
            len(arrays[-1]) == len(arrays[0]),
            f"{name} has {len(arrays[-1])} rows, but t has {len(arrays[0])}",
        )
    require(len(arrays[0]), "there are no samples")
    require(
        np.isfinite(arrays[0]).all(), f"t is missing in row {np.argmin(np.isfinite(arrays[0]))}"
    )
    return np.column_stack(arrays)


def in_time_order(table: Matrix) -> tuple[Matrix, int]:
    """Sorts stray samples into place, but keeps apart the runs on either side of a clock reset.

    Also returns how many samples were out of place.
    """
    t = table[:, 0]
    run, start = np.zeros(len(t), int), 0
    latest, scanned = -np.inf, 0
    for k in (np.flatnonzero(np.diff(t) < 0) + 1).tolist():
        latest, scanned = max(latest, t[max(scanned, start) : k].max(initial=-np.inf)), k
        ahead = t[k : k + 4 * kernels.LATE_RUN]
        if len(ahead) >= kernels.LATE_RUN and (ahead < latest).all():
            run[k], start, latest = 1, k, -np.inf
    order = np.lexsort((t, np.cumsum(run)))
    return table[order], int(np.sum(np.diff(order) < 0))


def attach(window: Window, table: Matrix) -> None:
    window.table = table
    window.surprises = np.full((len(table), window.system.sensors + 1), np.nan)


def _smooth_whole(window: Window, progress: Progress) -> None:
    """Filters forward, keeping only each block's last frame; then refilters block by block on the
    way back. That is exact, and the memory it takes hardly grows with the log."""
    frames, rows = window.frames, len(window.table)
    depth = len(frames.time)
    starts, saved = range(0, rows, depth - 1), []
    for first in starts:
        saved.append([getattr(frames, name)[(first - 1) % depth].copy() for name in CARRIED])
        kernels.run(window, kernels.FILTER_TABLE, first, min(first + depth - 1, rows))
        progress(first / 3, rows)
    counts = window.counts.copy()
    for first in reversed(starts):
        last = min(first + depth - 1, rows)
        for name, values in zip(CARRIED, saved.pop(), strict=True):
            getattr(frames, name)[(first - 1) % depth] = values
        if last < rows:
            kernels.run(window, kernels.FILTER_TABLE, first, last)
        kernels.run(window, kernels.SMOOTH_TABLE, first, last)
        progress(rows - first * 2 / 3, rows)
    window.counts[:] = counts


def _health(model: Model, window: Window) -> dict[str, SensorHealth]:
    health = {}
    for name, surprise in zip(model.measurements, window.surprises.T, strict=False):
        squared = surprise[~np.isnan(surprise)] ** 2
        used = squared[squared <= window.forward.measuring.gate_squared]
        if len(squared):
            ratio = float(np.sqrt(used.sum() / max(len(used), 1)))
            health[name] = SensorHealth(ratio, 1 - len(used) / len(squared))
    return health


def smooth_table(
    model: Model,
    table: Matrix,
    lag: int | None,
    options: SmootherOptions | None,
    progress: Progress | None,
) -> tuple[Trajectory, Window]:
    report = progress or (lambda done, total: None)
    window = new_window(model, lag, options or SmootherOptions())
    started, reordered = time.perf_counter(), 0
    if lag is None:
        table, reordered = in_time_order(table)
    attach(window, table)
    rows = window.results = np.zeros((len(table), window.rows.shape[1]))
    events = window.events = np.zeros((len(table), EVENT_JUMP + len(model.states)))
    if lag is None:
        _smooth_whole(window, report)
        window.counts[kernels.REORDERED] = reordered
        events = events[: settle_rows(window.settler, rows, events)]
    else:
        for first in range(0, len(table), 4096):
            kernels.run(window, kernels.PUSH_TABLE, first, min(first + 4096, len(table)))
            report(min(first + 4096, len(table)), len(table))
        last_rows, last_events = flush(window)
        rows = np.concatenate([rows[: window.result_count], last_rows])
        events = np.concatenate([events[: window.event_count], last_events])
    return Trajectory(
        **unpack_rows(model, rows, events),
        health=_health(model, window),
        counts=dict(zip(kernels.COUNTS, window.counts.tolist(), strict=True)),
        log_likelihood=float(np.nansum(window.surprises[:, -1])),
        seconds=time.perf_counter() - started,
    ), window


class Unpacked(TypedDict):
    """The fields of a Trajectory that come from the kernels' rows."""

    modes: tuple[str, ...]
    states: tuple[str, ...]
    t: Vector
    probability: Matrix
    mean: Matrix
    std: Matrix
    events: list[Event]


def unpack_rows(model: Model, rows: Matrix, events: Matrix) -> Unpacked:
    names, cuts = (
        Names(model.modes, model.states),
        len(model.modes) + len(model.states) * np.arange(3),
    )
    probability, mean, std, _ = np.split(rows[:, HEAD:], cuts, axis=1)
    found = [event_from_row(names, row) for row in events.tolist()]
    return {
        "modes": model.modes,
        "states": model.states,
        "t": rows[:, 0],
        "probability": probability,
        "mean": mean,
        "std": std,
        "events": found,
    }
