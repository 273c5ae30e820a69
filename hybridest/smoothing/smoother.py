"""The streaming smoother."""

import math
import struct
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Matrix
from hybridest.dynamics.flow import MOST_STEPS
from hybridest.dynamics.structure import uses_time
from hybridest.errors import located, quote, require, unknown
from hybridest.model.model import Model, equations_of, part_modes_of, vector_columns
from hybridest.model.points import (
    Given,
    check_each,
    numbers_by_column,
    prior_columns,
    state_numbers,
    std_numbers,
)
from hybridest.native.kernels import prepare
from hybridest.smoothing.checkpoint import load_window, save_window
from hybridest.smoothing.faults import find_faults, new_faults
from hybridest.smoothing.forward.coast import MOST_COASTING_STEPS
from hybridest.smoothing.forward.start import widest_std
from hybridest.smoothing.health import UNEVEN_TIMES, Health, judge_health, warnings_of
from hybridest.smoothing.history import open_order
from hybridest.smoothing.horizon import NO_PACE, TOO_FAR, forecast_steps
from hybridest.smoothing.intake import DECLINED, dict_pusher, new_intake
from hybridest.smoothing.layout import Layout
from hybridest.smoothing.monitor import COUNTS
from hybridest.smoothing.options import SmootherOptions
from hybridest.smoothing.release import SMOOTHED
from hybridest.smoothing.results import (
    Estimate,
    Event,
    SensorHealth,
    UnevenTimesWarning,
    event_from_row,
    names_of,
)
from hybridest.smoothing.samples import one_sample, with_vectors_split
from hybridest.smoothing.step import Step
from hybridest.smoothing.stretch import Stretch, push_stretch
from hybridest.smoothing.table import symmetric
from hybridest.smoothing.window import (
    AGAIN,
    FIRST_UNEVEN,
    FORECAST,
    HAS_EVENT,
    PUSH_SAMPLE,
    PUSH_WAITING,
    Window,
    begin_stream,
    flush,
    new_window,
    solver_of,
)
from hybridest.times import Time, one_number

