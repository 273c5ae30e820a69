"""A node that keeps a window, and refits on it without holding up the stream.

A refit is limited by search nodes, not by time, and seeded by its window, so its result is the same
anywhere. All that a live run leaves to chance is the sample after which the result arrives. That
is in the node's journal, and published with the result; the replay of a recording follows either.
"""

from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Literal, NamedTuple

from pydantic import Field

from hybridest import limits
from hybridest.errors import require
from hybridest_nodes.node import Context, Message, Node, Outputs, Roles, Settings
from hybridest_nodes.refit.window import SlidingWindow
from hybridest_nodes.refit.worker import WORKER_DIED, Job, Worker, attempt

if TYPE_CHECKING:
    from hybridest import SearchLimits


class RefitSettings(Settings):
    window: int = Field(500, ge=4, le=limits.FIT_WINDOW)
    min_samples: int | None = Field(None, ge=2)
    refit_every: int = Field(100, ge=1)
    node_limit: int = Field(200_000, ge=1)
    tolerance: float | None = Field(None, ge=0, lt=1)
    priority: Literal["idle", "normal"] = "idle"
    replay_delay: int = Field(0, ge=0)
    seed: int | None = Field(None, ge=0)


class _Refit(NamedTuple):
    window: Message
    due: float  # in replay, the count of messages after which it arrives
    result: "Future[Message] | Callable[[], Message] | None"  # None if only the live run had it


class RefittingNode(Node, Roles):
    stamps = "confirmed"
    schedule_output = "model"
    """Where `conclude` publishes, with the fields `source`, `window` and `sample`."""

    def __init__(self, settings: RefitSettings, context: Context, width: int, least: int) -> None:
        super().__init__(settings, context)
        self.least = max(
            settings.min_samples or min(settings.window, max(settings.window // 5, 3 * least)),
            least,
        )
        require(settings.window >= self.least, f"window must be at least {self.least}")
        require(
            settings.window * (width + 1) * 8 <= limits.WINDOW_BYTES,
            "window is too large for so many columns",
        )
        self._width, self.samples, self.refits, self.refit_error = width, 0, 0, ""
        self.next_refit = self.least
        self._worker: Worker | None = None
        self._refit: _Refit | None = None
        self._schedule: dict[int, int] | None = None

    def job(self) -> Job:
        """A picklable refit of the current window."""
        raise NotImplementedError

    def warm_up(self) -> Job:
        """A small job that makes the worker compile."""
        raise NotImplementedError

    def observe(self, message: Message) -> Outputs:
        """Answers a message, and adds to `self.window`."""
        raise NotImplementedError

    def conclude(self, result: Message) -> Outputs:
        """Takes a refit's result, which has "error" if it failed."""
        raise NotImplementedError

    @property
    def seed(self) -> int:
        return (
            self.context.seed if self.settings.seed is None else self.settings.seed
        ) + self.window.count

    def search_limits(self) -> "SearchLimits":
        from hybridest import SearchLimits

        return SearchLimits(
            self.settings.tolerance,
            None,
            self.settings.node_limit,
            1 if self.context.live else None,
        )

    def start(self) -> None:
        self.window = SlidingWindow(self.settings.window, self._width)
        if self.context.live:
            self._worker = Worker(self.warm_up(), self.settings.priority == "idle")
            self._worker.wait_until_ready()
        elif (
            not self.context.journaled
            and (recorded := self.context.recorded(f"{self.context.name}/{self.schedule_output}"))
            is not None
        ):
            self._schedule = {
                m["window"]["last"] + 1: m["sample"] for m in recorded if m["source"] == "refit"
            }

    def step(self, topic: str, message: Message) -> Outputs:
        rows = self.window.count
        yield from self.observe(message)
        self.samples += 1
        if self._refit is None and self.window.count > rows:
            self._begin_if_due()
        if self._refit and self._refit.due <= self.samples:
            assert callable(self._refit.result)
            yield from self._conclude(self._refit.window, attempt(self._refit.result))

    def _begin_if_due(self) -> None:
        count = self.window.count
        if count >= self.next_refit if self._schedule is None else count in self._schedule:
            self.next_refit, job = count + self.settings.refit_every, self.job()
            if self._worker or self.context.journaled:
                pending = self._worker.submit(job) if self._worker else job
                self._refit = _Refit(self.window.extent(), float("inf"), pending)
            else:
                due = (
                    self._schedule[count]
                    if self._schedule
                    else self.samples + self.settings.replay_delay
                )
                self._refit = _Refit(self.window.extent(), due, job)

    def wake(self) -> Message | None:
        if self._refit and isinstance(self._refit.result, Future) and self._refit.result.done():
            return {"window": self._refit.window, "result": self._refit.result.result()}
        return None

    def on_wake(self, cause: Message) -> Outputs:
        if self.context.live or (self._refit and self._refit.result is None):
            return self._conclude(cause["window"], cause["result"])
        if not (self.context.journaled and self._refit and callable(self._refit.result)):
            return ()
        died = cause["result"].get("error", "").startswith(WORKER_DIED)
        return self._conclude(
            self._refit.window, cause["result"] if died else attempt(self._refit.result)
        )

    def _conclude(self, window: Message, result: Message) -> Outputs:
        self._refit = None
        self.refits, self.refit_error = self.refits + 1, result.get("error", "")
        return list(
            self.conclude(result | {"source": "refit", "window": window, "sample": self.samples})
        )

    def status(self) -> Message:
        restarts = self._worker.restarts if self._worker else 0
        return {
            "refits": self.refits,
            "refitting": self._refit is not None,
            "refit_error": self.refit_error,
            "worker_restarts": restarts,
        }

    def checkpoint(self) -> Message:
        return {
            "columns": list(self.columns()),
            "window": self.window.save(),
            "samples": self.samples,
            "refits": self.refits,
            "next_refit": self.next_refit,
            "pending": self._refit and self._refit.window,
        }

    def restore(self, state: Message) -> None:
        require(state["columns"] == list(self.columns()), "it is for other columns")
        self.window.load(state["window"])
        self.samples, self.refits = state["samples"], state["refits"]
        self.next_refit = state.get("next_refit", self.next_refit)
        if state.get("pending") and self.context.journaled:
            self._refit = _Refit(state["pending"], float("inf"), None)
        elif state.get("pending"):
            self.next_refit = self.least

    def close(self) -> None:
        if self._worker:
            self._worker.close()
