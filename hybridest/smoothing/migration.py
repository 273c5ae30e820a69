"""Checkpoints of the first model that `robot` wrote, for the model that it writes now.

That one kept a `level` for each foot, where this one has one `ground`. A launch file that names the
built-in quadruped, or a robot's file that has been written again, brings the two together. The
states that they share keep their means and covariances, and the others start from their priors.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hybridest.arrays import Matrix
from hybridest.model.declarations import EULER, QUATERNION, TURNS
from hybridest.model.model import Model, equations_of, statistics_of
from hybridest.smoothing.window import Window

Saved = Mapping[str, Any]
GROUND = "ground"


def _levels(model: Model) -> list[str]:
    return [f"{foot}_level" for foot in model.parts]


def has_levels_by_foot(model: Model, saved: Saved, names: list[list[str]]) -> bool:
    """`names` are the model's modes, states, measurements and inputs."""
    old = saved.get("names")
    if not (isinstance(old, list) and len(old) == len(names) and isinstance(old[1], list)):
        return False
    dropped = [name for name in old[1] if name not in model.states]
    alike = old[:1] + old[2:] == names[:1] + names[2:]
    return alike and GROUND in model.states and dropped == _levels(model) != []


def _coordinates(columns: list[str]) -> list[str]:
    turns = {f"attitude_{a}": f"attitude_{b}" for a, b in zip(EULER, TURNS, strict=True)}
    quaternion = {f"attitude_{k}" for k in QUATERNION}
    return [turns.get(name, name) for name in columns if name not in quaternion]


def _start(window: Window, model: Model, start: Saved, old: list[str], shared: Matrix) -> Saved:
    frames, statistics = window.history.frames, statistics_of(model)
    fresh, count = ~shared.any(1), len(start["mode"])
    mean = start["mean"] @ shared.T + fresh * statistics.state_mean
    levels = np.array(start["mean"])[:, [old.index(name) for name in _levels(model)]]
    mean[:, equations_of(model).declared.states[GROUND].first] = np.median(levels, 1)
    prior = np.diag(fresh * np.diag(statistics.state_covariance))
    kept = "time readings inputs run typical_interval doubted given part_waited phase age"
    kept += " mode weight survival part_chance part_survival part_acting"
    new = {name: start[name] for name in kept.split() if name in start}
    new |= {"mean": mean, "covariance": shared @ start["covariance"] @ shared.T + prior}
    new |= {"seen": 1, "part_offset": 0, "part_widening": 0}
    if "directions" in start:  # of the states that are unknown, as the position is after a pause
        rows = [
            [row for k, row in enumerate(one @ shared.T) if mask >> k & 1 and row.any()]
            for one, mask in zip(start["directions"], start["vague"], strict=True)
        ]
        new["directions"] = np.zeros((count, len(shared), len(shared)))
        for place, own in zip(new["directions"], rows, strict=True):
            place[: len(own)] = np.reshape(own, (-1, len(shared)))
        new["vague"] = np.array([2 ** len(own) - 1 for own in rows], frames.vague.dtype)
    return new


def _order(order: Saved, shared: Matrix) -> Saved:
    """A reset has a number for each state, which is NaN if it is left alone."""
    new = dict(order)
    for name in {"reset_mean", "reset_std"} & order.keys():
        values = np.array(order[name])
        states = np.where(shared.any(1), values[shared.argmax(1)], np.nan)
        new[name] = np.r_[states, values[shared.shape[1] :]]
    return new


def with_one_ground(window: Window, model: Model, saved: Saved) -> Saved:
    old = _coordinates(saved["names"][1])
    shared = 1.0 * np.equal.outer(equations_of(model).declared.states.coordinates, old)
    jump = np.zeros_like(window.releasing.settling.settler.jump_sum)
    by_column = "recent", "reports", "silence", "usual_silence"
    return dict(saved) | {
        "start": saved["start"] and _start(window, model, saved["start"], old, shared),
        "orders": [_order(order, shared) for order in saved.get("orders", ())],
        "events": dict(saved["events"]) | {"jump_sum": jump},
        "guides": [],
        "opening": {},
        "monitor": {k: v for k, v in saved.get("monitor", {}).items() if k in by_column},
    }
