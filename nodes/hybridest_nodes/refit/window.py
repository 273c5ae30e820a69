"""The latest rows of a stream."""

from collections.abc import Sequence

import numpy as np

from hybridest.arrays import Matrix, Vector
from hybridest_nodes.node import Message


class SlidingWindow:
    def __init__(self, length: int, width: int) -> None:
        self.length, self.count = length, 0
        self._ring = np.full((length, 1 + width), np.nan)

    def __len__(self) -> int:
        return min(self.count, self.length)

    def append(self, t: float, row: Sequence[float] | Vector) -> None:
        if (wider := 1 + len(row) - self._ring.shape[1]) > 0:
            self._ring = np.pad(self._ring, ((0, 0), (0, wider)), constant_values=np.nan)
        place = self._ring[self.count % self.length]
        place[0], place[1:] = t, row
        self.count += 1

    def _in_order(self) -> Matrix:
        split = self.count % self.length
        return np.concatenate([self._ring[split : len(self)], self._ring[:split]])

    @property
    def rows(self) -> Matrix:
        """A copy, oldest first."""
        return np.ascontiguousarray(self._in_order()[:, 1:])

    @property
    def times(self) -> Vector:
        return self._in_order()[:, 0]

    def extent(self) -> Message:
        """The numbers of its first and last rows, counted from 0, and their times."""
        first, last = self.count - len(self), self.count - 1
        return {
            "first": first,
            "last": last,
            "start": float(self._ring[first % self.length, 0]),
            "end": float(self._ring[last % self.length, 0]),
        }

    def save(self) -> Message:
        return {
            "count": self.count,
            "width": self._ring.shape[1],
            "rows": self._in_order().astype("<f8").tobytes(),
        }

    def load(self, saved: Message) -> None:
        rows = np.frombuffer(saved["rows"], "<f8").reshape(-1, saved["width"])[-self.length :]
        # A window that has been lengthened since cannot be full, so its count starts again.
        self.count = (
            saved["count"] - len(rows) if len(rows) == min(saved["count"], self.length) else 0
        )
        for row in rows:
            self.append(row[0], row[1:])
