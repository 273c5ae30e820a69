"""The variables of a MATLAB 7.3 file, which is HDF5 with every array's axes reversed."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.hdf5_files import (
    Unread,
    is_group,
    members,
    open_hdf5,
    storage_fault,
    text_attribute,
)
from hybridest_nodes.tables.formats.matlab_values import (
    Object,
    cell_array,
    characters,
    filled_in,
    structures,
)

_PLAIN = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}
_PLAIN |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def _numbers(dataset: Any) -> NDArray[Any]:
    values = np.asarray(dataset[()]).T
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any, parents: tuple[Any, ...]) -> Any:
    from scipy.sparse import csc_array

    parts = {name: _value(node, parents) for name, node in members(group)}
    data, rows, starts = (np.ravel(parts.get(name, [])) for name in ("data", "ir", "jc"))
    shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
    return filled_in(csc_array((data, rows.astype(int), starts.astype(int)), shape))


def _structure(group: Any, parents: tuple[Any, ...]) -> Any:
    nodes = dict(members(group))
    stated = [np.asarray(one).tobytes().decode() for one in group.attrs.get("MATLAB_fields", [])]
    fields = {name: _value(nodes[name], parents) for name in dict.fromkeys([*stated, *nodes])}
    # In an array of structures each field is an array of references, with no class of its own.
    if not nodes or not all(
        getattr(node, "dtype", None) == np.dtype(object) and "MATLAB_class" not in node.attrs
        for node in nodes.values()
    ):
        return fields
    elements = zip(*(values.ravel("F") for values in fields.values()), strict=True)
    items = [dict(zip(fields, element, strict=True)) for element in elements]
    return structures(items, next(iter(fields.values())).shape)


def _value(node: Any, parents: tuple[Any, ...]) -> Any:
    if isinstance(node, Unread):
        return node
    matlab_class = text_attribute(node, "MATLAB_class")
    if matlab_class not in _PLAIN:
        return Object(matlab_class)
    if node.id in parents:
        return Unread("it contains itself")
    parents = (*parents, node.id)
    if is_group(node):
        return (_sparse if "MATLAB_sparse" in node.attrs else _structure)(node, parents)
    if node.attrs.get("MATLAB_empty"):  # the data is then its size
        return "" if matlab_class == "char" else np.zeros((0, 0))
    if fault := storage_fault(node):
        return Unread(fault)
    values = _numbers(node)
    if values.dtype.kind == "O":
        file = node.file
        return cell_array([_value(file[one], parents) for one in values.ravel("F")], values.shape)
    if matlab_class == "char":
        encoding, kind = ("utf-32-le", "<u4") if values.itemsize == 4 else ("utf-16-le", "<u2")
        lines = values.astype(kind).reshape(len(values), -1)
        return characters([line.tobytes().decode(encoding, "replace") for line in lines])
    return values


def variables_73(path: Path) -> dict[str, Any]:
    """#refs# and #subsystem# hold the insides of cells and objects."""
    with open_hdf5(path) as file:
        return {name: _value(node, ()) for name, node in members(file) if name[0] != "#"}
