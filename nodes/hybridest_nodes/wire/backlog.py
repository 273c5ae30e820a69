"""Messages that have arrived and wait for the node, in bounded memory."""

import pickle
import tempfile
from collections import deque
from typing import IO

from hybridest_nodes.node import Fatal

MOST_BYTES = 64 * 2**20
Arrival = tuple[float, str, bytes | None, int]  # when, topic, payload, publisher


class Backlog:
    """Past its limits it drops the oldest; or, if lossless, queues the rest on disk."""

    def __init__(self, most: int, max_delay: float, lossless: bool) -> None:
        self._most, self._max_delay, self._lossless = most, max_delay, lossless
        self._memory: deque[Arrival] = deque()
        self._spool: IO[bytes] | None = None
        self._bytes = self._spooled = self._read_at = 0

    def __len__(self) -> int:
        return len(self._memory) + self._spooled

    def _full(self) -> bool:
        return len(self._memory) >= self._most or self._bytes > MOST_BYTES

    def push(self, arrival: Arrival) -> None:
        if self._lossless and (self._spooled or self._full()):
            try:
                self._spool = self._spool or tempfile.TemporaryFile()  # noqa: SIM115
                pickle.dump(arrival, self._spool)
            except OSError as error:
                raise Fatal(f"cannot queue messages on disk: {error.strerror}") from None
            self._spooled += 1
        else:
            self._memory.append(arrival)
            self._bytes += len(arrival[2] or b"")

    def overflowing(self, now: float) -> bool:
        """Whether the oldest message must give way. The newest never does."""
        if self._lossless or len(self._memory) < 2:
            return False
        return (
            len(self._memory) > self._most
            or self._bytes > MOST_BYTES
            or now - self._memory[0][0] > self._max_delay
        )

    def pop(self) -> Arrival:
        if not self._memory:
            self._refill()
        arrival = self._memory.popleft()
        self._bytes -= len(arrival[2] or b"")
        return arrival

    def _refill(self) -> None:
        assert self._spool
        self._spool.seek(self._read_at)
        while self._spooled and not self._full():
            self._memory.append(pickle.load(self._spool))
            self._bytes += len(self._memory[-1][2] or b"")
            self._spooled -= 1
        self._read_at = self._spool.tell() if self._spooled else 0
        if not self._spooled:
            self._spool.truncate(0)
        self._spool.seek(0, 2)
