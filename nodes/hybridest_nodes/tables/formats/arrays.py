"""NumPy's .npy and .npz files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hybridest_nodes.tables.formats.array_table import array_table
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.named_arrays import Array, joined
from hybridest_nodes.tables.formats.omissions import Omissions
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable


def _named_arrays(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, Mapping) or value.dtype.names:
        for key in value if isinstance(value, Mapping) else value.dtype.names:
            if not key.startswith("__"):
                yield from _named_arrays(joined(name, key).lstrip("/"), value[key])
    else:
        yield name, Array(value)


def read_numpy(path: Path, options: ReadOptions) -> RawTable:
    with damaged("a NumPy file"):
        arrays = dict(_named_arrays("", np.load(path, mmap_mode="r", allow_pickle=False)))
    return array_table(arrays, "NumPy", options, Omissions())
