"""NumPy and MATLAB files: named arrays, of which those of one length are the columns."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest.errors import require
from hybridest_nodes.tables.formats.cells import as_column
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.raw import CHUNK_ROWS, Chunk, RawTable


def _named_arrays(name: str, value: Any) -> Iterator[tuple[str, NDArray[np.generic]]]:
    if isinstance(value, Mapping) or getattr(getattr(value, "dtype", None), "names", None):
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            if not key.startswith("__"):
                yield from _named_arrays(f"{name}/{key}".lstrip("/"), value[key])
    elif isinstance(value, np.ndarray):
        value = value.squeeze() if value.size > 1 else value
        if value.ndim == 1:
            yield name or "column1", value
        elif value.ndim == 2:
            for k in range(value.shape[1]):
                yield f"{name}[{k}]" if name else f"column{k + 1}", value[:, k]


def read_arrays(path: Path, kind: str) -> RawTable:
    with damaged(f"a {kind} file"):
        if kind == "MATLAB":
            from scipy.io import loadmat

            with path.open("rb") as file:
                require(
                    b"7.3" not in file.read(20), "MATLAB 7.3 files are not read. Save it with -v7."
                )
            content = loadmat(path, simplify_cells=True, appendmat=False)
        else:
            content = np.load(path, mmap_mode="r", allow_pickle=False)
        arrays = dict(_named_arrays("", content))
    require(arrays, "it has no columns of numbers")
    rows = max(map(len, arrays.values()))
    notes = {
        f"{name} has {len(a)} rows, not {rows}, and was left out": None
        for name, a in arrays.items()
        if len(a) < rows
    }
    arrays = {name: array for name, array in arrays.items() if len(array) == rows}

    def chunks() -> Iterator[Chunk]:
        for first in range(0, rows, CHUNK_ROWS):
            part = slice(first, first + CHUNK_ROWS)
            yield Chunk(range(1, rows + 1)[part], [as_column(a[part]) for a in arrays.values()])

    return RawTable(list(arrays), chunks, {"format": kind}, notes, "row")