_UNUSUAL = AGAIN | FIRST_UNEVEN | HAS_EVENT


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
        self.model, self.lag, self._options = model, lag, options
        window = new_window(model, lag, options)
        self._columns, self._vectors = (*model.measurements, *model.inputs), vector_columns(model)
        self._sample = window.sample
        self._pack = struct.Struct(f"{len(self._sample)}d").pack_into
        self._buffer, self._run = self._sample.data, prepare(solver_of(window), window, 0, 0, 0)
        self._adopt(window, 0.0)
        self._find_faults = prepare(find_faults, self._faults, 0.0)
        self._push_dict = dict_pusher()

    def _adopt(self, window: Window, origin: float) -> None:
        rows, window.sample = window.releasing.rows, self._sample
        self._intake = new_intake(window, self._columns, bool(self._vectors), origin)
        self._window, self._origin = window, origin
        self._snapshot = rows[: SMOOTHED + 1].data.tobytes
        names = names_of(self.model, origin, window.releasing.settling.sections.tolist())
        self._layout, monitor = Layout(names, rows.strides[0]), window.monitor
        self._faults = new_faults(self.model, monitor, monitor.errors, monitor.recent)

    def update(
        self,
        t: Time,
        values: Mapping[str, object] | ArrayLike,
        on_confirmed: Callable[[Step], object] | None = None,
    ) -> Step:
        """Takes the readings and inputs at time t, in seconds or as a date or a duration.

        `values` is a mapping, a pandas row, or an array of the measurements and then the inputs.
        A vector may be a list under its own name. A reading that is absent, None, masked or not
        finite is missing; such an input keeps its value. Other keys are ignored. A sample that
        raises InputError changes nothing. `on_confirmed` gets the step of a sample that was
        waiting, while `covariance`, `healthy` and `predict` are still that sample's.
        """
        push = self._push_dict  # Python is slower to call it as a method
        if (outcome := push(self._intake, t, values)) == DECLINED:
            outcome = self._push_other(t, values)
        if outcome & _UNUSUAL:
            return self._finish_step(outcome, on_confirmed)
        snapshot = self._snapshot
        return Step(self._layout, outcome, snapshot())

    def _push_other(self, t: object, values: Any) -> int:
        plain = type(values) is np.ndarray and values.shape == (len(self._columns),)
        if plain and values.dtype.kind == "f" and isinstance(t, float) and math.isfinite(t):
            self._pack(self._buffer, 0, t - self._origin, *values.tolist())
        else:
            self._pack_with_care(t, values)
        return self._run(self._window, PUSH_SAMPLE, 0, 0)

    def _step(self, outcome: int, confirmed: Step | None) -> Step:
        releasing = self._window.releasing
        events = releasing.events[: releasing.event_count].tolist() if outcome & HAS_EVENT else []
        return Step(self._layout, outcome, self._snapshot(), confirmed, events)

    def _finish_step(self, outcome: int, on_confirmed: Callable[[Step], object] | None) -> Step:
        step = self._step(outcome, None)
        if outcome & AGAIN:
            try:
                if on_confirmed:
                    on_confirmed(step)
            finally:
                outcome |= (own := self._run(self._window, PUSH_SAMPLE, 0, 0))
            step = self._step(own, step)
        if outcome & FIRST_UNEVEN:
            warnings.warn(UNEVEN_TIMES, UnevenTimesWarning, stacklevel=3)
        return step

    def _time(self, t: object) -> tuple[float, float]:
        if type(t) is float and math.isfinite(t):
            return 0.0, t
        origin, rest = one_number("the time", t)
        require(math.isfinite(rest), f"the time must be finite, not {t}")
        return origin, rest

    def _pack_with_care(self, t: object, values: object) -> None:
        (origin, rest), numbers = self._time(t), self._numbers(values)
        if origin and self._window.history.newest < 0 and not uses_time(equations_of(self.model)):
            self._adopt(self._window, origin)
        self._pack(self._buffer, 0, origin - self._origin + rest, *numbers)

    def _numbers(self, values: object) -> list[float]:
        values = with_vectors_split(self._vectors, values) if self._vectors else values
        if type(values) is dict and not values.keys().isdisjoint(self._columns):
            found = [values.get(name, math.nan) for name in self._columns]
            if all(isinstance(value, float) for value in found):
                return found
        return one_sample(self._columns, values)

    def predict(self, t: Time, most_steps: int = MOST_COASTING_STEPS) -> Estimate:
        """The estimate for a later time, with the inputs held. It changes nothing.

        It follows switches and guards at the stream's own pace, or in `most_steps` longer steps.
        """
        origin, rest = self._time(t)
        seconds, history = origin - self._origin + rest, self._window.history
        ahead = seconds - history.frames.time[self._newest_frame("predict from")]
        # A time that has been through seconds since 1970 may have lost its last digits.
        require(
            ahead >= -math.ulp(self._origin),
            f"predict looks ahead, but {quote(t)} is before the latest sample",
        )
        steps = forecast_steps(history, ahead, most_steps)
        require(steps != NO_PACE, 'a discrete model needs its "period", or two samples, to predict')
        require(steps != TOO_FAR, f'to predict over {MOST_STEPS:,} steps, give a "period"')
        return self._forecast(seconds, steps)._replace(t=origin + rest)

    def _newest_frame(self, purpose: str) -> int:
        history = self._window.history
        require(history.newest >= 0, f"there is no sample yet to {purpose}")
        return history.newest % history.frames.depth

    def _forecast(self, seconds: float, steps: int) -> Estimate:
        stamp, self._sample[0] = self._sample[0], seconds
        self._run(self._window, FORECAST, 0, steps)
        self._sample[0] = stamp  # its sample may be yet to go in
        return self._layout.read(self._window.releasing.rows[SMOOTHED].tobytes(), False)

    @property
    def covariance(self) -> Matrix:
        """Of the latest `now`, in the order of the model's states, and then its outputs."""
        self._newest_frame("take a covariance from")
        return self._covariance_of(lambda: self._forecast(0.0, 0))

    def predict_covariance(self, t: Time, most_steps: int = MOST_COASTING_STEPS) -> Matrix:
        """Of what `predict` gives."""
        return self._covariance_of(lambda: self.predict(t, most_steps))

    def _covariance_of(self, forecast: Callable[[], Estimate]) -> Matrix:
        reporting, states = self._window.releasing.reporting, len(self._layout.names.states)
        reporting.full = 1
        try:
            forecast()
        finally:
            reporting.full = 0
        return symmetric(reporting.publishing.covariance[:states, :states])

    @property
    def interval(self) -> float:
        """The usual seconds from one stamp to the next; zero until there have been two."""
        return self._window.clock.usual

    def reset(
        self,
        state: Given = None,
        std: Given = None,
        mode: str | None = None,
    ) -> None:
        """Sets what is named, as of the latest sample, and keeps the rest.

        A state that is given a `std` becomes independent of the others; `inf` forgets it. Earlier
        estimates get no hindsight from later samples. `mode` may be a part's, as PART_MODE.
        """
        with located("state"):
            means = state_numbers(self.model, state, self._present)
        with located("std"):
            stds = std_numbers(self.model, std)
        system, modes = self._window.system, (*self.model.modes, *part_modes_of(self.model))
        if mode is not None and not (isinstance(mode, str) and mode in modes):
            raise unknown("mode", mode, modes)
        if means or stds or mode is not None:
            history, widest = self._window.history, widest_std(system.space)
            row = open_order(history)
            history.resets[row] = True
            history.reset_mean[row, list(means)] = list(means.values())
            history.reset_std[row, list(stds)] = [min(std, widest[k]) for k, std in stds.items()]
            if mode in self.model.modes:
                history.reset_mode[row] = modes.index(mode)
            elif mode is not None:
                own, parts = modes.index(mode) - system.modes, system.parts
                part = np.searchsorted(parts.first_shown, own, "right") - 1
                own += parts.first_mode[part] - parts.first_shown[part]
                history.reset_mean[row, system.states + part] = own

    def _present(self) -> Mapping[str, float]:
        if self._window.history.newest >= 0:
            return self._forecast(0.0, 0).state
        return prior_columns(self.model, self._window.history.forward.starting.state_mean)

    def set_parameters(self, /, **values: float | Sequence[float]) -> None:
        """Changes parameters from the latest sample on. `model` stays as it was given."""
        declared, history = equations_of(self.model).declared.parameters, self._window.history
        with located("parameters"):
            changes = numbers_by_column(declared, values)
            check_each(changes, math.isfinite, "finite")
        places = [declared.columns.index(name) for name in changes]
        history.changed_parameters[open_order(history), places] = list(changes.values())

    @property
    def parameters(self) -> dict[str, float]:
        """Those in force."""
        history = self._window.history
        changed = history.changed_parameters[history.latest_order % len(history.resets)]
        values = np.where(np.isnan(changed), history.model_parameters, changed)
        return dict(zip(self.model.parameters, values.tolist(), strict=True))

    def finish(self) -> Remainder:
        """Ends the stream and returns the estimates not yet released. A new stream may follow."""
        window, layout, rest = self._window, self._layout, Remainder([], [])
        if window.clock.waiting_source:
            step = self._step(self._run(window, PUSH_WAITING, 0, 0), None)
            rest = Remainder([step.smoothed] if step.smoothed else [], step.events)
        rows, _, events = flush(window)
        begin_stream(window)
        self._adopt(window, 0.0)
        rest.smoothed.extend(layout.read(row.tobytes(), False) for row in rows)
        rest.events.extend(event_from_row(layout.names, row) for row in events.tolist())
        return rest

    @property
    def counts(self) -> dict[str, int]:
        """Samples in all; those folded in out of order; those too late to use; fresh starts after
        gaps, clock resets and failures; stray stamps; and a discrete model's uneven intervals."""
        return dict(zip(COUNTS, self._window.monitor.counts.tolist(), strict=True))

    def _health(self) -> Health:
        return judge_health(self.model, self._faults, self.interval)

    @property
    def health(self) -> dict[str, SensorHealth]:
        """For each sensor that has reported, over about its last 200 readings."""
        return self._health().sensors

    @property
    def problems(self) -> list[str]:
        """Why the estimate is not to be trusted just now, in words."""
        return self._health().problems

    @property
    def healthy(self) -> bool:
        return not self._find_faults(self._faults, self._window.clock.usual)

    @property
    def warnings(self) -> list[str]:
        return warnings_of(self._window.monitor, self._window.opening)

    def checkpoint(self) -> dict[str, Any]:
        """The stream so far as plain numbers, lists and maps, for `restore`."""
        return save_window(self._window, self.model) | {"origin": self._origin}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """Carries on from a checkpoint of a smoother with the same model. One that does not fit
        raises InputError, and changes nothing."""
        window = new_window(self.model, self.lag, self._options)
        load_window(window, self.model, checkpoint)
        self._adopt(window, self._time(checkpoint.get("origin", 0.0))[1])

    def __reduce__(self) -> tuple[type["Smoother"], tuple[object, ...], dict[str, Any]]:
        return type(self), (self.model, self.lag, self._options), self.checkpoint()

    def __setstate__(self, checkpoint: Mapping[str, Any]) -> None:
        self.restore(checkpoint)


def update_many(smoother: Smoother, table: Matrix) -> Stretch | None:
    """For replay. See `push_stretch`."""
    return push_stretch(smoother._window, smoother._faults, smoother._layout.names, table)
