"""A recording's messages as arrays."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybridest import Event, Model, Trajectory
from hybridest_nodes.message import Message
from hybridest_nodes.plots.page.description import Summary

Topics = dict[str, list[Message]]


class Report(NamedTuple):
    scores: dict[str, object]
    happened: str  # such as "7 impacts"
    table: str
    draw: Callable[[Path, Summary], None]


def column(messages: list[Message], field: str) -> np.ndarray:
    return np.array(
        [list(m[field].values()) if isinstance(m[field], dict) else m[field] for m in messages]
    )


def by_name(messages: list[Message], field: str) -> dict[str, np.ndarray]:
    return dict(zip(messages[0][field], column(messages, field).T, strict=True))


def events(messages: list[Message]) -> list[Event]:
    return [Event(m["timestamp"], m["from"], m["to"], m["reset"], m["jump"]) for m in messages]


def estimate(model: Model, topics: Topics, node: str, output: str) -> Trajectory:
    messages = topics[f"{node}/{output}"]
    t, mean, std = (column(messages, field) for field in ("timestamp", "state", "std"))
    chances = by_name(messages, "probability")
    return Trajectory(
        model.modes,
        (*model.states, *model.outputs),
        t,
        np.column_stack([chances[mode] for mode in model.modes]),
        mean,
        std,
        events(topics.get(f"{node}/event", [])),
        health={},
        counts={},
        log_likelihood=0.0,
        seconds=0.0,
        parts={
            part: {mode: chances[f"{part}_{mode}"] for mode in modes}
            for part, modes in model.parts.items()
        },
    )
