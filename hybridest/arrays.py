"""Array types. The annotated rank and element type let a Record lay its fields out."""

import ctypes
import math
from collections.abc import Callable
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = Annotated[NDArray[np.float64], "float64", 1]
Matrix: TypeAlias = Annotated[NDArray[np.float64], "float64", 2]
Array3: TypeAlias = Annotated[NDArray[np.float64], "float64", 3]
Array4: TypeAlias = Annotated[NDArray[np.float64], "float64", 4]
Ints: TypeAlias = Annotated[NDArray[np.int64], "int64", 1]
IntMatrix: TypeAlias = Annotated[NDArray[np.int64], "int64", 2]
Flags: TypeAlias = Annotated[NDArray[np.bool_], "bool", 1]
FlagMatrix: TypeAlias = Annotated[NDArray[np.bool_], "bool", 2]

# The last axis, or the last two, run over the padded states.
StateVector: TypeAlias = Annotated[Vector, "state"]
StateVectors: TypeAlias = Annotated[Matrix, "state"]
StateVectorTable: TypeAlias = Annotated[Array3, "state"]
StateVectorCube: TypeAlias = Annotated[Array4, "state"]
StateMatrix: TypeAlias = Annotated[Matrix, "state", "state"]
StateMatrices: TypeAlias = Annotated[Array3, "state", "state"]
StateMatrixTable: TypeAlias = Annotated[Array4, "state", "state"]

# Called with the work done so far and the total.
Progress: TypeAlias = Callable[[float, float], None]


def address_of(array: np.ndarray) -> int:
    """Of a writable contiguous array. Several times quicker than `array.ctypes.data`."""
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def aligned(*shape: int) -> NDArray[np.float64]:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    count = math.prod(shape)
    block = np.zeros(count + 8)
    start = -address_of(block) % 64 // 8
    return block[start : start + count].reshape(shape)


def ints(*shape: int) -> NDArray[np.int64]:
    return np.zeros(shape, np.int64)
