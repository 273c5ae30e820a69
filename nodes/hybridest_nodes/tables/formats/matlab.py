"""MATLAB files of any version from 5: their variables, taken apart into named arrays."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybridest.errors import InputError, quote
from hybridest_nodes.tables.formats.array_clocks import is_time_name
from hybridest_nodes.tables.formats.array_table import array_table
from hybridest_nodes.tables.formats.damage import damaged
from hybridest_nodes.tables.formats.hdf5_files import Unread, is_hdf5
from hybridest_nodes.tables.formats.matlab_5 import variables_5
from hybridest_nodes.tables.formats.matlab_73 import variables_73
from hybridest_nodes.tables.formats.matlab_values import Object, cell_array, is_cells, is_numbers
from hybridest_nodes.tables.formats.named_arrays import Array, joined
from hybridest_nodes.tables.formats.omissions import MOST_NAMED, Omissions
from hybridest_nodes.tables.formats.simulink import signals_of, simulink_fields
from hybridest_nodes.tables.options import ReadOptions
from hybridest_nodes.tables.raw import RawTable

_ADVICE = {
    "timeseries": "save its Time and Data as plain arrays",
    "table": "write it with writetable",
    "timetable": "write it with writetimetable",
    "datetime": "convert it with posixtime",
    "duration": "convert it with seconds",
    "string": "convert it with cellstr",
    "categorical": "convert it with cellstr or double",
    "Simulink.SimulationOutput": 'log as "Structure With Time", and save the fields of the output',
    "Simulink.SimulationData.Dataset": "write extractTimetable of it with writetimetable",
}


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or (is_numbers(value) and value.size <= 1)


def _single_values(cells: NDArray[np.object_]) -> NDArray[Any]:
    """Numbers with NaN for an empty cell, or text if there is any."""
    if any(isinstance(one, str) for one in cells.flat):
        texts = [one if isinstance(one, str) else "".join(map(str, one.flat)) for one in cells.flat]
        return np.array(texts, object).reshape(cells.shape)
    return np.array([one.item() if one.size else np.nan for one in cells.flat]).reshape(cells.shape)


def _are_samples(items: list[Any]) -> bool:
    """Whether structures are each one row of a log, and not each a log of their own."""
    if not all(isinstance(one, dict) and one.keys() == items[0].keys() for one in items):
        return False
    sizes = {k: max(getattr(one[k], "size", 1) for one in items) for k in items[0]}
    if times := [size for name, size in sizes.items() if is_time_name(name)]:
        return max(times) <= 1
    return max(sizes.values(), default=0) < len(items) and not _holds_logs(items[0])


def _holds_logs(structure: dict[str, Any]) -> bool:
    return any(
        _holds_logs(one) if isinstance(one, dict) else is_time_name(name) and not _is_single(one)
        for name, one in structure.items()
    )


def _stacked(items: list[Any]) -> Any:
    """One field of each sample, as one value."""
    if all(isinstance(one, dict) and one.keys() == items[0].keys() for one in items):
        return {name: _stacked([one[name] for one in items]) for name in items[0]}
    if all(map(_is_single, items)):
        return _single_values(cell_array(items, (len(items),)))
    if objects := [one for one in items if isinstance(one, Object)]:
        return objects[0]
    shapes = {one.squeeze().shape for one in items if is_numbers(one) and one.size}
    if len(shapes) != 1 or not all(map(is_numbers, items)):
        return Unread("not of one size and type in every element")
    gap = np.full(shapes.pop(), np.nan)
    return Array(np.stack([one.squeeze() if one.size else gap for one in items]), axis=0)


class _Contents:
    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.objects: dict[str, str] = {}
        self.omitted = Omissions()

    def add(self, name: str, value: Any) -> None:
        if isinstance(value, Object):
            self.objects[name] = value.matlab_class
        elif isinstance(value, Unread):
            self.omitted.add(name, value.cause)
        elif isinstance(value, Array):
            self.arrays[name] = value
        elif isinstance(value, dict):
            for key, field in simulink_fields(name, value) if signals_of(value) else value.items():
                self.add(joined(name, key), field)
        elif isinstance(value, str) or (value.size == 1 and not is_cells(value)):
            self.omitted.add(name, "a single value")
        elif is_cells(value) and value.size:
            self._add_cells(name, value)
        else:
            self.arrays[name] = Array(value)

    def _add_cells(self, name: str, cells: NDArray[np.object_]) -> None:
        items = list(cells.ravel("F"))
        if len(items) == 1:
            self.add(name, items[0])
        elif all(map(_is_single, items)):
            self.arrays[name] = Array(_single_values(cells))
        elif _are_samples(items):
            self.add(name, _stacked(items))
        else:
            for k, item in enumerate(items):
                self.add(f"{name}[{k}]", item)


def _about_objects(objects: dict[str, str]) -> list[str]:
    said = [
        f"{quote(name)} is a MATLAB object of class {quote(kind)}, which is not read. "
        f"In MATLAB, {_ADVICE.get(kind, 'save the numbers in it as plain arrays')}"
        for name, kind in list(objects.items())[:MOST_NAMED]
    ]
    more = len(objects) - len(said)
    return said + [f"{more} more objects are not read"] * bool(more)


def read_matlab(path: Path, options: ReadOptions) -> RawTable:
    contents = _Contents()
    with damaged("a MATLAB file"):
        contents.add("", (variables_73 if is_hdf5(path) else variables_5)(path))
    objects = contents.objects
    asked = {name: objects[name] for name in options.topic if name in objects}
    has_data = any(one.size and not is_time_name(name) for name, one in contents.arrays.items())
    if asked or (objects and not has_data):
        raise InputError(". ".join(_about_objects(asked or objects)) + ".")
    table = array_table(contents.arrays, "MATLAB", options, contents.omitted)
    table.notes = dict.fromkeys(_about_objects(objects)) | table.notes
    return table
