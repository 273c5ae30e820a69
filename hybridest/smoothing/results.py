"""What the smoother returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Matrix, Vector
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.smoothing.backward.rows import HEAD


class Names(NamedTuple):
    modes: tuple[str, ...]
    states: tuple[str, ...]


class Estimate(NamedTuple):
    """The mode and state at time t."""

    t: float
    mode: str
    mode_index: int
    probability: dict[str, float]
    state: dict[str, float]
    std: dict[str, float]


class Event(NamedTuple):
    """A switch of mode, a reset of the state, or both. `jump` is all zeros without a reset."""

    t: float
    from_mode: str
    to_mode: str
    reset: bool
    jump: dict[str, float]


def estimate_from_row(names: Names, row: Sequence[float]) -> Estimate:
    modes, states = names
    mean = HEAD + len(modes)
    chances = row[HEAD:mean]
    index = chances.index(max(chances))
    return Estimate(
        row[0],
        modes[index],
        index,
        dict(zip(modes, chances, strict=False)),
        dict(zip(states, row[mean:], strict=False)),
        dict(zip(states, row[mean + len(states) :], strict=False)),
    )


def event_from_row(names: Names, row: Sequence[float]) -> Event:
    t, source, target, reset = row[:EVENT_JUMP]
    jump = dict(zip(names.states, row[EVENT_JUMP:], strict=False))
    return Event(t, names.modes[int(source)], names.modes[int(target)], bool(reset), jump)


@dataclass(frozen=True)
class SensorHealth:
    """Whether a sensor's errors are as large as the model says."""

    error_ratio: float
    """Root mean square of its innovations over their predicted size: 1 when the model is right."""
    rejected: float
    """The share of its readings that were wild."""

    @property
    def healthy(self) -> bool:
        return self.error_ratio <= 1.5 and self.rejected <= 0.1


@dataclass(frozen=True)
class Trajectory:
    """Estimates for a whole log, a row a sample."""

    modes: tuple[str, ...]
    states: tuple[str, ...]
    t: Vector
    probability: Matrix
    mean: Matrix
    std: Matrix
    events: list[Event]
    health: dict[str, SensorHealth]
    counts: dict[str, int]
    """As `Smoother.counts`."""
    log_likelihood: float
    seconds: float

    @property
    def mode_index(self) -> NDArray[np.intp]:
        return self.probability.argmax(1)

    @property
    def mode(self) -> NDArray[np.str_]:
        return np.array(self.modes)[self.mode_index]

    def columns(self) -> dict[str, Vector | NDArray[np.str_]]:
        """As a table: t, mode, p_MODE, each state, STATE_std."""
        table: dict[str, Vector | NDArray[np.str_]] = {"t": self.t, "mode": self.mode}
        table |= {f"p_{mode}": self.probability[:, k] for k, mode in enumerate(self.modes)}
        table |= {state: self.mean[:, k] for k, state in enumerate(self.states)}
        return table | {f"{state}_std": self.std[:, k] for k, state in enumerate(self.states)}
