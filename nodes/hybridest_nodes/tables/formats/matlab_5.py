"""The variables of a MATLAB file of versions 5 to 7, through scipy."""

import io
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hybridest.errors import require
from hybridest_nodes.tables.formats.matlab_values import (
    Object,
    cell_array,
    characters,
    filled_in,
    structures,
)

_HEADER_BYTES, _TAG_BYTES = 128, 8
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE, _CLASSES_WITH_DATA, _COMPLEX = 5, range(4, 16), 1 << 11


def _check_tags(content: bytes, order: str, name: str) -> None:
    """scipy crashes the process where it expects numbers and finds a tag of another type."""
    at, owed = _HEADER_BYTES, 0
    while at + _TAG_BYTES <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        at += _TAG_BYTES
        if kind != _MATRIX or owed:
            require(kind & 0xFFFF in _DATA_TYPES, f"the variable {name} is damaged")
            at += 0 if kind >> 16 else size + -size % 8  # small data lies within its tag
            owed = max(owed - 1, 0)
        elif size:
            (flags,) = struct.unpack_from(f"{order}I", content, at + _TAG_BYTES)
            at += 2 * _TAG_BYTES
            if flags & 0xFF in _CLASSES_WITH_DATA:  # its shape, name, data, and perhaps indices
                owed = 3 + bool(flags & _COMPLEX) + 2 * (flags & 0xFF == _SPARSE)


def _checked(content: bytes, name: str) -> io.BytesIO:
    """A file of one variable, uncompressed."""
    header = content[:_HEADER_BYTES]
    order = "<" if header.endswith(b"IM") else ">"
    if struct.unpack_from(f"{order}I", content, _HEADER_BYTES)[0] == _COMPRESSED:
        content = header + zlib.decompressobj().decompress(content[_HEADER_BYTES + _TAG_BYTES :])
    _check_tags(content, order, name)
    return io.BytesIO(content)


def _text(value: Any) -> str:
    value = np.ravel(value)[0]
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _value(loaded: Any) -> Any:
    from scipy.io import matlab
    from scipy.sparse import issparse

    if isinstance(loaded, matlab.MatlabOpaque):
        return Object(_text(loaded["s2" if "s2" in loaded.dtype.names else "_Class"]))
    if isinstance(loaded, matlab.MatlabObject):
        return Object(loaded.classname)
    if isinstance(loaded, matlab.MatlabFunction):
        return Object("function_handle")
    if issparse(loaded):
        return filled_in(loaded)
    if loaded is None:  # a structure with no fields
        return {}
    if loaded.dtype.kind == "U":
        return characters(loaded.ravel().tolist())
    if names := loaded.dtype.names:
        items = [{name: _value(one[name]) for name in names} for one in loaded.ravel("F")]
        return structures(items, loaded.shape)
    if loaded.dtype.kind == "O":
        return cell_array([_value(one) for one in loaded.ravel("F")], loaded.shape)
    return loaded


def variables_5(path: Path) -> dict[str, Any]:
    """One at a time, since scipy calls every object "None", and would keep only the last."""
    from scipy.io import matlab

    variables = {}
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("error", "Unreadable variable")
        parts = matlab.varmats_from_mat(file)
        while parts:
            name, part = parts.pop(0)
            if not name:  # the function workspace, where objects keep their insides
                continue
            loaded = matlab.loadmat(_checked(part.getvalue(), name))[name]
            if isinstance(loaded, matlab.MatlabOpaque) and "s0" in loaded.dtype.names:
                name = _text(loaded["s0"])
            variables[name] = _value(loaded)
    return variables
