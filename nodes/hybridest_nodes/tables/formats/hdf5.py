"""HDF5 and netCDF-4 files, through h5py. Datasets stay on disk until their rows are wanted."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.array_clocks import is_time_name
from hybridest_nodes.tables.formats.array_table import array_table
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.hdf5_files import (
    Unread,
    is_group,
    members,
    open_hdf5,
    storage_fault,
    text_attribute,
)
from hybridest_nodes.tables.formats.named_arrays import Array, group_of, joined
from hybridest_nodes.tables.formats.netcdf import Decode, decoding, is_bare_dimension
from hybridest_nodes.tables.formats.omissions import Omissions
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable

_PANDAS = "stored by pandas in its own layout. Save it with to_parquet or to_csv"


class _Blocks:
    """Keeps the last block of records, which each of their fields asks for in turn."""

    def __init__(self, dataset: Any) -> None:
        self.dataset, self._key, self._block = dataset, None, np.zeros(0)

    def read(self, key: Any) -> NDArray[Any]:
        if not self.dataset.dtype.names:
            return self.dataset[key]
        if key != self._key:
            self._key, self._block = key, self.dataset[key]
        return self._block


class _Decoded:
    """A dataset, or one field of its records."""

    def __init__(self, blocks: _Blocks, decode: Decode, sample: NDArray[Any]) -> None:
        self._blocks, self._decode, self._own_axes = blocks, decode, len(blocks.dataset.shape)
        self.shape, self.dtype = blocks.dataset.shape + sample.shape[1:], sample.dtype
        self.chunks = blocks.dataset.chunks and blocks.dataset.chunks + sample.shape[1:]

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = () if key is ... else key
        block = self._decode(self._blocks.read(key[: self._own_axes]))
        return block[(slice(None),) * self._own_axes + key[self._own_axes :]]


def _fields(dtype: np.dtype[Any], path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    if dtype.base.names is None:
        yield path
    for name in dtype.base.names or ():
        yield from _fields(dtype.base[name], (*path, name))


def _field_reader(path: tuple[str, ...]) -> Decode:
    def read(block: NDArray[Any]) -> NDArray[Any]:
        for name in path:
            block = block[name]
        return block.astype(bytes) if block.dtype.kind == "O" else block

    return read


def _is_plain(dtype: np.dtype[Any], path: tuple[str, ...]) -> bool:
    for name in path:
        dtype = dtype.base[name]
    dtype = dtype.base
    return dtype.kind in "biufcSmM" or dict[str, Any](dtype.metadata or {}).get("vlen") in (
        str,
        bytes,
    )


def _arrays(
    name: str, dataset: Any, is_netcdf: bool, omitted: Omissions
) -> Iterator[tuple[str, Array]]:
    blocks = _Blocks(dataset)
    for path in _fields(dataset.dtype):
        decode, unit, own = _field_reader(path), "", "/".join((name, *path))
        if not _is_plain(dataset.dtype, path):
            omitted.add(own, "neither numbers nor text, or of uneven length")
            continue
        if dataset.dtype.base.kind in "iuf":
            decode, unit = decoding(dataset, is_netcdf)
        values = _Decoded(blocks, decode, decode(np.zeros(0, dataset.dtype)))
        yield (
            own,
            Array(values, unit, axis=0 if path and dataset.ndim == 1 < dataset.size else None),
        )


def _datasets(
    name: str, group: Any, seen: set[Any], omitted: Omissions
) -> Iterator[tuple[str, Any]]:
    if group.id in seen:
        omitted.add(name, "another name for a group that was read")
    elif "pandas_type" in group.attrs:
        omitted.add(name or "/", _PANDAS)
    else:
        seen.add(group.id)
        for key, node in members(group):
            if isinstance(node, Unread):
                omitted.add(joined(name, key), node.cause)
            elif is_group(node):
                yield from _datasets(joined(name, key), node, seen, omitted)
            elif is_bare_dimension(node):
                continue
            elif fault := storage_fault(node):
                omitted.add(joined(name, key), fault)
            else:
                yield joined(name, key), node


def _follow_dimensions(
    datasets: dict[str, Any], arrays: dict[str, Array], omitted: Omissions
) -> None:
    """Where axes are tied to scales, as netCDF's are, those say which of them is time."""
    scales = {
        name: dataset
        for name, dataset in datasets.items()
        if text_attribute(dataset, "CLASS") == "DIMENSION_SCALE"
    }
    times = {
        dataset.id: name
        for name, dataset in scales.items()
        if name in arrays
        and dataset.ndim == 1 <= dataset.size
        and (is_time_name(name) or arrays[name].values.dtype.kind == "M")
    }
    timed_groups = set(map(group_of, times.values()))
    for name, dataset in datasets.items():
        if name not in arrays or dataset.id in times or not times:
            continue
        tied = [
            [dataset.file[one].id for one in own] for own in dataset.attrs.get("DIMENSION_LIST", [])
        ]
        along = [(k, times[one]) for k, own in enumerate(tied) for one in own if one in times]
        if along:
            arrays[name] = replace(arrays[name], axis=along[0][0], clock=along[0][1])
        elif group_of(name) in timed_groups and (name in scales or (tied and all(tied))):
            omitted.add(name, "not along the time dimension")
            del arrays[name]


def read_hdf5(path: Path, options: ReadOptions) -> RawTable:
    omitted, arrays = Omissions(), dict[str, Array]()
    with damaged("an HDF5 file"):
        file = open_hdf5(path)  # h5py closes it once the table lets go of the datasets
        datasets = dict(_datasets("", file, set(), omitted))
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in dataset.attrs for dataset in datasets.values()
        )
        for name, dataset in datasets.items():
            arrays |= _arrays(name, dataset, is_netcdf, omitted)
        _follow_dimensions(datasets, arrays, omitted)
    return array_table(arrays, "HDF5", options, omitted)
