"""A column of text that stays in pyarrow's memory, where it is converted without a Python loop."""

from collections.abc import Iterator, Sequence
from typing import overload

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


class TextCells(Sequence[str]):
    def __init__(self, array: "pa.Array | pa.ChunkedArray") -> None:
        self.array = array
        """An empty cell may be null."""

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, rows: int) -> str: ...
    @overload
    def __getitem__(self, rows: slice) -> list[str]: ...
    def __getitem__(self, rows: int | slice) -> str | list[str]:
        if isinstance(rows, slice):
            return [cell or "" for cell in self.array[rows].to_pylist()]
        return self.array[rows].as_py() or ""

    def __iter__(self) -> Iterator[str]:
        for first in range(0, len(self), 1024):
            yield from self[first : first + 1024]


def as_arrow(cells: Sequence[str]) -> "pa.Array | pa.ChunkedArray":
    if isinstance(cells, TextCells):
        return cells.array
    try:
        return pa.array(cells, pa.string())
    except UnicodeEncodeError:  # half of a surrogate pair, as JSON allows
        return pa.array([cell.encode(errors="replace").decode() for cell in cells], pa.string())


def with_points(text: "pa.Array | pa.ChunkedArray") -> "pa.ChunkedArray | None":
    """With points for commas; None if it may have a point already. No cell changes its length, so
    this is done on all the bytes at once."""
    pieces = []
    for piece in getattr(text, "chunks", [text]):
        valid, ends, data = piece.buffers()
        if b"." in (letters := data.to_pybytes() if data else b""):
            return None
        buffers = [valid, ends, pa.py_buffer(letters.replace(b",", b"."))]
        pieces.append(pa.Array.from_buffers(pa.string(), len(piece), buffers, offset=piece.offset))
    return pa.chunked_array(pieces, pa.string())


def distinct(cells: Sequence[str]) -> tuple[list[str], NDArray[np.int32]]:
    """The different cells in the order that they first come, and which of them each row has."""
    text = as_arrow(cells).fill_null("")
    coded = (
        text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    ).dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def as_objects(cells: Sequence[str]) -> NDArray[np.object_]:
    """Rows with the same text share one string."""
    words, which = distinct(cells)
    return np.array(words, object)[which]
