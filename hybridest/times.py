"""Dates and durations from numpy, pandas and datetime, as seconds. A date without a zone is UTC."""

import datetime
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hybridest.arrays import Vector
from hybridest.errors import InputError, as_input_error, quote, require

Time = float | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
_SECOND = np.timedelta64(1, "s")


class Seconds(NamedTuple):
    """A double cannot hold a date to better than a quarter of a microsecond, so the whole seconds
    from 1970 to the first date are kept apart."""

    origin: float
    since: Vector
    dated: bool


def _as_numpy(value: object) -> object:
    if type(value).__name__ in ("NAType", "NaTType", "NoneType", "MaskedConstant"):
        return None
    if isinstance(value, datetime.date | datetime.timedelta) and hasattr(value, "to_numpy"):
        return value.to_numpy()  # pandas, which has nanoseconds
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return np.datetime64(value)
    return np.timedelta64(value) if isinstance(value, datetime.timedelta) else value


def _as_array(name: str, values: object) -> np.ndarray:
    array = np.asarray(values)
    if array.dtype != object:
        return array
    items = [_as_numpy(item) for item in array.ravel()]
    kinds = {type(item) for item in items if item is not None}
    if not kinds & {np.datetime64, np.timedelta64}:
        return np.array(items, float).reshape(array.shape)
    require(len(kinds) == 1, f"{name} mixes dates or durations with other values")
    missing = np.datetime64("NaT", "s") if np.datetime64 in kinds else np.timedelta64("NaT", "s")
    return np.array([missing if item is None else item for item in items]).reshape(array.shape)


def to_seconds(name: str, values: ArrayLike | Time) -> Seconds:
    """Numbers stay as they are. What is masked or missing becomes NaN."""
    with as_input_error(f"{name} must be numbers"):
        array, origin = _as_array(name, values), 0.0
        dated = array.dtype.kind == "M"
        require(array.dtype.kind != "c", f"{name} must be real numbers, not complex")
        if dated:
            known = array[~np.isnat(array)]
            first = (known[0] if known.size else np.datetime64(0, "s")).astype("datetime64[s]")
            array, origin = array - first, float(first.astype(np.int64))
        if array.dtype.kind == "m":
            unit = np.datetime_data(array.dtype)[0]
            require(unit not in ("Y", "M"), f"{name} is in months or years, which vary in length")
            array = array / _SECOND
        array = np.asarray(array, float)
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return Seconds(origin, array, dated)


def to_numbers(name: str, values: ArrayLike) -> Vector:
    origin, since, _ = to_seconds(name, values)
    return since + origin


def one_number(name: str, value: object) -> tuple[float, float]:
    """As `to_seconds`, for one value: its origin and the rest. Text is never a number."""
    if value is None:
        return 0.0, math.nan
    try:
        require(not isinstance(value, str | bytes), "text")
        origin, since, _ = to_seconds(name, value)  # type: ignore[arg-type]
        return origin, since.item()
    except ValueError:
        raise InputError(f"{name} must be a number, not {quote(value)}") from None
