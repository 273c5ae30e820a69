"""MATLAB's values, in the one form that both of its file formats are brought to.

A structure is a dict, a line of characters a str, a cell array or an array of structures an array
of objects, and numbers are an array of MATLAB's shape. Anything else is an Object or an Unread.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.hdf5_files import Unread

_MOST_FILLED_IN = 10**7


@dataclass(frozen=True)
class Object:
    matlab_class: str


def cell_array(items: Sequence[Any], shape: tuple[int, ...]) -> NDArray[np.object_]:
    """`items` run down the columns, as MATLAB counts them."""
    cells = np.empty(len(items), object)
    for k, item in enumerate(items):
        cells[k] = item
    return cells.reshape(shape, order="F")


def structures(items: Sequence[dict[str, Any]], shape: tuple[int, ...]) -> Any:
    return items[0] if len(items) == 1 else cell_array(items, shape)


def characters(lines: Sequence[str]) -> Any:
    return np.array(lines) if len(lines) > 1 else "".join(lines)


def filled_in(sparse: Any) -> Any:
    rows, columns = sparse.shape
    if rows * columns > _MOST_FILLED_IN:
        return Unread("a sparse matrix too large to fill in")
    sparse = sparse.tocsc()
    sparse.check_format()  # bad indices would write outside the array
    return sparse.toarray()


def is_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def is_cells(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "O"
