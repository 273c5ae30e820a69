"""What `Smoother` does round the window in Python, as a kernel, with results laid out for C."""

import numpy as np

from hybridest.arrays import IntMatrix, Ints, Matrix, Vector, ints
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.model.model import Model, equations_of
from hybridest.native.indirect import address_for, call_int_entry
from hybridest.native.kernels import entry, inline, kernel
from hybridest.native.record import Record
from hybridest.smoothing import history as histories
from hybridest.smoothing import horizon, release
from hybridest.smoothing import window as windows
from hybridest.smoothing.backward.events import room_for_events
from hybridest.smoothing.backward.rows import HEAD, TIME
from hybridest.smoothing.faults import Faults, find_faults, new_faults
from hybridest.smoothing.forward.coast import MOST_COASTING_STEPS
from hybridest.smoothing.forward.start import widest_std
from hybridest.smoothing.layout import places_of
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import names_of
from hybridest.smoothing.window import (
    ACCEPTED,
    AGAIN,
    HAS_EVENT,
    HAS_SMOOTHED,
    WAITING,
    Window,
    new_window,
)

UPDATE, PREDICT, JUDGE, SET_PARAMETER, RESET = range(5)
# Rows of Device.estimates, and their first columns. Probabilities, states and deviations follow.
NOW, SMOOTHED, FORECAST = range(3)
ESTIMATE_TIME, ESTIMATE_MODE, ESTIMATE_HEAD = range(3)
KEEP_MODE = -1
# In usual intervals. A time in the wrong unit would otherwise hold a controller up for seconds.
FURTHEST_FORECAST = 10_000

_open_order, _forecast_steps = kernel(histories.open_order), kernel(horizon.forecast_steps)


class Device(Record):
    window: Window
    faults: Faults
    # Called by address, so that they are compiled once for Python and for C.
    run_at: int
    find_faults_at: int

    places: Ints  # where each of an estimate's probabilities, states and deviations is in a row
    estimates: Matrix
    estimate_words: IntMatrix  # the same memory, for the fields that are whole numbers
    events: Matrix
    event_words: IntMatrix
    event_count: Ints

    # What a reset asks for, by column and by coordinate.
    asked_state: Vector
    asked_std: Vector
    column_of: Ints  # by coordinate; for a rotation's, its quaternion's w
    wanted: Vector
    widest: Vector


def new_device(model: Model, lag: int, options: SmootherOptions | None) -> Device:
    window, states = new_window(model, lag, options), equations_of(model).declared.states
    system, monitor = window.system, window.monitor
    faults = new_faults(model, monitor, monitor.errors, monitor.recent)
    names = names_of(model, 0.0, window.releasing.settling.sections.tolist())
    places = places_of(names)
    estimates = np.full((3, ESTIMATE_HEAD + len(places)), np.nan)
    estimates.view(np.int64)[:, ESTIMATE_MODE] = KEEP_MODE
    events = room_for_events(system, 2)  # a sample may bring in one that waited
    columns = [
        names.states.index(one.columns[0 if one.kind == "rotation" else k])
        for one in states.values()
        for k in range(one.size)
    ]
    return Device(
        window=window,
        faults=faults,
        run_at=address_for(windows.solver_of(window), window, 0, 0, 0),
        find_faults_at=address_for(find_faults, faults, 0.0),
        places=places,
        estimates=estimates,
        estimate_words=estimates.view(np.int64),
        events=events,
        event_words=events.view(np.int64),
        event_count=ints(1),
        asked_state=np.zeros(len(names.states)),
        asked_std=np.zeros(system.states),
        column_of=np.array(columns, np.int64),
        wanted=np.zeros(system.states),
        widest=widest_std(system.space),
    )


@kernel
def _publish(device: Device, which: int, number: int) -> None:
    estimate, row, mode = device.estimates[which], device.window.releasing.rows[number], 0
    for k in range(len(device.places)):
        estimate[ESTIMATE_HEAD + k] = row[device.places[k]]
    for k in range(device.window.system.modes):
        mode = k if row[HEAD + k] > row[HEAD + mode] else mode
    estimate[ESTIMATE_TIME], device.estimate_words[which, ESTIMATE_MODE] = row[TIME], mode


