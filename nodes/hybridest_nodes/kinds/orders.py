"""Commands to a smoother, each carried out when the samples reach its stamp."""

import bisect
import difflib
import math
from typing import TYPE_CHECKING, Any

from pydantic import Field

import hybridest
from hybridest.clock import LEAP
from hybridest.documents import Section, validate
from hybridest.errors import require, unknown
from hybridest_nodes.message import Message

if TYPE_CHECKING:
    from hybridest import Smoother

MOST_WAITING = 1000
_ORDERS = ("reset", "parameters")


class _Reset(Section):
    state: dict[str, Any] | None = None
    std: dict[str, Any] | None = None
    mode: str | None = None


class _Command(Section):
    reset: _Reset | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)


def _carry_out(smoother: "Smoother", command: Message) -> None:
    checked = validate(_Command, command)
    if checked.parameters:
        smoother.set_parameters(**checked.parameters)
    if reset := checked.reset:
        smoother.reset(reset.state, reset.std, reset.mode)


class Orders:
    def __init__(self, smoother: "Smoother") -> None:
        self._smoother = smoother
        # A command is tried on this first, so that a bad one changes nothing.
        self._stand_in = hybridest.Smoother(smoother.model, 0, hybridest.SmootherOptions(history=0))
        self._waiting: list[tuple[float, Message]] = []
        self._last_stamp = -math.inf
        self.applied = self._late = self._expired = 0

    def take(self, message: Message, latest: float | None) -> None:
        command = {key: message[key] for key in _ORDERS if message.get(key) is not None}
        near = {key for key in message if isinstance(key, str) and key not in _ORDERS}
        for key in near:  # a misspelt half must not be passed over
            if difflib.get_close_matches(key.lower(), _ORDERS, cutoff=0.75):
                raise unknown("key", key, _ORDERS)
        require(
            any(command.values()),
            'a command has "reset", with state, std or mode; or "parameters"; or both',
        )
        _carry_out(self._stand_in, command)
        t = message.get("timestamp")
        if t is None or (latest is not None and t <= latest):
            self._late += t is not None and latest is not None and t < latest
            self._apply(command)
        else:
            require(len(self._waiting) < MOST_WAITING, f"{MOST_WAITING:,} commands are waiting")
            bisect.insort(self._waiting, (t, command), key=lambda one: one[0])

    def before_sample(self, t: float, latest: float | None) -> None:
        """A stamp that may be a stray releases nothing, until the next agrees with it."""
        interval, last, self._last_stamp = self._smoother.interval, self._last_stamp, t
        if latest is not None and t - latest > LEAP * interval > 0:
            t = min(t, last)
        while self._waiting and self._waiting[0][0] <= t:
            self._apply(self._waiting.pop(0)[1])

    def expire(self) -> None:
        """The clock that the waiting commands were stamped by has ended."""
        self._expired, self._waiting = self._expired + len(self._waiting), []

    def _apply(self, command: Message) -> None:
        _carry_out(self._smoother, command)
        self.applied += 1

    def counts(self) -> Message:
        return {
            "applied": self.applied,
            "late": self._late,
            "waiting": len(self._waiting),
            "expired": self._expired,
        }

    def warnings(self, latest: float | None) -> list[str]:
        if not self._waiting or latest is None:
            return []
        lead = self._waiting[0][0] - latest
        return [f"a command is waiting for its stamp, which is {lead:.3g} s ahead of the samples"]

    def save(self) -> Message:
        return self.counts() | {"waiting": self._waiting, "last_stamp": self._last_stamp}

    def load(self, saved: Message) -> None:
        self.applied, self._late = saved["applied"], saved["late"]
        self._expired = saved["expired"]
        self._waiting = [(t, command) for t, command in saved["waiting"]]
        self._last_stamp = saved["last_stamp"]
