"""Refitting nodes that hold one model, and replace it only by one that is better on the window."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pydantic import Field

from hybridest.arrays import Matrix
from hybridest.errors import InputError, quote, require
from hybridest_nodes.node import Message, Outputs
from hybridest_nodes.refit.node import RefitSettings, RefittingNode

if TYPE_CHECKING:
    from hybridest import Certificate

# A local step must gain this much to be worth a new model, and the loss of its certificate.
LOCAL_GAIN = 0.03


class FittingSettings(RefitSettings):
    local_every: int = Field(25, ge=1)


def numbers_in(message: Message, names: Sequence[str]) -> list[float]:
    """NaN for what is missing."""
    values = [message.get(name) for name in names]
    require(
        any(name in message for name in names),
        f"the sample has none of the columns ({', '.join(names)})",
    )
    for name, value in zip(names, values, strict=True):
        if value is not None and not isinstance(value, int | float):
            raise InputError(f"{name} must be a number, not {quote(value)}")
    return [
        float(value) if value is not None and abs(value) < 1e100 else math.nan for value in values
    ]


def proof(result: "Certificate") -> Message:
    return {
        key: getattr(result, key)
        for key in ("cost", "lower_bound", "certified", "stopped", "nodes")
    }


class FittingNode(RefittingNode):
    outputs = ("now", "model")
    model: Message | None = None
    incomplete = adopted = 0

    def row(self, message: Message) -> list[float]:
        return numbers_in(message, self.columns())

    def answer(self, model: Message, row: list[float]) -> Message:
        raise NotImplementedError

    def cost(self, model: Message, rows: Matrix) -> float:
        raise NotImplementedError

    def improved(self, model: Message | None, rows: Matrix) -> Message | None:
        """A quick local step, for kinds that have one."""
        return None

    def aligned(self, model: Message, rows: Matrix) -> Message:
        """The new model, with its parts in the old one's order."""
        return model

    def observe(self, message: Message) -> Outputs:
        row = self.row(message)
        if not all(map(math.isfinite, row)):
            self.incomplete += 1
            yield "now", {"valid": False}
            return
        yield "now", self.answer(self.model, row) if self.model else {"valid": False}
        self.window.append(message["timestamp"], row)
        since = self.window.count - self.least
        if since >= 0 and since % self.settings.local_every == 0:
            rows = self.window.rows
            if local := self.improved(self.model, rows):
                unproved: Message = {
                    "cost": self.cost(local, rows),
                    "lower_bound": 0.0,
                    "certified": False,
                    "stopped": "not searched",
                }
                where = {
                    "source": "local",
                    "window": self.window.extent(),
                    "sample": self.samples + 1,
                }
                yield from self._adopt_if_better(local | unproved | where, rows, LOCAL_GAIN)

    def conclude(self, result: Message) -> Outputs:
        return () if "error" in result else self._adopt_if_better(result, self.window.rows, 0.0)

    def _adopt_if_better(self, model: Message, rows: Matrix, gain: float) -> Outputs:
        if self.cost(model, rows) < (
            self.cost(self.model, rows) * (1 - gain) if self.model else math.inf
        ):
            self.model = self.aligned(model, rows) if self.model else model
            self.adopted += model["source"] == "refit"
            yield "model", dict(self.model)

    def status(self) -> Message:
        return super().status() | {"adopted": self.adopted, "incomplete": self.incomplete}

    def checkpoint(self) -> Message:
        return super().checkpoint() | {"model": self.model}

    def restore(self, state: Message) -> None:
        super().restore(state)
        self.model = state["model"]
