"""The streaming smoother."""

import math
import struct
from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from hybridest.errors import InputError, quote, require
from hybridest.model.model import Model
from hybridest.native.kernels import prepare
from hybridest.smoothing import window as kernels
from hybridest.smoothing.checkpoint import load_window, save_window
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.results import (
    Estimate,
    Event,
    Names,
    SensorHealth,
    estimate_from_row,
    event_from_row,
)
from hybridest.smoothing.window import (
    ACCEPTED,
    EVENT,
    HAS_EVENT,
    HAS_SMOOTHED,
    NOW,
    PUSH_SAMPLE,
    SMOOTHED,
    flush,
    new_window,
)


class Step:
    """What one sample produced. Each part is decoded when it is asked for."""

    __slots__ = ("_layout", "_outcome", "_rows")

    def __init__(self, layout: tuple[Names, struct.Struct], outcome: int, rows: bytes) -> None:
        self._layout, self._outcome, self._rows = layout, outcome, rows

    def _row(self, number: int) -> tuple[float, ...]:
        row = self._layout[1]
        return row.unpack_from(self._rows, number * row.size)

    @property
    def accepted(self) -> bool:
        """False if the sample came too late to be used."""
        return bool(self._outcome & ACCEPTED)

    @property
    def now(self) -> Estimate:
        """The estimate at the latest time seen, from all samples so far."""
        return estimate_from_row(self._layout[0], self._row(NOW))

    @property
    def smoothed(self) -> Estimate | None:
        """The estimate `lag` samples back; None until there have been that many."""
        if self._outcome & HAS_SMOOTHED:
            return estimate_from_row(self._layout[0], self._row(SMOOTHED))
        return None

    @property
    def events(self) -> list[Event]:
        """The events that this sample settled."""
        if self._outcome & HAS_EVENT:
            return [event_from_row(self._layout[0], self._row(EVENT))]
        return []

    def __repr__(self) -> str:
        return f"Step(now={self.now}, smoothed={self.smoothed}, events={self.events})"


class Remainder(NamedTuple):
    """What the window still held when its stream ended."""

    smoothed: list[Estimate]
    events: list[Event]


class Smoother:
    """Estimates modes and states, sample by sample, at a bounded cost.

    Creating one compiles whatever is not cached, so `update` never waits for the compiler.
    """

    def __init__(self, model: Model, lag: int = 0, options: SmootherOptions | None = None) -> None:
        require(lag is not None, "a Smoother needs a lag. For a whole log, call smooth().")
        self.model, self.lag = model, lag
        self._window = window = new_window(model, lag, options or SmootherOptions())
        self._run = prepare(kernels.run, window, 0, 0, 0)
        self._columns = (*model.measurements, *model.inputs)
        # With its first name twice, itemgetter returns a tuple even for a single column.
        self._pick = itemgetter(*self._columns, self._columns[0])
        self._sample = np.zeros(len(window.sample) + 1)
        window.sample = self._sample[:-1]
        self._pack = struct.Struct(f"{len(self._sample)}d").pack_into
        self._buffer, self._snapshot = self._sample.data, window.rows[: EVENT + 1].tobytes
        self._layout = Names(model.modes, model.states), struct.Struct(f"{window.rows.shape[1]}d")

    def update(self, t: float, values: Mapping[str, object]) -> Step:
        """Takes the readings and inputs at time t, in seconds.

        A reading that is absent, None or not finite is missing; such an input keeps its value.
        Other keys are ignored. A sample that raises InputError changes nothing.
        """
        try:
            self._pack(self._buffer, 0, t, *self._pick(values))
            if t - t != 0:
                raise KeyError
        except (KeyError, struct.error, OverflowError):
            self._pack_with_care(t, values)
        return Step(self._layout, self._run(self._window, PUSH_SAMPLE, 0, 1), self._snapshot())

    def _pack_with_care(self, t: object, values: Mapping[str, object]) -> None:
        require(math.isfinite(_number("the time", t)), f"the time must be finite, not {t}")
        require(
            not values or any(name in values for name in self._columns),
            f"the sample has none of the model's columns ({', '.join(self._columns)})",
        )
        numbers = [_number(name, values.get(name)) for name in self._columns]
        self._pack(self._buffer, 0, t, *numbers, 0)

    def finish(self) -> Remainder:
        """Ends the stream and returns the estimates not yet released. A new stream may follow."""
        rows, events = flush(self._window)
        self._window.newest = -1
        names = self._layout[0]
        return Remainder(
            [estimate_from_row(names, row) for row in rows.tolist()],
            [event_from_row(names, row) for row in events.tolist()],
        )

    @property
    def counts(self) -> dict[str, int]:
        """Samples in all; those folded in out of order; those too late to use; and fresh starts
        after gaps, clock resets and numerical failures."""
        return dict(zip(kernels.COUNTS, self._window.counts.tolist(), strict=True))

    @property
    def health(self) -> dict[str, SensorHealth]:
        """For each sensor that has reported, over about its last 200 readings."""
        sums = zip(self.model.measurements, *self._window.health.tolist(), strict=True)
        return {
            name: SensorHealth(math.sqrt(squares / max(count - wild, 1e-9)), wild / count)
            for name, count, wild, squares in sums
            if count
        }

    def checkpoint(self) -> dict[str, Any]:
        """The stream so far as plain numbers, lists and maps, for `restore`."""
        return save_window(self._window, self.model)

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Carries on from a checkpoint of a smoother with the same model."""
        load_window(self._window, self.model, checkpoint)


def _number(name: str, value: object) -> float:
    if value is None:
        return math.nan
    try:
        return struct.unpack("d", struct.pack("d", value))[0]
    except (struct.error, OverflowError):
        raise InputError(f"{name} must be a number, not {quote(value)}") from None
