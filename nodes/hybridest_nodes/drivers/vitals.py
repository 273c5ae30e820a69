"""What only a live run knows of a node: its timing, and whether its inputs are coming."""

import time
from collections import deque
from collections.abc import Collection, Sequence

from hybridest_nodes.host import Host
from hybridest_nodes.message import Message
from hybridest_nodes.topics import matches


class Vitals:
    def __init__(self, host: Host, inputs: Sequence[str]) -> None:
        self._host, self._inputs = host, inputs
        self.started = time.perf_counter()
        self.step_times: deque[float] = deque(maxlen=2000)
        self._heard: dict[str, float] = {}
        self._used: dict[str, float] = {}

    def note(self, topic: str, arrived: float, used: bool) -> None:
        if len(self._heard) > 10_000:
            self._heard.clear()
            self._used.clear()
        self._heard[topic] = arrived
        if used:
            self._used[topic] = arrived

    def _since(self, times: dict[str, float], now: float) -> dict[str, float]:
        return {
            pattern: now
            - max((t for one, t in times.items() if matches(pattern, one)), default=self.started)
            for pattern in self._inputs
        }

    def status(self, awaited: Collection[str], refusals: Sequence[str]) -> Message:
        """The node's own clock stops with its samples, so it cannot see these problems itself."""
        now, times = time.perf_counter(), sorted(self.step_times) or [0.0]
        status, silence = self._host.status(), self._host.settings.silence
        silent_for, unused_for = self._since(self._heard, now), self._since(self._used, now)
        silent = any(silent_for[pattern] > silence for pattern in awaited)
        problems = ["an input has gone quiet"] * silent + list(refusals)
        problems += [
            f"every message on {pattern} is rejected: {status['last_rejection']}"
            for pattern in awaited
            if unused_for[pattern] > silence >= silent_for[pattern]
        ]
        if problems and "problems" in status:
            status |= {"healthy": False, "problems": [*status["problems"], *problems]}
        return status | {
            "step_time": {
                "p50": times[len(times) // 2],
                "p99": times[len(times) * 99 // 100],
                "max": times[-1],
            },
            "silent": silent,
            "silent_for": silent_for,
            "uptime": now - self.started,
        }
