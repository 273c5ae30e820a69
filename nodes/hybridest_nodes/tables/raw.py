"""A file's cells before they are interpreted. Every format is first brought to this."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hybridest.arrays import Ints

CHUNK_ROWS = 8192
# A column is a sequence of strings, or an array of numbers or dates.
Cell: TypeAlias = str | np.generic
Cells: TypeAlias = Sequence[str] | NDArray[np.generic]


@dataclass(frozen=True)
class Sparse:
    """A column that only some of a chunk's rows have, as one topic's among others."""

    rows: Ints
    cells: Cells


class Chunk(NamedTuple):
    lines: Sequence[int] | Ints
    columns: Sequence[Cells | Sparse]

    def cells(self, k: int) -> Cells:
        """Those that the column has."""
        column = self.columns[k]
        return column.cells if isinstance(column, Sparse) else column


@dataclass
class RawTable:
    names: list[str]
    chunks: Callable[[], Iterator[Chunk]]
    facts: dict[str, object]  # how the file was understood
    notes: dict[str, None] = field(default_factory=dict)  # an ordered set, filled while reading
    unit: str = "line"
    rate: float | None = None  # if the file states one
    takes_rate: bool = False  # the format has worked --rate into its times
    time: int | None = None  # the time's column, if the format says which
    time_unit: str | None = None  # and its unit
