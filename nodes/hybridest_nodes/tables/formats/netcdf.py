"""What netCDF's attributes say of a dataset's numbers. Plain HDF5 files use them too."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from hybridest_nodes.tables.formats.array_clocks import SECONDS, time_unit
from hybridest_nodes.tables.formats.hdf5_files import text_attribute

_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")
_YEARS = range(1700, 2250)  # what a count of nanoseconds can reach
Decode = Callable[[NDArray[Any]], NDArray[Any]]


class Packing(NamedTuple):
    missing: list[Any]
    least: Any
    most: Any
    is_unsigned: bool
    scale: float
    offset: float

    def unpack(self, stored: NDArray[Any]) -> NDArray[Any]:
        gaps = np.isin(stored, self.missing)
        if self.is_unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        gaps |= (stored < self.least) | (stored > self.most)
        if (self.scale, self.offset) != (1, 0):
            stored = stored.astype(float) * self.scale + self.offset
        return np.where(gaps, np.nan, stored) if gaps.any() else stored


def is_bare_dimension(dataset: Any) -> bool:
    """netCDF stores a dimension that has no values as a dataset, too."""
    return text_attribute(dataset, "NAME").startswith("This is a netCDF dimension but not")


def _packing(dataset: Any, is_netcdf: bool) -> Packing:
    def numbers(name: str, *otherwise: Any) -> list[Any]:
        values = np.ravel(dataset.attrs.get(name, []))
        return list(values) if len(values) and values.dtype.kind in "iuf" else list(otherwise)

    # netCDF fills what was never written with a value of its own, which bytes have no room for.
    is_filled = is_netcdf and dataset.dtype.itemsize > 1 and dataset.fillvalue != 0
    missing = numbers("_FillValue", *[dataset.fillvalue] * int(is_filled))
    missing += numbers("missing_value")
    limits = numbers("valid_range", *numbers("valid_min", -np.inf), *numbers("valid_max", np.inf))
    is_unsigned = text_attribute(dataset, "_Unsigned").lower() == "true"
    if is_unsigned:
        limits = [int(one) % 256**one.itemsize if np.isfinite(one) else one for one in limits]
    if dataset.dtype.kind == "f":
        missing = list(np.array(missing, dataset.dtype))
    scale, offset = numbers("scale_factor", 1)[0], numbers("add_offset", 0)[0]
    return Packing(missing, limits[0], limits[-1], is_unsigned, float(scale), float(offset))


def _origin(text: str, calendar: str) -> np.datetime64 | None:
    if calendar.lower() not in _CALENDARS or not re.match(r"\d{4}-", text):
        return None
    try:
        moment = parser.parse(text, default=datetime(1970, 1, 1))
    except (ValueError, OverflowError):
        return None
    moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    return np.datetime64(moment, "ns") if moment.year in _YEARS else None


def _dates(origin: np.datetime64, seconds: float, unpack: Decode, stored: NDArray[Any]) -> Any:
    counts, step = unpack(stored), round(seconds * 1e9)
    known = np.abs(counts.astype(float)) * step < 2**63
    counts = np.where(known, counts, 0)
    whole = counts // 1
    since = whole.astype(np.int64) * step + np.rint((counts - whole) * np.float64(step)).astype(int)
    return np.where(known, origin + since.astype("m8[ns]"), np.datetime64("NaT", "ns"))


def decoding(dataset: Any, is_netcdf: bool) -> tuple[Decode, str]:
    """How to get the values of a dataset of numbers, and their unit."""
    unpack = _packing(dataset, is_netcdf).unpack
    unit = text_attribute(dataset, "units") or text_attribute(dataset, "unit")
    step, since, start = unit.partition(" since ")
    seconds = 86400.0 if step in ("d", "day", "days") else SECONDS.get(time_unit(step) or "")
    if not (seconds and since):
        return unpack, unit
    origin = _origin(start.strip(), text_attribute(dataset, "calendar"))
    if origin is None:
        return lambda stored: unpack(stored).astype(float) * seconds, "s"
    return partial(_dates, origin, seconds, unpack), ""
