"""Kind `smoother`: modes, states and events from a sensor stream."""

import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from hybridest import limits
from hybridest.errors import InputError, quote, require
from hybridest.model.model import vector_columns
from hybridest_nodes.kinds.modelled import ModelSettings
from hybridest_nodes.kinds.orders import Orders
from hybridest_nodes.node import (
    Context,
    Message,
    Node,
    OneOrMore,
    Outputs,
    Roles,
    RowAnswers,
    Settings,
)

if TYPE_CHECKING:
    from hybridest import Estimate, Event, Step
    from hybridest.arrays import Matrix

# A forecast's cost is its steps, and one is due with every sample.
STEPS_AHEAD, STEPS_IN_SILENCE = 4, 32
# In usual intervals: when a sample is missed, and when a prediction is no longer healthy.
OVERDUE, QUIET_INTERVALS = 1.5, 20


class SmootherSettings(Settings, ModelSettings):
    lag: int = Field(50, ge=0, le=limits.LAG)
    guards: bool = True
    hypotheses: int = Field(4, ge=1, le=32)
    gate: float = Field(5.0, ge=2, allow_inf_nan=True)
    max_gap: float | None = Field(None, gt=0)
    history: int = Field(256, ge=0, le=limits.LAG)
    max_ahead: float | None = Field(None, gt=0, allow_inf_nan=True)
    commands: OneOrMore = Field(default_factory=list)
    ahead: float | None = Field(None, ge=0)
    covariance: bool = False
    predict_every: float | None = Field(None, ge=0.001)


def estimate_message(estimate: "Estimate") -> Message:
    t, mode, index, probability, state, std = estimate
    return {
        "timestamp": t,
        "mode": mode,
        "mode_index": index,
        "probability": probability,
        "state": state,
        "std": std,
    }


def event_message(event: "Event") -> Message:
    return {
        "timestamp": event.t,
        "from": event.from_mode,
        "to": event.to_mode,
        "reset": event.reset,
        "jump": event.jump,
    }


