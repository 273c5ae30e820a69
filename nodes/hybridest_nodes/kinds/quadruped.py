"""Kind `quadruped`: the sensors of a robot that walks in MuJoCo, with the truth beside them."""

from collections.abc import Iterator
from itertools import count

from pydantic import Field

from hybridest_nodes.node import Context, Message, Roles, Source, SourceSettings
from hybridest_sim.quadruped.description import GaitName, GroundName


class QuadrupedSettings(SourceSettings):
    gait: GaitName = "trot"
    ground: GroundName = "flat"
    rate: float = Field(500.0, ge=10, le=10_000)
    duration: float | None = Field(None, gt=0)
    seed: int | None = Field(None, ge=0)
    sensor_noise: float = Field(1.0, ge=0)


class QuadrupedNode(Source, Roles):
    Settings = QuadrupedSettings
    outputs = ("sensors", "truth")
    repeatable = True

    def __init__(self, settings: QuadrupedSettings, context: Context) -> None:
        super().__init__(settings, context)
        self._done = 0

    def start(self) -> None:
        from hybridest_sim import Quadruped

        settings = self.settings
        seed = self.context.seed if settings.seed is None else settings.seed
        self._robot = Quadruped(
            settings.gait, settings.ground, settings.rate, seed, settings.sensor_noise
        )

    def stream(self) -> Iterator[float | tuple[str, Message]]:
        rate, duration = self.settings.rate, self.settings.duration
        for number in range(self._done, round(duration * rate)) if duration else count(self._done):
            yield number / rate
            sample, self._done = next(self._robot), number + 1
            yield "sensors", {"timestamp": sample.t, **sample.readings}
            yield "truth", {"timestamp": sample.t, "state": sample.state, "parts": sample.feet}

    def checkpoint(self) -> Message:
        return {"samples": self._done}

    def restore(self, state: Message) -> None:
        self._done = state["samples"]
        for _ in range(self._done):
            next(self._robot)
