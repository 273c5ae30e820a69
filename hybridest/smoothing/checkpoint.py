"""A window as plain data: the mixture some way back, and the samples since.

The rest is computed again, so the format does not depend on how frames are laid out. What format 1
did not have at first is optional.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hybridest import clock
from hybridest.errors import InputError, require
from hybridest.model.model import Model, part_modes_of
from hybridest.native.record import Record
from hybridest.smoothing import opening
from hybridest.smoothing import window as kernels
from hybridest.smoothing.frames import STARTED, Frames
from hybridest.smoothing.history import History
from hybridest.smoothing.migration import has_levels_by_foot, with_one_ground
from hybridest.smoothing.monitor import COUNTS
from hybridest.smoothing.window import Window

FORMAT = 1
Saved = Mapping[str, Any]
_FRAME = ("time", "readings", "inputs", "seen", "run", "typical_interval", "doubted")
_MIXTURE = ("mode", "weight", "survival", "mean", "covariance")
_OPTIONAL_FRAME = (
    *("given", "averages", "part_waited", "phase", "age", "wild_run", "last_wild", "read_at"),
    *("lively", "leader", "average_waited"),
)
# The stored names of the columns in track_fields.py, in their order.
_TRACK_KEYS = "weight least_weight sensor kind readings samples agitation"
_CONDITION_KEYS = (
    "noise last_error power step_power recent_step_power mean_step mean_error mean_error_power "
    "offset added_noise gate_widening lasted wandering shifted sound_fit offset_readings gain "
    "patience earlier_readings believed next_rival rivals"
)
_OPTIONAL = (*_OPTIONAL_FRAME, "vague", "directions", "track", "drag")
_MONITOR = (
    *("recent", "failing", "failed", "reports", "silence", "usual_silence", "alarm_level"),
    *("alarmed", "fitted", "drift_share", "strayed", "prior_is_void", "contested", "agitated"),
)
_ORDER = ("resets", "reset_mode", "reset_mean", "reset_std")


def _names(model: Model) -> list[list[str]]:
    modes = (*model.modes, *part_modes_of(model))
    return [list(names) for names in (modes, model.states, model.measurements, model.inputs)]


def _views(frames: Frames, frame: int, count: int, states: int) -> dict[str, np.ndarray]:
    """Of what a frame carries, without the padding."""
    views = {name: getattr(frames, name)[frame, ...] for name in (*_FRAME, *_OPTIONAL_FRAME)}
    for name in (*_MIXTURE, "vague", "directions", "track"):
        array = getattr(frames, name)[frame, :count]
        views[name] = array[(slice(None), *[slice(states)] * (array.ndim - 1))]
    if frames.drag.shape[1]:
        views["drag"] = frames.drag[frame, :, :states]
    if modes := frames.part_chance.shape[2]:
        views |= {
            name: getattr(frames, name)[frame, :count]
            for name in ("part_chance", "part_survival", "part_acting")
        }
        views |= {
            name: getattr(frames, name)[frame, : count * modes]
            for name in ("part_offset", "part_widening")
        }
    return views


def _track_views(frames: Frames, frame: int) -> list[dict[str, np.ndarray]]:
    return [
        dict(zip(_TRACK_KEYS.split(), own[:, None], strict=True))
        | dict(zip(_CONDITION_KEYS.split(), conditions.T, strict=True))
        for own, conditions in zip(frames.tracks[frame], frames.conditions[frame], strict=True)
    ]


def _fields(record: Record, names: Iterable[str]) -> dict[str, object]:
    return {name: np.asarray(getattr(record, name)).tolist() for name in names}


def _set_fields(record: Record, names: Iterable[str], saved: Saved) -> None:
    for name in set(names) & set(saved):
        setattr(record, name, np.reshape(saved[name], np.shape(getattr(record, name))))


def _save_orders(history: History, model: Model, orders: list[int]) -> list[dict[str, object]]:
    saved = []
    for row in (order % len(history.resets) for order in orders):
        changed = zip(model.parameters, history.changed_parameters[row].tolist(), strict=True)
        parameters = {name: value for name, value in changed if not np.isnan(value)}
        reset = {name: getattr(history, name)[row].tolist() for name in _ORDER}
        saved.append({"parameters": parameters} | (reset if history.resets[row] else {}))
    return saved


def save_window(window: Window, model: Model) -> dict[str, Any]:
    history, newest, anchor = window.history, window.history.newest, window.opening.anchor
    base = newest - max(history.reach, window.event_lag)
    base = max(min(base, anchor - 1) if anchor >= 0 else base, 0)
    base -= base % history.spacing
    start, snapshots = None, history.snapshots
    if base or history.restored:
        slot = base // history.spacing % snapshots.depth
        views = _views(snapshots, slot, snapshots.count[slot], window.system.states)
        if not views["vague"].any():
            del views["vague"], views["directions"]
        start = {name: view.tolist() for name, view in views.items()}
        if snapshots.troubled[slot]:
            start["tracks"] = [
                {name: view.tolist() for name, view in one.items()}
                for one in _track_views(snapshots, slot)
            ]
    rows = np.arange(base, newest + 1) % len(history.order)
    orders, order_of = np.unique([*history.order[rows], history.latest_order], return_inverse=True)
    guided, settler = np.flatnonzero(history.guided[rows]), window.releasing.settling.settler
    waiting = window.waiting.tolist() if window.clock.waiting_source else None
    return {
        "format": FORMAT,
        "names": _names(model),
        "start": start,
        "samples": history.samples[rows[start is not None :]].tolist(),
        "events": _fields(settler, settler.fields()),
        "part_events": _fields(window.releasing.settling, ["kept"]),
        "counts": dict(zip(COUNTS, window.monitor.counts.tolist(), strict=True)),
        "health": window.monitor.errors.tolist(),
        # From here on, samples are numbered from the start, or else from the first of them.
        "new_clocks": [k for k in np.flatnonzero(history.starts[rows]).tolist() if k or not start],
        "guides": [[k, history.guide[rows[k]].tolist()] for k in guided.tolist()],
        "opening": _fields(window.opening, opening.REMEMBERED) | {"anchor": max(anchor - base, -1)},
        "orders": _save_orders(history, model, orders.tolist()),
        "order_of": order_of.tolist() if len(orders) > 1 else [],
        "clock": _fields(window.clock, clock.REMEMBERED),
        "waiting": waiting,
        "skipped": history.frames.skipped + base,
        "early": window.early,
        "monitor": _fields(window.monitor, _MONITOR),
    }


def load_window(window: Window, model: Model, saved: Saved) -> None:
    """The window must be new."""
    require(isinstance(saved, Mapping), "a checkpoint is what Smoother.checkpoint returned")
    require(saved.get("format") == FORMAT, "the checkpoint's format is not one this release reads")
    earlier = has_levels_by_foot(model, saved, _names(model))
    require(
        earlier or saved.get("names") == _names(model),
        "the checkpoint is of a model with other names",
    )
    try:
        saved = with_one_ground(window, model, saved) if earlier else saved
        _refilter(window, model, saved)
        _load_stream(window, saved)
        settler = window.releasing.settling.settler
        _set_fields(window.releasing.settling, ["kept"], saved.get("part_events", {}))
        _set_fields(settler, settler.fields().keys() - {"modes"}, saved["events"])
        require(max(settler.mode, settler.challenger) < len(model.modes), "no such mode")
        window.monitor.counts[:] = [saved["counts"].get(name, 0) for name in COUNTS]
        window.monitor.errors[:] = saved["health"]
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"the checkpoint does not fit this smoother: {error}") from None


def _load_start(window: Window, start: Saved) -> None:
    history, count, states = window.history, len(start["mode"]), window.system.states
    require(0 < count <= history.frames.mode.shape[1], "it has more hypotheses")
    require(set(start["mode"]) <= set(range(window.system.modes)), "no such mode")
    for frames in history.frames, history.snapshots:
        for name, view in _views(frames, 0, count, states).items():
            view[...] = start.get(name, 0) if name in _OPTIONAL else start[name]
        tracks, places = start.get("tracks", ()), _track_views(frames, 0)
        used = {frames.leader[0], *frames.track[0, :count]}
        require(used <= set(range(len(places))), "it has more hypotheses")
        for saved, views in zip(tracks, places, strict=False):
            for name, view in views.items():
                view[...] = saved[name]
        frames.troubled[0] = bool(tracks)
        frames.count[0], frames.any_vague[0] = count, frames.vague[0].any()
        frames.age[0] = start.get("age", start["run"] * start["typical_interval"])
    history.frames.origin[0], history.frames.first_edge[0] = STARTED, -1
    lateness = [np.nan] * len(window.system.sensing.delay)
    history.samples[0] = [start["time"], *start["readings"], *start["inputs"], *lateness]
    history.starts[0], history.newest, history.computed, history.restored = True, 0, 0, 1


def _load_order(history: History, model: Model, number: int, order: Saved) -> None:
    row, history.latest_order, history.applied_order = number % len(history.resets), number, -1
    changed = order["parameters"]
    history.changed_parameters[row] = [changed.get(name, np.nan) for name in model.parameters]
    for name, nothing in zip(_ORDER, (False, -1, np.nan, np.nan), strict=True):
        getattr(history, name)[row] = order.get(name, nothing)
    require(history.reset_mode[row] < len(model.modes), "no such mode")


def _refilter(window: Window, model: Model, saved: Saved) -> None:
    history, first = window.history, int(saved["start"] is not None)
    if first:
        _load_start(window, saved["start"])
    samples, orders = saved["samples"], saved.get("orders") or [{"parameters": {}}]
    order_of = saved.get("order_of") or [0] * (first + len(samples) + 1)
    new_clocks, guides = set(saved.get("new_clocks", ())), dict(saved.get("guides", ()))
    _load_order(history, model, 0, orders[0])
    for number in range(first + len(samples) + 1):
        if order_of[number] != history.latest_order:
            _load_order(history, model, order_of[number], orders[order_of[number]])
        if number == first + len(samples):
            break
        row, before = number % len(history.order), (number - 1) % len(history.order)
        history.guided[row], history.guide[row] = number in guides, guides.get(number, 0)
        if number >= first:
            history.samples[row] = samples[number - first]
            set_back = history.samples[row, 0] < history.samples[before, 0]
            history.starts[row] = number == 0 or number in new_clocks or set_back
            history.order[row], history.newest = history.latest_order, number
            kernels.run(window, kernels.REFILTER, number, number + 1)


def _load_stream(window: Window, saved: Saved) -> None:
    history, stamps, monitor = window.history, window.clock, window.monitor
    if "clock" not in saved and history.newest >= 0:
        frames, frame = history.frames, history.newest % history.frames.depth
        stamps.latest, stamps.leader = frames.time[frame], 2**63 - 1
        stamps.intervals, stamps.usual = frames.run[frame], frames.typical_interval[frame]
        monitor.reports[:] = np.isfinite(history.samples[: history.newest + 1, 1:]).any(0)
    _set_fields(stamps, clock.REMEMBERED, saved.get("clock", {}))
    _set_fields(monitor, _MONITOR, saved.get("monitor", {}))
    _set_fields(window.opening, opening.REMEMBERED, saved.get("opening", {}))
    require(window.opening.anchor <= history.newest, "its opening lies past its samples")
    require(bool(stamps.leader) == (history.newest >= 0), "its clock is not that of its samples")
    if stamps.waiting_source:
        window.waiting[:] = saved["waiting"]
    history.frames.skipped = saved.get("skipped", 0)
    window.early = bool(saved.get("early") and window.lag)
