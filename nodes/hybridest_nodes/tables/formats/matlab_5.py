"""The variables of a MATLAB file of versions 5 to 7, through scipy."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hybridest_nodes.tables.formats.matlab_values import (
    Object,
    cell_array,
    characters,
    filled_in,
    structures,
)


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
            loaded = matlab.loadmat(part)[name]
            if isinstance(loaded, matlab.MatlabOpaque) and "s0" in loaded.dtype.names:
                name = _text(loaded["s0"])
            variables[name] = _value(loaded)
    return variables
