"""The arrays of a file by their paths, such as imu/acc, and the columns that each one gives."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.cells import as_column
from hybridest_nodes.tables.raw import Cells


class Stored(Protocol):
    """An array, which may stay on disk until it is sliced."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


@dataclass(frozen=True)
class Array:
    values: Stored
    unit: str = ""
    clock: str | None = None
    """The array of its times, if the format says which that is."""
    axis: int | None = None
    """The axis that runs along the rows, if it is known."""
    shows_unit: bool = True
    """Whether its columns' names end in the unit."""

    @property
    def size(self) -> int:
        return math.prod(self.values.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.values.shape) if length > 1]

    @property
    def rows(self) -> int:
        return self.values.shape[self.axis or 0]

    def along(self, rows: int) -> "Array | None":
        """With its first or else its last axis along the rows, if one of them is that long."""
        axes = [self.axis] if self.axis is not None else self.long_axes or [0]
        fitting = [axis for axis in (axes[0], axes[-1]) if self.values.shape[axis] == rows]
        return replace(self, axis=fitting[0]) if fitting else None

    def read(self, rows: slice = slice(None)) -> NDArray[Any]:
        """As a matrix, with a row for each row."""
        axis = self.axis or 0
        block = np.moveaxis(self.values[(slice(None),) * axis + (rows,)], axis, 0)
        return block.reshape(len(block), -1)

    def column_names(self, name: str) -> list[str]:
        shape = [self.values.shape[axis] for axis in self.long_axes if axis != (self.axis or 0)]
        if name:
            names = [name + "".join(f"[{k}]" for k in index) for index in np.ndindex(*shape)]
        else:
            names = [f"column{k + 1}" for k in range(math.prod(shape))]
        if self.values.dtype.kind == "c":
            names = [f"{one}/{part}" for one in names for part in ("real", "imag")]
        # A number in brackets would be taken for an index.
        is_unit = re.fullmatch(r"[^()\[\]{}]+", self.unit) and not self.unit.isdigit()
        suffix = f" ({self.unit})" if is_unit and self.shows_unit else ""
        return [one if one.endswith(suffix) else one + suffix for one in names]

    def columns(self, rows: slice = slice(None)) -> Iterator[Cells]:
        for values in self.read(rows).T:
            if values.dtype.kind == "c":
                yield from (values.real, values.imag)
            else:
                yield as_column(values)


def joined(group: str, name: str) -> str:
    return f"{group}/{name}" if group else name


def group_of(name: str) -> str:
    return name.rpartition("/")[0]


def groups_above(name: str) -> Iterator[str]:
    """The nearest first, and the top of the file last."""
    while name:
        name = group_of(name)
        yield name