@inline
def _add_event(device: Device, event: Vector) -> None:
    at = device.event_count[0]
    for k in range(len(event)):
        device.events[at, k] = event[k]
    for k in range(1, EVENT_JUMP):
        device.event_words[at, k] = int(event[k])
    device.event_count[0] += 1


@kernel
def _update(device: Device, t: float) -> int:
    window, own, earlier = device.window, AGAIN, 0
    window.sample[0], device.event_count[0] = t, 0
    if not np.isfinite(t):
        return 0
    while own & AGAIN:
        own = call_int_entry(device.run_at, (window, windows.PUSH_SAMPLE, 0, 0))
        earlier |= own & (HAS_SMOOTHED | HAS_EVENT)
        if own & HAS_SMOOTHED:
            _publish(device, SMOOTHED, release.SMOOTHED)
        for k in range(window.releasing.event_count if own & HAS_EVENT else 0):
            _add_event(device, window.releasing.events[k])
    _publish(device, NOW, release.NOW)
    return earlier | own & (ACCEPTED | WAITING)


@kernel
def _predict(device: Device, t: float) -> int:
    window, history = device.window, device.window.history
    if history.newest < 0:
        return 0
    ahead = t - history.frames.time[history.newest % history.frames.depth]
    steps = _forecast_steps(history, ahead, MOST_COASTING_STEPS) if 0 <= ahead < np.inf else -1
    if steps < 0 or ahead > FURTHEST_FORECAST * window.clock.usual > 0:
        return 0
    window.sample[0] = t
    call_int_entry(device.run_at, (window, windows.FORECAST, 0, steps))
    _publish(device, FORECAST, release.SMOOTHED)
    device.estimates[FORECAST, ESTIMATE_TIME] = t
    return 1


@kernel
def _take_rotation(device: Device, at: int) -> bool:
    """From a whole quaternion of length 1, as `as_rodrigues`. False if less than that is given."""
    asked, column, squared, given = device.asked_state, device.column_of[at], 0.0, False
    for k in range(7):
        squared += asked[column + k] ** 2 if k < 4 else 0.0
        given |= not np.isnan(asked[column + k])
    length = np.sqrt(squared) * (-1.0 if asked[column] < 0 else 1.0)
    for k in range(3):
        device.wanted[at + k] = asked[column + 1 + k] / (length + asked[column])
    return 0.99 < abs(length) < 1.01 or not given


@kernel
def _reset(device: Device, mode: int) -> int:
    history, system, wanted = device.window.history, device.window.system, device.wanted
    parts, own = system.parts, mode - system.modes
    valid, asks = mode >= KEEP_MODE and own < parts.first_shown[parts.count], mode != KEEP_MODE
    for k in range(system.states):
        wanted[k] = device.asked_state[device.column_of[k]]
    for at in system.space.rotations:
        valid &= _take_rotation(device, at)
    for k in range(system.states):
        outside = wanted[k] < system.space.low[k] or wanted[k] > system.space.high[k]
        valid &= not (outside or np.isinf(wanted[k]) or device.asked_std[k] < 0)
        asks |= not (np.isnan(wanted[k]) and np.isnan(device.asked_std[k]))
    if not (valid and asks):
        return 1 if valid else 0
    row = _open_order(history)
    history.resets[row] = True
    for k in range(system.states):
        if not np.isnan(wanted[k]):
            history.reset_mean[row, k] = wanted[k]
        if not np.isnan(device.asked_std[k]):
            history.reset_std[row, k] = min(device.asked_std[k], device.widest[k])
    if 0 <= mode < system.modes:
        history.reset_mode[row] = mode
    for part in range(parts.count):
        if parts.first_shown[part] <= own < parts.first_shown[part + 1]:
            shown = own - parts.first_shown[part]
            history.reset_mean[row, system.states + part] = parts.first_mode[part] + shown
    return 1


@entry
def serve(device: Device, request: int, index: int, number: float) -> int:
    """Each C function, once it has copied its arrays in."""
    history = device.window.history
    if request == UPDATE:
        return _update(device, number)
    if request == PREDICT:
        return _predict(device, number)
    if request == JUDGE:
        found = call_int_entry(device.find_faults_at, (device.faults, device.window.clock.usual))
        return 0 if found else 1
    if request == RESET:
        return _reset(device, index)
    if not (0 <= index < len(history.model_parameters) and np.isfinite(number)):
        return 0
    history.changed_parameters[_open_order(history), index] = number
    return 1
