"""A window as plain data: the mixture at its old end, and the samples since.

The rest is recomputed, so the format does not depend on how frames are laid out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridest.errors import InputError, require
from hybridest.model.model import Model
from hybridest.smoothing import window as kernels
from hybridest.smoothing.frames import STARTED
from hybridest.smoothing.window import Window

FORMAT = 1
_HISTORY = ("time", "readings", "inputs", "seen", "run", "typical_interval", "doubted")
_MIXTURE = ("mode", "weight", "survival", "mean", "covariance")


def _names(model: Model) -> list[list[str]]:
    return [list(names) for names in (model.modes, model.states, model.measurements, model.inputs)]


def _mixture(window: Window, frame: int, count: int) -> dict[str, np.ndarray]:
    """Views of a frame's hypotheses, without their padding."""
    arrays = {name: getattr(window.frames, name)[frame, :count] for name in _MIXTURE}
    states = slice(window.system.states)
    return {name: a[(slice(None), *[states] * (a.ndim - 1))] for name, a in arrays.items()}


def save_window(window: Window, model: Model) -> dict[str, Any]:
    frames, newest = window.frames, window.newest
    first = max(newest - window.event_lag, 0)
    frame, *later = (k % len(frames.time) for k in range(first, max(newest, first) + 1))
    start = {name: getattr(frames, name)[frame] for name in _HISTORY}
    start |= _mixture(window, frame, frames.count[frame])
    return {
        "format": FORMAT,
        "names": _names(model),
        "start": {name: value.tolist() for name, value in start.items()} if newest >= 0 else None,
        "samples": np.c_[
            frames.time[later], frames.readings[later], frames.given_inputs[later]
        ].tolist(),
        "events": {
            name: np.asarray(value).tolist() for name, value in window.settler.fields().items()
        },
        "counts": dict(zip(kernels.COUNTS, window.counts.tolist(), strict=True)),
        "health": window.health.tolist(),
    }


def load_window(window: Window, model: Model, saved: Mapping[str, Any]) -> None:
    require(saved.get("format") == FORMAT, "the checkpoint's format is not one this release reads")
    require(saved.get("names") == _names(model), "the checkpoint is of a model with other names")
    window.newest, lag = -1, window.lag
    try:
        if saved["start"] is not None:
            window.lag = 0  # the samples are in their final order
            _refilter(window, saved["start"], saved["samples"])
        for name, value in window.settler.fields().items():
            kept = saved["events"].get(name, value)
            setattr(window.settler, name, np.reshape(kept, np.shape(value)))
        window.settler.modes = len(model.modes)
        require(
            max(window.settler.mode, window.settler.challenger) < len(model.modes), "no such mode"
        )
        window.counts[:] = [saved["counts"].get(name, 0) for name in kernels.COUNTS]
        window.health[:] = saved["health"]
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        window.newest = -1
        raise InputError(f"the checkpoint does not fit this smoother: {error}") from None
    finally:
        window.lag = lag


def _refilter(window: Window, start: Mapping[str, Any], samples: list[list[float]]) -> None:
    frames, count = window.frames, len(start["mode"])
    require(0 < count <= frames.mode.shape[1], "it has more hypotheses")
    require(set(start["mode"]) <= set(range(window.system.modes)), "no such mode")
    for name in _HISTORY:
        getattr(frames, name)[0] = start[name]
    for name, view in _mixture(window, 0, count).items():
        view[:] = start[name]
    frames.count[0], frames.origin[0], window.newest = count, STARTED, 0
    frames.first_edge[0] = -1
    window.table = np.array([window.sample, *samples])
    window.surprises = np.zeros((len(window.table), window.system.sensors + 1))
    kernels.run(window, kernels.FILTER_TABLE, 1, len(window.table))