class SmootherNode(Node, Roles):
    Settings = SmootherSettings
    stamps = "own"

    def __init__(self, settings: SmootherSettings, context: Context) -> None:
        super().__init__(settings, context)
        model = settings.load(context)
        self.model, self._mode = model if settings.guards else model.without_guards(), ""
        self.outputs = ("now", "smoothed", "event", *["ahead"] * bool(settings.ahead))
        self.other_fields = tuple(vector_columns(self.model))
        self.command_topics = settings.commands
        for topic in settings.commands:
            require(
                topic not in settings.input,
                f"commands: {quote(topic)} is an input too. Give them a topic of their own.",
            )
        self._latest: float | None = None  # the time of the latest `now` that had a sample
        self._unhealthy_at = -math.inf
        self._answered_at = 0.0  # by time.perf_counter

    def columns(self) -> Sequence[str]:
        return (*self.model.measurements, *self.model.inputs)

    def files_read(self) -> Sequence[Path]:
        return [self.context.path(self.settings.model)]

    def start(self) -> None:
        from hybridest import Smoother, SmootherOptions, UnevenTimesWarning

        warnings.simplefilter("ignore", UnevenTimesWarning)  # the status has it

        settings = self.settings
        options = SmootherOptions(
            settings.hypotheses,
            settings.gate,
            settings.max_gap,
            settings.history,
            settings.max_ahead,
        )
        self._smoother = Smoother(self.model, settings.lag, options)
        self._orders = Orders(self._smoother) if settings.commands else None

    def command(self, message: Message) -> Outputs:
        assert self._orders
        self._orders.take(message, self._latest)
        return ()

    def step(self, topic: str, message: Message) -> Outputs:
        t, confirmed = message["timestamp"], list[tuple[str, Message]]()
        if self._orders:
            self._orders.before_sample(t, self._latest)
        step = self._smoother.update(t, message, lambda one: confirmed.extend(self._answers(one)))
        yield from confirmed
        yield from self._answers(step)
        for event in step.events:
            yield "event", event_message(event)

    def step_rows(self, table: "Matrix") -> RowAnswers | None:
        import numpy as np

        from hybridest.smoothing.smoother import update_many

        settings, is_own = self.settings, type(self) is SmootherNode
        if settings.commands or settings.ahead or settings.covariance or not is_own:
            return None
        if not (stretch := update_many(self._smoother, table)):
            return None
        now, smoothed = estimate_message(stretch.now), estimate_message(stretch.smoothed)
        healthy, t = stretch.healthy, now["timestamp"]
        unhealthy_at = np.maximum.accumulate(np.where(healthy, self._unhealthy_at, t))
        now |= {"healthy": healthy, "predicted": False}
        smoothed["healthy"] = healthy & (smoothed["timestamp"] > unhealthy_at)
        self._latest, self._mode = float(t[-1]), now["mode"][-1]
        self._unhealthy_at = float(unhealthy_at[-1])
        events = [(row, "event", event_message(event)) for row, event in stretch.events]
        return RowAnswers(len(t), [("now", now), ("smoothed", smoothed)], events)

    def _answers(self, step: "Step") -> Outputs:
        healthy = self._smoother.healthy
        if step.accepted and not step.waiting:
            now = step.now
            if self._latest is not None and now.t < self._latest:
                self._leave_clock()
            self._latest, self._mode = now.t, now.mode
            self._unhealthy_at = self._unhealthy_at if healthy else now.t
            yield from self._present(now, healthy, predicted=False)
            if every := self.settings.predict_every:
                self._answered_at = time.perf_counter()
                self.wake_at = self._answered_at + max(every, OVERDUE * self._smoother.interval)
        if smoothed := step.smoothed:
            yield "smoothed", self._in_hindsight(smoothed, healthy)

    def _in_hindsight(self, estimate: "Estimate", healthy: bool) -> Message:
        """It rests on every sample from its own to the latest."""
        return estimate_message(estimate) | {"healthy": healthy and estimate.t > self._unhealthy_at}

    def _present(self, estimate: "Estimate", healthy: bool, predicted: bool) -> Outputs:
        settings, smoother = self.settings, self._smoother
        now = estimate_message(estimate)
        now["healthy"], now["predicted"] = healthy, predicted
        if self._orders:
            now["commands"] = self._orders.applied
        steps = STEPS_IN_SILENCE if predicted else STEPS_AHEAD
        if settings.covariance:
            matrix = (
                smoother.predict_covariance(estimate.t, steps) if predicted else smoother.covariance
            )
            now["covariance"] = matrix.ravel().tolist()
        yield "now", now
        if settings.ahead and (forecast := self._predict(estimate.t + settings.ahead, steps)):
            ahead = estimate_message(forecast) | {"healthy": healthy, "predicted": True}
            if settings.covariance:
                ahead["covariance"] = (
                    smoother.predict_covariance(forecast.t, steps).ravel().tolist()
                )
            yield "ahead", ahead

    def _predict(self, t: float, steps: int) -> "Estimate | None":
        """None for a discrete model that does not yet know its pace."""
        try:
            return self._smoother.predict(t, steps)
        except InputError:
            return None

    def wake(self) -> Message | None:
        if (now := time.perf_counter()) < self.wake_at:
            return None
        every = self.settings.predict_every
        self.wake_at += every * ((now - self.wake_at) // every + 1)
        return {"silent_for": now - self._answered_at}

    def on_wake(self, cause: Message) -> Outputs:
        if self._latest is None or not self.settings.predict_every:
            return
        silence, smoother = cause["silent_for"], self._smoother
        if estimate := self._predict(self._latest + silence, STEPS_IN_SILENCE):
            quiet = silence > min(self.settings.silence, QUIET_INTERVALS * smoother.interval)
            yield from self._present(estimate, smoother.healthy and not quiet, predicted=True)

    def resumed(self) -> None:
        self.wake_at = math.inf  # how long the node was away is not known

    def finish(self) -> Outputs:
        healthy, (smoothed, events) = self._smoother.healthy, self._smoother.finish()
        yield from (("smoothed", self._in_hindsight(one, healthy)) for one in smoothed)
        yield from (("event", event_message(one)) for one in events)
        self._leave_clock()

    def _leave_clock(self) -> None:
        self._latest, self._unhealthy_at, self.wake_at = None, -math.inf, math.inf
        if self._orders:
            self._orders.expire()

    def status(self) -> Message:
        health, problems = self._smoother.health, self._smoother.problems
        status = self._smoother.counts | {
            "mode": self._mode,
            "healthy": not problems,
            "problems": problems,
            "warnings": self._smoother.warnings,
            "health": {name: vars(sensor) for name, sensor in health.items()},
        }
        if self._orders:
            status["commands"] = self._orders.counts()
            status["warnings"] = self._smoother.warnings + self._orders.warnings(self._latest)
        return status | ({} if self._latest is None else {"timestamp": self._latest})

    def checkpoint(self) -> Message:
        own: Message = {
            "latest": self._latest,
            "unhealthy_at": self._unhealthy_at,
            "mode": self._mode,
        }
        own["commands"] = self._orders and self._orders.save()
        return self._smoother.checkpoint() | {"as_node": own}

    def restore(self, state: Message) -> None:
        self._smoother.restore(state)
        if own := state.get("as_node"):
            self._latest, self._unhealthy_at = own["latest"], own["unhealthy_at"]
            self._mode = own["mode"]
            if self._orders and own["commands"]:
                self._orders.load(own["commands"])
