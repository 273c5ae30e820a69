"""What the smoother returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Array3, Matrix, Vector
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.smoothing.backward.rows import HEAD

if TYPE_CHECKING:
    import pandas


class Names(NamedTuple):
    modes: tuple[str, ...]
    states: tuple[str, ...]
    origin: float = 0.0  # the seconds to add to a row's time


class UnevenTimesWarning(UserWarning):
    """A discrete model without a period was given samples that are not evenly spaced."""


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
    modes, states, origin = names
    mean = HEAD + len(modes)
    chances = row[HEAD:mean]
    index = chances.index(max(chances))
    return Estimate(
        row[0] + origin,
        modes[index],
        index,
        dict(zip(modes, chances, strict=False)),
        dict(zip(states, row[mean:], strict=False)),
        dict(zip(states, row[mean + len(states) :], strict=False)),
    )


def event_from_row(names: Names, row: Sequence[float]) -> Event:
    t, source, target, reset = row[:EVENT_JUMP]
    jump = dict(zip(names.states, row[EVENT_JUMP:], strict=False))
    return Event(
        t + names.origin, names.modes[int(source)], names.modes[int(target)], bool(reset), jump
    )


@dataclass(frozen=True)
class SensorHealth:
    """Whether a sensor's errors are as large as the model says."""

    error_ratio: float
    """Root mean square of its innovations over their predicted size: 1 when the model is right."""
    rejected: float
    """The share of its readings that were wild."""
    readings: int = 10**9
    """How many readings these figures rest on."""
    quiet: bool = False
    """Whether it has stopped reporting while the stream goes on."""

    @property
    def problem(self) -> str:
        """What is wrong with it, to follow its name; or nothing. A few readings prove little."""
        count, ratio = self.readings, self.error_ratio
        if self.quiet:
            return "has gone quiet"
        if self.rejected > 0.1 and self.rejected * count > 1.5:
            return (
                f"does not fit in {self.rejected:.0%} of its readings: check its unit, its formula "
                "and the dynamics"
            )
        if ratio > 1.5 and count * (ratio**2 - 1) > 6 * count**0.5 + 6:
            return f"has errors {ratio:.2g} times as large as the model says: try tuning"
        if ratio < 0.25 and count >= 10:
            return (
                f"has errors only {ratio:.2g} times as large as the model says: check that the "
                "stamps are in seconds, or try tuning"
            )
        return ""

    @property
    def healthy(self) -> bool:
        return not self.problem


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
    problems: list[str] = field(default_factory=list)
    """Why the estimate is not to be trusted, in words."""
    warnings: list[str] = field(default_factory=list)
    covariance: Array3 | None = None
    """A matrix a sample, if it was asked for."""
    dated: bool = False
    """Whether the times were dates. `t` then counts seconds from 1970, UTC."""

    @property
    def healthy(self) -> bool:
        return not self.problems

    def to_pandas(self) -> "pandas.DataFrame":
        """`columns` as a data frame, indexed by time. Dates are in UTC, to the microsecond."""
        import pandas

        columns = self.columns()
        del columns["t"]
        dates = np.round(self.t * 1e6).astype("datetime64[us]") if self.dated else None
        return pandas.DataFrame(columns, pandas.Index(self.t if dates is None else dates, name="t"))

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
