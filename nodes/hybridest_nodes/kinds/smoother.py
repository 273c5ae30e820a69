"""Kind `smoother`: modes, states and events from a sensor stream."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from hybridest import limits
from hybridest_nodes.kinds.modelled import ModelSettings
from hybridest_nodes.node import Context, Message, Node, Outputs, Settings

if TYPE_CHECKING:
    from hybridest import Estimate, Event


class SmootherSettings(Settings, ModelSettings):
    lag: int = Field(50, ge=0, le=limits.LAG)
    guards: bool = True
    hypotheses: int = Field(4, ge=1, le=32)
    gate: float = Field(5.0, ge=2, allow_inf_nan=True)
    max_gap: float | None = Field(None, gt=0)
    history: int = Field(256, ge=0, le=limits.LAG)
    max_ahead: float | None = Field(None, gt=0, allow_inf_nan=True)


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


class SmootherNode(Node):
    Settings = SmootherSettings
    outputs = ("now", "smoothed", "event")
    stamps = "own"

    def __init__(self, settings: SmootherSettings, context: Context) -> None:
        super().__init__(settings, context)
        model = settings.load(context)
        self.model, self._mode = model if settings.guards else model.without_guards(), ""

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

    def step(self, topic: str, message: Message) -> Outputs:
        step = self._smoother.update(message["timestamp"], message)
        for one in (step.confirmed, step) if step.confirmed else (step,):
            if one.accepted and not one.waiting:
                now = estimate_message(one.now)
                self._mode = now["mode"]
                yield "now", now
            if smoothed := one.smoothed:
                yield "smoothed", estimate_message(smoothed)
        for event in step.events:
            yield "event", event_message(event)

    def finish(self) -> Outputs:
        smoothed, events = self._smoother.finish()
        yield from (("smoothed", estimate_message(one)) for one in smoothed)
        yield from (("event", event_message(one)) for one in events)

    def status(self) -> Message:
        health, problems = self._smoother.health, self._smoother.problems
        return self._smoother.counts | {
            "mode": self._mode,
            "healthy": not problems,
            "problems": problems,
            "warnings": self._smoother.warnings,
            "health": {name: vars(sensor) for name, sensor in health.items()},
        }

    def checkpoint(self) -> Message:
        return self._smoother.checkpoint()

    def restore(self, state: Message) -> None:
        self._smoother.restore(state)
