"""Times since 1970 as whole nanoseconds, so that the intervals between them survive rounding."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridest.arrays import Flags, Ints, Vector
from hybridest_nodes.tables.dates import SECOND
from hybridest_nodes.tables.raw import Cells
from hybridest_nodes.tables.text_cells import as_arrow

_DIGITS = r"^\s*(?P<whole>\d{1,19})(?:[.,](?P<fraction>\d*))?\s*$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(Z|[+-]\d\d:?\d\d)?)?")


def _from_floats(values: Vector, scales: Ints) -> Ints:
    """A double that is the nearest to a whole microsecond is taken to stand for it."""
    whole = np.floor(values)
    fraction = (values - whole) * scales
    micros = np.round(fraction / 1000) * 1000
    fraction = np.where(whole + micros / scales == values, micros, np.round(fraction))
    return whole.astype(np.int64) * scales + fraction.astype(np.int64)


def _from_text(cells: Sequence[str], scales: Ints) -> tuple[Ints, Flags]:
    """And which cells were plain digits."""
    text = as_arrow(cells)
    if cells[0].isdecimal() and not text.null_count:
        with suppress(pa.ArrowInvalid):
            return pc.cast(text, pa.int64()).to_numpy() * scales, np.ones(len(cells), bool)
    parts = pc.extract_regex(text, _DIGITS)
    whole, fraction = (pc.struct_field(parts, k).fill_null("0") for k in range(2))
    fraction = pc.cast(pc.binary_join_element_wise("0.", fraction, "0", ""), pa.float64())
    exact = pc.cast(whole, pa.uint64()).to_numpy().astype(np.int64) * scales
    exact += np.round(fraction.to_numpy() * scales).astype(np.int64)
    return exact, pc.is_valid(parts).to_numpy(zero_copy_only=False)


def counted_from(origin: int, cells: Cells, values: Vector, scales: Ints) -> Vector:
    """Seconds after `origin`, of cells that are `values` to rounding, in units of `scales` ns."""
    fits = np.abs(values * scales - origin * SECOND / 2) < 2.0**63 - origin * SECOND / 2 - 2**40
    exact = _from_floats(np.where(fits, values, 0), scales)
    if not isinstance(cells, np.ndarray):
        written, plain = _from_text(cells, scales)
        exact = np.where(plain & (np.abs(values) > 1e6), written, exact)
    elif cells.dtype.kind in "iu":
        exact = cells.astype(np.int64) * scales
    return np.where(fits, (exact - origin * SECOND) / SECOND, values * (scales / SECOND) - origin)


def dates_from(origin: int, cells: Cells) -> Vector | None:
    """Seconds after `origin`; None unless all are dates of numpy's, or alike and in ISO 8601."""
    if not isinstance(cells, np.ndarray):
        if not (found := _ISO.fullmatch(cells[0])):
            return None
        try:
            stamps = pc.cast(as_arrow(cells), pa.timestamp("ns", "UTC" if found[1] else None))
        except pa.ArrowInvalid:
            return None
        cells = stamps.cast(pa.timestamp("ns")).to_numpy(zero_copy_only=False)
    moments: Any = cells
    whole = moments.astype("datetime64[s]")
    if np.abs(whole[~np.isnat(whole)].astype(np.int64) - origin).max(initial=0) > 9e9:
        return (whole - np.datetime64(origin, "s")) / np.timedelta64(1, "s")
    return (moments - np.datetime64(origin, "s")) / np.timedelta64(1, "s")
