"""What the smoother returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Array3, Flags, Matrix, Vector
from hybridest.dynamics.events import EVENT_JUMP
from hybridest.errors import unknown
from hybridest.model.model import Model, equations_of, part_modes_of
from hybridest.smoothing.backward.rows import HEAD

if TYPE_CHECKING:
    import pandas

SOUND, NEVER_GIVEN, GONE_QUIET, MISFITS, NOISIER, CLEANER, DISTURBED = range(7)


def sensor_fault(ratio: float, rejected: float, readings: int, quiet: bool) -> int:
    """A few readings prove little. The smoother compiles this too."""
    if quiet:
        return GONE_QUIET
    if rejected > 0.1 and rejected * readings > 1.5:
        return MISFITS
    if ratio > 1.5 and readings * (ratio**2 - 1) > 6 * readings**0.5 + 6:
        return NOISIER
    return SOUND


class Names(NamedTuple):
    modes: tuple[str, ...]
    states: tuple[str, ...]  # and the outputs
    origin: float  # the seconds to add to a row's time
    part_modes: dict[str, int]  # where each one's probability is in a row
    coordinates: tuple[str, ...]


def names_of(model: Model, origin: float = 0.0, sections: Sequence[int] = ()) -> Names:
    sizes = map(len, model.parts.values())
    places = [at + HEAD + k for at, size in zip(sections, sizes, strict=False) for k in range(size)]
    return Names(
        model.modes,
        (*model.states, *model.outputs),
        origin,
        dict(zip_longest(part_modes_of(model), places, fillvalue=0)),  # type: ignore[arg-type]
        equations_of(model).declared.states.coordinates,
    )


class UnevenTimesWarning(UserWarning):
    """A discrete model without a period was given samples that are not evenly spaced."""


class Estimate(NamedTuple):
    """The mode and state at time t. `probability` also has PART_MODE for each mode of a part, and
    `state` and `std` also have the outputs."""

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


def event_from_row(names: Names, row: Sequence[float]) -> Event:
    t, source, target, reset = row[:EVENT_JUMP]
    jump = dict(zip(names.coordinates, row[EVENT_JUMP:], strict=False))
    modes = (*names.modes, *names.part_modes)
    return Event(t + names.origin, modes[int(source)], modes[int(target)], bool(reset), jump)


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
        """What is wrong with it, to follow its name; or nothing."""
        ratio = self.error_ratio
        return {
            SOUND: "",
            GONE_QUIET: "has gone quiet",
            MISFITS: f"does not fit in {self.rejected:.0%} of its readings: check its unit, its "
            "formula and the dynamics",
            NOISIER: f"has errors {ratio:.2g} times as large as the model says: try tuning",
        }[sensor_fault(ratio, self.rejected, self.readings, self.quiet)]

    @property
    def healthy(self) -> bool:
        return not self.problem


class UnhealthySpan(NamedTuple):
    """Rows of a Trajectory that are not to be trusted, for one reason. `start` and `end` are the
    times of the first and the last."""

    start: float
    end: float
    rows: range
    reason: str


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
    parts: dict[str, dict[str, Vector]] = field(default_factory=dict)
    """By part and mode, its probability at each sample."""
    innovations: dict[str, Vector] = field(default_factory=dict)
    """By sensor, each row's reading less its prediction, in standard deviations; NaN for none."""
    unhealthy_spans: list[UnhealthySpan] = field(default_factory=list)
    """In order. Those for different reasons may overlap."""

    @property
    def healthy(self) -> bool:
        """Whether its rows are, but for a few in brief spans."""
        return not self.problems

    @property
    def healthy_rows(self) -> Flags:
        healthy = np.ones(len(self.t), bool)
        for span in self.unhealthy_spans:
            healthy[span.rows.start : span.rows.stop] = False
        return healthy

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

    def part_mode(self, part: str) -> NDArray[np.str_]:
        """The likeliest mode of a part at each sample."""
        if part not in self.parts:
            raise unknown("part", part, self.parts)
        return np.array([*self.parts[part]])[np.argmax([*self.parts[part].values()], 0)]

    def columns(self) -> dict[str, Vector | Flags | NDArray[np.str_]]:
        """As a table: t, mode, p_MODE, p_PART_MODE, each state and output, their NAME_std, and
        healthy. If the model has taken that name, the last is healthy_."""
        table: dict[str, Vector | Flags | NDArray[np.str_]] = {"t": self.t, "mode": self.mode}
        table |= {f"p_{mode}": self.probability[:, k] for k, mode in enumerate(self.modes)}
        for part, modes in self.parts.items():
            table |= {f"p_{part}_{mode}": chances for mode, chances in modes.items()}
        table |= {state: self.mean[:, k] for k, state in enumerate(self.states)}
        table |= {f"{state}_std": self.std[:, k] for k, state in enumerate(self.states)}
        name = "healthy"
        while name in table:
            name += "_"
        return table | {name: self.healthy_rows}
