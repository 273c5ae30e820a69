"""Kind `simulator`: a model's sensor stream, with the truth beside it."""

from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path

from pydantic import Field

from hybridest.errors import located, require
from hybridest.model.model import vector_columns
from hybridest.model.points import given_start
from hybridest.model.schema import Numbers
from hybridest_nodes.kinds.modelled import ModelSettings
from hybridest_nodes.kinds.smoother import event_message
from hybridest_nodes.node import Context, Message, Outputs, Roles, Source, SourceSettings


class SimulatorSettings(SourceSettings, ModelSettings):
    rate: float = Field(100.0, gt=0)
    duration: float | None = Field(None, gt=0)
    seed: int | None = Field(None, ge=0)
    initial: dict[str, Numbers] = Field(default_factory=dict)
    sensor_noise: float = Field(1.0, ge=0)
    process_noise: float = Field(1.0, ge=0)
    dropouts: float = Field(0.0, ge=0, le=1)
    outliers: float = Field(0.0, ge=0, le=1)
    jitter: float = Field(0.0, ge=0, le=1)
    random_events: bool | None = None


class SimulatorNode(Source, Roles):
    """Its own input, if it has one, sets the model's inputs: that closes a control loop."""

    Settings = SimulatorSettings
    outputs = ("sensors", "truth", "event")
    repeatable = True

    def __init__(self, settings: SimulatorSettings, context: Context) -> None:
        super().__init__(settings, context)
        self.model, self._done = settings.load(context), 0
        with located("initial"):
            given_start(self.model, settings.initial)

    def files_read(self) -> Sequence[Path]:
        return [self.context.path(self.settings.model)]

    def start(self) -> None:
        from hybridest_sim import Conditions, Simulator

        settings = self.settings
        conditions = Conditions(
            **{key: getattr(settings, key) for key in Conditions.__annotations__}
        )
        seed = self.context.seed if settings.seed is None else settings.seed
        self._simulator = Simulator(self.model, settings.rate, conditions, settings.initial, seed)

    def step(self, topic: str, message: Message) -> Outputs:
        for name, vector in vector_columns(self.model).items():
            message = (
                message if message.get(name) is None else message | vector.by_column(message[name])
            )
        given = {name: message[name] for name in self.model.inputs if message.get(name) is not None}
        require(
            all(type(value) in (int, float) for value in given.values()), "inputs must be numbers"
        )
        self._simulator.set_inputs(given)
        return ()

    def stream(self) -> Iterator[float | tuple[str, Message]]:
        rate, duration = self.settings.rate, self.settings.duration
        for number in range(self._done, round(duration * rate)) if duration else count(self._done):
            yield number / rate
            sample, self._done = next(self._simulator), number + 1
            yield "sensors", {"timestamp": sample.t, **sample.readings, **sample.inputs}
            truth: Message = {
                "mode": sample.mode,
                "mode_index": self.model.modes.index(sample.mode),
                "state": sample.state,
            }
            truth |= {"parts": self._simulator.part_modes} if self.model.parts else {}
            yield "truth", {"timestamp": sample.t, **truth}
            yield from (("event", event_message(event)) for event in sample.events)

    def checkpoint(self) -> Message:
        return {"samples": self._done}

    def restore(self, state: Message) -> None:
        self._done = state["samples"]
        for _ in range(self._done):
            next(self._simulator)
